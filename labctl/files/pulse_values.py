"""Files of pulse values: one height, area or delay for each trigger, or NaN for no pulse."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calibration.peaks.learning import MAX_RECORDINGS
from labctl.errors import InputError, first_few
from labctl.files.arrays import Variables, write_npz
from labctl.formats.arrays import Arrays, read_arrays
from labctl.formats.column import read_column
from labctl.formats.text import read_bytes
from labctl.physics.fock import Array

# The values of all buckets together. They take 400 MB, and a sorted copy as much again.
MAX_VALUES = 50_000_000
_LIMIT_MB = 512
# The array that numbers the recording, and so the level of light, of each trigger.
_RECORDING = "recording"


def read_pulse_values(path: Path, column: str | None, decimal: str | None) -> list[Array]:
    """The values (triggers,) of each recording in a file of arrays, a text file or a workbook.

    `column` names an array or a table's column, or numbers a column from 1.
    """
    raw = read_bytes(path, _LIMIT_MB)
    arrays = read_arrays(path, raw, _LIMIT_MB)
    if arrays is None:
        return [read_column(path, raw, _LIMIT_MB, column, decimal)]
    numbers = np.ravel(arrays.pop(_RECORDING, []))
    name = _array_named(path, arrays, column)
    values = as_pulse_values(arrays[name], str(path), None if name == column else column)
    if not len(numbers):
        return [values]
    if len(numbers) != len(values) or len(np.unique(numbers)) > MAX_RECORDINGS:
        raise InputError(
            f"{path}: the array {_RECORDING} must number each trigger's recording, of at most "
            f"{MAX_RECORDINGS}"
        )
    return [values[numbers == number] for number in np.unique(numbers)]


def _array_named(path: Path, arrays: Arrays, column: str | None) -> str:
    names = [name for name, each in arrays.items() if each.dtype.kind in "iuf" and each.size > 1]
    if column in names:
        return str(column)
    if not names:
        raise InputError(f"{path}: found no array of real numbers")
    if len(names) > 1:
        raise InputError(f"{path}: give --column the name of one array: {first_few(names)}")
    return names[0]


def as_pulse_values(given: Any, source: str, column: str | None = None) -> Array:
    """`given` as floats (triggers,). Of a matrix, `column` is taken, which counts from 1.

    `source` names the values in errors.
    """
    try:
        array = np.ma.asanyarray(given)
    except ValueError as error:
        raise InputError(f"{source}: not an array of numbers: {error}") from error
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 2 or array.size > MAX_VALUES:
        raise InputError(
            f"{source}: one real number for each pulse is needed, {MAX_VALUES:,} at most"
        )
    matrix = np.atleast_2d(np.ma.filled(array.astype(float), np.nan).squeeze())
    # There are far more triggers than detectors, whichever way the matrix was saved.
    columns = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    choices = [str(number + 1) for number in range(len(columns))]
    if column not in choices and (column is not None or len(columns) > 1):
        raise InputError(
            f"{source}: the shape is {array.shape}, so give --column a number from 1 to "
            f"{len(columns)}. Whole traces must first be reduced to one value each"
        )
    values: Array = columns[int(column or 1) - 1]
    for trigger in np.flatnonzero(np.isinf(values))[:1]:
        raise InputError(f"{source}: value {trigger + 1} is infinite. Give NaN for no pulse")
    return values


def write_pulse_values(
    path: Path, recordings: Sequence[Array], names: Mapping[int, str], texts: Mapping[str, str]
) -> None:
    """Save `recordings`, each (triggers, buckets), as NPZ: an array for each bucket in `names`."""
    values = np.concatenate(recordings)
    numbers = np.repeat(np.arange(len(recordings), dtype=np.uint8), list(map(len, recordings)))
    variables: Variables = {name: (("trigger",), values[:, b]) for b, name in names.items()}
    write_npz(path, variables | {_RECORDING: (("trigger",), numbers)}, texts)
