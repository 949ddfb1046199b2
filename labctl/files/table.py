"""Delimited tables as labs save them."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from labctl.errors import InputError
from labctl.files import numbers
from labctl.files.text import read_text

MAX_ROWS = 1_000_000
_HEADER_SEARCH = 200
_DELIMITERS = ",;\t| "
# A spreadsheet's #N/A or #DIV/0! in the first column is a bad value, not a comment.
_COMMENT = re.compile(r"#(\s|$|[A-Za-z][a-z])")


def canonical(name: str) -> str:
    """A column name without case, spaces, punctuation or a unit in brackets."""
    lowered = numbers.plain(name).lower().replace("π", "pi")
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\(.*\)|\[.*\]", "", lowered))


@dataclass
class Table:
    """The rows below a header. `notices` say where a convention had to be assumed."""

    path: Path
    delimiter: str
    titles: list[str]
    names: list[str]
    lines: list[int]
    rows: list[list[str]]
    mark: str | None
    unit_rows: list[list[str]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def has(self, name: str) -> bool:
        """Whether there is such a column."""
        return canonical(name) in self.names

    def units(self, name: str) -> list[str]:
        """The units that the file states for a column, in brackets or in a row below the header."""
        column = self._column(name)
        found = re.findall(r"[(\[](.*?)[)\]]", self.titles[column])
        return found + [row[column].strip("()[]") for row in self.unit_rows if column < len(row)]

    def error(self, row: int, cause: str, column: str = "") -> InputError:
        """An error that names the file, the line and the column."""
        place = f", column {column}" if column else ""
        return InputError(f"{self.path}, line {self.lines[row]}{place}: {cause}")

    def text(self, name: str) -> list[str]:
        """The cells of a column."""
        column = self._column(name)
        return [row[column] if column < len(row) else "" for row in self.rows]

    def _column(self, name: str) -> int:
        found = self.names.count(canonical(name))
        if found != 1:
            problem = f"has no column {name}" if not found else f"has column {name} twice"
            raise InputError(f"{self.path}: the header {problem}: {', '.join(self.titles)}")
        return self.names.index(canonical(name))

    def settle_mark(self, names: Sequence[str]) -> None:
        """Find the decimal mark from the columns that will be read."""
        shown = numbers.marks_shown(cell for name in names for cell in self.text(name))
        if self.mark is None and len(shown) == 1:
            self.mark = shown.pop()

    def reals(self, name: str) -> list[float]:
        """A column of numbers."""
        return [float(self._value(i, name, cell, False)) for i, cell in enumerate(self.text(name))]

    def wholes(self, name: str) -> list[int]:
        """A column of whole numbers, none negative."""
        return [
            int(cell) if len(cell) < 16 and cell.isdecimal() else self._whole(i, name, cell)
            for i, cell in enumerate(self.text(name))
        ]

    def _whole(self, row: int, name: str, cell: str) -> int:
        value = self._value(row, name, cell, True)
        if value < 0:
            raise self.error(row, f"{cell} is negative", name)
        if value >= 10**15:
            raise self.error(row, f"{cell} is too large (the limit is 1e15)", name)
        if value != int(value):
            raise self.error(row, f"{cell} is fractional; a whole number is needed", name)
        return int(value)

    def _value(self, row: int, name: str, cell: str, whole: bool) -> Decimal:
        mark = self.mark
        if mark is None and numbers.is_ambiguous(cell):
            mark = self._assumed_mark(row, name, cell, whole)
        for candidate in mark or ".,":
            if (value := numbers.parse(cell, candidate)) is not None:
                return value
        raise self.error(row, f"{cell[:40]!r} is not a number" if cell else "no value", name)

    def _assumed_mark(self, row: int, name: str, cell: str, whole: bool) -> str:
        usual = {",": ".", ";": ","}.get(self.delimiter)
        if usual is None or (usual not in cell and not whole):
            cause = f"{cell} may have a decimal or a thousands mark; give --decimal . or ,"
            raise self.error(row, cause, name)
        if usual not in cell and not self.notices:
            cause = (
                f"read {cell} as {re.sub('[.,]', '', cell)}, taking {usual!r} as the decimal "
                f"mark of a file separated by {self.delimiter!r} (--decimal overrides that)"
            )
            self.notices.append(str(self.error(row, cause, name)))
        return usual


def read_table(
    path: Path,
    key_columns: Sequence[str],
    aliases: Mapping[str, str],
    decimal: str | None = None,
) -> Table:
    """Read the table whose header holds two or more of `key_columns`, whatever is above it."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be . or , (found {decimal!r})")
    lines = read_text(path).split("\n")
    if len(lines) > MAX_ROWS:
        raise InputError(f"{path}: {len(lines):,} lines are past the limit of {MAX_ROWS:,}")
    known = {canonical(alias): canonical(name) for alias, name in aliases.items()}
    wanted = {canonical(name) for name in key_columns}

    def names(titles: list[str]) -> list[str]:
        return [known.get(canonical(title), canonical(title)) for title in titles]

    candidates = [
        (number, delimiter, titles)
        for number, line in enumerate(lines[:_HEADER_SEARCH])
        for delimiter in _DELIMITERS
        if (titles := _header_cells(line, delimiter))
    ]
    best = max(candidates, key=lambda c: len(wanted.intersection(names(c[2]))), default=None)
    if best is None or len(wanted.intersection(names(best[2]))) < 2:
        raise InputError(f"{path}: found no header line with columns {', '.join(key_columns)}")
    number, delimiter, titles = best
    table = Table(path, delimiter, titles, names(titles), [], [], decimal)
    for line, row in _records(path, lines, number + 1, delimiter):
        if not table.rows and not any(re.search(r"\d", cell) for cell in row):
            table.unit_rows.append(row)
        elif any(row) and row[: len(titles)] != titles:
            table.lines.append(line)
            table.rows.append(row)
            if any(row[len(titles) :]):
                raise table.error(-1, f"{len(row)} fields, but the header has {len(titles)}")
    if not table.rows:
        raise InputError(f"{path}: there are no rows below the header (line {number + 1})")
    return table


def _header_cells(line: str, delimiter: str) -> list[str]:
    try:
        text = line[:4000].lstrip("# ")
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    titles = [cell.strip() for cell in cells]
    # Without its trailing separators, so that a value split by a stray comma is noticed.
    while titles and not titles[-1]:
        titles.pop()
    return titles


def _records(
    path: Path, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    body = "\n".join("" if _COMMENT.match(line) else line for line in lines[start:])
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield start + reader.line_num, [numbers.plain(cell).strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}") from error
