"""Density matrices of any dimension: purity, fidelity, projection and real coordinates."""

import math

import numpy as np

from labctl.physics.fock import Array, dagger

# Smaller eigenvalues are rounding noise, which a square root would magnify to about 1e-8.
_ZERO_EIGENVALUE = 1e-15


def hermitian_part(matrices: Array) -> Array:
    """(A + A^dagger) / 2 of matrices (..., n, n)."""
    return np.asarray((matrices + dagger(matrices)) / 2)


def purity(rho: Array) -> Array:
    """tr rho^2 of Hermitian matrices (..., n, n)."""
    return np.asarray(np.sum(np.abs(rho) ** 2, axis=(-2, -1)))


def fidelity(rho: Array, target: Array) -> Array:
    """The squared Uhlmann fidelity of `rho` (..., n, n) with one `target`.

    F = (tr sqrt(R^dagger rho R))^2, where target = R R^dagger. An unphysical `rho` is first
    replaced by the nearest state, so the result never exceeds 1.
    """
    root = _root(target)
    root = root[:, np.abs(root).any(axis=0)]
    values = np.linalg.eigvalsh(dagger(root) @ nearest_state(rho) @ root)
    roots = np.sqrt(np.where(values > _ZERO_EIGENVALUE, values, 0))
    return np.asarray(np.minimum(roots.sum(axis=-1) ** 2, 1))


def _root(rho: Array) -> Array:
    values, vectors = np.linalg.eigh(rho)
    return np.asarray(
        vectors * np.sqrt(np.where(values > _ZERO_EIGENVALUE, values, 0))[..., None, :]
    )


def nearest_state(hermitian: Array) -> Array:
    """The density matrices closest in Frobenius norm to `hermitian` (..., n, n).

    The eigenvectors are kept, and the eigenvalues are projected on the probability simplex.
    """
    values, vectors = np.linalg.eigh(hermitian)
    return np.asarray((vectors * _project_on_simplex(values)[..., None, :]) @ dagger(vectors))


def nearest_purity(hermitian: Array) -> Array:
    """The purity of `nearest_state(hermitian)`, from the eigenvalues alone."""
    return np.asarray(np.sum(_project_on_simplex(np.linalg.eigvalsh(hermitian)) ** 2, axis=-1))


def _project_on_simplex(values: Array) -> Array:
    """max(values - level, 0) for ascending `values`, with the level that makes the sum 1."""
    excess = values[..., ::-1].cumsum(axis=-1) - 1
    level = (excess / np.arange(1, values.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.asarray(np.maximum(values - level, 0))


def to_real(hermitian: Array) -> Array:
    """Real coordinates (..., n * n), Re A + Im A flattened, in which tr(A B) is the dot product."""
    *batch, size, _ = hermitian.shape
    return np.asarray((hermitian.real + hermitian.imag).reshape(*batch, size * size))


def to_complex(matrices: Array) -> Array:
    """The coordinates (..., n * n) of any matrices: `to_real`, extended to complex multiples."""
    return to_real(hermitian_part(matrices)) + 1j * to_real(hermitian_part(-1j * matrices))


def from_real(coordinates: Array) -> Array:
    """The Hermitian matrices (..., n, n) with these `coordinates`: the inverse of `to_real`."""
    size = math.isqrt(coordinates.shape[-1])
    square = coordinates.reshape(*coordinates.shape[:-1], size, size)
    return np.asarray(square * (0.5 + 0.5j) + square.swapaxes(-1, -2) * (0.5 - 0.5j))
