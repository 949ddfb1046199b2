"""What a finished fit says of the chip: its model, its dead heaters, and a fringe for each."""

import numpy as np

from calibration.chip.model import ChipModel
from calibration.fitting.fit import ChipFit
from calibration.fitting.misfit import Misfit
from calibration.fitting.search import GOOD_FIT_ERROR
from calibration.mesh.layout import Layout
from calibration.record import Fringe
from drivers.interfaces.device import Array

# A heater with under this share of the usual gain is held off: a turn would take ten times the
# usual power.
_DEAD_GAIN = 0.1
# It is also called dead if its share is under the first number by the second number of standard
# deviations. The test is strict, because a newly dead heater stops a calibration's adoption.
_SURELY_UNDER, _SURE_SIGMAS = 0.3, 5
# Enough points to show a cosine in the report. Every stored calibration grows with them.
_FRINGE_POINTS = 20
# About this many residuals are searched for those points. More give cleaner ones, but take longer.
_FRINGE_RESIDUALS = 5000
# Derivatives by phase in one batch of those settings. With the other parts, they take about 100 MB.
_SLOPES_IN_MEMORY = 500_000


def heaters_without_effect(fit: ChipFit, misfit: Misfit) -> list[int]:
    """The driven heaters whose gain is clearly near zero. A poor fit gives none."""
    model, space = fit.model, fit.space
    share = np.diag(model.rad_per_mw) / model.usual_gain
    suspects = np.flatnonzero(model.live & (share < _DEAD_GAIN))
    if space is None or "gain" not in space.places:
        return []
    if not len(suspects) or fit.error(misfit) > GOOD_FIT_ERROR:
        return []
    deviations = fit.deviations(30, np.random.default_rng(0))
    errors = np.zeros(len(share))
    errors[model.live] = deviations[:, space.places["gain"]].std(axis=0)
    return [int(h) for h in suspects if share[h] + _SURE_SIGMAS * errors[h] < _SURELY_UNDER]


def finished_model(fit: ChipFit, misfit: Misfit) -> ChipModel:
    """The fit's model as it is stored. Heaters that do not work are held off."""
    model = fit.model
    gains, usual = np.diag(model.rad_per_mw), model.usual_gain
    idle = ~model.live | (gains < _DEAD_GAIN * usual)
    return model.changed(
        rad_per_mw=np.where(idle, usual * np.eye(len(gains)), model.rad_per_mw),
        offset_rad=model.offset_rad % (2 * np.pi),
        input_loss_db=model.input_loss_db - model.input_loss_db.min(),
        output_loss_db=model.output_loss_db - model.output_loss_db.min(),
        dead=sorted({*model.dead, *heaters_without_effect(fit, misfit)}),
        held=np.flatnonzero(idle).tolist(),
    )


def broken_heaters(layout: Layout, undriven: Array, present: Array) -> list[int]:
    """The heaters that are faulty: `present` but `undriven` (both masks), in that `layout`.

    Input-side heaters do not count, because many chips have none. Nor do those without an effect.
    """
    found = np.flatnonzero(undriven & present).tolist()
    optional = {*layout.input_side, *layout.idle_heaters}
    return [heater for heater in found if heater not in optional]


def heater_problems(
    blank: ChipModel, model: ChipModel, undriven: Array, most_mw: Array
) -> list[str]:
    """A message for each fault of single heaters.

    Args:
        blank, model: The model before the fit, and after it.
        undriven: A mask of the heaters that are absent, open or shorted.
        most_mw: Each heater's power limit.
    """
    problems = []
    for h in model.held:
        name = f"Channel {model.channels[h]}, {model.layout.shifter_name(h)},"
        if h in blank.dead:
            problems.append(f"{name} is dead: it is open or shorted.")
        elif h in model.dead:
            problems.append(f"{name} is dead: it draws current but makes no fringe.")
        elif blank.live[h]:
            problems.append(f"{name} was not found by the fit, and is left off.")
        elif undriven[h] and model.channels[h] >= 0:
            side = "output" if h in model.layout.idle_heaters else "input"
            problems.append(
                f"{name} is open or shorted. It is on the {side} side, and is left off."
            )
    if short := model.heaters_short_of_2pi(most_mw):
        channels = [model.channels[h] for h in short]
        problems.append(f"Channels {channels} cannot reach 2 pi within their limits.")
    return problems


def fringes_of(fit: ChipFit, misfit: Misfit) -> list[Fringe]:
    """Each driven heater's fringe, as an isolated cell would show it, for the report.

    A point is (1 + cos(offset + gain P + e)) / 2, which leaves out the crosstalk. The phase error e
    = -(J . r) / (J . J) is the least-squares estimate from one setting, with the weighted residuals
    r and their derivatives J by this heater's phase. For each step of the power, the setting with
    the most information J . J is used.
    """
    model = fit.model
    misfit = misfit.thinned(max(_FRINGE_RESIDUALS // len(misfit.blocks), 100))
    weights = 1 / (np.ones(2) if fit.noise is None else fit.noise)[misfit.blocks]
    size = _SLOPES_IN_MEMORY // (len(model.channels) * len(weights))
    information, errors = np.concatenate(
        [_phase_errors(fit, batch, weights) for batch in misfit.batches(size)], axis=1
    )
    fringes = []
    for h in np.flatnonzero(model.live).tolist():
        drives = misfit.power_mw[:, h]
        step = np.round((_FRINGE_POINTS - 1) * drives / max(drives.max(), 1e-300))
        best = [np.argmax(information[:, h] * (step == each)) for each in np.unique(step)]
        power_mw = misfit.power_mw[best, h]
        gain = model.rad_per_mw[h, h]
        phases = model.offset_rad[h] + gain * power_mw
        light = (1 + np.cos(phases + errors[best, h])) / 2
        fringes.append(
            Fringe(
                heater=h,
                power_mw=power_mw.tolist(),
                light=light.tolist(),
                mean=0.5,
                amplitude=0.5,
                rad_per_mw=gain,
                phase=model.offset_rad[h] % (2 * np.pi),
                residual=np.sqrt(np.mean((light - (1 + np.cos(phases)) / 2) ** 2)),
                flat=bool(gain < _DEAD_GAIN * model.usual_gain),
            )
        )
    return fringes


def _phase_errors(fit: ChipFit, misfit: Misfit, weights: Array) -> Array:
    """The information J . J and the phase error e of `fringes_of`, as (2, settings, heaters)."""
    residuals = misfit.residuals(fit.model, fit.values) * weights
    slopes = misfit.slopes(fit.model, fit.values)[0][:, : len(fit.model.channels)] * weights
    information = np.maximum(np.sum(slopes**2, axis=2), 1e-300)
    return np.array([information, -(slopes @ residuals[..., None])[..., 0] / information])
