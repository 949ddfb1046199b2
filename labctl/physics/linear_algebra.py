"""Rank-revealing factorisations."""

import numpy as np

from labctl.physics.fock import Array

_NEGLIGIBLE = 1e-10


def row_space(matrix: Array) -> Array:
    """Orthonormal rows that span the rows of `matrix`. A low rank is found from a sketch."""
    size = 192
    while 2 * size < min(matrix.shape):
        found = _row_space(np.random.default_rng(0).normal(size=(size, len(matrix))) @ matrix)
        if len(found) < size - 8:
            return found
        size *= 3
    return _row_space(matrix)


def _row_space(matrix: Array) -> Array:
    _, values, rows = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(rows[values > _NEGLIGIBLE * max(values[0], 1)])


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of matrix^T matrix that are not zero, and their eigenvectors as rows."""
    wide = matrix.shape[0] < matrix.shape[1]
    values, vectors = np.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)
    kept = values > 1e-12 * values[-1]
    values, axes = values[kept], vectors[:, kept].T
    return values, axes @ matrix / np.sqrt(values)[:, None] if wide else axes


def inverse_root(symmetric: Array) -> Array:
    """S with S S^T the pseudo-inverse of each positive semidefinite matrix (..., n, n)."""
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > 1e-14 * values[..., -1:]
    return np.asarray(vectors * (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :])
