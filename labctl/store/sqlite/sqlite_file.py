"""A database as a file: opening it, copying it, and checkpointing its write-ahead log (WAL).

A checkpoint moves rows from the WAL into the database. In SQLite before 3.51.3, a checkpoint that
starts while another connection commits can lose rows (the "WAL-reset bug" of sqlite.org/wal.html).
So SQLite's automatic checkpoints are off, and ours hold the write lock. The checkpoint of the last
connection to close is safe, since it has the file to itself.
"""

import logging
import os
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from sqlalchemy.exc import DBAPIError

from labctl.errors import InputError, StoreError
from labctl.formats.text import replacing
from labctl.store.sqlite import busy

log = logging.getLogger(__name__)

# The size at which SQLite would checkpoint by itself: 1000 pages.
CHECKPOINT_BYTES = 4 * 2**20
# How long to wait for a file of 0 bytes to grow, since another process may be creating it.
_EMPTY_FOR_S = 2.0
# On a full disk, even a reader fails to make the index of the write-ahead log.
_CANNOT_WRITE = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR_SHM")


def _wal_path(path: Path) -> Path:
    """The write-ahead log of the database at `path`."""
    return path.with_name(f"{path.name}-wal")


def log_bytes(path: Path) -> int:
    """The size of the database's WAL, or 0. Another process may delete it at any moment."""
    try:
        return _wal_path(path).stat().st_size
    except FileNotFoundError:
        return 0


def turn_off_automatic_checkpoints(driver: sqlite3.Connection) -> None:
    """Leave checkpoints to `checkpoint_if_due`. The first commit after one truncates the WAL."""
    driver.execute("PRAGMA wal_autocheckpoint = 0")
    driver.execute(f"PRAGMA journal_size_limit = {CHECKPOINT_BYTES}")


def checkpoint_if_due(driver: sqlite3.Connection, path: Path) -> None:
    """Checkpoint a long WAL under the write lock. `driver` must be outside a transaction."""
    if log_bytes(path) <= CHECKPOINT_BYTES:
        return
    # After a failure the rows are still safe in the log, and the next commit tries again.
    with suppress(sqlite3.Error), closing(sqlite3.connect(path, timeout=0)) as guard:
        guard.execute("BEGIN IMMEDIATE")
        driver.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()


def require_usable(path: Path, create: bool) -> None:
    """Refuse a path where there is no database, or where opening one would hide a loss."""
    if not path.is_file() and not create:
        raise InputError(f"there is no database at {path}; name one with --db")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path}: a database must be a file in a folder that exists")
    deadline = time.monotonic() + _EMPTY_FOR_S
    while path.exists() and not path.stat().st_size:
        if time.monotonic() < deadline:
            time.sleep(0.05)
        elif create and not log_bytes(path):
            log.warning("%s is an empty file, so a new database is started in it", path)
            return
        else:
            raise StoreError(
                f"the database {path} has 0 bytes: what it held is not there. It is left as it "
                "is; restore it from a backup, or delete it to start afresh"
            )


def connect(path: Path) -> tuple[sqlite3.Connection, bool]:
    """A connection, and whether it may write."""
    return busy.retry_while_busy(path, lambda: _connect(path))


def _connect(path: Path) -> tuple[sqlite3.Connection, bool]:
    writable = not path.exists() or all(os.access(p, os.W_OK) for p in (path, path.parent))
    # A reader of a write-ahead database makes two files beside it, which its owner could not use.
    if not writable and not _wal_path(path).exists():
        return _connect_immutable(path), False
    connection = sqlite3.connect(path, timeout=busy.SLICE_S)
    try:
        connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        connection.close()
        if error.sqlite_errorname.startswith(_CANNOT_WRITE) and not log_bytes(path):
            return _connect_immutable(path), False
        raise
    return connection, writable


def begin(connection: sqlite3.Connection, statement: str) -> None:
    """Begin a transaction and take its lock, so that no later statement has to wait for it."""
    connection.execute(statement)
    try:
        connection.execute("PRAGMA schema_version").fetchall()
    except sqlite3.Error:
        connection.rollback()
        raise


@contextmanager
def snapshot(connection: sqlite3.Connection, path: Path) -> Iterator[None]:
    """A transaction that only reads."""
    busy.retry_while_busy(path, lambda: begin(connection, "BEGIN"))
    try:
        yield
    finally:
        connection.rollback()


@contextmanager
def translating_errors(path: Path) -> Iterator[None]:
    """Turn SQLite's errors about the database at `path` into labctl's."""
    try:
        yield
    except (DBAPIError, sqlite3.Error) as error:
        cause = error.orig if isinstance(error, DBAPIError) else error
        if busy.is_busy(cause):
            raise busy.busy_error(path) from error
        if "not a database" in str(cause):
            raise InputError(f"{path} is not a labctl database") from error
        raise StoreError(f"the database {path} failed: {cause}") from error


def write_copy(connection: sqlite3.Connection, path: Path, out: Path) -> None:
    """Copy all that is committed at `path`, through `connection`, to `out`, and check the copy."""
    with replacing(out) as scratch, snapshot(connection, path):
        try:
            with closing(sqlite3.connect(scratch)) as copy:
                connection.backup(copy)
                # A file in WAL mode cannot be opened in a read-only folder.
                copy.execute("PRAGMA journal_mode = DELETE")
                verdict = copy.execute("PRAGMA integrity_check").fetchone()[0]
        except sqlite3.Error as error:
            raise StoreError(f"{path} could not be copied to {out}: {error}") from error
        if verdict != "ok":
            raise StoreError(f"the copy of {path} fails its integrity check: {verdict}")


def identity(path: Path) -> tuple[int, int] | None:
    """The device and inode of the file at `path`, by which a renamed file is noticed.

    None if there is no file, and on Windows, where an open database cannot be renamed or deleted.
    """
    if sys.platform == "win32":
        return None
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino


def _connect_immutable(path: Path) -> sqlite3.Connection:
    name = path.as_posix() if path.as_posix().startswith("/") else f"/{path.as_posix()}"
    return sqlite3.connect(f"file://{quote(os.fsencode(name))}?immutable=1", uri=True)
