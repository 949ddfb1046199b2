"""How long a bench takes for the readings of a calibration, as far as its drivers can say."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

from calibration.measuring.plan import LightName
from drivers import PowerMeter, Switch
from labctl.bench.bench import Bench
from labctl.program.wiring import event_rate_hz

# Whether a calibration meets its target at the first chance, as usual, or only as it gives up.
Course = Literal["shortest", "usual", "longest"]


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
class Stage:
    """So many `settings`. In each, the bench is set, and then takes `readings` in `reading_s`."""

    settings: int
    readings: int = 1
    reading_s: float = 0.0

    def with_settings(self, settings: int) -> "Stage":
        """The same stage, with another number of settings."""
        return replace(self, settings=settings)


@dataclass(frozen=True)
class Outline:
    """The stages that a calibration is expected to go through.

    Attributes:
        lights, photons: As in `CalibrationForecast`.
        courses: For each course, the stages of each part. The first part has the first of the
            `lights`. A second one counts photons, even if only to measure the detectors.
        setting_s: The time to reach a setting, and to settle there.
        is_timed: False if photons are counted at a rate that is not known.
    """

    lights: list[LightName]
    photons: int | None
    courses: dict[Course, list[list[Stage]]]
    setting_s: float
    is_timed: bool

    def seconds(self, stages: list[Stage]) -> float:
        """The bench time of `stages`."""
        return sum(stage.settings * (self.setting_s + stage.reading_s) for stage in stages)

    def forecast(self) -> CalibrationForecast:
        """The sums over the stages."""
        least, usual, most = (
            [stage for stages in self.courses[course] for stage in stages]
            for course in get_args(Course)
        )

        def settings(stages: list[Stage]) -> int:
            return sum(stage.settings for stage in stages)

        return CalibrationForecast(
            lights=self.lights,
            photons=self.photons,
            settings=settings(usual),
            readings=sum(stage.settings * stage.readings for stage in usual),
            bench_s=self.seconds(usual) if self.is_timed else None,
            settings_range=(settings(least), settings(most)),
            bench_range_s=(self.seconds(least), self.seconds(most)),
        )


class BenchTimes:
    """The stages of a calibration on `bench`, whose devices have been prepared for it.

    Args:
        photons: Those in one event, or None if none are counted.
        rate_hz: The rate of accepted events, if not the bench's own.
    """

    def __init__(self, bench: Bench, photons: int | None, rate_hz: float | None) -> None:
        self._bench, self._photons = bench, photons
        self._rate_hz = (rate_hz or event_rate_hz(bench)) if photons else None

    def outline(
        self,
        lights: list[LightName],
        stages_of: Callable[[Course], list[list[Stage]]],
        setting_s: float,
    ) -> Outline:
        """The `Outline` with those `lights` and `setting_s`. `stages_of` gives each course."""
        courses = {course: stages_of(course) for course in get_args(Course)}
        is_timed = self._rate_hz is not None or not self._photons
        return Outline(lights, self._photons, courses, setting_s, is_timed)

    def with_laser(self, settings: int) -> Stage:
        """Settings with the laser in each input, and in any reference."""
        probe = self._bench.file.probe
        assert probe is not None
        beams = len(probe.inputs) + (probe.reference is not None)
        return Stage(settings, beams, self._round_s("laser_switch", beams, self.outputs_s()))

    def with_photons(self, settings: int, course: Course, share: float = 1.0) -> Stage:
        """Settings that are each counted for `share` times the exposure under [calibration]."""
        config = self._bench.file.calibration
        return Stage(
            settings, 1, share * self._counting_s(config.events, config.exposure_s, course)
        )

    def for_detectors(self, settings: int, course: Course, share: float = 1.0) -> Stage:
        """Settings that together take `share` times the detectors' exposure under [probe]."""
        probe = self._bench.file.probe
        assert probe is not None
        counting_s = self._counting_s(probe.detector_events, probe.detector_s, course)
        return Stage(settings, 1, share * counting_s / settings)

    def outputs_s(self) -> float:
        """The time to read the laser's power at every output."""
        devices = self._bench.devices
        meters_s = sum(d.reading_time_s for d in devices.values() if isinstance(d, PowerMeter))
        if "meter_switch" not in devices:
            return meters_s
        return self._round_s("meter_switch", self._bench.chip.modes, meters_s)

    def _round_s(self, name: str, positions: int, reading_s: float) -> float:
        """The time for a reading at all `positions` of the switch `name`. It starts at one."""
        switch = self._bench.devices[name]
        assert isinstance(switch, Switch)
        return positions * reading_s + (positions - 1) * switch.moving_time_s

    def _counting_s(self, events: int, longest_s: float, course: Course) -> float:
        if self._rate_hz is None:
            return 0.0 if course == "shortest" else longest_s
        return min(events / self._rate_hz, longest_s)
