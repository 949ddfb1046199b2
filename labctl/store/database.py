"""Opening a database: durability, transactions, schema versions and backups."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from sqlalchemy import Connection, NullPool, create_engine
from sqlalchemy.exc import DBAPIError

from labctl.errors import InputError, StoreError
from labctl.formats.text import replacing
from labctl.store import sqlite_file
from labctl.store.busy import busy_error, is_busy, retry_while_busy, waiting_while_busy
from labctl.store.location import database_path

__all__ = ["Database", "waiting_while_busy"]

_MIGRATIONS = Path(__file__).with_name("migrations")
_APPLICATION_ID = 0x4C414243


def revisions() -> list[str]:
    """The schema versions that this release knows, oldest first."""
    return sorted(file.stem for file in (_MIGRATIONS / "versions").glob("[0-9]*.py"))


class Database:
    """One connection, in write-ahead mode with full synchronisation. Use it in a `with` block.

    A file that is opened `read_only`, or that cannot be written, is never changed. If its schema
    is older, a private copy is migrated and read.
    """

    def __init__(
        self, path: str | Path | None = None, *, create: bool = False, read_only: bool = False
    ) -> None:
        self.path = database_path(path)
        sqlite_file.require_usable(self.path, create)
        with self._translated():
            driver, writable = sqlite_file.connect(self.path)
        self._read_only = read_only or not writable
        self._file = sqlite_file.identity(self.path)
        self._moved: StoreError | None = None
        self._writes_ahead = self.is_private_copy = False
        self._attach(driver)
        try:
            if create and self._read_only:
                raise StoreError(f"the database {self.path} cannot be written")
            self._prepare()
        except BaseException:
            self.close()
            raise

    def _attach(self, driver: sqlite3.Connection) -> None:
        unused = [driver]

        def connect() -> sqlite3.Connection:
            return unused.pop() if unused else sqlite_file.connect(self.path)[0]

        # The driver's own transaction handling is off: a lone statement commits itself.
        engine = create_engine(
            "sqlite://", creator=connect, poolclass=NullPool, isolation_level="AUTOCOMMIT"
        )
        with self._translated():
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

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A consistent snapshot, which never holds up a writer."""
        # SQLite refuses to commit after meeting a damaged page, though nothing was written.
        with self._transaction("BEGIN", "ROLLBACK") as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends, or else leaves no trace."""
        if self._moved:
            raise self._moved
        if not (self._read_only or self._writes_ahead):
            self._write_ahead()
        with self._transaction("BEGIN IMMEDIATE", "COMMIT") as connection:
            yield connection
        if not self._driver.in_transaction and self._has_moved():
            self._moved = self._rescue()
            raise self._moved

    def _has_moved(self) -> bool:
        return not self._read_only and sqlite_file.identity(self.path) != self._file

    def _checkpoint(self) -> None:
        """SQLite would leave the newest rows in a log that no longer lies beside the file."""
        self._driver.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _rescue(self) -> StoreError:
        """Copy a database whose file has lost its name, since it may have been deleted."""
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
        with self._translated():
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

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except (DBAPIError, sqlite3.Error) as error:
            cause = error.orig if isinstance(error, DBAPIError) else error
            if is_busy(cause):
                raise busy_error(self.path) from error
            if "not a database" in str(cause):
                raise InputError(f"{self.path} is not a labctl database") from error
            raise StoreError(f"the database {self.path} failed: {cause}") from error

    def _set_pragmas(self) -> None:
        self._execute("PRAGMA synchronous = FULL")
        self._execute("PRAGMA foreign_keys = ON")

    def _prepare(self) -> None:
        with self._translated():
            version = self._version()
            if version is not None and version not in revisions():
                raise InputError(
                    f"{self.path} has schema {version}, from a newer labctl (this one knows up "
                    f"to {revisions()[-1]}). Upgrade labctl; the file is untouched"
                )
            self._set_pragmas()
            if version != revisions()[-1]:
                self._bring_up_to_date(version)
            if self._read_only:
                self._driver.execute("PRAGMA query_only = ON")

    def _bring_up_to_date(self, version: str | None) -> None:
        if self._read_only:
            # SQLite keeps a database without a name in a temporary file.
            copy = sqlite3.connect("", check_same_thread=False)
            with self.reading():
                self._driver.backup(copy)
            self._connection.close()
            self._attach(copy)
            self.is_private_copy = True
        elif version is not None:
            stamp = time.strftime("%Y%m%d-%H%M%S")
            self.backup(self.path.with_name(f"{self.path.name}.schema-{version}.{stamp}.bak"))
        self.migrate("head")

    def _version(self) -> str | None:
        with self.reading():
            driver = self._driver
            if not driver.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                return None
            if driver.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise InputError(f"{self.path} is another program's database, not labctl's")
            return str(driver.execute("SELECT version_num FROM alembic_version").fetchone()[0])

    def migrate(self, revision: str) -> None:
        """Bring the schema up to `revision`, in one transaction."""
        # First, so that a new file is empty for no more than an instant.
        self._write_ahead()
        from alembic import command
        from alembic.config import Config

        config = Config()
        config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
        with self.writing() as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, revision)
            self._driver.execute(f"PRAGMA application_id = {_APPLICATION_ID}")

    def _write_ahead(self) -> None:
        with self._translated():
            self._execute("PRAGMA journal_mode = WAL")
        self._writes_ahead = True

    def _execute(self, statement: str) -> None:
        retry_while_busy(self.path, lambda: self._driver.execute(statement).fetchall())

    def backup(self, out: Path) -> None:
        """Write a checked, single-file copy of all that is committed. Safe during a run."""
        if out.exists():
            raise InputError(f"{out} exists already, and a backup never overwrites a file")
        with replacing(out) as scratch, self._translated(), closing(sqlite3.connect(scratch)) as to:
            with self.reading():
                self._driver.backup(to)
            # A file in WAL mode cannot be opened in a read-only folder.
            to.execute("PRAGMA journal_mode = DELETE")
            verdict = to.execute("PRAGMA integrity_check").fetchone()[0]
            if verdict != "ok":
                raise StoreError(f"the copy of {self.path} fails its integrity check: {verdict}")
