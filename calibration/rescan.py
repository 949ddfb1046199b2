"""Getting a fit out of a wrong minimum, one heater at a time."""

import numpy as np

from calibration.cold_start import NO_GAIN
from calibration.misfit import Misfit
from calibration.model import ChipModel
from drivers.device import Array

_SHIFTS = np.arange(12) * np.pi / 6
_GAINS = (0.0, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.35)
_WORTHWHILE = 0.99
_SETTINGS = 40


def rescan(model: ChipModel, misfit: Misfit, gains_too: bool) -> ChipModel | None:
    """A model in which some heaters have jumped to a better offset or gain, if there is one.

    The outputs are linear in exp(i phase) of any one heater, so every jump is tried exactly.
    """
    misfit, changed = misfit.first(_SETTINGS), False
    power = misfit.power_mw - misfit.power_mw.mean(axis=0)
    usual = np.median(np.diag(model.rad_per_mw))
    for _ in range(3):
        jumped, trace = False, None
        for h in range(len(model.channels)):
            if trace is None:
                trace = model.circuit.trace(model.phases(misfit.power_mw), misfit.light)
                scale = misfit.evaluate(model)[1]
            gain = model.rad_per_mw[h, h]
            others = usual * np.array(_GAINS) - gain if gains_too and power[:, h].any() else []
            steeper = np.array([0.0, *others])
            through = trace.from_upper[:, h, :, None] * trace.upper[:, h, None] * scale
            jumps = _SHIFTS[:, None, None] + steeper[:, None] * power[:, h]
            costs = _costs(trace.out * scale - through, through, jumps, misfit.amplitudes)
            shift, slope = np.unravel_index(costs.argmin(), costs.shape)
            if costs.min() < _WORTHWHILE * costs[0, 0]:
                offsets, response = model.offset_rad.copy(), model.rad_per_mw.copy()
                offsets[h] += _SHIFTS[shift] - steeper[slope] * misfit.power_mw[:, h].mean()
                response[h, h] = max(gain + steeper[slope], NO_GAIN)
                model = model.changed(offset_rad=offsets, rad_per_mw=response)
                jumped, changed, trace = True, True, None
        if not jumped:
            break
    return model if changed else None


def _costs(around: Array, through: Array, jumps: Array, measured: Array) -> Array:
    turns = np.exp(1j * jumps).astype(np.complex64)[..., None, None]
    found = np.abs(around.astype(np.complex64) + turns * through.astype(np.complex64))
    return np.asarray(np.sum((found - measured.astype(np.float32)) ** 2, axis=(-3, -2, -1)))
