"""An open database: durability, transactions and backups."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from sqlalchemy import Connection, NullPool, create_engine

from labctl.errors import InputError, StoreError
from labctl.store.sqlite import migration, sqlite_file
from labctl.store.sqlite.busy import retry_while_busy
from labctl.store.sqlite.location import database_path


class Database:
    """One connection to `path`, in write-ahead mode with full synchronisation; a context manager.

    A file with an older schema is migrated. If it is opened `read_only`, cannot be written, or
    cannot be migrated now, it is left as it is, and a private copy is migrated and read. With
    `create`, a missing file is made, and a file that cannot be written to is refused at once.
    """

    def __init__(
        self, path: str | Path | None = None, *, create: bool = False, read_only: bool = False
    ) -> None:
        self.path = database_path(path)
        sqlite_file.require_usable(self.path, create)
        self._read_only_reason = (
            f"the database {self.path} is open for reading only" if read_only else None
        )
        self._moved_error: StoreError | None = None
        self._is_in_wal_mode = self.is_private_copy = False
        with sqlite_file.translating_errors(self.path):
            driver = self._open(must_write=create)
        self._file_identity = sqlite_file.identity(self.path)
        self._attach(driver)
        try:
            with sqlite_file.translating_errors(self.path):
                self._set_pragmas()
        except BaseException:
            self.close()
            raise

    def _open(self, must_write: bool) -> sqlite3.Connection:
        """A connection to a database with the current schema: the file, or else a private copy."""
        driver, writable = sqlite_file.connect(self.path)
        if not writable:
            self._read_only_reason = (
                f"the database {self.path} cannot be written: it or its folder is read-only, or "
                "the disk is full"
            )
        try:
            version = migration.schema_version(driver, self.path)
            is_current = version == migration.revisions()[-1]
            if not (is_current or self._read_only_reason):
                if version is None:
                    # This comes first, so that a new file has 0 bytes for only an instant.
                    self._enter_wal_mode(driver)
                    migration.upgrade(driver, self.path)
                else:
                    driver.close()
                    self._migrate_file()
                    driver = sqlite_file.connect(self.path)[0]
                is_current = not self._read_only_reason
            if must_write:
                self.require_writable()
            if not is_current:
                with closing(driver) as original:
                    driver = migration.private_copy(original, self.path)
                migration.upgrade(driver, self.path)
                self.is_private_copy = True
        except BaseException:
            driver.close()
            raise
        return driver

    def _migrate_file(self) -> None:
        try:
            migration.migrate_file(self.path)
        except migration.MigrationRefused as refusal:
            self._read_only_reason = str(refusal)

    def _attach(self, driver: sqlite3.Connection) -> None:
        unused = [driver]

        def connect() -> sqlite3.Connection:
            return unused.pop() if unused else sqlite_file.connect(self.path)[0]

        # The driver's own transaction handling is off: a lone statement commits itself.
        engine = create_engine(
            "sqlite://", creator=connect, poolclass=NullPool, isolation_level="AUTOCOMMIT"
        )
        with sqlite_file.translating_errors(self.path):
            self._connection = engine.connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file."""
        if self._has_moved() and not self._connection.invalidated:
            with suppress(sqlite3.Error):
                self._checkpoint()
        self._connection.close()

    def require_writable(self) -> None:
        """Raise `StoreError`, with the reason, if this database can only be read."""
        if self._read_only_reason:
            raise StoreError(self._read_only_reason)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A consistent snapshot, which never holds up a writer."""
        # SQLite refuses to commit after meeting a damaged page, though nothing was written.
        with self._transaction("BEGIN", "ROLLBACK") as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends, or else leaves no trace."""
        if self._moved_error:
            raise self._moved_error
        self.require_writable()
        if not self._is_in_wal_mode:
            self._enter_wal_mode(self._driver)
        with self._transaction("BEGIN IMMEDIATE", "COMMIT") as connection:
            yield connection
        if self._driver.in_transaction:
            return
        if self._has_moved():
            self._moved_error = self._rescue()
            raise self._moved_error
        sqlite_file.checkpoint_if_due(self._driver, self.path)

    def _has_moved(self) -> bool:
        return not self._read_only_reason and sqlite_file.identity(self.path) != self._file_identity

    def _checkpoint(self) -> None:
        """Move the rows in the WAL into a file that has been renamed.

        SQLite would leave them in the WAL, which is not renamed with the file.
        """
        self._driver.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _rescue(self) -> StoreError:
        """Copy a database whose file was renamed or deleted, and return the error that says so."""
        with suppress(sqlite3.Error):
            self._checkpoint()
        folder = self.path.parent if self.path.parent.is_dir() else Path.home()
        copy = folder / f"{self.path.stem}.rescued-{time.strftime('%Y%m%d-%H%M%S')}.db"
        said = f"{self.path} was renamed, replaced or deleted while it was being written"
        try:
            self.backup(copy)
        except (InputError, StoreError) as error:
            return StoreError(f"{said}, and could not be copied: {error}")
        return StoreError(f"{said}. All that it held is now in {copy}; name that with --db")

    @contextmanager
    def _transaction(self, begin: str, end: str) -> Iterator[Connection]:
        with sqlite_file.translating_errors(self.path):
            if self._connection.invalidated:
                # SQLAlchemy drops a connection when Ctrl-C lands inside a statement.
                self._connection.rollback()
                self._set_pragmas()
            if self._driver.in_transaction:
                yield self._connection
                return
            try:
                retry_while_busy(self.path, lambda: sqlite_file.begin(self._driver, begin))
                yield self._connection
                self._driver.execute(end)
            except BaseException:
                if not self._connection.invalidated:
                    self._driver.rollback()
                raise

    @property
    def _driver(self) -> sqlite3.Connection:
        driver = self._connection.connection.driver_connection
        assert isinstance(driver, sqlite3.Connection)
        return driver

    def _set_pragmas(self) -> None:
        driver = self._driver
        retry_while_busy(self.path, lambda: driver.execute("PRAGMA synchronous = FULL"))
        driver.execute("PRAGMA foreign_keys = ON")
        sqlite_file.turn_off_automatic_checkpoints(driver)
        if self._read_only_reason:
            driver.execute("PRAGMA query_only = ON")

    def _enter_wal_mode(self, driver: sqlite3.Connection) -> None:
        with sqlite_file.translating_errors(self.path):
            retry_while_busy(self.path, lambda: driver.execute("PRAGMA journal_mode = WAL"))
        self._is_in_wal_mode = True

    def backup(self, out: Path) -> None:
        """Write a checked, single-file copy of all that is committed. Safe during a run."""
        _write_backup(self._driver, self.path, out)


def back_up(db: str | Path | None, out: Path) -> None:
    """Copy a database as it is. An older schema is not migrated, in the file or in the copy."""
    path = database_path(db)
    sqlite_file.require_usable(path, create=False)
    with sqlite_file.translating_errors(path), closing(sqlite_file.connect(path)[0]) as driver:
        migration.schema_version(driver, path)
        _write_backup(driver, path, out)


def _write_backup(driver: sqlite3.Connection, path: Path, out: Path) -> None:
    if out.exists():
        raise InputError(f"{out} exists already, and a backup never overwrites a file")
    with sqlite_file.translating_errors(path):
        sqlite_file.write_copy(driver, path, out)
