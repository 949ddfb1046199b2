"""What a chip's first calibration will learn, and how long it will hold the bench.

The stages are those of `sweep.sweep_bench`. The long ones take their numbers of settings from
`Light.budget`, as the procedure does. Nothing is measured here.
"""

from dataclasses import dataclass
from typing import Literal, NoReturn

import numpy as np

from calibration.chip.model import ChipModel
from calibration.fitting.light import SINGLES_EXPOSURE_SHARE, Light
from calibration.light import wavelength
from calibration.light.laser import LaserLight
from calibration.light.photons import PhotonLight
from calibration.measuring.plan import LightName, SweepPlan
from calibration.measuring.settings_choice import random_phase_settings, shortest_order
from calibration.measuring.station import Station
from calibration.steps.procedure import blank_model
from drivers import PowerMeter, Setting, Switch
from labctl.bench.bench import Bench
from labctl.calibrating.plan import plan_sweep
from labctl.calibrating.session import probe_of
from labctl.program.nominal import nominal_loads, nominal_turn_mw
from labctl.program.wiring import event_rate_hz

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

# Whether a calibration meets its target at the first chance, as usual, or only as it gives up.
_Course = Literal["shortest", "usual", "longest"]


@dataclass(frozen=True)
class CalibrationForecast:
    """What `labctl calibrate` will take on a bench, without the time for its fits.

    Attributes:
        lights: What it measures with, in order: "laser", "photons", or both.
        photons: The photons in one event of the source, or None if it counts none.
        settings, readings: The usual numbers of heater settings, and of single measurements.
        bench_s: The usual time for which it holds the bench. None if the event rate is unknown.
        settings_range, bench_range_s: The least, if it meets its target at the first chance, and
            the most, at which it gives up. Without an event rate, counting takes from no time to
            the longest that the bench file allows.
    """

    lights: list[LightName]
    photons: int | None
    settings: int
    readings: int
    bench_s: float | None
    settings_range: tuple[int, int]
    bench_range_s: tuple[float, float]


@dataclass(frozen=True)
class _Stage:
    """So many `settings`. In each, the bench is set, and then takes `readings` in `reading_s`."""

    settings: int
    readings: int = 1
    reading_s: float = 0.0


