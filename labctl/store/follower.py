"""Following a run as it grows, in bounded memory, by reading only the rows that are new."""

import copy
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import Table, func, select

from labctl.reconstruct import Result
from labctl.store.catalogue import RunSummary
from labctl.store.pooling.stored import is_current, newest_own
from labctl.store.records import LogEntry, Measurement, Run
from labctl.store.runs import RunStore
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import ROWID, DamagedRow, read_rows, undamaged_rows

Key = TypeVar("Key")

# More points than a plot of the rates has pixels. Further ones would only cost memory and time.
_MAX_POINTS = 4000
# Unthinned points for the live page's small plots. More would hide a recent change among old ones.
_RECENT_POINTS = 120
# Rows read by one query. More would need more memory, and fewer would need more queries.
_ROWS_AT_ONCE = 2000
# Passes are summed in about this many groups: few for bounded memory, yet enough to show a drift.
_PASS_GROUPS = 8
# The newest log lines to keep, so that a long log does not fill the memory. Notes are always kept.
_LOG_LINES = 500


class RatePoint(NamedTuple):
    """The rates of photons in each bucket and of accepted events, `time_s` into the run."""

    time_s: float
    finished_at: float
    photons_hz: tuple[float, ...]
    events_hz: float


class RateTrace:
    """The count rates over time of a run with that many `buckets` and `photons`.

    If it `is_measured`, time is the PC's clock; otherwise it is the sum of `elapsed_s`.

    Attributes:
        points: Span the whole run. Every second one is dropped when there are too many.
        recent: The newest points, with none dropped.
        last: The newest measurement.
    """

    def __init__(self, buckets: int, photons: int, is_measured: bool) -> None:
        self._buckets = buckets
        self._photons = photons
        self._is_measured = is_measured
        self.points: list[RatePoint] = []
        self.recent: deque[RatePoint] = deque(maxlen=_RECENT_POINTS)
        self.last: Measurement | None = None
        self._added = 0
        self._stride = 1

    @classmethod
    def of(cls, run: Run) -> "RateTrace":
        """The trace of all the run's measurements."""
        trace = cls(run.setup.schedule.buckets, run.summary.photons, run.summary.kind == "measured")
        trace.extend(run.measurements)
        return trace

    def copy(self) -> "RateTrace":
        """A copy that does not change as this trace grows."""
        other = copy.copy(self)
        other.points, other.recent = self.points.copy(), self.recent.copy()
        return other

    def extend(self, measurements: Iterable[Measurement]) -> None:
        """Add measurements, in the order in which they were taken."""
        for measurement in measurements:
            self.recent.append(self._point(measurement))
            if self._added % self._stride == 0:
                self.points.append(self.recent[-1])
            if len(self.points) > _MAX_POINTS:
                self.points = self.points[::2]
                self._stride *= 2
            self._added += 1
            self.last = measurement

    def _point(self, measurement: Measurement) -> RatePoint:
        finished_at = measurement.finished_at or 0.0
        step_s = measurement.elapsed_s or 0.0
        before = self.recent[-1] if self.recent else None
        # A measured run goes by the PC's clock, unless that was set back.
        if self._is_measured and before and finished_at >= before.finished_at:
            step_s = finished_at - before.finished_at
        photons = [0] * self._buckets
        events = 0
        for outcome, count in measurement.counts.items():
            photons = [total + count * n for total, n in zip(photons, outcome, strict=True)]
            if sum(outcome) == self._photons:
                events += count
        seconds = measurement.exposure_s or 1.0
        time_s = step_s + (before.time_s if before else 0)
        return RatePoint(time_s, finished_at, tuple(n / seconds for n in photons), events / seconds)


