"""From pairwise Hong-Ou-Mandel visibilities to the Gram matrix of the photons' internal states.

The internal states are pure, and their overlaps are real: S[i, j] = sqrt(visibility[i][j]).
"""

import itertools
import math

import numpy as np

from labctl.physics.fock import MAX_MODES, Array

Visibility = float | list[list[float]]

# Rounding alone can leave an eigenvalue of a singular Gram matrix this far below zero.
_ROUNDING = 1e-12


def gram_matrix(visibility: Visibility, size: int) -> Array:
    """The overlaps S (size, size) of the first `size` photons."""
    if isinstance(visibility, list):
        return np.asarray(np.sqrt(visibility)[:size, :size])
    return np.where(np.eye(size), 1, math.sqrt(visibility))


def check_visibilities(rows: list[list[float]]) -> None:
    """Raise a ValueError with the reason, unless some photons have these pairwise visibilities."""
    if not 2 <= len(rows) <= MAX_MODES or any(len(row) != len(rows) for row in rows):
        raise ValueError(
            f"a matrix of visibilities must be square, with 2 to {MAX_MODES} rows: one for each "
            "photon"
        )
    for i, j in itertools.product(range(len(rows)), repeat=2):
        entry = f"visibility[{i}][{j}] is {rows[i][j]:g}"
        if not 0 <= rows[i][j] <= 1:
            raise ValueError(f"{entry}, but a visibility is from 0 to 1")
        if i == j and rows[i][j] != 1:
            raise ValueError(f"{entry}, but a photon's overlap with itself is 1")
        if i > j and rows[i][j] != rows[j][i]:
            raise ValueError(
                f"{entry} and visibility[{j}][{i}] is {rows[j][i]:g}, but both are of one pair"
            )
    overlaps = gram_matrix(rows, len(rows))
    lowest = np.linalg.eigvalsh(overlaps)[0]
    if lowest < -_ROUNDING:
        reason = _impossible_triple(overlaps) or f"it has the eigenvalue {lowest:.2g}"
        raise ValueError(
            f"the matrix of overlaps, sqrt(visibility), is no Gram matrix of photons: {reason}"
        )


def _impossible_triple(overlaps: Array) -> str | None:
    """Describe three photons whose angles, arccos(overlap), break the triangle inequality."""
    angles = np.arccos(overlaps)
    for middle in range(len(angles)):
        for i, j in itertools.combinations(range(len(angles)), 2):
            widest = angles[i, middle] + angles[middle, j]
            if angles[i, j] > widest + _ROUNDING:
                return (
                    f"photon {middle} has the visibilities {overlaps[i, middle] ** 2:g} with "
                    f"photon {i} and {overlaps[middle, j] ** 2:g} with photon {j}, so "
                    f"visibility[{i}][{j}] must be at least {math.cos(widest) ** 2:.6g}, and it is "
                    f"{overlaps[i, j] ** 2:g}"
                )
    return None
