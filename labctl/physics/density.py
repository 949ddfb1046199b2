"""Density matrices in any space."""

import math

import numpy as np

from labctl.physics.fock import Array, dagger


def hermitian_part(matrices: Array) -> Array:
    """(A + A^dagger) / 2 of matrices (..., n, n)."""
    return np.asarray((matrices + dagger(matrices)) / 2)


def purity(rho: Array) -> Array:
    """tr rho^2 of Hermitian matrices (..., n, n)."""
    return np.asarray(np.sum(np.abs(rho) ** 2, axis=(-2, -1)))


def fidelity(rho: Array, target: Array) -> Array:
    """The squared Uhlmann fidelity of `rho` (..., n, n) with one `target`.

    An unphysical `rho` is first replaced by the nearest state, so the result never exceeds 1.
    """
    root = _root(target)
    root = root[:, np.abs(root).any(axis=0)]
    values = np.linalg.eigvalsh(dagger(root) @ nearest_state(rho) @ root)
    roots = np.sqrt(np.where(values > 1e-15, values, 0))
    return np.asarray(np.minimum(roots.sum(axis=-1) ** 2, 1))


def _root(rho: Array) -> Array:
    values, vectors = np.linalg.eigh(rho)
    return np.asarray(vectors * np.sqrt(np.where(values > 1e-15, values, 0))[..., None, :])


def nearest_state(hermitian: Array) -> Array:
    """The density matrices closest in Frobenius norm to `hermitian` (..., n, n)."""
    values, vectors = np.linalg.eigh(hermitian)
    return np.asarray((vectors * _nearest_spectrum(values)[..., None, :]) @ dagger(vectors))


def nearest_purity(hermitian: Array) -> Array:
    """The purity of `nearest_state`."""
    return np.asarray(np.sum(_nearest_spectrum(np.linalg.eigvalsh(hermitian)) ** 2, axis=-1))


def _nearest_spectrum(values: Array) -> Array:
    excess = np.cumsum(values[..., ::-1], axis=-1) - 1
    level = np.max(excess / np.arange(1, values.shape[-1] + 1), axis=-1, keepdims=True)
    return np.asarray(np.maximum(values - level, 0))


def to_real(hermitian: Array) -> Array:
    """Real coordinates (..., n * n) in which tr(A B) is the dot product."""
    *batch, size, _ = hermitian.shape
    return np.asarray((hermitian.real + hermitian.imag).reshape(*batch, size * size))


def from_real(coordinates: Array) -> Array:
    """The inverse of `to_real`."""
    size = math.isqrt(coordinates.shape[-1])
    square = coordinates.reshape(*coordinates.shape[:-1], size, size)
    return np.asarray(square * (0.5 + 0.5j) + square.swapaxes(-1, -2) * (0.5 - 0.5j))
