"""Telling a live run from a crashed one, by a lock that dies with its process."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from labctl.errors import StoreError
from labctl.files.locks import is_locked


def _lock_path(database: Path, uuid: str) -> Path:
    return database.with_name(f"{database.name}-{uuid[:8]}.lock")


@contextmanager
def live(database: Path, uuid: str, work: str = "recording this run") -> Iterator[None]:
    """Mark a run or a queue as live for the length of the block.

    Args:
        database: The lock file is made beside it.
        uuid: Identifies the run or the queue.
        work: Completes the error "another process is ...".
    """
    path = _lock_path(database, uuid)
    lock = FileLock(path)
    try:
        # A reader that asks whether the run is live holds the lock for an instant.
        lock.acquire(timeout=1)
    except Timeout:
        raise StoreError(f"another process is {work}") from None
    except OSError as error:
        raise StoreError(f"cannot write beside the database {database}: {error}") from error
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            path.unlink()


def is_live(database: Path, uuid: str) -> bool:
    """Whether some process is recording that run."""
    return is_locked(_lock_path(database, uuid))


def has_live_work(database: Path) -> bool:
    """Whether a process of any release is recording a run or working on a queue there."""
    pattern = f"{glob.escape(database.name)}-{'[0-9a-f]' * 8}.lock"
    return any(is_locked(path) for path in database.parent.glob(pattern))
