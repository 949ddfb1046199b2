"""Finding a complex matrix in rows of cells.

`grid_of` separates the numbers from their titles and labels. `matrix_of` then works out how the
real and imaginary parts are laid out. A "part" is "re" or "im".
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import InputError, first_few
from labctl.formats.matrices.cells import parse_complex
from labctl.formats.workbook import Sheet

log = logging.getLogger(__name__)

Array = NDArray[Any]

LAYOUT_HELP = """
These layouts are read, shown here for a 2 by 2 matrix:

  complex entries     labelled columns       titled blocks
  0.6   0.8i          re0  im0  re1  im1     real
  0.8i  0.6           0.6  0    0    0.8     0.6  0
                      0    0.8  0.6  0       0    0.6
                                             imaginary
                                             0    0.8
                                             0.8  0

Without labels, pairs or blocks are read if only one reading is unitary. A .mat, .npz or .xlsx
file may hold one matrix, or its two parts under names such as U_re and U_im. In a .mat
file they may lie in a struct or a cell array, but not in an object such as a table."""
_PART = re.compile(r"(?i)(?<![a-z])(?:(re|real)|(im|imag|imaginary))(?![a-z])")
# The limit on max |U^dagger U - 1|. It allows for entries that were rounded to two decimals.
_UNITARITY_TOLERANCE = 0.05
# MATLAB and Octave print a wide matrix in pieces.
_MORE_COLUMNS = re.compile(r"Columns? \d+( (through|and) \d+)?:?")
_POLAR = re.compile(r"(?i)(?<![a-z])(abs|arg|mag(nitude)?|phase|angle)(?![a-z])")


@dataclass(frozen=True)
class Grid:
    """`values`, with the part, "re" or "im", that labels give to each column or each row."""

    values: Array
    column_parts: list[str] | None = None
    row_parts: list[str] | None = None


def parts_named(label: str) -> list[str]:
    """The parts that a label such as Col1_Real, imU or Re(u) names."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", label)
    return ["re" if real else "im" for real, _ in _PART.findall(words)]


def matrix_of(path: Path, grid: Grid) -> Array:
    """The square matrix that `grid` holds."""
    values = grid.values
    is_real = not values.imag.any()
    for axis, parts in ((0, grid.row_parts), (1, grid.column_parts)):
        if parts and is_real:
            is_re = np.array(parts) == "re"
            values = values.compress(is_re, axis) + 1j * values.compress(~is_re, axis)
            is_real = False
    if values.ndim == 2 and values.shape[0] == values.shape[1]:
        return values.astype(complex)
    if is_real and (layouts := _candidate_layouts(values.real)):
        return _the_unitary_one(path, layouts)
    shape = " by ".join(map(str, values.shape))
    raise InputError(
        f"{path}: a square matrix is needed, but the numbers are {shape}.{LAYOUT_HELP}"
    )


def _candidate_layouts(values: Array) -> dict[str, Array]:
    """Each way in which real `values` could be the parts of a square matrix."""
    size = min(values.shape) if values.ndim == 2 else values.shape[1]
    parts = {}
    if values.shape == (size, 2 * size):
        parts["pairs of columns, re and im"] = values[:, ::2], values[:, 1::2]
        parts["a real block left of an imaginary one"] = values[:, :size], values[:, size:]
    if values.shape == (2 * size, size):
        parts["pairs of rows, re and im"] = values[::2], values[1::2]
        parts["a real block above an imaginary one"] = values[:size], values[size:]
    if values.shape == (size, size, 2):
        parts["pairs [re, im]"] = values[..., 0], values[..., 1]
    if values.shape == (2, size, size):
        parts["a real and an imaginary matrix"] = values[0], values[1]
    return {name: real + 1j * imaginary for name, (real, imaginary) in parts.items() if size > 1}


def _the_unitary_one(path: Path, layouts: dict[str, Array]) -> Array:
    unitary = {name: matrix for name, matrix in layouts.items() if _is_unitary(matrix)}
    if not unitary:
        cause = f"no unitary matrix comes from reading it as {', or as '.join(layouts)}"
        raise InputError(f"{path}: {cause}.{LAYOUT_HELP}")
    (name, matrix), *others = unitary.items()
    if any(not np.array_equal(matrix, other) for _, other in others):
        cause = f"it could be {', or '.join(unitary)}, so label its parts"
        raise InputError(f"{path}: {cause}.{LAYOUT_HELP}")
    if len(layouts) > len(unitary):
        log.warning("%s is read as %s, since only that gives a unitary matrix", path, name)
    return matrix


