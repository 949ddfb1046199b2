"""Tables as labs save them: delimited text, or a sheet of a workbook."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from pathlib import Path

from labctl.errors import InputError
from labctl.formats import numbers
from labctl.formats.text import MAX_FILE_MB, read_bytes, text_of
from labctl.formats.workbook import MAX_CELLS, Sheet, read_sheets, refuse_unsaved

# About as many as a sheet of Excel holds. Every row is kept in memory, as strings.
MAX_ROWS = 1_000_000
# Excel pads a row to at most 16,384 cells.
MAX_ROW_LENGTH = 100_000
# Room for an instrument's preamble above the header. Each line is tried with every delimiter.
_HEADER_SEARCH_LINES = 200
_DELIMITERS = ",;\t| "
# A spreadsheet's #N/A or #DIV/0! in the first column is a bad value, not a comment.
_COMMENT = re.compile(r"#(\s|$|[A-Za-z][a-z])")


# Every row that might be the header is tried, and the same cells recur.
@lru_cache(maxsize=1024)
def canonical(name: str) -> str:
    """A column name without case, spaces, punctuation or a unit in brackets."""
    lowered = numbers.plain(name).lower().replace("π", "pi")
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\(.*\)|\[.*\]", "", lowered))


@dataclass
class Table:
    """The rows below a header.

    Attributes:
        titles, names: Each column's title as written, and its `canonical` name.
        lines: The line number of each of the `rows` in the file.
        mark: The decimal mark, or None while it is unknown.
        unit_rows: Rows without digits just below the header, which may state units.
        notices: Messages that say where a convention had to be assumed.
    """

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

    def title(self, name: str) -> str:
        """A column's title as the file has it."""
        return self.titles[self._column(name)]

    def units(self, name: str) -> list[str]:
        """The units that the file states for a column, in brackets or in a row below the header."""
        column = self._column(name)
        found = re.findall(r"[(\[](.*?)[)\]]", self.titles[column])
        return found + [row[column].strip("()[]") for row in self.unit_rows if column < len(row)]

    def error(self, row: int, cause: str, column: str = "") -> InputError:
        """An error that names the file, the line of `row`, any `column`, and then the `cause`."""
        place = f", column {column}" if column else ""
        return InputError(f"{self.path}, line {self.lines[row]}{place}: {cause}")

    def text(self, name: str) -> list[str]:
        """The cells of a column."""
        column = self._column(name)
        cells = [row[column] if column < len(row) else "" for row in self.rows]
        refuse_unsaved(cells)
        return cells

    def _column(self, name: str) -> int:
        found = self.names.count(canonical(name))
        if found != 1:
            problem = f"has no column {name}" if not found else f"has column {name} twice"
            raise InputError(f"{self.path}: the header {problem}: {', '.join(self.titles)}")
        return self.names.index(canonical(name))

    def find_decimal_mark(self, names: Sequence[str]) -> None:
        """Find the decimal mark from the columns that will be read."""
        shown = numbers.decimal_marks_in(cell for name in names for cell in self.text(name))
        if self.mark is None and len(shown) == 1:
            self.mark = shown.pop()

    def reals(self, name: str) -> list[float]:
        """A column of numbers."""
        return [float(self._value(i, name, cell, False)) for i, cell in enumerate(self.text(name))]

    def exact(self, name: str) -> list[int | Decimal]:
        """A column of numbers, with every digit that they are written with."""
        return [
            int(cell) if len(cell) < 30 and cell.isdecimal() else self._value(i, name, cell, False)
            for i, cell in enumerate(self.text(name))
        ]

    def whole_numbers(self, name: str) -> list[int]:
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
        mark = "." if isinstance(cell, numbers.Number) else self.mark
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
    unnamed_columns: int = 0,
    max_rows: int = MAX_ROWS,
) -> Table:
    """Find a table's header in a text file or a workbook, and read the rows below it.

    Args:
        path: The file. Whatever is above the header is ignored.
        key_columns: The header is the line with the most of these names, and at least two.
        aliases: Other titles that a column may have, each with the column's name.
        decimal: The decimal mark, where text leaves it in doubt.
        unnamed_columns: Text without a header is accepted if it has this many columns of numbers.
        max_rows: A table with more rows is refused, before the rest is parsed.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be . or , (found {decimal!r})")
    known = {canonical(alias): canonical(name) for alias, name in aliases.items()}
    wanted = {canonical(name) for name in key_columns}

    def names(titles: list[str]) -> list[str]:
        return [known.get(canonical(title), canonical(title)) for title in titles]

    def count_keys(titles: list[str]) -> int:
        return len(wanted.intersection(names(titles)))

    raw = read_bytes(path)
    if (sheets := read_sheets(path, raw, MAX_FILE_MB)) is None:
        found = _in_text(path, text_of(path, raw), count_keys, unnamed_columns)
    else:
        found = _in_workbook(path, sheets, count_keys)
    if found is None:
        raise InputError(f"{path}: found no header line with columns {', '.join(key_columns)}")
    number, delimiter, titles, records = found
    table = Table(path, delimiter, titles, names(titles), [], [], decimal)
    for line, row in records:
        if not table.rows and not any(re.search(r"\d", cell) for cell in row):
            table.unit_rows.append(row)
        elif any(row) and row[: len(titles)] != titles:
            table.lines.append(line)
            table.rows.append(row)
            if len(table.rows) > max_rows:
                raise table.error(-1, f"the table is past the limit of {max_rows:,} rows")
            if any(row[len(titles) :]):
                raise table.error(-1, f"{len(row)} fields, but the header has {len(titles)}")
    if not table.rows:
        raise InputError(f"{path}: there are no rows below the header (line {number})")
    return table


# The header's line, the delimiter, the titles, and the rows below with their lines.
_Found = tuple[int, str, list[str], Iterable[tuple[int, list[str]]]]
_CountKeys = Callable[[list[str]], int]


def _in_text(path: Path, text: str, count_keys: _CountKeys, unnamed_columns: int) -> _Found | None:
    if (length := text.count("\n") + 1) > MAX_ROWS:
        raise InputError(f"{path}: {length:,} lines are past the limit of {MAX_ROWS:,}")
    lines = text.split("\n")
    candidates = [
        (number, delimiter, titles)
        for number, line in enumerate(lines[:_HEADER_SEARCH_LINES], start=1)
        for delimiter in _DELIMITERS
        if (titles := _header_cells(line, delimiter))
    ]
    best = max(candidates, key=lambda candidate: count_keys(candidate[2]), default=None)
    if best is not None and count_keys(best[2]) >= 2:
        return *best, _records(path, lines, best[0], best[1])
    for number, delimiter, cells in candidates:
        are_numbers = all(any(numbers.parse(c, mark) is not None for mark in ".,") for c in cells)
        if len(cells) == unnamed_columns and are_numbers and lines[number - 1][0] != "#":
            titles = [f"number {column + 1}" for column in range(unnamed_columns)]
            return number, delimiter, titles, _records(path, lines, number - 1, delimiter)
    return None


def _in_workbook(path: Path, sheets: dict[str, Sheet], count_keys: _CountKeys) -> _Found | None:
    found: dict[str, _Found] = {}
    for name, rows in sheets.items():
        scores = [count_keys(cells) for _, cells in rows[:_HEADER_SEARCH_LINES]]
        if max(scores, default=0) >= 2:
            (number, titles), *below = rows[scores.index(max(scores)) :]
            refuse_unsaved(titles)
            below = [row for row in below if not _COMMENT.match(row[1][0])]
            found[name] = number, "\t", titles, below
    if len(found) > 1:
        raise InputError(f"{path}: the sheets {', '.join(found)} each hold such a table; keep one")
    return next(iter(found.values()), None)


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
    _require_few_cells(path, lines, delimiter)
    row_length = 0

    def checked_lines() -> Iterator[str]:
        nonlocal row_length
        for number, line in enumerate(lines[start:], start=start + 1):
            # A quoted cell may go on over several lines.
            row_length += len(line)
            if row_length > MAX_ROW_LENGTH:
                cause = f"the row is past the limit of {MAX_ROW_LENGTH:,} characters"
                raise InputError(f"{path}, line {number}: {cause}")
            yield "\n" if _COMMENT.match(line) else f"{line}\n"

    reader = csv.reader(checked_lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            row_length = 0
            yield start + reader.line_num, [numbers.plain(cell).strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}") from error


def _require_few_cells(path: Path, lines: list[str], delimiter: str) -> None:
    """Empty cells take one byte in the file, but far more time and memory."""
    if delimiter == " ":
        # A run of spaces makes no empty cells.
        return
    cells = 0
    for number, line in enumerate(lines, start=1):
        cells += line.count(delimiter)
        if cells > MAX_CELLS:
            cause = f"the table is past the limit of {MAX_CELLS:,} cells"
            raise InputError(f"{path}, line {number}: {cause}")
