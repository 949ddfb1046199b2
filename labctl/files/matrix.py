"""Complex matrices from .npy files and from text."""

import io
import re
from pathlib import Path

import numpy as np

from labctl.errors import InputError
from labctl.files.numbers import plain
from labctl.files.text import read_bytes, read_text
from labctl.physics.fock import Array

_LIMIT_MB = 8
_STARTS_NUMERIC = re.compile(r"\(?[-+]?(\.?\d|nan\b|inf\b|[ij]$)", re.IGNORECASE)


def read_matrix(path: Path) -> Array:
    """A square matrix: NumPy's binary format, or a row a line with entries such as 0.5-0.5j."""
    raw = read_bytes(path, _LIMIT_MB)
    if not raw.startswith(b"\x93NUMPY"):
        return _from_text(path)
    try:
        matrix = np.load(io.BytesIO(raw), allow_pickle=False).astype(complex)
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"{path}: not an array of numbers: {error}") from error
    if matrix.ndim != 2:
        raise InputError(f"{path}: a square matrix is needed, but the shape is {matrix.shape}")
    return np.asarray(matrix)


def _from_text(path: Path) -> Array:
    rows: list[tuple[int, list[complex]]] = []
    for number, line in enumerate(read_text(path, _LIMIT_MB).split("\n"), start=1):
        cells = _cells(line)
        # Titles and column names above the matrix hold no number in half or more of their cells.
        numeric = sum(bool(_STARTS_NUMERIC.match(cell)) for cell in cells)
        if cells and (rows or 2 * numeric > len(cells)):
            place = f"{path}, line {number}"
            rows.append((number, [_entry(cell, place, i) for i, cell in enumerate(cells, 1)]))
    if not rows:
        raise InputError(f"{path}: found no row of numbers")
    for number, row in rows:
        if len(row) != len(rows):
            raise InputError(
                f"{path}, line {number}: {len(row)} entries, but a square matrix with "
                f"{len(rows)} rows needs {len(rows)}"
            )
    return np.array([row for _, row in rows])


def _cells(line: str) -> list[str]:
    text = re.sub(r'[][{}"]', "", plain(re.sub(r"(^|\s)#(\s.*|$)", "", line))).strip()
    text = re.sub(r"(?<=[\d.]) *([+-]) +(?=[\d.])", r"\1", text).rstrip(";,\t ")
    if ";" in text or ("\t" in text and ",\t" not in text):
        cells = re.split(r"[;\t]", text.replace(",", "."))
    elif "," in text:
        cells = text.split(",")
    else:
        # NumPy pads its printed entries, as in "0.  +1.j".
        cells = (re.sub(r"(?<=[\d.]) +(?=[+-][\d.]+j)", "", text) if "[" in line else text).split()
    return [cell.replace(" ", "") for cell in cells] if text else []


def _entry(cell: str, place: str, column: int) -> complex:
    try:
        # Brackets around a real number are a spreadsheet's minus sign; refuse, do not guess.
        return complex(re.sub(r"\*?(im|[iI])$", "j", re.sub(r"^\([^j]*\)$", "?", cell)))
    except ValueError:
        raise InputError(f"{place}, column {column}: {cell[:40]!r} is not a number") from None
