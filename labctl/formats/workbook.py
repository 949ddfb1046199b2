"""The cells of an Excel workbook."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self
from zipfile import ZipFile

from labctl.errors import InputError
from labctl.formats import packed
from labctl.formats.numbers import Number, plain

# The number of each row that has a value, and its cells up to the last that has one.
Sheet = list[tuple[int, list[str]]]

# Excel's own limit.
_MAX_ROWS = 2**20
# 20 columns of a million rows. Even an empty cell costs time and memory.
MAX_CELLS = 20_000_000

_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
# A library that cannot calculate asks for it thus. XlsxWriter then saves 0 as each formula's value.
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class Unsaved(str):
    """A cell whose formula has no value saved with it. `problem` says where it is, and what to do.

    Its text is no number, and is not empty, so it never passes for a zero or a blank.
    """

    problem: str

    def __new__(cls, path: Path, sheet: str, place: str) -> Self:
        cell = super().__new__(cls, f"the formula in {place}")
        cell.problem = (
            f"{path}, sheet {sheet}, cell {place}: the formula has no saved value, since the "
            "program that wrote it does not calculate. Open the workbook in Excel, or in "
            "LibreOffice Calc and press Ctrl+Shift+F9, and save it. Or write numbers in its place"
        )
        return cell


def refuse_unsaved(cells: Iterable[str]) -> None:
    """Raise `InputError` at the first of `cells` that is `Unsaved`."""
    for cell in cells:
        if isinstance(cell, Unsaved):
            raise InputError(cell.problem)


def read_sheets(path: Path, raw: bytes, limit_mb: int) -> dict[str, Sheet] | None:
    """The visible sheets of an .xlsx file, by name. None for a file of another format.

    `raw` is the content of the file at `path`, and may unpack to at most `limit_mb`. A formula
    gives the value that was saved with it, or else an `Unsaved`.
    """
    if not raw.startswith(packed.ZIP_MARK):
        return None
    if "xl/workbook.xml" not in packed.zip_members(path, raw, limit_mb):
        return None
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            formulas = _formulas(raw)
            with ZipFile(io.BytesIO(raw)) as members:
                is_calculated = not _NOT_CALCULATED.search(members.read("xl/workbook.xml"))
            return {
                sheet.title: _rows(path, sheet, formulas.get(sheet.title, set()), is_calculated)
                for sheet in visible
            }
    except Exception as error:
        # openpyxl raises errors of every kind for a damaged file.
        raise InputError(f"{path}: not a usable workbook: {error}") from error


def _formulas(raw: bytes) -> dict[str, set[tuple[int, int]]]:
    """The (row, column) of each formula in each visible sheet, counted from 1."""
    import openpyxl

    # openpyxl gives either values or formulas. A second reading is spared where there are none.
    with ZipFile(io.BytesIO(raw)) as members:
        if not any(_FORMULA.search(members.read(name)) for name in members.namelist()):
            return {}
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
    return {
        sheet.title: {
            (cell.row, cell.column)
            for _, cells in _numbered_rows(sheet)
            for cell in cells
            if cell.data_type == "f"
        }
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }


def _numbered_rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    # Some programs state a smaller range than they fill.
    sheet.reset_dimensions()
    seen = 0
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        seen += len(cells)
        if number > _MAX_ROWS or seen > MAX_CELLS:
            raise ValueError(f"it is past the limit of {MAX_CELLS:,} cells or {_MAX_ROWS:,} rows")
        yield number, cells


def _rows(path: Path, sheet: Any, formulas: set[tuple[int, int]], is_calculated: bool) -> Sheet:
    rows = []
    for number, cells in _numbered_rows(sheet):
        texts = ["" if cell.value is None else _text(cell.value) for cell in cells]
        for column, cell in enumerate(cells if formulas else (), start=1):
            if (number, column) in formulas and not _has_saved_value(cell, is_calculated):
                texts[column - 1] = Unsaved(path, sheet.title, cell.coordinate)
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            rows.append((number, texts))
    return rows


def _has_saved_value(formula_cell: Any, is_calculated: bool) -> bool:
    if formula_cell.value is None:
        # A formula that gives "" is saved as empty text.
        return is_calculated and formula_cell.data_type == "str"
    return bool(is_calculated or formula_cell.value != 0)


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(repr(value))
    return plain(str(value)).replace("\xa0", " ").strip()
