"""Rank-revealing factorisations."""

import numpy as np

from labctl.physics.fock import Array

# Relative singular values below this are rounding noise, and do not count towards the rank.
_RANK_TOLERANCE = 1e-10
# Rows of the first random sketch. Too few cost another attempt, and too many a slower SVD.
_FIRST_SKETCH_ROWS = 192
# A sketch is trusted if it has more than this many rows beyond its rank, so that it missed nothing.
_OVERSAMPLING = 8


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


def inverse_root(symmetric: Array) -> Array:
    """S with S S^T the pseudo-inverse of each positive semidefinite matrix (..., n, n)."""
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > 1e-14 * values[..., -1:]
    return np.asarray(vectors * (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :])
