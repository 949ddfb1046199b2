"""Reading rows so that a damaged row is reported, and the other rows are still read."""

import logging
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar
from zipfile import BadZipFile

from sqlalchemy import Select, Table, literal_column
from sqlalchemy.exc import DBAPIError

from labctl.store.sqlite.database import Database

log = logging.getLogger(__name__)

T = TypeVar("T")
ROWID: Any = literal_column("rowid")
# The exceptions that a corrupt row can raise, while it is fetched or parsed.
DAMAGE_ERRORS = (
    DBAPIError,
    ValueError,
    TypeError,
    AttributeError,
    LookupError,
    RecursionError,
    ArithmeticError,
    OSError,
    EOFError,
    BadZipFile,
    zlib.error,
)


class DamagedRow(NamedTuple):
    """A row that cannot be read, by its SQLite rowid."""

    table: str
    rowid: int
    cause: str

    def at(self, places: dict[int, str]) -> "DamagedRow":
        """A copy whose cause begins with the row's description in `places` (by rowid), if any."""
        place = places.get(self.rowid)
        return self._replace(cause=f"{place}: {self.cause}") if place else self

    def __str__(self) -> str:
        return f"row {self.rowid} of the table {self.table} is damaged ({self.cause})"


def read_rows(
    database: Database,
    table: Table,
    query: "Select[*tuple[Any, ...]]",
    parse: Callable[[dict[str, Any]], T],
) -> list[T | DamagedRow]:
    """Parse the rows of a query, in the order in which they were written.

    Args:
        database, table: Where the rows are.
        query: Selects them. If any fails, they are read again one by one.
        parse: Turns a row into a record. A row on which it fails becomes a `DamagedRow`.
    """
    with database.reading() as connection:
        try:
            rows = connection.execute(query.order_by(ROWID)).mappings().all()
            return [parse(dict(row)) for row in rows]
        except DAMAGE_ERRORS:
            pass
        found: list[T | DamagedRow] = []
        for rowid in sorted(connection.scalars(query.with_only_columns(ROWID).select_from(table))):
            try:
                row = connection.execute(query.where(rowid == ROWID)).mappings().one()
                found.append(parse(dict(row)))
            except DAMAGE_ERRORS as error:
                cause = str(error.orig if isinstance(error, DBAPIError) else error)
                found.append(DamagedRow(table.name, rowid, cause.partition("\n")[0][:80]))
        return found


def undamaged_rows(database: Database, rows: list[T | DamagedRow]) -> list[T]:
    """`rows` without the damaged ones, each of which gets a warning."""
    for row in rows:
        if isinstance(row, DamagedRow):
            log.warning("%s: %s, and is left out", database.path, row)
    return [row for row in rows if not isinstance(row, DamagedRow)]
