"""The write-ahead log beside a database, and moving its rows into the database.

In SQLite before 3.51.3, a checkpoint that starts while another connection commits can lose rows
(the "WAL-reset bug" of sqlite.org/wal.html). So SQLite's automatic checkpoints are off, and ours
hold the write lock. The checkpoint of the last connection to close has the file to itself.
"""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

# The size at which SQLite would checkpoint by itself: 1000 pages.
CHECKPOINT_BYTES = 4 * 2**20


def log_of(path: Path) -> Path:
    """The log of the database at `path`."""
    return path.with_name(f"{path.name}-wal")


def log_bytes(path: Path) -> int:
    """The size of that log. Another process may delete it at any moment."""
    try:
        return log_of(path).stat().st_size
    except FileNotFoundError:
        return 0


def turn_off_automatic_checkpoints(driver: sqlite3.Connection) -> None:
    """Leave them to `checkpoint_if_due`. The first commit after one shortens the log again."""
    driver.execute("PRAGMA wal_autocheckpoint = 0")
    driver.execute(f"PRAGMA journal_size_limit = {CHECKPOINT_BYTES}")


def checkpoint_if_due(driver: sqlite3.Connection, path: Path) -> None:
    """Checkpoint a long log while no one can commit. `driver` must be outside a transaction."""
    if log_bytes(path) <= CHECKPOINT_BYTES:
        return
    # After a failure the rows are still safe in the log, and the next commit tries again.
    with suppress(sqlite3.Error), closing(sqlite3.connect(path, timeout=0)) as guard:
        guard.execute("BEGIN IMMEDIATE")
        driver.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
