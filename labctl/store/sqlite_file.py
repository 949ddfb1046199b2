"""A database as a file: whether it is whole, may be written, or has moved."""

import logging
import os
import sqlite3
import sys
import time
from pathlib import Path
from urllib.parse import quote

from labctl.errors import InputError, StoreError
from labctl.store.busy import SLICE_S, retry_while_busy

log = logging.getLogger(__name__)

# Another process may be creating the file.
_EMPTY_FOR_S = 2.0
_CANNOT_WRITE = ("SQLITE_CANTOPEN", "SQLITE_READONLY")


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
        elif create and not _has_log(path):
            log.warning("%s is an empty file, so a new database is started in it", path)
            return
        else:
            raise StoreError(
                f"the database {path} has 0 bytes: what it held is not there. It is left as it "
                "is; restore it from a backup, or delete it to start afresh"
            )


def connect(path: Path) -> tuple[sqlite3.Connection, bool]:
    """A connection, and whether it may write."""
    return retry_while_busy(path, lambda: _connect(path))


def _connect(path: Path) -> tuple[sqlite3.Connection, bool]:
    writable = not path.exists() or all(os.access(p, os.W_OK) for p in (path, path.parent))
    # A reader of a write-ahead database makes two files beside it, which its owner could not use.
    if not writable and not _log_of(path).exists():
        return _unchanging(path), False
    connection = sqlite3.connect(path, timeout=SLICE_S)
    try:
        connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        connection.close()
        if error.sqlite_errorname.startswith(_CANNOT_WRITE) and not _has_log(path):
            return _unchanging(path), False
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


def identity(path: Path) -> tuple[int, int] | None:
    """Which file has that name, if any. On Windows an open database cannot lose its name."""
    if sys.platform == "win32":
        return None
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino


def _unchanging(path: Path) -> sqlite3.Connection:
    name = path.as_posix() if path.as_posix().startswith("/") else f"/{path.as_posix()}"
    return sqlite3.connect(f"file://{quote(os.fsencode(name))}?immutable=1", uri=True)


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _has_log(path: Path) -> bool:
    """Whether rows may be waiting in the write-ahead log."""
    return _log_of(path).exists() and _log_of(path).stat().st_size > 0
