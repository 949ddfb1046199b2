"""A result's density matrices as tables with one number in each cell, for a spreadsheet."""

from typing import NamedTuple

import numpy as np

from labctl.display.text.determined import UNDETERMINED, determined_part
from labctl.display.text.words import digits_for
from labctl.physics.fock import Array
from labctl.reconstruct import Result
from labctl.reconstruct.result import Raw

# A larger matrix has over 1,600 entries to list, which would fill some thirty printed pages.
_MAX_SIZE = 56


class DensityMatrix(NamedTuple):
    """One of a result's matrices (n, n), with NaN for each undetermined entry.

    Attributes:
        key: Its field in the `Result`.
        labels: The names of its n rows and columns.
        errors: The standard deviations of the real and the imaginary parts, as complex numbers.
        uncorrected: The values without the correction for surplus photons.
    """

    key: str
    title: str
    labels: list[str]
    values: Array
    errors: Array | None
    target: Array | None
    uncorrected: Array | None

    @property
    def is_listed_whole(self) -> bool:
        """Whether `entry_rows` has more than the diagonal."""
        return len(self.values) <= _MAX_SIZE


def density_matrices(result: Result) -> list[DensityMatrix]:
    """Those of rho_HW, its general form and rho in the Fock basis that `result` has."""
    shown = determined_part(result)
    raw = shown.raw or Raw()
    modes = [str(mode) for mode in range(result.modes)]
    patterns = [f"|{','.join(map(str, pattern))}⟩" for pattern in result.fock_basis or []]
    kinds = [
        ("rho_hw", "rho_HW", modes, shown.target_rho_hw, raw.rho_hw),
        ("rho_hw_general", "rho_HW in its general form, summed over the orbits", modes, None, None),
        ("rho_fock", "rho in the Fock basis", patterns, shown.target_rho_fock, raw.rho_fock),
    ]
    return [
        DensityMatrix(key, title, labels, values, getattr(shown, f"{key}_std"), target, uncorrected)
        for key, title, labels, target, uncorrected in kinds
        if (values := getattr(shown, key)) is not None
    ]


def entry_rows(matrix: DensityMatrix) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each entry on or above the diagonal."""
    size = len(matrix.values)
    places = np.triu_indices(size) if matrix.is_listed_whole else np.diag_indices(size)
    digits = _digits(matrix.errors)

    def column(values: Array, if_open: str = "") -> list[str]:
        return [
            if_open if np.isnan(value) else f"{round(value, digits) + 0.0:.{digits}f}"
            for value in values[places].tolist()
        ]

    columns = {
        "row": [matrix.labels[a] for a in places[0]],
        "column": [matrix.labels[b] for b in places[1]],
    }
    for part, take in (("Re", np.real), ("Im", np.imag)):
        columns[part] = column(take(matrix.values), UNDETERMINED)
        if matrix.errors is not None:
            columns[f"error of {part}"] = column(take(matrix.errors))
    for name, values in (("target", matrix.target), ("uncorrected", matrix.uncorrected)):
        if values is not None:
            columns |= {f"{name} Re": column(values.real), f"{name} Im": column(values.imag)}
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _digits(errors: Array | None) -> int:
    """The decimals that the smallest error needs."""
    sizes = [0.0] if errors is None else np.append(errors.real, errors.imag).tolist()
    return max(map(digits_for, sizes))