class PlannedCalibration:
    """The calibration that `labctl calibrate --photons N` would make of an unknown chip.

    It raises what that command would raise before anything moves.

    Args:
        bench: Its devices are prepared for the calibration, and not opened.
        photons: N.
        rate_hz: The rate of accepted events, if not the bench's own.

    Attributes:
        model: A perfect chip, of which as much is known as this calibration can see.
    """

    def __init__(self, bench: Bench, photons: int, rate_hz: float | None) -> None:
        self._bench = bench
        self._plan = plan = plan_sweep(bench, "fit", None, photons, 0, None)
        if plan.light == "laser":
            probe_of(bench)
        self._rate_hz = (rate_hz or event_rate_hz(bench)) if plan.photons else None
        self._station = station = Station(plan, _no_bench)
        station.envelope.loads = nominal_loads(station.envelope)
        self._lights = _lights_of(plan, station)
        self.model: ChipModel = blank_model(self._lights[0], nominal_turn_mw(station.envelope))

    def forecast(self) -> CalibrationForecast:
        """Its settings, readings and bench time."""
        setting_s = self._setting_s()
        least, usual, most = (self._stages(c) for c in ("shortest", "usual", "longest"))

        def settings(stages: list[_Stage]) -> int:
            return sum(stage.settings for stage in stages)

        def seconds(stages: list[_Stage]) -> float:
            return sum(stage.settings * (setting_s + stage.reading_s) for stage in stages)

        is_timed = self._rate_hz is not None or not self._plan.photons
        return CalibrationForecast(
            lights=[light.name for light in self._lights],
            photons=self._plan.photons,
            settings=settings(usual),
            readings=sum(stage.settings * stage.readings for stage in usual),
            bench_s=seconds(usual) if is_timed else None,
            settings_range=(settings(least), settings(most)),
            bench_range_s=(seconds(least), seconds(most)),
        )

    def _stages(self, course: _Course) -> list[_Stage]:
        first, *later = self._lights
        stages = self._learning(first, course)
        for light in later:
            stages += self._adjusting(light, course)
        if self._plan.photons and not self._plan.source_inputs:
            stages += self._comparing_detectors(course)
        return stages

    def _learning(self, light: Light, course: _Course) -> list[_Stage]:
        """The stages of `learn_chip`."""
        budget = light.budget(from_nothing=True)
        jump_s = (_JUMP_SETTLINGS - 1) * self._bench.chip.config.settle_s
        if light.name == "laser":
            fringe = _Stage(_FRINGE_SETTINGS, 1, self._outputs_s())
        else:
            fringe = self._measuring(light, _FRINGE_SETTINGS, course, SINGLES_EXPOSURE_SHARE)
        stages = [_Stage(_CURVE_SETTINGS), fringe, _Stage(light.jumps, _JUMP_SAMPLES, jump_s)]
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

    def _adjusting(self, light: Light, course: _Course) -> list[_Stage]:
        """The stages of `adjust_chip`.

        Batches after the first are counted from 1 to `budget.longest` times as long, by what is
        lacking. The usual factor is taken as the geometric mean of those.
        """
        budget = light.budget(from_nothing=False)
        total, share = {
            "shortest": (budget.batch, 1.0),
            "usual": (budget.usual, budget.longest**0.5),
            "longest": (budget.most, budget.longest),
        }[course]
        return [
            self._measuring(light, budget.batch + budget.validation, course),
            self._measuring(light, total - budget.batch, course, share),
        ]

    def _comparing_detectors(self, course: _Course) -> list[_Stage]:
        """The stages of `DetectorSurvey` for a source whose inputs are not stated."""
        probe, buckets = self._plan.probe, self._plan.buckets
        assert probe is not None
        is_even = len(buckets) == 2 and all(bucket.is_merged for bucket in buckets)
        mixing = _FEW_MIXING_SETTINGS if is_even else _MANY_MIXING_SETTINGS
        counting_s = self._counting_s(probe.detector_events, probe.detector_s, course)
        return [
            _Stage(mixing, 1, counting_s / mixing),
            _Stage(wavelength.SETTINGS, 1, _WAVELENGTH_SHARE * counting_s / wavelength.SETTINGS),
        ]

    def _measuring(self, light: Light, count: int, course: _Course, share: float = 1.0) -> _Stage:
        """`Light.measure` of `count` settings, with that `share` of the usual exposure."""
        config, probe = self._plan.calibration, self._plan.probe
        if light.name == "photons":
            counting_s = self._counting_s(config.events, config.exposure_s, course)
            return _Stage(count, 1, share * counting_s)
        assert probe is not None
        beams = len(probe.inputs) + (probe.reference is not None)
        return _Stage(count, beams, self._round_s("laser_switch", beams, self._outputs_s()))

    def _counting_s(self, events: int, longest_s: float, course: _Course) -> float:
        if self._rate_hz is None:
            return 0.0 if course == "shortest" else longest_s
        return min(events / self._rate_hz, longest_s)

    def _outputs_s(self) -> float:
        """The time to read the laser's power at every output."""
        devices = self._bench.devices
        meters_s = sum(d.reading_time_s for d in devices.values() if isinstance(d, PowerMeter))
        if "meter_switch" not in devices:
            return meters_s
        return self._round_s("meter_switch", self._plan.modes, meters_s)

    def _round_s(self, name: str, positions: int, reading_s: float) -> float:
        """The time for a reading at all `positions` of the switch `name`. It starts at one."""
        switch = self._bench.devices[name]
        assert isinstance(switch, Switch)
        return positions * reading_s + (positions - 1) * switch.moving_time_s

    def _setting_s(self) -> float:
        """The mean time to ramp to a random setting, and to settle there."""
        station = self._station
        powers = random_phase_settings(
            self.model, station.most_mw, _TIMED_SETTINGS, station.rng("random")
        )
        drives, no_angles = station.drives(powers), np.zeros(0)
        settings = [Setting(no_angles, no_angles, drives[i]) for i in shortest_order(drives)]
        return self._bench.chip.moving_time_s(settings) / len(settings)


def _lights_of(plan: SweepPlan, station: Station) -> list[Light]:
    """The light that learns the chip, and then any that refines it."""
    lights: list[Light] = [LaserLight(station)] if plan.light == "laser" else []
    if plan.source_inputs:
        lights.append(PhotonLight(station, _no_bench))
    return lights


def _no_bench(*_: object) -> NoReturn:
    raise AssertionError("a forecast measures nothing")
