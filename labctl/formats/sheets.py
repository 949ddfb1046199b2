"""Writing a table for a spreadsheet, as CSV or as a workbook. No text becomes a formula."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from labctl.errors import InputError
from labctl.formats.text import replacing

Cell = bool | int | float | str | None

# Where a spreadsheet would begin a formula. With a decimal comma, Excel ends a cell at a semicolon.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\r\n]))(?=[\s\"]*[=+\-@])")
# The characters that XML cannot hold.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MAX_WORKBOOK_COLUMNS = 16_384


def write_sheet(path: Path, header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    """Write a .csv or .xlsx file, whole or not at all. None is an empty cell."""
    writers = {".csv": _write_csv, ".xlsx": _write_workbook}
    if (write := writers.get(path.suffix.lower())) is None:
        raise InputError(f"{path}: the extension must be .csv or .xlsx")
    if write is _write_workbook and len(header) > _MAX_WORKBOOK_COLUMNS:
        raise InputError(f"{path}: a workbook cannot hold {len(header):,} columns; write a .csv")
    with replacing(path) as scratch:
        write(scratch, [header, *rows])


def _write_csv(path: Path, rows: list[Sequence[Cell]]) -> None:
    """Without its byte order mark, Excel would read UTF-8 in the system's code page."""
    with path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        csv.writer(file).writerows(
            [_FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell for cell in row]
            for row in rows
        )


def _write_workbook(path: Path, rows: list[Sequence[Cell]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def typed(value: Cell) -> object:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], value))
        # openpyxl takes a text that begins with = for a formula, and #N/A for an error.
        cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([typed(value) for value in row])
    book.save(path)
