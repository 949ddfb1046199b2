"""The live pages' access to the database, with caches that last from one poll to the next."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from labctl.display.pages.views import RunView, fresh_estimate
from labctl.reconstruct import Result
from labctl.store.catalogue import RunSummary
from labctl.store.follower import RunFollower
from labctl.store.records import Run
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database

# Replicas for a live estimate's error bars. Fewer than a stored analysis has: rougher, but quicker.
_LIVE_SAMPLES = 100
# A poll waits this long for a run's first estimate, so that a quick one is on the first page.
_FIRST_ESTIMATE_WAIT_S = 0.3
# Runs kept beside the current one. Each takes memory, but a dropped one is read again in full.
_CACHED_RUNS = 4
_PENDING_MESSAGE = "The estimate is being computed."
# Estimates get at most a fifth of a core, on a computer that may be running the bench.
_IDLE_TO_WORK_RATIO = 4


class _Estimates:
    """Estimates of runs that have no stored one, made in the background and never stored."""

    def __init__(self) -> None:
        self._by_run: dict[str, tuple[int, Result | str]] = {}
        self._busy = threading.Lock()

    def latest(self, run: Run, events: int) -> Result | str:
        """The newest estimate, or why there is none. Starts another if `events` has changed."""
        key, done = run.summary.uuid, threading.Event()
        is_first = key not in self._by_run
        if self._by_run.get(key, (-1, ""))[0] != events and self._busy.acquire(blocking=False):
            threading.Thread(target=self._compute, args=(run, done), daemon=True).start()
            if is_first:
                done.wait(_FIRST_ESTIMATE_WAIT_S)
        return self._by_run.get(key, (0, _PENDING_MESSAGE))[1]

    def _compute(self, run: Run, done: threading.Event) -> None:
        started = time.monotonic()
        try:
            try:
                found = fresh_estimate(run, _LIVE_SAMPLES)
            except Exception as error:
                found = f"the estimate failed: {error!r}"
            kept = dict(list(self._by_run.items())[-_CACHED_RUNS:])
            self._by_run = kept | {run.summary.uuid: (run.events, found)}
            done.set()
            time.sleep(_IDLE_TO_WORK_RATIO * (time.monotonic() - started))
        finally:
            self._busy.release()


class Reader:
    """Read-only, thread-safe access to the database. The file is open only during a poll."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._followers: dict[str, RunFollower] = {}
        self._estimates = _Estimates()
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
        run = follower.run()
        estimate = follower.analysis or self._estimates.latest(run, follower.events)
        return RunView(run, estimate, follower.trace.copy())
