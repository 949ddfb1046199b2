"""Waiting for a database that another program has locked.

SQLite's own wait cannot be interrupted, so it is kept to one short slice and repeated here.
"""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from labctl.errors import DatabaseBusy

T = TypeVar("T")

# Outlasts another command's transaction, yet reports an editor that has left the file locked.
BUSY_TIMEOUT_S = 30.0
# Ctrl-C is noticed only between slices. Shorter ones would poll the lock more often.
SLICE_S = 0.2

# Called between slices with the database and the seconds waited. It raises to end the wait.
_Policy = Callable[[Path, float], None]


def is_busy(error: BaseException | None) -> bool:
    """Whether `error` is SQLite's error for a lock that another connection holds."""
    return getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))


def busy_error(path: Path) -> DatabaseBusy:
    """The error for a wait that has been given up."""
    return DatabaseBusy(
        f"{path}: the database is locked by another program. Close that program, or let it "
        "finish its changes, and try again"
    )


def _give_up_after_timeout(path: Path, waited_s: float) -> None:
    if waited_s >= BUSY_TIMEOUT_S:
        raise busy_error(path)


def _give_up_at_once(path: Path, _waited_s: float) -> None:
    raise busy_error(path)


_policy: ContextVar[_Policy] = ContextVar("busy_policy", default=_give_up_after_timeout)


@contextmanager
def _using(policy: _Policy) -> Iterator[None]:
    token = _policy.set(policy)
    try:
        yield
    finally:
        _policy.reset(token)


def without_waiting() -> AbstractContextManager[None]:
    """In the block, a locked database raises `DatabaseBusy` after one slice."""
    return _using(_give_up_at_once)


def waiting_while_busy(on_wait: Callable[[float], None]) -> AbstractContextManager[None]:
    """In the block, this thread waits for a locked database without a time limit.

    Args:
        on_wait: Called about every 0.2 s with the seconds that this wait has lasted. No
            transaction has begun by then, so it may raise to end the wait. It runs
            `without_waiting`, so it is never called from within itself.
    """

    def keep_waiting(_path: Path, waited_s: float) -> None:
        with without_waiting():
            on_wait(waited_s)

    return _using(keep_waiting)


def retry_while_busy(path: Path, attempt: Callable[[], T]) -> T:
    """Repeat `attempt` until the database at `path` is free, or the current policy gives up."""
    started = time.monotonic()
    while True:
        slice_ends = time.monotonic() + SLICE_S
        try:
            return attempt()
        except sqlite3.Error as error:
            if not is_busy(error):
                raise
        # Where waiting could deadlock, as on a change of journal mode, SQLite fails at once.
        time.sleep(max(slice_ends - time.monotonic(), 0))
        _policy.get()(path, time.monotonic() - started)
