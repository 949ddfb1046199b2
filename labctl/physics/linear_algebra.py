"""Products and factorisations of large matrices."""

from collections.abc import Callable, Iterable

import numpy as np

from labctl.physics.fock import Array

# Relative singular values below this are rounding noise, and do not count towards the rank.
_RANK_TOLERANCE = 1e-10
# Rows of the first random sketch. Too few cost another attempt, and too many a slower SVD.
_FIRST_SKETCH_ROWS = 192
# A sketch is trusted if it has more than this many rows beyond its rank, so that it missed nothing.
_OVERSAMPLING = 8
# What is left of a diagonal entry counts as zero below this share of the largest. It is a squared
# length, so the rounding errors of a smaller one would be magnified too much.
_PIVOT_TOLERANCE = 1e-11
# The pivots that are drawn at once. Fewer are chosen better, and more make better use of BLAS.
_PIVOT_BLOCK = 256
# A drawn pivot is dropped if the others leave less than this share of the largest of them.
_WEAK_PIVOT = 1e-3


def real_product(left: Array, right: Array) -> Array:
    """Re(`left` `right`^T) over the last two axes, in half the time of the complex product."""
    first, second = (np.ascontiguousarray(x, complex).view(float) for x in (left, right.conj()))
    return np.asarray(first @ second.swapaxes(-1, -2))


def row_space(matrix: Array) -> Array:
    """Orthonormal rows that span the rows of `matrix`.

    A large matrix is first multiplied by a Gaussian random one (a randomised SVD), which finds a
    low rank quickly.
    """
    size = _FIRST_SKETCH_ROWS
    while 2 * size < min(matrix.shape):
        found = _row_space(np.random.default_rng(0).normal(size=(size, len(matrix))) @ matrix)
        if len(found) < size - _OVERSAMPLING:
            return found
        size *= 3
    return _row_space(matrix)


def _row_space(matrix: Array) -> Array:
    _, values, rows = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(rows[values > _RANK_TOLERANCE * max(values[0], 1)])


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """The nonzero eigenvalues of A^T A for the `matrix` A, and their eigenvectors as rows.

    For a wide A, the smaller A A^T is diagonalised. Its eigenvector u gives A^T u / sqrt(value).
    """
    wide = matrix.shape[0] < matrix.shape[1]
    values, vectors = np.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)
    kept = values > 1e-12 * values[-1]
    values, axes = values[kept], vectors[:, kept].T
    if wide:
        axes = axes @ matrix / np.sqrt(values)[:, None]
    return values, axes


def inverse_root(symmetric: Array, tolerance: float = 1e-14) -> Array:
    """S with S S^T the pseudo-inverse of each positive semidefinite matrix (..., n, n).

    Eigenvalues under `tolerance` times the largest count as zero, and give columns of zeros.
    """
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > tolerance * values[..., -1:]
    return np.asarray(vectors * (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :])


def triangular_inverse_root(positive: Array) -> Array:
    """The triangular S with S S^T the inverse of a `positive` definite matrix, which it spoils."""
    from scipy.linalg import cholesky, lapack

    factor = cholesky(positive.T, overwrite_a=True, check_finite=False)
    return np.asarray(lapack.dtrtri(factor, overwrite_c=True)[0])


def gram_of(chunks: Iterable[Array]) -> Array:
    """The sum of A^T A over `chunks` of rows (..., rows, n), each in its own precision.

    A sum from single precision gets a diagonal larger by its rounding error, and so stays positive.
    """
    from scipy.linalg import get_blas_funcs

    total: Array = np.zeros(())
    for rows in chunks:
        if rows.ndim > 2:
            total = total + rows.swapaxes(-1, -2) @ rows
            continue
        if not total.ndim:
            total = np.zeros((rows.shape[1],) * 2, order="F")
        # BLAS fills in only the upper triangle, in half the time.
        syrk = get_blas_funcs("syrk", [rows])
        if rows.dtype == total.dtype:
            total = syrk(1.0, rows.T, beta=1.0, c=total, overwrite_c=True)
        else:
            total += syrk(1.0, rows.T)
    if total.ndim == 2:
        for start in range(0, len(total), 64):
            columns = slice(start, start + 64)
            total[start:, columns] += np.triu(total[columns, start:], 1).T
        total[np.diag_indices_from(total)] *= 1 + 8 * np.finfo(rows.dtype).eps
    return total


