"""How far a calibration has come, and how long it will still measure."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import get_args

from calibration.measuring.readings import Reading
from labctl.calibrating.bench_times import Course, Outline, Stage
from labctl.safety.hold import Hold
from labctl.status.holders import CalibrationProgress
from labctl.store.calibrations import Sweep

Report = Callable[[CalibrationProgress], None]

_STAGE_NAMES = {
    "electrical": "I-V curves",
    "fringe": "a first fringe",
    "settling": "settling time",
    "random": "random settings",
    "aimed": "settings chosen by the fit",
    "validation": "validation",
    "detectors": "detectors",
}
# The readings of these stages take equally long, so they show the bench's pace.
_STEADY_STAGES = ("random", "aimed", "validation")
# These only find out whether the heaters and the light respond at all.
_OPENING_STAGES = ("electrical", "fringe")
# The pace is averaged over this many readings. More is steadier, but slower to follow it.
_PACE_WINDOW = 20


def _stage_of(name: str) -> str:
    return name.removeprefix("photons/").partition("/")[0]


def is_past_opening(sweep: Sweep) -> bool:
    """Whether `sweep` has found that the heaters and the light respond, and has gone on."""
    return any(_stage_of(name) not in _OPENING_STAGES for name in sweep.readings)


class Tracker:
    """Times the readings of one calibration, and publishes its progress.

    The time left is that of the rest of the `outline`, times the pace. The pace is the time that
    the latest readings took, over their forecast. `report` gets each `CalibrationProgress`, and
    its first call comes before any reading is taken.
    """

    def __init__(self, outline: Outline, report: Report) -> None:
        self._outline, self._report = outline, report
        self._done = [0] * len(outline.courses["usual"])
        self._part, self._stage = 0, "starting"
        self._recent: deque[tuple[float, float]] = deque(maxlen=_PACE_WINDOW)
        self._computed_s = 0.0
        self._computing_since: float | None = None

    @contextmanager
    def following(self, sweep: Sweep, hold: Hold) -> Iterator[None]:
        """Publish the progress of `sweep` in `hold`, for the length of the block."""
        self._sweep, self._hold = sweep, hold
        self._started_at = self._computing_since = time.time()
        for name in sweep.readings:
            self._enter_stage(name)
            self._count(name)
        hold.show(activity="calibrating")
        self._publish()
        try:
            yield
        finally:
            hold.show(calibration=None)

    def timed(self, name: str, measure: Callable[[], Reading]) -> Callable[[], Reading]:
        """Note that the reading `name` begins, and return `measure` with a stopwatch.

        Only the try that succeeds is timed, so neither a pause nor a fault changes the pace.
        """
        if self._computing_since is not None:
            self._computed_s += max(time.time() - self._computing_since, 0)
        self._computing_since = None
        self._enter_stage(name)
        self._publish()

        def measure_and_time() -> Reading:
            started = time.monotonic()
            reading = measure()
            if _stage_of(name) in _STEADY_STAGES:
                self._recent.append((time.monotonic() - started, self._forecast_of_next_s()))
            return reading

        return measure_and_time

    def note_stored(self, name: str) -> None:
        """Note that the reading `name` is stored. The time until the next is spent on computing."""
        self._count(name)
        self._computing_since = time.time()
        self._publish()

    def _enter_stage(self, name: str) -> None:
        self._stage = _STAGE_NAMES[_stage_of(name)]
        if name.startswith(("photons/", "detectors/")):
            self._part = len(self._done) - 1

    def _count(self, name: str) -> None:
        # The outline lacks the few readings that find the detectors' delays and dark counts.
        if not name.startswith(("detectors/delays/", "detectors/unlit")):
            self._done[self._part] += 1

    def _stages_left(self, course: Course) -> list[Stage]:
        present, *later = self._outline.courses[course][self._part :]
        left, done = [], self._done[self._part]
        for stage in present:
            if stage.settings > done:
                left.append(stage.with_settings(stage.settings - done))
            done = max(done - stage.settings, 0)
        return left + [stage for stages in later for stage in stages]

    def _forecast_of_next_s(self) -> float:
        left = self._stages_left("usual") or self._stages_left("longest")
        return self._outline.seconds([stage.with_settings(1) for stage in left[:1]])

    def _pace(self) -> float:
        timed = [(taken_s, forecast_s) for taken_s, forecast_s in self._recent if forecast_s]
        if not timed:
            return 1.0
        return sum(taken_s for taken_s, _ in timed) / sum(forecast_s for _, forecast_s in timed)

    def _publish(self) -> None:
        least, usual, most = map(self._stages_left, get_args(Course))
        outline, pace, stored = self._outline, self._pace(), len(self._sweep.readings)
        light = outline.lights[0] if self._part == 0 else "photons"
        # Without a stated event rate, only readings with photons show how long they take.
        has_timed_photons = light == "photons" and bool(self._recent)
        knows_usual = bool(usual) and (outline.is_timed or has_timed_photons)
        progress = CalibrationProgress(
            sweep=self._sweep.number,
            light=light,
            stage=self._stage,
            started_at=self._started_at,
            settings=stored,
            usual_settings=stored + sum(stage.settings for stage in usual),
            most_settings=stored + sum(stage.settings for stage in most),
            left_s=pace * outline.seconds(usual) if knows_usual else None,
            left_range_s=(pace * outline.seconds(least), pace * outline.seconds(most)),
            computed_s=self._computed_s,
            computing_since=self._computing_since,
        )
        self._hold.show(calibration=progress)
        self._report(progress)
