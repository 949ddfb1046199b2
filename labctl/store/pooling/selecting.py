"""The counts of a run that a `Selection` leaves, and the run's own clock."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.reconstruct.used import Span, UsedRun
from labctl.store.catalogue import timestamp
from labctl.store.pooling.selection import ALWAYS, Moment, Passes, Selection, Window, ranges_text
from labctl.store.records import Measurement, Run


def clock(run: Run) -> list[Span]:
    """When each measurement began and ended, in seconds into the run, as a `RateTrace` has it.

    A measured run goes by the PC's clock, so its pauses count. A simulated one adds up the bench's
    virtual time.
    """
    spans, now, before = [], 0.0, None
    for m in run.measurements:
        finished_at = m.finished_at or 0.0
        step_s = own_s = m.elapsed_s or 0.0
        if run.summary.kind == "measured" and before is not None and finished_at >= before:
            step_s = finished_at - before
        spans.append((now + max(step_s - own_s, 0), now + step_s))
        now, before = now + step_s, finished_at
    return spans


def pass_of(run: Run, measurement: Measurement) -> int:
    """The pass that a measurement of `run` belongs to."""
    return measurement.repeat // run.setup.points


@dataclass(frozen=True)
class Part:
    """The measurements of a `whole` run that are `kept`, which has a flag for each."""

    whole: Run
    kept: Sequence[bool]

    @classmethod
    def all_of(cls, run: Run) -> "Part":
        """The part that has every measurement."""
        return cls(run, [True] * len(run.measurements))

    @classmethod
    def within(cls, run: Run, spans_s: Sequence[Span] | None) -> "Part":
        """The part that a stored analysis used, from its `UsedRun.spans_s`."""
        if spans_s is None:
            return cls.all_of(run)
        middles = np.mean(clock(run), axis=1) if run.measurements else []
        return cls(run, [any(a <= time_s <= b for a, b in spans_s) for time_s in middles])

    @property
    def number(self) -> int:
        """The run's number."""
        return self.whole.summary.run

    @property
    def measurements(self) -> list[Measurement]:
        """Those that are kept."""
        return list(compress(self.whole.measurements, self.kept))

    @property
    def passes(self) -> list[int]:
        """The passes of which any measurement is kept."""
        return sorted({pass_of(self.whole, m) for m in self.measurements})

    def as_run(self) -> Run:
        """A run of the kept measurements alone. If they are all, it is the run itself."""
        return self.whole if all(self.kept) else self.as_complete_run()

    def as_complete_run(self) -> Run:
        """The same, as a run that expects nothing more. What the run itself lacks is a caveat."""
        whole, kept = self.whole, self.measurements
        summary, setup = whole.summary, whole.setup
        stored = Counter(pass_of(whole, m) for m in whole.measurements)
        passes = range(setup.passes) if all(self.kept) else self.passes
        lacks_some = any(stored[n] < len(setup.schedule) * setup.points for n in passes)
        if lacks_some and summary.completed < summary.total:
            caveat = (
                f"Run {summary.run} is unfinished: {summary.completed} of {summary.total} stored."
            )
            setup = replace(setup, caveats=[*setup.caveats, caveat])
        summary = replace(summary, completed=len(kept), total=0)
        return replace(whole, summary=summary, setup=setup, measurements=kept)

    def pass_times_s(self) -> Array:
        """The mean time of each pass's kept measurements on the run's clock, or 0 without any."""
        middles = defaultdict(list)
        for m, span in compress(
            zip(self.whole.measurements, clock(self.whole), strict=True), self.kept
        ):
            middles[pass_of(self.whole, m)].append(sum(span) / 2)
        return np.array([np.mean(middles[n] or 0.0) for n in range(self.whole.setup.passes)])

    def record(self) -> UsedRun:
        """What an analysis stores of this part."""
        summary = self.whole.summary
        times = [m.finished_at for m in self.measurements if m.finished_at is not None]
        return UsedRun(
            run=summary.run,
            called=summary.run,
            uuid=summary.uuid,
            kind=summary.kind,
            passes=self.passes,
            spans_s=None if all(self.kept) else self.stretches_s(),
            first_at=timestamp(min(times)) if times else None,
            last_at=timestamp(max(times)) if times else None,
            events=self.as_run().events,
            run_events=self.whole.events,
        )

    def stretches_s(self, kept: bool = True) -> list[Span]:
        """The unbroken stretches that are `kept`, or that are not, on the run's clock."""
        pairs = zip(self.kept, clock(self.whole), strict=True)
        stretches = (list(each) for flag, each in groupby(pairs, lambda p: p[0]) if flag == kept)
        return [(each[0][1][0], each[-1][1][1]) for each in stretches]


