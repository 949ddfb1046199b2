"""Heisenberg-Weyl operators and the reduced density matrix.

The orbits of Fock patterns under the mode shift X, and rho_HW for any M and N.
"""

import math
from functools import lru_cache

import numpy as np

from labctl.physics import fock
from labctl.physics.density import hermitian_part
from labctl.physics.fock import Array, frozen


@lru_cache(maxsize=8)
def operators(modes: int) -> Array:
    """L(k, l) = X^k Z^l at index [k, l]: shape (M, M, M, M)."""
    m = np.arange(modes)
    shifts = np.array([np.roll(np.eye(modes), k, axis=0) for k in m])
    clocks = np.exp(2j * np.pi * (np.outer(m, m) % modes) / modes)
    return frozen(shifts[:, None] * clocks[None, :, None, :])


def fourier(modes: int) -> Array:
    """F, with F^dagger X F = Z."""
    m = np.arange(modes)
    return np.asarray(np.exp(-2j * np.pi * (np.outer(m, m) % modes) / modes) / np.sqrt(modes))


def has_reduced_state(modes: int, photons: int) -> bool:
    """Whether rho_HW is defined."""
    return math.gcd(modes, photons) == 1


def reduced_operators(modes: int, photons: int) -> Array:
    """L(k, N l), through which L(k, l) acts on rho_HW, at index k M + l."""
    return operators(modes)[:, photons * np.arange(modes) % modes].reshape(-1, modes, modes)


def reduced_state(values: Array, photons: int) -> Array:
    """rho_HW (..., M, M) from the <L(k, l)> (..., M * M)."""
    modes = math.isqrt(values.shape[-1])
    basis = reduced_operators(modes, photons)
    return np.asarray(np.tensordot(values, basis.conj().swapaxes(1, 2), axes=1) / modes)


def hermitian_state(values: Array, photons: int) -> Array:
    """`reduced_state`, without the part that no state can have."""
    return hermitian_part(reduced_state(values, photons))


def operator_values(rho_hw: Array, photons: int) -> Array:
    """The <L(k, l)> (..., M * M) of rho_HW (..., M, M)."""
    basis = reduced_operators(rho_hw.shape[-1], photons)
    return np.tensordot(rho_hw, basis, axes=([-2, -1], [2, 1]))


def independent_operators(modes: int) -> list[tuple[int, int]]:
    """One (k, l) of each pair (k, l), (-k, -l), whose expectation values fix each other."""
    pairs = ((k, l) for k in range(modes) for l in range(modes))
    return [(k, l) for k, l in pairs if (0, 0) < (k, l) <= (-k % modes, -l % modes)]


@lru_cache(maxsize=8)
def families(modes: int) -> dict[tuple[int, int], tuple[int, int]]:
    """For each (k, l), a non-degenerate operator of which it is a power, up to a phase."""
    generator: dict[tuple[int, int], tuple[int, int]] = {}
    for k in range(modes):
        for l in range(modes):
            if math.gcd(k, l, modes) == 1 and (k, l) not in generator:
                for power in range(1, modes):
                    generator.setdefault((k * power % modes, l * power % modes), (k, l))
    return generator


def eigenbasis(modes: int, k: int, l: int) -> Array:
    """Eigenvectors of a non-degenerate L(k, l) as columns, in order of eigenphase from 0."""
    values, vectors = np.linalg.eig(operators(modes)[k, l])
    order = np.argsort((np.angle(values) + 1e-6) % (2 * np.pi))
    return np.asarray(np.linalg.qr(vectors[:, order])[0])


@lru_cache(maxsize=8)
def orbits(modes: int, photons: int) -> Array:
    """The pattern numbers (orbits, M) of X^a n, for one pattern n of each orbit.

    n has the least sum of m n_m mod M, and of equals it is the first in the Fock basis. That sum
    is 0 if gcd(N, M) = 1. Otherwise an orbit may have no such pattern or several, and may be
    shorter than M, so that its row repeats.
    """
    placed = fock.photon_modes(modes, photons)
    shifted = fock.index_of((placed[:, None] + np.arange(modes)[:, None]) % modes, modes)
    ranks = placed.sum(axis=1) % modes * len(placed) + np.arange(len(placed))
    return fock.frozen(shifted[ranks == ranks[shifted].min(axis=1)])


def orbit_sizes(modes: int, photons: int) -> Array:
    """The number of different patterns in each orbit."""
    return np.array([len(set(row)) for row in orbits(modes, photons).tolist()])


def orbit_blocks(rho: Array, modes: int, photons: int) -> Array:
    """Each orbit's part (..., orbits, M, M) of rho_HW, from `rho` (..., d, d) in the Fock basis.

    Its trace is the orbit's weight.
    """
    members = orbits(modes, photons)
    once = orbit_sizes(modes, photons)[:, None, None] / modes
    return np.asarray(once * rho[..., members[:, :, None], members[:, None]])
