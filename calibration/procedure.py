"""The whole calibration of a chip, and the quick one that follows its drift."""

import time
from dataclasses import dataclass

import numpy as np

from calibration.cold_start import cold_start, unseen_heaters
from calibration.electrical import measure_loads
from calibration.fit import Freedom, refine
from calibration.misfit import Misfit
from calibration.model import ChipModel
from calibration.optics import heater_name
from calibration.record import Fringe
from calibration.rescan import rescan
from calibration.station import Station
from drivers.device import Array

VALIDATION_UNITARIES = {"fit": 100, "drift": 12}
_DRIFT_SETTINGS = 16
_ROUGH_SETTINGS = 120
# A heater with under this share of the usual gain is dead.
_DEAD_GAIN = 0.1
# A fit this close is in the right minimum.
_SOUND_RMS = 0.05


@dataclass(frozen=True)
class Fitted:
    """A model that is not yet validated.

    `residual` is relative to the rms amplitude, over `random_settings` settings.
    """

    model: ChipModel
    fringes: list[Fringe]
    residual: float
    random_settings: int
    fit_s: float
    problems: list[str]


def learn_chip(station: Station, base: ChipModel | None) -> Fitted:
    """I-V curves, fringes, random settings, and the global fit."""
    plan = station.plan
    measure_loads(station, base.loads if base else None)
    broken = np.flatnonzero(station.undriven).tolist()
    model, fringes = cold_start(station)
    count = plan.probe.random_settings or 200 + 4 * len(plan.channels)
    misfit = _random_settings(station, model, count)
    started = time.perf_counter()
    model = _settle(model, misfit.first(_ROUGH_SETTINGS), "shared")
    model = refine(model, misfit, "all", 10)
    residual, gains = misfit.rms(model), np.diag(model.rad_per_mw)
    idle = (gains < _DEAD_GAIN * np.median(gains)) | station.undriven
    held = np.flatnonzero(idle).tolist()
    dead = sorted(set(held) - set(unseen_heaters(station)) | set(broken))
    problems = [
        f"Channel {plan.channels[h]}, {heater_name(plan.modes, h)}, is dead: "
        + ("it is open or shorted." if h in broken else "it draws current but makes no fringe.")
        for h in dead
    ]
    response = np.where(idle, np.median(gains) * np.eye(len(gains)), model.rad_per_mw)
    model = model.changed(
        rad_per_mw=response,
        offset_rad=model.offset_rad % (2 * np.pi),
        input_loss_db=model.input_loss_db - model.input_loss_db.min(),
        output_loss_db=model.output_loss_db - model.output_loss_db.min(),
        dead=dead,
        held=held,
    )
    if short := model.short_of_a_turn(station.most_mw):
        channels = [plan.channels[h] for h in short]
        problems.append(f"Channels {channels} cannot reach 2 pi within their limits.")
    return Fitted(model, fringes, residual, count, time.perf_counter() - started, problems)


def follow_drift(station: Station, base: ChipModel) -> Fitted:
    """New offsets from a few random settings. All else stays as in `base`."""
    station.envelope.loads, station.undriven = base.loads, ~base.live
    misfit = _random_settings(station, base, _DRIFT_SETTINGS)
    started = time.perf_counter()
    model = _settle(base, misfit, "offsets")
    model = model.changed(offset_rad=model.offset_rad % (2 * np.pi))
    return Fitted(model, [], misfit.rms(model), _DRIFT_SETTINGS, time.perf_counter() - started, [])


def _random_settings(station: Station, model: ChipModel, count: int) -> Misfit:
    turn_mw = np.minimum(model.power_2pi_mw, 2 * np.median(model.power_2pi_mw))
    reach: Array = np.minimum(1.1 * turn_mw, station.most_mw)
    powers = station.within_total(station.rng(1).random((count, len(reach))) * reach)
    samples = station.optical("random", powers, station.all_lights)
    station.rest()
    return Misfit(samples, station.plan.probe.reference)


def _settle(model: ChipModel, misfit: Misfit, freedom: Freedom) -> ChipModel:
    for _ in range(8):
        model = refine(model, misfit, freedom, 15)
        if misfit.rms(model) < _SOUND_RMS:
            break
        if (jumped := rescan(model, misfit, gains_too=freedom != "offsets")) is None:
            break
        model = jumped
    return model
