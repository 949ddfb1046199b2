"""A run's count rates over time, in bounded memory."""

import copy
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from labctl.store.records import Measurement, Run

_MOST_POINTS = 4000
_RECENT = 120


class RatePoint(NamedTuple):
    """The photons a second in each bucket, and the accepted events, at `time_s` into the run."""

    time_s: float
    finished_at: float
    photons_hz: tuple[float, ...]
    events_hz: float


class RateTrace:
    """`points` span the whole run, and are thinned as it grows. `recent` are the last, unthinned.

    Attributes:
        last: The newest measurement.
    """

    def __init__(self, buckets: int, photons: int, is_measured: bool) -> None:
        self._buckets, self._photons, self._is_measured = buckets, photons, is_measured
        self.points: list[RatePoint] = []
        self.recent: deque[RatePoint] = deque(maxlen=_RECENT)
        self.last: Measurement | None = None
        self._added, self._stride = 0, 1

    @classmethod
    def of(cls, run: Run) -> "RateTrace":
        """That of all its measurements."""
        trace = cls(run.setup.schedule.buckets, run.summary.photons, run.summary.kind == "measured")
        trace.extend(run.measurements)
        return trace

    def copy(self) -> "RateTrace":
        """One that does not change as this one grows."""
        other = copy.copy(self)
        other.points, other.recent = self.points.copy(), self.recent.copy()
        return other

    def extend(self, measurements: Iterable[Measurement]) -> None:
        """Add measurements, in the order in which they were taken."""
        for measurement in measurements:
            self.recent.append(self._point(measurement))
            if self._added % self._stride == 0:
                self.points.append(self.recent[-1])
            if len(self.points) > _MOST_POINTS:
                self.points, self._stride = self.points[::2], 2 * self._stride
            self._added, self.last = self._added + 1, measurement

    def _point(self, measurement: Measurement) -> RatePoint:
        finished_at, step_s = measurement.finished_at or 0.0, measurement.elapsed_s or 0.0
        before = self.recent[-1] if self.recent else None
        # Where the clock was set back, the bench's own time stands in.
        if self._is_measured and before and finished_at >= before.finished_at:
            step_s = finished_at - before.finished_at
        photons, events = [0] * self._buckets, 0
        for outcome, count in measurement.counts.items():
            photons = [total + count * n for total, n in zip(photons, outcome, strict=True)]
            events += count * (sum(outcome) == self._photons)
        seconds, time_s = measurement.exposure_s or 1.0, step_s + (before.time_s if before else 0)
        return RatePoint(time_s, finished_at, tuple(n / seconds for n in photons), events / seconds)