def _is_unitary(matrix: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(
            np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max() < _UNITARITY_TOLERANCE
        )


@dataclass
class _Row:
    line: int
    cells: list[str]
    titles: list[list[str]]
    values: list[complex | None] = field(init=False)

    def __post_init__(self) -> None:
        self.values = [parse_complex(cell) for cell in self.cells]

    def value(self, column: int) -> complex | None:
        return self.values[column] if column < len(self.values) else None

    @property
    def share_of_numbers(self) -> float:
        filled = sum(bool(cell) for cell in self.cells)
        return sum(value is not None for value in self.values) / max(filled, 1)


def grid_of(path: Path, sheet: Sheet) -> Grid | None:
    """The numbers of `sheet`, and what its labels say of their parts. None if it has none."""
    rows = _data_rows(sheet)
    if not rows:
        return None
    if _is_numbered_header(rows):
        rows[1].titles = rows[0].titles + rows[1].titles
        rows = rows[1:]
    columns = _number_columns(rows)
    values = np.array([[_entry(path, row, column) for column in columns] for row in rows])
    header = rows[0].titles[-2:]
    above = _column_labels(header, columns, len(rows[0].cells))
    nearest = above[0] if above else []
    beside = [" ".join(row.cells[: columns[0]]) for row in rows]
    titles = [" ".join(" ".join(cells) for cells in row.titles[-2:]) for row in rows]
    grid = Grid(values, _parts(*above), _parts(beside, titles))
    if not (grid.column_parts or values.imag.any()):
        _refuse_other_columns(path, nearest, is_square=len(rows) == len(columns))
    for labels, parts in ((nearest, grid.column_parts), (beside, grid.row_parts)):
        _check_order(path, labels, parts)
    return grid


def _refuse_other_columns(path: Path, labels: list[str], is_square: bool) -> None:
    """Refuse real numbers whose labels describe neither a real matrix nor its two parts."""
    if not is_square and len(_POLAR.findall(" ".join(labels))) > 1:
        raise InputError(f"{path}: the columns seem to hold magnitudes and phases.{LAYOUT_HELP}")
    if is_square and len({part for label in labels for part in parts_named(label)}) == 2:
        raise InputError(f"{path}: not every column is a real or an imaginary part.{LAYOUT_HELP}")


def _data_rows(sheet: Sheet) -> list[_Row]:
    """The rows that hold numbers, each with the rows of text that came just before it."""
    rows: list[_Row] = []
    titles: list[list[str]] = []
    continued = None
    for line, cells in sheet:
        if _MORE_COLUMNS.fullmatch(" ".join(cells)):
            continued = 0 if rows else None
            continue
        row = _Row(line, cells, titles)
        # A title may hold a number or two, and a row of the matrix a label or a mistake.
        is_like_the_last = bool(rows) and len(cells) == len(rows[-1].cells)
        if not (row.share_of_numbers > 0.5 or (is_like_the_last and row.share_of_numbers > 0)):
            titles.append(cells)
        elif continued is not None and continued < len(rows):
            rows[continued].cells = rows[continued].cells + cells
            rows[continued].values += row.values
            continued += 1
        else:
            rows.append(row)
            titles = []
    return rows


def _counts_up(values: Sequence[complex | None]) -> bool:
    return any(list(values) == list(range(first, first + len(values))) for first in (0, 1))


def _is_numbered_header(rows: list[_Row]) -> bool:
    """Whether the first row numbers the columns, as pandas does."""
    numbers = [value for value in rows[0].values if value is not None]
    if len(rows) < 3 or len(numbers) < 2 or not _counts_up(numbers):
        return False
    # No unitary has an entry of 2. But "0 1" can be the start of one that is written in two blocks.
    return numbers[-1] != 1 or len(rows) == 3


def _number_columns(rows: list[_Row]) -> list[int]:
    """The columns that are neither empty, nor labels on the left, nor remarks on the right."""
    width = max(len(row.cells) for row in rows)
    columns = [
        c for c in range(width) if any(row.cells[c : c + 1] not in ([], [""]) for row in rows)
    ]
    while len(columns) > 2 and all(row.value(columns[-1]) is None for row in rows):
        columns = columns[:-1]
    while len(columns) > 1 and len(rows) > 1:
        first = [row.value(columns[0]) for row in rows]
        is_index = _counts_up(first) and len(columns) - 1 in (len(rows), 2 * len(rows))
        if not (is_index or all(value is None for value in first)):
            break
        columns = columns[1:]
    return columns


def _entry(path: Path, row: _Row, column: int) -> complex:
    place = f"{path}, line {row.line}"
    if column >= len(row.cells):
        raise InputError(
            f"{place}: {len(row.cells)} entries, but other rows have more.{LAYOUT_HELP}"
        )
    if (value := row.values[column]) is None:
        cell = row.cells[column][:40]
        cause = f"{cell!r} is not a number" if cell else f"no value.{LAYOUT_HELP}"
        raise InputError(f"{place}, column {column + 1}: {cause}")
    return value


def _column_labels(header: list[list[str]], columns: list[int], width: int) -> list[list[str]]:
    """What each line of `header`, the nearest first, has above `columns`."""
    found = []
    for labels in reversed(header):
        if len(labels) == 1:
            labels = re.split(r"[\s,;]+", labels[0].strip("# "))
        if len(labels) == len(columns) < width and labels[0]:
            # The header has no cell above the column of row labels.
            labels = [""] * columns[0] + labels
        found.append([labels[column] if column < len(labels) else "" for column in columns])
    return found


def _parts(*choices: list[str]) -> list[str] | None:
    """The part of each column or row, from the first set of labels that names both parts."""
    return next(filter(None, map(_parts_from_labels, choices)), None)


def _check_order(path: Path, labels: list[str], parts: list[str] | None) -> None:
    """Object to numbered labels that are out of order: a program may have sorted the matrix."""
    numbers = [re.findall(r"\d{1,9}", label) for label in labels]
    for part in ("re", "im") if parts else (None,):
        own = [found for i, found in enumerate(numbers) if not parts or parts[i] == part]
        order = [tuple(map(int, found)) for found in own]
        if all(order) and order != sorted(order):
            said = f"{path}: the labels {first_few(labels)} are not in order"
            if parts:
                raise InputError(f"{said}; put them in the order of the modes")
            log.warning("%s. The matrix is read as it stands", said)


def _parts_from_labels(labels: list[str]) -> list[str] | None:
    """The part that each label names; a blank repeats the last. None unless half are "re"."""
    parts: list[str] = []
    for label in labels:
        names = parts_named(label) if label.strip() else parts[-1:]
        if len(set(names)) != 1:
            return None
        parts.append(names[0])
    return parts if parts.count("re") == parts.count("im") else None
