"""How the real and imaginary parts of a unitary matrix lie in a grid of numbers."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import InputError

log = logging.getLogger(__name__)

Array = NDArray[Any]

ACCEPTED = """
These layouts are read, shown here for a 2 by 2 matrix:

  complex entries     labelled columns       titled blocks
  0.6   0.8i          re0  im0  re1  im1     real
  0.8i  0.6           0.6  0    0    0.8     0.6  0
                      0    0.8  0.6  0       0    0.6
                                             imaginary
                                             0    0.8
                                             0.8  0

Without labels, pairs or blocks are read if only one reading is unitary. A .mat, .npz or .xlsx
file may hold one matrix, or its two parts under names such as U_re and U_im."""
_PART = re.compile(r"(?i)(?<![a-z])(?:(re|real)|(im|imag|imaginary))(?![a-z])")
# A reading counts as unitary within this, which allows for entries rounded to two decimals.
_NEARLY = 0.05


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
    if is_real and (readings := _readings(values.real)):
        return _the_unitary_one(path, readings)
    shape = " by ".join(map(str, values.shape))
    raise InputError(f"{path}: a square matrix is needed, but the numbers are {shape}.{ACCEPTED}")


def _readings(values: Array) -> dict[str, Array]:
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


def _the_unitary_one(path: Path, readings: dict[str, Array]) -> Array:
    unitary = {name: matrix for name, matrix in readings.items() if _is_unitary(matrix)}
    if not unitary:
        cause = f"no unitary matrix comes from reading it as {', or as '.join(readings)}"
        raise InputError(f"{path}: {cause}.{ACCEPTED}")
    (name, matrix), *others = unitary.items()
    if any(not np.array_equal(matrix, other) for _, other in others):
        cause = f"it could be {', or '.join(unitary)}, so label its parts"
        raise InputError(f"{path}: {cause}.{ACCEPTED}")
    if len(readings) > len(unitary):
        log.warning("%s is read as %s, since only that gives a unitary matrix", path, name)
    return matrix


def _is_unitary(matrix: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max() < _NEARLY)