def pivoted_cholesky(
    columns: Callable[[Array], Array],
    diagonal: Array,
    start: Array,
    most: int,
    progress: Callable[[int, int], None],
) -> tuple[Array, Array]:
    """A factor L with L L^T close to a positive semidefinite matrix, and the pivots that give it.

    If `most` cannot cover all rows, blocks of pivots are drawn in proportion to what is left of the
    diagonal. That is the randomly pivoted Cholesky method, which never forms the whole matrix.

    Args:
        columns: Gives those columns of the matrix.
        diagonal: Its diagonal (n,).
        start: The first columns (n, any) of L.
        most: The most columns to add.
        progress: Is called with the columns added so far, and the most that there can be.
    """
    from scipy.linalg import lapack, solve_triangular

    size, rank = start.shape
    factor = np.empty((size, rank + min(most, size)), order="F")
    factor[:, :rank] = start
    left, tolerance = diagonal - np.sum(start**2, axis=1), _PIVOT_TOLERANCE * diagonal.max()
    rng, pivots = np.random.default_rng(0), np.zeros(0, dtype=int)
    while len(tried := np.flatnonzero(left > tolerance)) and rank < factor.shape[1]:
        progress(len(pivots), min(most, size))
        least = tolerance
        if size > most:
            count = min(_PIVOT_BLOCK, len(tried), most - len(pivots))
            tried = rng.choice(tried, count, replace=False, p=left[tried] / left[tried].sum())
            least = max(least, _WEAK_PIVOT * left[tried].max())
        residual = columns(tried)
        residual -= factor[:, :rank] @ factor[tried, :rank].T
        triangle, order, found, _ = lapack.dpstrf(residual[tried], tol=least, lower=True)
        kept = order[:found] - 1
        new = solve_triangular(
            triangle[:found, :found], residual[:, kept].T, lower=True, check_finite=False
        )
        factor[:, rank : rank + found] = new.T
        left -= np.einsum("ij,ij->j", new, new)
        # What the tried rows have left is known better from this block than by subtraction.
        left[tried] *= least > tolerance
        rank, pivots = rank + found, np.append(pivots, tried[kept])
    return factor[:, :rank], pivots


def narrowed(factors: Array) -> Array:
    """Matrices with the same F F^T as `factors` (..., n, any), and with at most n columns."""
    if factors.shape[-1] <= factors.shape[-2]:
        return factors
    return np.asarray(np.linalg.qr(factors.swapaxes(-1, -2), mode="r")).swapaxes(-1, -2)


class Whitening:
    """Matrices W with W^T W the inverse of the covariances diag(`variances`) + F F^T.

    `variances` is (batch, n), and the `factors` F are (batch, n, any). With few factors, W is not
    formed. For G = F / sqrt(variances) and G^T G = V s V^T, it is

        W = (1 - G V diag((1 - (1 + s)^-1/2) / s) V^T G^T) / sqrt(variances).
    """

    def __init__(self, variances: Array, factors: Array) -> None:
        self._scale = variances[..., None] ** -0.5
        scaled, size = factors * self._scale, variances.shape[-1]
        self._is_formed = size <= 1.5 * factors.shape[-1]
        if self._is_formed:
            covariance = np.eye(size) + scaled @ scaled.swapaxes(1, 2)
            self._matrix = np.linalg.inv(np.linalg.cholesky(covariance))
        else:
            values, vectors = np.linalg.eigh(scaled.swapaxes(1, 2) @ scaled)
            stretch = np.sqrt(1 + np.maximum(values, 0))
            self._matrix = scaled @ (vectors / np.sqrt(stretch * (1 + stretch))[:, None])

    def whitened(self, columns: Array) -> Array:
        """W `columns` (batch, n, any), in their own precision."""
        matrix, scale = (each.astype(columns.dtype) for each in (self._matrix, self._scale))
        if self._is_formed:
            return np.asarray((matrix * scale.swapaxes(1, 2)) @ columns)
        columns = columns * scale
        columns -= matrix @ (matrix.swapaxes(1, 2) @ columns)
        return np.asarray(columns)

    def solved(self, columns: Array) -> Array:
        """The inverse covariance times `columns`: W^T W `columns`."""
        whitened = self.whitened(columns)
        moved = self._matrix.swapaxes(1, 2) @ whitened
        if not self._is_formed:
            moved = whitened - self._matrix @ moved
        return np.asarray(self._scale * moved)
