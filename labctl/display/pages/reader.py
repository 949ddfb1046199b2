"""The live pages' access to the database, with caches that last from one poll to the next."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from labctl.display.pages.estimates import LiveEstimates
from labctl.display.pages.scan_view import view_class
from labctl.display.pages.views import RunView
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
        store = RunStore(database)
        # A follower that fails is dropped, and the next poll starts afresh.
        follower = self._followers.pop(summary.uuid, None)
        if follower is None or not follower.fits(store, summary):
            follower = RunFollower(store, summary)
        follower.update(store, summary)
        self._followers = dict(list(self._followers.items())[-_CACHED_RUNS:])
        self._followers[summary.uuid] = follower
        run, trace = follower.run(), follower.trace.copy()
        if follower.analysis is not None:
            self._estimates.abandon(summary.uuid)
            return view_class(run)(run, follower.analysis, trace)
        estimate = self._estimates.latest(run, follower.events)
        return view_class(run)(run, estimate.found, trace, estimate.remark)


def _is_bench_analysing(database: Path) -> bool:
    return any(
        holder.database == str(database) and holder.activity == "analysing" and not holder.paused
        for holder in live_holders()
    )
