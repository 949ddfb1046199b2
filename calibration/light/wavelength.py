"""Whether photons of an unknown state meet the chip that the laser saw.

Their singles depend only on one photon's density matrix, which is fitted. What all couplers and all
phases share can then be seen, though single parts cannot.
"""

import numpy as np
from scipy.optimize import least_squares

from calibration.chip.model import ChipModel
from calibration.measuring.plan import DetectorGroup
from calibration.measuring.tally import Tally
from drivers.interfaces.device import Array

SETTINGS = 30
# A smaller shift of the couplers is harmless, and one under this many standard deviations unsure.
_LEAST_SHIFT_RAD = 0.005
_SIGMAS = 6.0
# How far the shift of the couplers and the scale of the phases may be, and any other unknown.
_WIDTHS, _OTHER_WIDTHS = (0.1, 0.02), 3.0
# The model's own error in the root of a share of the light.
_MODEL_ERROR = 0.002


def coupler_shift_rad(
    model: ChipModel, power_mw: Array, tally: Tally, inputs: list[int], groups: list[DetectorGroup]
) -> float | None:
    """By how much the couplers differ for the photons in those `inputs`, if they clearly do."""
    kept = np.maximum(1 - tally.collisions, 1e-9)
    lost = np.einsum("sgg->sg", tally.pairs) * tally.collisions / kept
    photons = tally.singles + lost
    totals = np.maximum(photons.sum(axis=1, keepdims=True), 1)
    measured, noise = np.sqrt(photons / totals), np.hypot(0.5 / np.sqrt(totals), _MODEL_ERROR)
    watched = np.array([np.isin(range(model.modes), group.outputs) for group in groups])
    light, size = np.eye(model.modes)[:, inputs], len(inputs)
    widths = np.append(_WIDTHS, np.full(1 + len(groups) + size**2, _OTHER_WIDTHS))

    def residuals(values: Array) -> Array:
        (shift, steeper, saturation), efficiencies, state = np.split(values, [3, 3 + len(groups)])
        circuit = model.changed(coupler_rad=model.coupler_rad + shift).circuit
        fields = circuit.propagate(model.phases((1 + steeper) * power_mw), light)
        parts = state.reshape(size, size)
        rho = np.eye(size) + (parts + parts.T) / 2 + 0.5j * (parts - parts.T)
        seen = np.sum((fields @ rho) * fields.conj(), axis=2).real @ watched.T
        shares = np.maximum(seen * np.exp(efficiencies), 1e-12)
        shares /= shares.sum(axis=1, keepdims=True)
        # A lone detector does not show how often two photons met on it.
        shares *= np.exp(-0.1 * saturation * shares * (tally.collisions == 1))
        predicted = np.sqrt(shares / shares.sum(axis=1, keepdims=True))
        return np.append((predicted - measured) / noise, values / widths)

    found = least_squares(residuals, np.zeros(len(widths)), max_nfev=20)
    spare = len(power_mw) * (len(groups) - 1) - len(widths)
    if spare < 5:
        return None
    variance = np.linalg.inv(found.jac.T @ found.jac)[0, 0] * max(2 * found.cost / spare, 1)
    shift = float(found.x[0])
    return shift if abs(shift) > max(_LEAST_SHIFT_RAD, _SIGMAS * np.sqrt(variance)) else None
