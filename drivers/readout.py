"""The readout matrix of a detector that resolves photon number, and how it is checked and used.

readout[k][n] is the chance of reading k when n photons were absorbed. The last row means "that many
or more".
"""

from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    BeforeValidator,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

# No detector tells more photons apart, and the analysis uses only the first N + 2 numbers.
MAX_NUMBERS = 100
# A column may miss 1 by this much, since published matrices are rounded to two or three digits.
_SUM_TOLERANCE = 0.011
# A smaller pivot means that the detector cannot tell that number from fewer photons.
_MIN_PIVOT = 1e-4
# The step of a finite difference in an entry: linear enough, and under the least pivot.
_STEP = 1e-6


def _as_lists(given: Any) -> Any:
    return given.tolist() if isinstance(given, np.ndarray) else given


Matrix = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_as_lists)]


class HasReadout(BaseModel):
    """The keys `readout` and `readout_std` of a bucket.

    The errors of the wrong readings are independent, and the right reading of their column takes up
    the difference.

    Attributes:
        readout: For a bucket that resolves photon number, `readout[k][n]` is the chance of reading
            k when n photons were absorbed. The last row means "that many or more". Give the matrix
            or the name of a file; without either, the bucket is taken never to misread.
        readout_std: The standard deviation of each entry of `readout`, or one number for each wrong
            reading that can occur, or the name of a file. Without it, the matrix counts as exact.
    """

    readout: Matrix | None = None
    readout_std: Matrix | float | None = None

    @model_validator(mode="after")
    def _is_a_readout(self) -> Self:
        if self.readout is not None:
            _check_chances(self.readout)
        if self.readout_std is not None:
            _check_errors(self.readout, self.readout_std)
        return self

    @model_serializer(mode="wrap")
    def _without_unset_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A bucket without a readout is stored as every release has stored it."""
        unset = {key for key in HasReadout.model_fields if getattr(self, key) is None}
        return {key: value for key, value in dump(self).items() if key not in unset}

    def unfolding(self) -> NDArray[Any]:
        """The square matrix W[n, k] with W @ readout = 1, for the numbers up to the last row's.

        So the mean of any f(n) over the absorbed photons is that of f @ W over the readings.
        """
        assert self.readout is not None
        return np.linalg.pinv(extended(self.readout, len(self.readout)))

    def readout_changes(self, photons: int) -> list[tuple[Matrix, float]]:
        """The independent errors of a readout, for up to that many absorbed `photons`.

        Each is the matrix with a little more of one wrong reading, and the standard deviation of
        that entry in units of the change. Readings past `photons` + 1 are one error together.
        """
        if self.readout is None or self.readout_std is None:
            return []
        stated = np.array(self.readout)
        stds = np.array(self.readout_std) * np.ones(stated.shape)
        if not isinstance(self.readout_std, tuple):
            stds[stated == 0] = 0
        changes = []
        for n in range(min(photons + 1, stated.shape[1])):
            right = min(n, len(stated) - 1)
            column = np.where(np.arange(len(stated)) == right, 0, stds[:, n])
            column = np.append(column[: photons + 2], np.linalg.norm(column[photons + 2 :]))
            for k in np.flatnonzero(column):
                changed = stated.copy()
                changed[k, n] += _STEP
                changed[right, n] -= _STEP
                changes.append((tuple(map(tuple, changed.tolist())), float(column[k] / _STEP)))
        return changes


def _check_chances(readout: Matrix) -> None:
    widths = {len(row) for row in readout}
    if len(widths) > 1:
        raise ValueError("the rows of readout differ in length")
    if not all(2 <= size <= MAX_NUMBERS for size in (len(readout), *widths)):
        raise ValueError(
            f"readout needs 2 to {MAX_NUMBERS} rows, one for each reading from 0, and 2 to "
            f"{MAX_NUMBERS} columns, one for each number of photons from 0"
        )
    matrix = np.array(readout)
    for k, n in np.argwhere((matrix < 0) | (matrix > 1))[:1].tolist():
        raise ValueError(f"readout[{k}][{n}] is {matrix[k, n]:g}, but a chance is from 0 to 1")
    sums = matrix.sum(axis=0)
    for n in np.flatnonzero(np.abs(sums - 1) > _SUM_TOLERANCE)[:1].tolist():
        if np.allclose(matrix.sum(axis=1), 1, rtol=0, atol=_SUM_TOLERANCE):
            advice = "Its rows do, so transpose it"
        else:
            advice = "Let the last row hold the chance of that reading or more"
        raise ValueError(
            f"column {n} of readout adds up to {sums[n]:.4g}, and not to 1. {advice}: "
            "readout[k][n] is the chance of reading k when n photons were absorbed"
        )
    if not np.diag(lose_then_add(matrix[:2, :2])[1]).all():
        raise ValueError("readout must read 0 more often for no photon than for one")


def _check_errors(readout: Matrix | None, std: Matrix | float) -> None:
    if readout is None:
        raise ValueError("readout_std needs a readout")
    if isinstance(std, tuple) and [len(row) for row in std] != [len(row) for row in readout]:
        raise ValueError(
            f"readout_std must be one number, or have {len(readout)} rows of {len(readout[0])} "
            "numbers as readout has"
        )
    if not 0 <= np.min(std) <= np.max(std) <= 1:
        raise ValueError("readout_std must be from 0 to 1")


def extended(readout: Matrix, columns: int) -> NDArray[Any]:
    """`readout` with that many columns, each scaled to add up to 1.

    Past its last column, each further photon raises the reading by one, up to the last row.
    """
    stated = np.array(readout)
    found = list((stated / stated.sum(axis=0)).T)
    one_more = np.eye(len(stated), k=-1)
    one_more[-1, -1] = 1
    while len(found) < columns:
        found.append(one_more @ found[-1])
    return np.array(found[:columns]).T


def lose_then_add(readout: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The factors of a square `readout` = adding @ losing: its LU decomposition, without pivoting.

    `losing` is upper triangular, like a counter that only misses photons. `adding` is lower
    triangular, like dark counts, and has a unit diagonal. So any readout can be analysed as those
    two are. From the first number that the detector cannot tell from fewer, `losing` has zero rows.
    """
    adding, losing = np.eye(len(readout)), np.array(readout, dtype=float)
    for n in range(len(readout)):
        if losing[n, n] < _MIN_PIVOT:
            losing[n:] = 0
            break
        adding[n + 1 :, n] = losing[n + 1 :, n] / losing[n, n]
        losing[n + 1 :] -= np.outer(adding[n + 1 :, n], losing[n])
    return adding, np.triu(losing)