class Selected(NamedTuple):
    """The `parts` of some runs, and `warnings` about limits that have left nothing out."""

    parts: list[Part]
    warnings: list[str]


def select(runs: Sequence[Run], selection: Selection) -> Selected:
    """Apply `selection` to each of the `runs`. Raises `InputError` if it leaves one no counts.

    A measurement is kept only if all its time is within the window, and none of it is skipped.
    """
    numbers = [run.summary.run for run in runs]
    for named, _ in selection.passes | selection.skipped_passes:
        if named is not None and named not in numbers:
            raise InputError(f"passes of run {named} are named, but that run is not being analysed")
    since, until = selection.window
    # What is before `since` and after `until` is skipped like any other stretch.
    outside = [Window(None, since), Window(until, None)]
    windows = [w for w in (*outside, *selection.skipped) if w != ALWAYS]
    parts, idle = [], dict.fromkeys(windows)
    for run in runs:
        kept = _in_passes(run, selection)
        for window in windows:
            touched = _touching(run, window)
            kept &= ~touched
            if touched.any():
                idle.pop(window, None)
        if not kept.any() and (selection != Selection() or len(runs) > 1):
            raise InputError(_nothing_left(run, selection))
        parts.append(Part(run, kept.tolist()))
    extents = "; ".join(map(_extent, runs[:3])) if idle else ""
    warnings = [
        f"No count is from the time {w}, so that leaves nothing out: {extents}." for w in idle
    ]
    return Selected(parts, warnings)


def _in_passes(run: Run, selection: Selection) -> Array:
    of_each = np.array([pass_of(run, m) for m in run.measurements], dtype=int)
    wanted, skipped = (_passes_of(run, x) for x in (selection.passes, selection.skipped_passes))
    if empty := wanted - skipped - set(of_each.tolist()):
        raise InputError(f"run {run.summary.run} has no counts yet in pass {ranges_text(empty)}")
    is_wanted = np.isin(of_each, list(wanted)) | (not wanted)
    return np.asarray(is_wanted & ~np.isin(of_each, list(skipped)))


def _passes_of(run: Run, passes: Passes) -> set[int]:
    number, count = run.summary.run, run.setup.passes
    own = {n for of, n in passes if of in (None, number)}
    if missing := {n for n in own if n >= count}:
        has = "only pass 0" if count == 1 else f"the passes 0 to {count - 1}"
        raise InputError(f"run {number} has {has}, and no pass {ranges_text(missing)}")
    return own


def _touching(run: Run, window: Window) -> Array:
    """A mask of the measurements that have any of their time within `window`."""
    if any(m.finished_at is None for m in run.measurements):
        raise InputError(f"run {run.summary.run} is an imported table, whose counts have no times")
    touching = np.ones(len(run.measurements), dtype=bool)
    if window.start is not None:
        touching &= _since(run, window.start)[:, 1] > 0
    if window.end is not None:
        touching &= _since(run, window.end)[:, 0] < 0
    return touching


def _since(run: Run, moment: Moment) -> Array:
    """The start and the end (measurements, 2) of each measurement, in seconds after `moment`."""
    if not isinstance(moment, datetime):
        return np.asarray(np.reshape(clock(run), (-1, 2)) - moment.total_seconds())
    ends = np.array([m.finished_at or 0.0 for m in run.measurements]) - moment.timestamp()
    # The time that a simulated bench takes is virtual, and does not pass on the PC's clock.
    is_real = run.summary.kind == "measured"
    lengths = np.array([is_real * (m.elapsed_s or 0.0) for m in run.measurements])
    return np.column_stack([ends - lengths, ends])


def _nothing_left(run: Run, selection: Selection) -> str:
    if not run.measurements:
        return f"run {run.summary.run} has no counts yet"
    message = f"this selection leaves no counts of run {run.summary.run}"
    return f"{message}: {_extent(run)}" if selection.moments else message


def _extent(run: Run) -> str:
    times = [m.finished_at or 0.0 for m in run.measurements]
    return (
        f"run {run.summary.run} counted from {timestamp(min(times))} to {timestamp(max(times))}, "
        f"for {clock(run)[-1][1]:.4g} s on its own clock"
    )