class RunFollower:
    """A running total of one run. Its memory does not grow with the number of passes.

    Attributes:
        events: The number of accepted events so far.
        trace: The count rates.
        analyses: All its stored analyses that can be read.
    """

    def __init__(self, store: RunStore, summary: RunSummary) -> None:
        self._number = summary.run
        self._summary = summary
        self._setup = store.setup(summary.run)
        self._calibration = store.calibration_of(self._setup)
        self._passes_in_group = -(-self._setup.passes // _PASS_GROUPS)  # rounded up
        self._log: list[LogEntry] = []
        self._last_log_row = self._last_analysis_row = 0
        self.analyses: list[Result] = []
        self._start_over(store)

    def _start_over(self, store: RunStore) -> None:
        table, summary = schema.measurements, self._summary
        first = select(func.min(ROWID)).select_from(table).where(table.c.run_id == self._number)
        with store.database.reading() as connection:
            found = connection.scalar(first)
            self._last_row = found - 1 if found else _last_row_of(store, table)
            self._last_withdrawal = _last_row_of(store, schema.withdrawn)
        self._sums: dict[tuple[int, int, int], Measurement] = {}
        self._damaged: list[DamagedRow] = []
        self._completed = self.events = 0
        is_measured = summary.kind == "measured"
        self.trace = RateTrace(self._setup.schedule.buckets, summary.photons, is_measured)

    def fits(self, store: RunStore, summary: RunSummary) -> bool:
        """Whether this follower can go on with the run.

        It cannot if the file has been replaced by a backup, or by another file with this run.
        """
        has_shrunk = _last_row_of(store, schema.measurements) < self._last_row
        return summary.run == self._number and not has_shrunk

    def update(self, store: RunStore, summary: RunSummary) -> None:
        """Read what has been stored since the last call. `summary.completed` is not used."""
        with store.database.reading() as connection:
            total = connection.scalar(select(schema.runs.c.total).filter_by(id=self._number))
            # Whatever changes a setup also lengthens the run, or writes to its log.
            if self._read_log(store) or total != len(self._setup.schedule) * self._setup.rounds:
                self._setup = store.setup(self._number)
            # Withdrawn rows are deleted, and SQLite then uses their rowids again.
            if _last_row_of(store, schema.withdrawn) != self._last_withdrawal:
                self._start_over(store)
            self._read_measurements(store)
            self._read_analysis(store)
        self._summary = replace(summary, completed=self._completed, total=total or summary.total)

    @property
    def analysis(self) -> Result | None:
        """The newest stored analysis, unless counts have been added since."""
        newest = newest_own(self.analyses)
        return newest if is_current(newest, self.events) else None

    def run(self) -> Run:
        """The run so far, with its passes added up in groups, and the end of its log."""
        parts = (list(self._sums.values()), self._log, list(self._damaged))
        return Run(self._summary, self._setup, *parts, self._calibration)

    def _read_log(self, store: RunStore) -> bool:
        table, last = schema.log, _last_row_of(store, schema.log)
        query = select(table).where(table.c.run_id == self._number, table.c.id > self._last_log_row)
        rows = read_rows(store.database, table, query, LogEntry.from_row)
        self._last_log_row = last
        if rows:
            log = self._log + undamaged_rows(store.database, rows)
            notes = [entry for entry in log[:-_LOG_LINES] if entry.level == "note"]
            self._log = notes + log[-_LOG_LINES:]
        return bool(rows)

    def _read_analysis(self, store: RunStore) -> None:
        table = schema.analyses
        with store.database.reading() as connection:
            newest = connection.scalar(select(func.max(table.c.id)).filter_by(run_id=self._number))
        if newest is not None and newest != self._last_analysis_row:
            self.analyses = store.analyses(self._number)
            self._last_analysis_row = newest

    def _read_measurements(self, store: RunStore) -> None:
        last = _last_row_of(store, schema.measurements)
        while self._last_row < last:
            until = min(self._last_row + _ROWS_AT_ONCE, last)
            taken, damaged = store.measurements(self._number, self._setup, self._last_row, until)
            for measurement in taken:
                self._add(measurement)
            self.trace.extend(taken)
            self._damaged += damaged
            self._last_row = until

    def _add(self, new: Measurement) -> None:
        number, point = divmod(new.repeat, self._setup.points)
        group = number // self._passes_in_group * self._setup.points + point
        # A new calibration gives a configuration another matrix, and those counts stay apart.
        matrix = 0 if new.transfer is None else hash(new.transfer.tobytes())
        old = self._sums.get((group, new.configuration, matrix))
        changes: dict[str, Any] = {"repeat": group}
        if old is not None:
            changes |= {
                "counts": _sum(old.counts, new.counts),
                "patterns": _sum(old.patterns, new.patterns),
                "accidentals": _sum(old.accidentals, new.accidentals),
                "elapsed_s": (old.elapsed_s or 0.0) + (new.elapsed_s or 0.0),
                "exposure_s": (old.exposure_s or 0.0) + (new.exposure_s or 0.0),
            }
        self._sums[group, new.configuration, matrix] = replace(new, **changes)
        photons = self._summary.photons
        self.events += sum(n for outcome, n in new.counts.items() if sum(outcome) == photons)
        self._completed += 1


def _sum(old: Mapping[Key, int] | None, new: Mapping[Key, int] | None) -> Counter[Key] | None:
    if old is None or new is None:
        return None
    total = Counter(old)
    total.update(new)
    return total


def _last_row_of(store: RunStore, table: Table) -> int:
    with store.database.reading() as connection:
        return int(connection.scalar(select(func.max(ROWID)).select_from(table)) or 0)
