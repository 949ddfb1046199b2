"""What a calibration will learn, and how long it will hold the bench.

The stages are those of `sweep.sweep_bench`. The long ones take their numbers of settings from
`Light.budget`, as the procedure does. Nothing is measured here.
"""

from typing import NoReturn

import numpy as np

from calibration.chip.model import ChipModel
from calibration.fitting.light import SINGLES_EXPOSURE_SHARE, Light
from calibration.light import wavelength
from calibration.light.laser import LaserLight
from calibration.light.photons import PhotonLight
from calibration.measuring.plan import SweepPlan
from calibration.measuring.settings_choice import random_phase_settings, shortest_order
from calibration.measuring.station import Station
from calibration.processor.plan import SETTINGS_AFTER_LASER, ProcessorPlan
from calibration.steps.procedure import blank_model
from drivers import Setting
from labctl.bench.bench import Bench
from labctl.calibrating.bench_times import BenchTimes, Course, Outline, Stage
from labctl.program.nominal import nominal_loads, nominal_model, nominal_turn_mw
from labctl.store.calibrations import AnyPlan

# The short stages adapt to what they find. These are their usual sizes: the settings of the I-V
# curves and of the first fringe, and for each jump that measures the settling, its samples and its
# length in units of `settle_s`.
_CURVE_SETTINGS, _FRINGE_SETTINGS = 10, 18
_JUMP_SAMPLES, _JUMP_SETTLINGS = 8, 8.5
# Without known inputs the detectors are compared in few settings if they are two merged buckets,
# and else in many. The couplers' comparison then counts for this share of their time again.
_FEW_MIXING_SETTINGS, _MANY_MIXING_SETTINGS = 4, 48
_WAVELENGTH_SHARE = 0.25
# The ramps are timed on this many random settings. Their mean is then good to a few percent.
_TIMED_SETTINGS = 40


def outline_of(bench: Bench, plan: AnyPlan, rate_hz: float | None = None) -> Outline:
    """The stages of any `plan`. The arguments are those of `PlannedCalibration`."""
    if isinstance(plan, SweepPlan):
        return PlannedCalibration(bench, plan, rate_hz).outline()
    return _outline_for_processor(bench, plan, rate_hz)


