"""What the live pages read of a database, kept from one poll to the next."""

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

_LIVE_SAMPLES = 100
_FIRST_ESTIMATE_S = 0.3
_REMEMBERED = 4
_WORKING = "The estimate is being computed."
# Estimates get at most a fifth of a core, on a computer that may be running the bench.
_REST_OVER_WORK = 4


class _Estimates:
    """Estimates of runs that have no stored one, made in the background and never stored."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[int, Result | str]] = {}
        self._busy = threading.Lock()

    def latest(self, run: Run, events: int) -> Result | str:
        key, done = run.summary.uuid, threading.Event()
        is_first = key not in self._found
        if self._found.get(key, (-1, ""))[0] != events and self._busy.acquire(blocking=False):
            threading.Thread(target=self._compute, args=(run, done), daemon=True).start()
            done.wait(_FIRST_ESTIMATE_S * is_first)
        return self._found.get(key, (0, _WORKING))[1]

    def _compute(self, run: Run, done: threading.Event) -> None:
        started = time.monotonic()
        try:
            try:
                found = fresh_estimate(run, _LIVE_SAMPLES)
            except Exception as error:
                found = f"the estimate failed: {error!r}"
            kept = dict(list(self._found.items())[-_REMEMBERED:])
            self._found = kept | {run.summary.uuid: (run.events, found)}
            done.set()
            time.sleep(_REST_OVER_WORK * (time.monotonic() - started))
        finally:
            self._busy.release()


class Reader:
    """Any thread may use it. The file is open only during a poll, and is never changed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._followers: dict[str, RunFollower] = {}
        self._estimates = _Estimates()
        self._copy: tuple[object, Database] | None = None
        self._using = threading.RLock()

    @contextmanager
    def database(self) -> Iterator[Database]:
        """The database. The migrated copy of an older one is kept until the file changes."""
        with self._using:
            stamp = self._stamp()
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

    def _stamp(self) -> list[tuple[int, int]]:
        stamps = []
        for path in (self.path, self.path.with_name(f"{self.path.name}-wal")):
            with suppress(OSError):
                found = path.stat()
                stamps += [(found.st_size, found.st_mtime_ns)] * bool(found.st_size)
        return stamps

    def view(self, database: Database, summary: RunSummary) -> RunView:
        """A run as it stands now."""
        store = RunStore(database)
        # A follower that fails is dropped, and the next poll starts afresh.
        follower = self._followers.pop(summary.uuid, None)
        if follower is None or not follower.fits(store, summary):
            follower = RunFollower(store, summary)
        follower.update(store, summary)
        self._followers = dict(list(self._followers.items())[-_REMEMBERED:])
        self._followers[summary.uuid] = follower
        run = follower.run()
        estimate = follower.analysis or self._estimates.latest(run, follower.events)
        return RunView(run, estimate, follower.trace.copy())
