"""Schema versions: creating a database, and migrating an older file or a copy of it."""

import random
import shutil
import sqlite3
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

from sqlalchemy import StaticPool, create_engine

from labctl.errors import InputError, StoreError
from labctl.store.sqlite import sqlite_file
from labctl.store.sqlite.busy import is_busy, retry_while_busy
from labctl.store.sqlite.liveness import has_live_work

_SCRIPTS = Path(__file__).with_name("migrations")
# "LABC" in ASCII. It marks an SQLite file as labctl's.
_APPLICATION_ID = 0x4C414243
# Alembic keeps the connection that it works on in global variables.
_ALEMBIC_LOCK = threading.Lock()
# Attempts to get an exclusive lock. With the pauses they take about 2 s, which is enough for a
# command that only reads the file briefly to close it.
_TRIES_FOR_SOLE_USE = 40
# Long compared with one attempt, so that two commands seldom try at the same moment.
_LONGEST_PAUSE_S = 0.1
# Room for the new tables and the write-ahead log, beside the backup.
_SPARE_BYTES = 8 * 2**20
# A copy in memory needs no room on the disk, but a larger one could exhaust the memory.
_LARGEST_COPY_IN_MEMORY_BYTES = 256 * 2**20


class MigrationRefused(StoreError):
    """The file cannot be migrated now, and is unchanged. A private copy of it can be read."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            f"the database {path} is from an older labctl, and can only be read until it is "
            f"migrated. {cause}, or name another database with --db"
        )


def revisions() -> list[str]:
    """The schema versions that this release knows, oldest first."""
    return sorted(file.stem for file in (_SCRIPTS / "versions").glob("[0-9]*.py"))


def schema_version(driver: sqlite3.Connection, path: Path) -> str | None:
    """The schema of the database at `path`, or None if it has no tables yet.

    A database of another program, or of a newer labctl, is refused.
    """
    with sqlite_file.snapshot(driver, path):
        if not driver.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return None
        if driver.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{path} is another program's database, not labctl's")
        row = driver.execute("SELECT version_num FROM alembic_version").fetchone()
    if row is None:
        raise StoreError(f"the database {path} is damaged: it does not name its schema")
    if row[0] not in revisions():
        raise InputError(
            f"{path} has schema {row[0]}, from a newer labctl (this one knows up to "
            f"{revisions()[-1]}). Upgrade labctl; the file is untouched"
        )
    return str(row[0])


def upgrade(driver: sqlite3.Connection, path: Path, revision: str = "head") -> None:
    """Migrate the schema in one transaction, unless another process has just done so.

    Args:
        driver: A connection to the database, or to its private copy.
        path: The database's file, for messages.
        revision: The schema version to reach; "head" is the newest.
    """
    engine = create_engine(
        "sqlite://", creator=lambda: driver, poolclass=StaticPool, isolation_level="AUTOCOMMIT"
    )
    # Closing the connection rolls back a transaction that has failed, and leaves `driver` open.
    with engine.connect() as connection:
        retry_while_busy(path, lambda: driver.execute("BEGIN IMMEDIATE"))
        with _ALEMBIC_LOCK:
            from alembic import command
            from alembic.config import Config

            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(_SCRIPTS).replace("%", "%%"))
            command.upgrade(config, revision)
        driver.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        driver.execute("COMMIT")


def migrate_file(path: Path) -> None:
    """Back up an older database and migrate it, at a moment when nothing else has it open.

    An older release keeps its connection for the whole of a run, a calibration or a queue. The
    caller must have closed its own.

    Raises:
        MigrationRefused: The file is in use, or the backup or the migration could not be written.
    """
    for _ in range(_TRIES_FOR_SOLE_USE):
        with closing(sqlite_file.connect(path)[0]) as driver:
            if schema_version(driver, path) == revisions()[-1]:
                return
            if has_live_work(path):
                raise MigrationRefused(path, "That labctl is recording into it. Let it finish")
            if _take_sole_use(driver):
                _back_up_and_upgrade(driver, path)
                return
        # Random, so that commands that were started together do not collide again.
        time.sleep(random.uniform(0, _LONGEST_PAUSE_S))
    raise MigrationRefused(
        path,
        "Another program has it open, such as that labctl during a calibration. Let it finish "
        "or close it",
    )


def _take_sole_use(driver: sqlite3.Connection) -> bool:
    """Lock the file until `driver` is closed. False if another connection is using it.

    In write-ahead mode even an idle connection holds a shared lock, which prevents this one.
    """
    driver.execute("PRAGMA busy_timeout = 0")
    driver.execute("PRAGMA locking_mode = EXCLUSIVE")
    try:
        driver.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if is_busy(error):
            return False
        raise
    driver.execute("COMMIT")
    return True


def _back_up_and_upgrade(driver: sqlite3.Connection, path: Path) -> None:
    version = schema_version(driver, path)
    if version == revisions()[-1]:
        return
    needed = _size_bytes(driver) + _SPARE_BYTES
    free = shutil.disk_usage(path.parent).free
    if free < needed:
        raise MigrationRefused(
            path,
            f"That and its backup need {needed / 2**20:.0f} MB, and the disk has "
            f"{free / 2**20:.0f} MB free. Make room",
        )
    backup = path.with_name(f"{path.name}.schema-{version}.{time.strftime('%Y%m%d-%H%M%S')}.bak")
    try:
        with sqlite_file.translating_errors(path):
            sqlite_file.write_copy(driver, path, backup)
            upgrade(driver, path)
    except (InputError, StoreError) as error:
        # The file is as it was, and every later attempt would leave one more copy.
        with suppress(OSError):
            backup.unlink()
        raise MigrationRefused(path, f"That has failed ({error}). Mend the cause") from error


def private_copy(driver: sqlite3.Connection, path: Path) -> sqlite3.Connection:
    """A temporary copy of the database, deleted when it is closed. Any thread may use it."""
    with sqlite_file.snapshot(driver, path):
        if _size_bytes(driver) > _LARGEST_COPY_IN_MEMORY_BYTES:
            # SQLite keeps a database without a name in a temporary file, if there is room for it.
            with suppress(sqlite3.OperationalError):
                return _copy_to("", driver)
        return _copy_to(":memory:", driver)


def _copy_to(name: str, driver: sqlite3.Connection) -> sqlite3.Connection:
    copy = sqlite3.connect(name, check_same_thread=False)
    try:
        driver.backup(copy)
    except BaseException:
        copy.close()
        raise
    return copy


def _size_bytes(driver: sqlite3.Connection) -> int:
    """The size of a copy, which includes what is still in the write-ahead log."""
    (pages,) = driver.execute("PRAGMA page_count").fetchone()
    (page_bytes,) = driver.execute("PRAGMA page_size").fetchone()
    return int(pages * page_bytes)
