"""The cells of an Excel workbook."""

import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from labctl.errors import InputError
from labctl.formats import packed
from labctl.formats.numbers import Number, plain

# The number of each row that has a value, and its cells up to the last that has one.
Sheet = list[tuple[int, list[str]]]

# Excel's own limit.
_MAX_ROWS = 2**20
# 20 columns of a million rows. Even an empty cell costs time and memory.
MAX_CELLS = 20_000_000


def read_sheets(path: Path, raw: bytes, limit_mb: int) -> dict[str, Sheet] | None:
    """The visible sheets of an .xlsx file, by name. None for a file of another format.

    `raw` is the content of the file at `path`, and may unpack to at most `limit_mb`. A formula
    gives the value that was saved with it.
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
            return {sheet.title: _rows(sheet) for sheet in visible}
    except Exception as error:
        # openpyxl raises errors of every kind for a damaged file.
        raise InputError(f"{path}: not a usable workbook: {error}") from error


def _rows(sheet: Any) -> Sheet:
    # Some programs state a smaller range than they fill.
    sheet.reset_dimensions()
    rows = []
    seen = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        seen += len(values)
        if number > _MAX_ROWS or seen > MAX_CELLS:
            raise ValueError(f"it is past the limit of {MAX_CELLS:,} cells or {_MAX_ROWS:,} rows")
        if cells := _cells(values):
            rows.append((number, cells))
    return rows


def _cells(values: Iterable[Any]) -> list[str]:
    cells = ["" if value is None else _cell(value) for value in values]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(repr(value))
    return plain(str(value)).replace("\xa0", " ").strip()
