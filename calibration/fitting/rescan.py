"""Getting a fit out of a wrong minimum, one heater at a time."""

from dataclasses import replace

import numpy as np

from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.fit import Fit
from calibration.fitting.misfit import Misfit
from drivers.interfaces.device import Array

_SHIFTS = np.arange(8) * np.pi / 4
_GAINS = (0.0, 0.8, 1.0, 1.25)
# A jump must lower chi-square by this much.
_WORTHWHILE = 20.0
_RESIDUALS = 2500
_LEAST_SETTINGS = 40


def rescan(fit: Fit, misfit: Misfit, gains_too: bool) -> Fit | None:
    """A fit in which some heaters have jumped to a better offset or gain, if there is one.

    The outputs are linear in exp(i phase) of any one heater, so every jump is tried exactly.
    """
    misfit = misfit.thinned(max(_RESIDUALS // len(misfit.blocks), _LEAST_SETTINGS))
    model, origin = fit.model, fit.origin
    drives = misfit.power_mw - fit.centre_mw
    usual, trace = model.usual_gain, None
    for h in fit.seen_heaters():
        if trace is None:
            trace = model.circuit.trace(model.phases(misfit.power_mw), misfit.beams)
        others = usual * np.array(_GAINS) - model.rad_per_mw[h, h]
        steeper = np.append(0.0, others if gains_too and model.live[h] else [])
        through = trace.from_upper[:, h, :, None] * trace.upper[:, h, None]
        turns = np.exp(1j * (_SHIFTS[:, None, None] + steeper[:, None] * drives[:, h]))
        fields = trace.out + (turns[..., None, None] - 1) * through
        costs = _costs(misfit, misfit.residuals_of(fields, fit.values))
        shift, slope = np.unravel_index(costs.argmin(), costs.shape)
        if costs.min() < costs[0, 0] - _WORTHWHILE:
            jump = h, _SHIFTS[shift] - steeper[slope] * fit.centre_mw[h], steeper[slope]
            model, origin, trace = _jumped(model, *jump), _jumped(origin, *jump), None
    return None if model is fit.model else replace(fit, model=model, origin=origin)


def _costs(misfit: Misfit, residuals: Array) -> Array:
    """Chi-square, where each block's noise is whatever its residuals are."""
    costs = np.zeros(residuals.shape[:-2])
    for block in np.unique(misfit.blocks):
        own = residuals[..., misfit.blocks == block]
        costs += own[0, 0].size * np.log(np.mean(own**2, axis=(-2, -1)) + misfit.least_noise**2)
    return costs


def _jumped(model: ChipModel, heater: int, shift: float, steeper: float) -> ChipModel:
    offsets, response = model.offset_rad.copy(), model.rad_per_mw.copy()
    offsets[heater] += shift
    response[heater, heater] = max(response[heater, heater] + steeper, NO_GAIN)
    return model.changed(offset_rad=offsets, rad_per_mw=response)
