"""A test of whether the couplers differ between the laser and photons in an unknown state.

The photons' singles depend only on the one-photon density matrix, which is fitted. A shift common
to all couplers and a scale common to all phases can then be seen, though single parts cannot.
"""

import numpy as np
from scipy.optimize import least_squares

from calibration.chip.model import ChipModel
from calibration.measuring.plan import DetectorGroup
from calibration.measuring.tally import Tally
from drivers.interfaces.device import Array

# The settings for the test. Even with two buckets, they outnumber the unknowns for up to 4 inputs.
SETTINGS = 30
# A smaller shift is harmless: it changes a coupler's ratio by under half a percentage point.
_LEAST_SHIFT_RAD = 0.005
# A shift must be this many standard deviations. A false alarm could fail a good calibration.
_SIGMAS = 6.0
# The prior widths of the shift (rad) and of the phases' relative scale, and a loose one for the
# rest.
_WIDTHS, _OTHER_WIDTHS = (0.1, 0.02), 3.0
# The model's own error in sqrt(share of the light). Without it, long counts would make that error
# look like a shift.
_MODEL_ERROR = 0.002
# With fewer degrees of freedom, the residuals cannot give the shift an error bar.
_MIN_DEGREES = 5


def coupler_shift_rad(
    model: ChipModel, power_mw: Array, tally: Tally, inputs: list[int], groups: list[DetectorGroup]
) -> float | None:
    """The common shift in rad of all couplers for the photons, or None if it is not significant.

    Group g's share of the singles is modelled as proportional to efficiency_g tr(T_g rho
    T_g^dagger). The square roots of the shares are fitted by least squares, over the shift, the
    scale of the powers, a saturation, the efficiencies and the one-photon state rho.

    Args:
        model: The chip as the laser saw it.
        power_mw, tally: The settings (settings, heaters), and their counts.
        inputs: The inputs that the photons may be in.
        groups: The groups of detectors.
    """
    kept = np.maximum(1 - tally.collisions, 1e-9)
    lost = np.einsum("sgg->sg", tally.pairs) * tally.collisions / kept
    photons = tally.singles + lost
    totals = np.maximum(photons.sum(axis=1, keepdims=True), 1)
    measured = np.sqrt(photons / totals)
    noise = np.hypot(0.5 / np.sqrt(totals), _MODEL_ERROR)
    watched = np.array([np.isin(range(model.modes), group.outputs) for group in groups])
    light = np.eye(model.modes)[:, inputs]
    size = len(inputs)
    widths = np.append(_WIDTHS, np.full(1 + len(groups) + size**2, _OTHER_WIDTHS))

    def residuals(values: Array) -> Array:
        (shift, gain_change, saturation), efficiencies, state = np.split(
            values, [3, 3 + len(groups)]
        )
        circuit = model.changed(coupler_rad=model.coupler_rad + shift).circuit
        fields = circuit.propagate(model.phases((1 + gain_change) * power_mw), light)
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
    degrees = len(power_mw) * (len(groups) - 1) - len(widths)
    if degrees < _MIN_DEGREES:
        return None
    variance = np.linalg.inv(found.jac.T @ found.jac)[0, 0] * max(2 * found.cost / degrees, 1)
    shift = float(found.x[0])
    return shift if abs(shift) > max(_LEAST_SHIFT_RAD, _SIGMAS * np.sqrt(variance)) else None