class PlannedCalibration:
    """The calibration that `plan` will make of a heater chip.

    Args:
        bench: Its devices have been prepared for `plan`. They are not opened.
        rate_hz: The rate of accepted events, if not the bench's own.

    Attributes:
        model: A perfect chip, of which as much is known as a first calibration can see.
    """

    def __init__(self, bench: Bench, plan: SweepPlan, rate_hz: float | None) -> None:
        self._bench, self._plan = bench, plan
        self._times = BenchTimes(bench, plan.photons, rate_hz)
        self._station = station = Station(plan, _no_bench)
        station.envelope.loads = nominal_loads(station.envelope)
        self._lights = _lights_of(plan, station)
        self.model: ChipModel
        if plan.method == "fit":
            self.model = blank_model(self._lights[0], nominal_turn_mw(station.envelope))
        else:
            self.model = nominal_model(plan.layout, station.envelope)

    def outline(self) -> Outline:
        """Its stages, with their settings and times."""
        lights = [light.name for light in self._lights]
        return self._times.outline(lights, self._stages, self._setting_s())

    def _stages(self, course: Course) -> list[list[Stage]]:
        first, *later = self._lights
        opening = self._learning if self._plan.method == "fit" else self._adjusting
        stages = [opening(first, course), *(self._adjusting(light, course) for light in later)]
        if self._plan.photons and not self._plan.source_inputs:
            stages.append(self._comparing_detectors(course))
        return stages

    def _learning(self, light: Light, course: Course) -> list[Stage]:
        """The stages of `learn_chip`."""
        budget = light.budget(from_nothing=True)
        jump_s = (_JUMP_SETTLINGS - 1) * self._bench.chip.config.settle_s
        if light.name == "laser":
            fringe = Stage(_FRINGE_SETTINGS, 1, self._times.outputs_s())
        else:
            fringe = self._measuring(light, _FRINGE_SETTINGS, course, SINGLES_EXPOSURE_SHARE)
        stages = [Stage(_CURVE_SETTINGS), fringe, Stage(light.jumps, _JUMP_SAMPLES, jump_s)]
        spent = sum(stage.settings for stage in stages)
        totals = {
            "shortest": min(spent + budget.first + budget.batch, budget.usual),
            "usual": budget.usual,
            "longest": budget.most,
        }
        allowed = self._plan.calibration.max_settings
        if allowed and course == "longest":
            total = allowed
        else:
            total = min(totals[course], allowed or budget.most)
        random = min(budget.first, allowed // 2) if allowed else budget.first
        aimed = max(total - spent - random, 0)
        return [
            *stages,
            self._measuring(light, random, course, SINGLES_EXPOSURE_SHARE),
            self._measuring(light, aimed + budget.validation, course),
        ]

    def _adjusting(self, light: Light, course: Course) -> list[Stage]:
        """The stages of `adjust_chip`.

        Batches after the first are counted from 1 to `budget.longest` times as long, by what is
        lacking. The usual factor is taken as the geometric mean of those.
        """
        budget = light.budget(from_nothing=False)
        least = budget.first + budget.batch
        total, share = {
            "shortest": (least, 1.0),
            "usual": (budget.usual, budget.longest**0.5),
            "longest": (budget.most, budget.longest),
        }[course]
        return [
            self._measuring(light, least + budget.validation, course),
            self._measuring(light, total - least, course, share),
        ]

    def _comparing_detectors(self, course: Course) -> list[Stage]:
        """The stages of `DetectorSurvey` for a source whose inputs are not stated."""
        buckets = self._plan.buckets
        is_even = len(buckets) == 2 and all(bucket.is_merged for bucket in buckets)
        mixing = _FEW_MIXING_SETTINGS if is_even else _MANY_MIXING_SETTINGS
        stages = [self._times.for_detectors(mixing, course)]
        if self._plan.method == "fit":
            stages.append(self._times.for_detectors(wavelength.SETTINGS, course, _WAVELENGTH_SHARE))
        return stages

    def _measuring(self, light: Light, count: int, course: Course, share: float = 1.0) -> Stage:
        """`Light.measure` of `count` settings, with that `share` of the usual exposure."""
        if light.name == "laser":
            return self._times.with_laser(count)
        return self._times.with_photons(count, course, share)

    def _setting_s(self) -> float:
        """The mean time to ramp to a random setting, and to settle there."""
        station = self._station
        powers = random_phase_settings(
            self.model, station.most_mw, _TIMED_SETTINGS, station.rng("random")
        )
        drives, no_angles = station.drives(powers), np.zeros(0)
        settings = [Setting(no_angles, no_angles, drives[i]) for i in shortest_order(drives)]
        return self._bench.chip.moving_time_s(settings) / len(settings)


def _outline_for_processor(bench: Bench, plan: ProcessorPlan, rate_hz: float | None) -> Outline:
    """Its number of settings is fixed, so the courses differ only if the event rate is unknown."""
    times, lights = BenchTimes(bench, plan.photons, rate_hz), [plan.light]
    if plan.light == "laser" and plan.photons:
        lights.append("photons")

    def stages(course: Course) -> list[list[Stage]]:
        if plan.light == "photons":
            return [[times.with_photons(plan.settings, course)]]
        counting = [[times.for_detectors(SETTINGS_AFTER_LASER, course)]] if plan.photons else []
        return [[times.with_laser(plan.settings)], *counting]

    return times.outline(lights, stages, bench.chip.config.settle_s)


def _lights_of(plan: SweepPlan, station: Station) -> list[Light]:
    """The light that learns the chip, and then any that refines it."""
    lights: list[Light] = [LaserLight(station)] if plan.light == "laser" else []
    if plan.source_inputs:
        lights.append(PhotonLight(station, _no_bench))
    return lights


def _no_bench(*_: object) -> NoReturn:
    raise AssertionError("a forecast measures nothing")
