"""One long column of numbers, from a text file or a workbook with or without a header.

A cell that is blank or says NaN has no value. Unlike a `Table`, the column need not have a name.
"""

import csv
import logging
import math
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import InputError, first_few
from labctl.formats import numbers
from labctl.formats.table import canonical
from labctl.formats.text import text_of
from labctl.formats.workbook import MAX_CELLS, Sheet, read_sheets, refuse_unsaved

log = logging.getLogger(__name__)

# Every line is kept in memory as strings. More values than this belong in a .npy file.
MAX_LINES = 2_000_000
# The layout is judged from this many rows, which leaves room for an instrument's preamble.
_LAYOUT_ROWS = 400
# The values begin with this many rows of numbers on end. A preamble may have a number or two.
_OPENING_ROWS = 5
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "none", "null"}


def read_column(
    path: Path, raw: bytes, limit_mb: int, column: str | None, decimal: str | None
) -> NDArray[Any]:
    """The values of a column, with NaN where it has none.

    Args:
        path, raw, limit_mb: The file, its content, and the size that it may unpack to.
        column: A title, or a number from 1. By default the only column of numbers, apart from any
            that rises throughout as an index or a time does.
        decimal: The decimal mark, where text leaves it in doubt.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be . or , (found {decimal!r})")
    sheets = read_sheets(path, raw, limit_mb)
    if sheets is None:
        rows = _text_rows(path, text_of(path, raw), decimal, column is not None)
    else:
        rows = _sheet_rows(path, sheets)
        # Such formulas would otherwise be passed over as titles, or as a column of text.
        refuse_unsaved(cell for _, cells in rows for cell in cells)
    filled = _columns_of_numbers(rows)
    start = _first_data_row(rows, filled)
    if not filled or start is None:
        raise InputError(f"{path}: found no column of numbers")
    header, body = [cells for _, cells in rows[:start]], rows[start:]
    index = _chosen(path, header, body, filled, column)
    _require_even_rows(path, header, body)
    return _values(path, body, index, decimal)


def _text_rows(path: Path, text: str, decimal: str | None, has_columns: bool) -> Sheet:
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: the file is past the limit of {MAX_LINES:,} lines; use .npy")
    lines = list(enumerate(text.rstrip().split("\n"), start=1))
    # A doubled line end makes every second line blank. Those are no triggers.
    if not any(line for _, line in lines[1::2]):
        lines = lines[::2]
    texts = [line for _, line in lines if line.strip() and not _is_comment(line)]
    delimiter = _delimiter(path, texts[:_LAYOUT_ROWS], decimal, has_columns)
    if text.count(delimiter) > MAX_CELLS:
        raise InputError(f"{path}: the table is past the limit of {MAX_CELLS:,} cells")
    rows: Sheet = []
    for number, line in lines:
        if not _is_comment(line):
            rows.append((number, _cells(path, number, line, delimiter)))
        elif not rows or number < _OPENING_ROWS:
            # NumPy writes its header as a comment. The mark keeps it from being read as values.
            rows.append((number, [f"#{c}" for c in _cells(path, number, line[1:], delimiter)]))
    return rows


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%")) and not line.startswith(("#N/A", "#DIV", "#VALUE", "#NUM"))


def _cells(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from error
    return [numbers.plain(cell).strip() for cell in cells]


def _delimiter(path: Path, lines: list[str], decimal: str | None, has_columns: bool) -> str:
    """Judged from the later half of `lines`, which is past any title."""
    body = "\n".join(lines[len(lines) // 2 :])
    for delimiter in ";\t|":
        if delimiter in body:
            return delimiter
    unquoted = re.sub(r'"[^"\n]*"', "0", body)
    if "," not in unquoted:
        return " "
    if decimal is not None:
        return "," if decimal == "." else " "
    if not all(map(_is_number, unquoted.split())) or "." in unquoted or ", " in unquoted:
        return ","
    if re.search(r"\d +-?\d", unquoted):
        return " "
    # Each line is like 12,345. Titles with a comma between them show two columns.
    titles = [line for line in lines if re.search("[A-Za-z]{2}|^[A-Za-z]", line)]
    if has_columns or (titles and titles[-1].count(",") == 1):
        return ","
    log.warning("%s: the commas are read as decimal marks (--decimal . overrides that)", path)
    return " "


def _sheet_rows(path: Path, sheets: dict[str, Sheet]) -> Sheet:
    """The rows of the one sheet with values, and its blank rows too."""
    long = {name: rows for name, rows in sheets.items() if len(rows) > _LAYOUT_ROWS}
    if len(long) > 1:
        raise InputError(f"{path}: the sheets {first_few(list(long))} each hold a table; keep one")
    by_length = sorted(sheets.values(), key=len)
    cells = dict(by_length[-1]) if by_length else {}
    return [(number, cells.get(number, [])) for number in range(1, max(cells, default=0) + 1)]


def _cell(cells: Sequence[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _is_number(cell: str) -> bool:
    return any(numbers.parse(cell, mark) is not None for mark in ".,")


def _is_text(cell: str) -> bool:
    return cell.lower() not in _NO_VALUE and not _is_number(cell)


def _columns_of_numbers(rows: Sheet) -> list[int]:
    """The columns with more numbers than text, in the last rows that have anything."""
    last = [cells for _, cells in rows if any(cell.lower() not in _NO_VALUE for cell in cells)]
    balance: dict[int, int] = {}
    for cells in last[-_LAYOUT_ROWS:]:
        for index, cell in enumerate(cells[:_LAYOUT_ROWS]):
            balance[index] = balance.get(index, 0) + _is_number(cell) - _is_text(cell)
    return sorted(index for index, lead in balance.items() if lead > 0)


def _first_data_row(rows: Sheet, filled: list[int]) -> int | None:
    """The index of the first row with a number, of the first few on end without text."""
    opening: list[int] = []
    for at, (_, cells) in enumerate(rows):
        own = [_cell(cells, index) for index in filled]
        if any(map(_is_text, own)):
            opening = []
        elif any(own):
            opening.append(at)
        if len(opening) == _OPENING_ROWS:
            break
    return opening[0] if opening else None


def _chosen(
    path: Path, header: list[list[str]], body: Sheet, filled: list[int], column: str | None
) -> int:
    if column is None:
        others = [index for index in filled if not _counts_up(body, index)]
        if len(filled) == 1 or len(others) == 1:
            return (others or filled)[0]
        cause = "there are several columns"
    else:
        for cells in reversed(header):
            named = [i for i, title in enumerate(cells) if _is_titled(title, column)]
            if len(named) == 1:
                return named[0]
        if column.isdecimal() and column in [str(index + 1) for index in filled]:
            return int(column) - 1
        cause = f"no single column of numbers is named {column}"
    titles = next((cells for cells in reversed(header) if len(cells) > filled[-1]), [])
    choices = [f"{index + 1} {_cell(titles, index).lstrip('#')}".strip() for index in filled]
    raise InputError(f"{path}: {cause}. Give --column a title or a number: {first_few(choices)}")


def _is_titled(title: str, column: str) -> bool:
    return title == column or (bool(canonical(column)) and canonical(title) == canonical(column))


def _counts_up(body: Sheet, index: int) -> bool:
    cells = [_cell(cells, index) for _, cells in body[:_LAYOUT_ROWS] if any(cells)]
    values = [numbers.parse(cell, ".") or numbers.parse(cell, ",") or 0 for cell in cells]
    return all(earlier < later for earlier, later in pairwise(values))


def _require_even_rows(path: Path, header: list[list[str]], body: Sheet) -> None:
    """Refuse a row with more cells than those at the top, as where a stray mark splits a value."""
    width = max(map(len, [*header[-2:], *(cells for _, cells in body[:_LAYOUT_ROWS])]))
    for number, cells in body:
        if any(cells[width:]):
            raise InputError(f"{path}, line {number}: {len(cells)} fields, but others have {width}")


def _values(path: Path, body: Sheet, index: int, decimal: str | None) -> NDArray[Any]:
    cells = [_cell(cells, index) for _, cells in body]
    shown = numbers.decimal_marks_in([cell for cell in cells if cell][: 10 * _LAYOUT_ROWS])
    has_commas = any("," in cell for cell in cells)
    mark = decimal or (shown.pop() if len(shown) == 1 else "," if has_commas else ".")
    values = np.empty(len(cells))
    for at, cell in enumerate(cells):
        value = _value(cell, "." if isinstance(cell, numbers.Number) else mark)
        if value is None or math.isinf(value):
            place = f"{path}, line {body[at][0]}, column {index + 1}"
            raise InputError(f"{place}: {cell[:40]!r} is not a number")
        values[at] = value
    return values


def _value(cell: str, mark: str) -> float | None:
    if cell.lower() in _NO_VALUE:
        return math.nan
    # Most cells are plain, and float() reads them ten times as fast as the general rule.
    if mark == "." or "." not in cell:
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    value = numbers.parse(cell, mark)
    return None if value is None else float(value)
