"""The live pages' access to the database, with caches that last from one poll to the next."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from labctl.display.pages.reports.run_view import RunView
from labctl.display.pages.reports.scan_view import view_class
from labctl.display.pages.serving.estimates import LiveEstimates
from labctl.errors import InputError
from labctl.reconstruct import Result
from labctl.status.holders import live_holders
from labctl.store.catalogue import RunSummary
from labctl.store.follower import RunFollower
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database

# Runs kept beside the current one. Each takes memory, but a dropped one is read again in full.
_CACHED_RUNS = 4


class Reader:
    """Read-only, thread-safe access to the database. The file is open only during a poll."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._followers: dict[str, RunFollower] = {}
        self._estimates = LiveEstimates(partial(_is_bench_analysing, path))
        self._copy: tuple[object, Database] | None = None
        self._lock = threading.RLock()

    @contextmanager
    def database(self) -> Iterator[Database]:
        """Open the database. An old schema is migrated in a copy, kept until the file changes."""
        with self._lock:
            stamp = self._file_stamps()
            if self._copy is not None and self._copy[0] != stamp:
                self._copy[1].close()
                self._copy = None
            if self._copy is None:
                opened = Database(self.path, read_only=True)
                if not opened.is_private_copy:
                    with opened:
                        yield opened
                    return
                self._copy = stamp, opened
            yield self._copy[1]

    def _file_stamps(self) -> list[tuple[int, int]]:
        stamps = []
        for path in (self.path, self.path.with_name(f"{self.path.name}-wal")):
            with suppress(OSError):
                found = path.stat()
                if found.st_size:
                    stamps.append((found.st_size, found.st_mtime_ns))
        return stamps

    def view(self, database: Database, summary: RunSummary) -> RunView:
        """The run's present view. Only the rows that are new since the last poll are read."""
        return self.view_of(self.follower(database, summary))

    def follower(self, database: Database, summary: RunSummary) -> RunFollower:
        """The run's follower, brought up to date. Use it only while `database` is open."""
        store = RunStore(database)
        # A follower that fails is dropped, and the next poll starts afresh.
        follower = self._followers.pop(summary.uuid, None)
        if follower is None or not follower.fits(store, summary):
            follower = RunFollower(store, summary)
        follower.update(store, summary)
        self._followers = dict(list(self._followers.items())[-_CACHED_RUNS:])
        self._followers[summary.uuid] = follower
        return follower

    def view_of(self, follower: RunFollower, analysis: int | None = None) -> RunView:
        """The view of that `analysis`; by default of the current one, or of a live estimate."""
        run, trace = follower.run(), follower.trace.copy()
        if analysis is not None:
            result = numbered_analysis(run.summary, follower.analyses, analysis)
            return view_class(run)(run, result, trace)
        if follower.analysis is not None:
            self._estimates.abandon(run.summary.uuid)
            return view_class(run)(run, follower.analysis, trace)
        estimate = self._estimates.latest(run, follower.events)
        return view_class(run)(run, estimate.found, trace, estimate.remark)


def numbered_analysis(run: RunSummary, analyses: list[Result], number: int) -> Result:
    """That one of the `analyses` of `run`. Raises `InputError` if it has none such."""
    by_number = {result.analysis or 0: result for result in analyses}
    if number in by_number:
        return by_number[number]
    if 0 < number < max(by_number, default=0):
        raise InputError(f"Analysis {number} of run {run.run} is damaged.")
    newest = f"Its newest is {max(by_number)}." if by_number else "It has none yet."
    raise InputError(f"Run {run.run} has no analysis {number}. {newest}")


def _is_bench_analysing(database: Path) -> bool:
    return any(
        holder.database == str(database) and holder.activity == "analysing" and not holder.paused
        for holder in live_holders()
    )
