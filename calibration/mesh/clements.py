"""Clements' decomposition, for one matrix or a whole schedule.

The algorithm is written once, over a list of lists of entries. For one matrix an entry is a
Python number; for a batch it is an array along the batch. Each is the fast form for its case.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calibration.mesh.circuits import matrix_of
from calibration.mesh.rectangle import Mesh, cell_places
from drivers.errors import ConfigError
from drivers.interfaces.device import Array

# The work grows as modes^3, so a much larger matrix would seem to hang.
MAX_MODES = 256
# The largest accepted entry of |U^dagger U - 1|. It is well above the rounding of double precision.
UNITARITY_TOLERANCE = 1e-9
# About the error of a unitary typed with two decimals. A larger one is a mistake, not rounding.
SNAP_LIMIT = 0.02
# Smaller entries are rounding noise, whose phases are arbitrary.
_ZERO = 1e-12
# Matrices decomposed at once. More take more memory; fewer spend more time in Python's loops.
_BATCH = 2048


@dataclass(frozen=True)
class _MathFunctions:
    atan2: Callable[[Any, Any], Any]
    phase: Callable[[Any], Any]


_ON_NUMBERS = _MathFunctions(math.atan2, cmath.phase)
_ON_ARRAYS = _MathFunctions(np.arctan2, np.angle)


def decompose(unitary: ArrayLike) -> Mesh:
    """Find the angles with which Clements' rectangular mesh makes a unitary.

    U = diag(exp(i output_phases)) T_K ... T_1, where T_k is the k-th cell that the light meets:
    [[exp(i phi) cos theta, -sin theta], [exp(i phi) sin theta, cos theta]] on two adjacent modes.

    Entries under 1e-12 count as zero. Where that leaves a cell's phase free, the nulling step takes
    it as 0, so sparse matrices give the same angles whatever their rounding noise.

    Args:
        unitary: A matrix U[out, in] of up to 256 modes, a stack of such matrices, or a Perceval
            circuit. Pass a matrix with rounded entries through `nearest_unitary` first.

    Returns:
        The angles, with theta in [0, pi/2] and phi in [0, 2 pi).
    """
    matrices = to_double_precision(unitary)
    modes = matrices.shape[-1]
    flat = matrices.reshape(-1, modes, modes)
    if len(flat) == 1:
        angles = _angles(flat[0].tolist(), flat, _ON_NUMBERS)[None]
    else:
        parts = np.array_split(flat, math.ceil(len(flat) / _BATCH))
        angles = np.concatenate([_angles(_entries(part), part, _ON_ARRAYS).T for part in parts])
    angles = angles.reshape(*matrices.shape[:-2], -1)
    cells = len(cell_places(modes))
    return Mesh(angles[..., :cells], angles[..., cells : 2 * cells], angles[..., 2 * cells :])


def to_double_precision(unitary: ArrayLike) -> Array:
    """Convert square matrices to double precision.

    A matrix that is unitary to a lower precision, such as complex64, becomes the nearest unitary.
    """
    unitary = matrix_of(unitary)
    matrices = _square(unitary)
    dtype = np.asarray(unitary).dtype
    precision = float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0
    if precision > UNITARITY_TOLERANCE and deviation(matrices) < 4 * precision:
        return nearest_unitary(matrices)
    return matrices


def deviation(matrices: Array) -> float:
    """The largest entry of |U^dagger U - 1|."""
    gram = matrices.conj().swapaxes(-1, -2) @ matrices
    return float(np.abs(gram - np.eye(matrices.shape[-1])).max())


def nearest_unitary(matrix: ArrayLike) -> Array:
    """The unitary closest to a rounded `matrix`, by the polar decomposition.

    With the singular value decomposition A = W S V^dagger, it is W V^dagger. A matrix is refused if
    an entry of |A^dagger A - 1| exceeds 0.02.

    Args:
        matrix: A square matrix that is nearly unitary, such as one typed with a few decimals.
    """
    square = _square(matrix_of(matrix))
    if (error := deviation(square)) > SNAP_LIMIT:
        raise _not_unitary(error)
    left, _, right = np.linalg.svd(square)
    return np.asarray(left @ right)


def _square(unitary: ArrayLike) -> Array:
    try:
        matrices = np.asarray(unitary, dtype=complex)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"a matrix of numbers is needed: {error}") from error
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2] or not matrices.size:
        raise ConfigError(f"a square matrix is needed, but the shape is {matrices.shape}")
    if matrices.shape[-1] > MAX_MODES:
        raise ConfigError(f"{matrices.shape[-1]} modes are past the limit of {MAX_MODES}")
    if not np.isfinite(matrices).all():
        row, column = np.argwhere(~np.isfinite(matrices))[0][-2:] + 1
        raise ConfigError(f"the entry in row {row}, column {column} is not finite (NaN or inf)")
    return matrices


def _not_unitary(error: float) -> ConfigError:
    advice = (
        "If it was rounded, snap it to the nearest unitary with --nearest or nearest_unitary()"
        if error <= SNAP_LIMIT
        else "That is too much to be rounding"
    )
    return ConfigError(
        f"the matrix is not unitary: U^dagger U deviates from the identity by {error:.2e} "
        f"(tolerance {UNITARITY_TOLERANCE:g}). {advice}"
    )


def _entries(batch: Array) -> list[list[Any]]:
    return [list(row) for row in np.ascontiguousarray(batch.transpose(1, 2, 0))]


def nulling_cell(entry: Any, pivot: Any) -> tuple[Any, Any, Any]:
    """cos(theta), sin(theta) and exp(i phi) of the Givens rotation that nulls `entry`.

    tan(theta) = |entry| / |pivot| and phi = arg(entry / pivot). If either is zero, phi = 0; if both
    are, theta = 0 too. Masks replace branches, so that the code works on numbers and on arrays.
    """
    a, b = abs(entry), abs(pivot)
    a, b = a * (a > _ZERO), b * (b > _ZERO)
    b = b + (a + b == 0)
    size = a * b
    free = size == 0
    phasor = (entry * pivot.conjugate() * (size > 0) + free) * (1 / (size + free))
    scale = (a * a + b * b) ** -0.5
    return b * scale, a * scale, phasor


def _angles(u: list[list[Any]], original: Array, functions: _MathFunctions) -> Array:
    """Null `u` down to a diagonal; return the thetas, phis and output phases along axis 0.

    The diagonals of the lower triangle are nulled in turn, from the corner: even ones by mixing two
    columns (U -> U T^-1), and odd ones by mixing two rows (U -> T U).
    """
    n = len(u)
    cells: dict[tuple[int, int], tuple[Any, Any, Any]] = {}
    from_left = []
    for diagonal in range(n - 1):
        for j in range(diagonal + 1):
            if diagonal % 2 == 0:
                row, m = n - 1 - j, diagonal - j
                cos, sin, phasor = cells[j, m] = nulling_cell(u[row][m], u[row][m + 1])
                cos, sin, inverse = cos + 0j, sin + 0j, phasor.conjugate()
                for line in u[: row + 1]:
                    x, y = line[m] * inverse, line[m + 1]
                    line[m], line[m + 1] = cos * x - sin * y, sin * x + cos * y
            else:
                m = n - 2 - diagonal + j
                upper, lower = u[m], u[m + 1]
                cos, sin, phasor = cells[n - 1 - j, m] = nulling_cell(-lower[j], upper[j])
                from_left.append((n - 1 - j, m))
                cos, sin = cos + 0j, sin + 0j
                for column in range(j, n):
                    x, y = upper[column] * phasor, lower[column]
                    upper[column], lower[column] = cos * x - sin * y, sin * x + cos * y
    phases = [u[i][i] for i in range(n)]
    _require_diagonal(u, original)
    # Move the diagonal D to the outputs, through each cell applied from the left: T^-1 D = D' T'.
    for place in reversed(from_left):
        cos, sin, phasor = cells[place]
        m = place[1]
        above, below = phases[m], phases[m + 1]
        cells[place] = cos, sin, -above * below.conjugate()
        phases[m] = -below * phasor.conjugate()
    ordered = [cells[place] for place in cell_places(n)]
    theta = [functions.atan2(sin, cos) for cos, sin, _ in ordered]
    phasors = [phasor for _, _, phasor in ordered] + phases
    return np.array(theta + [_wrap_phase(functions.phase(phasor)) for phasor in phasors])


def _wrap_phase(phase: Any) -> Any:
    """Map (-pi, pi] to [0, 2 pi). Rounding noise around 0 becomes exactly 0."""
    return (phase + math.tau * (phase < 0)) * (abs(phase) > _ZERO)


def _require_diagonal(u: list[list[Any]], original: Array) -> None:
    """Check that nulling left a diagonal of phases, as it does only for a unitary input."""
    errors = [abs(abs(row[i]) - 1) for i, row in enumerate(u)]
    errors += [abs(entry) for i, row in enumerate(u) for entry in row[i + 1 :]]
    residual = float(np.max(errors))
    if residual <= UNITARITY_TOLERANCE / 4:
        return
    if (error := deviation(original)) > UNITARITY_TOLERANCE:
        raise _not_unitary(error)
    if residual > len(u) * UNITARITY_TOLERANCE:
        raise ArithmeticError(f"the decomposition left a residual of {residual:.2e}")
