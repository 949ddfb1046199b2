"""The Heisenberg-Weyl operators L(k, l) = X^k Z^l, and the reduced density matrix rho_HW.

X shifts mode m to m + 1, and Z = diag(w^m) with w = exp(2 pi i / M). The Fock patterns fall into
orbits under X, and rho_HW[a, b] is the sum of <X^a n| rho |X^b n> over one pattern n of each orbit.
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
    """The discrete Fourier matrix F[a, b] = w^(-a b) / sqrt(M), for which F^dagger X F = Z."""
    m = np.arange(modes)
    return np.asarray(np.exp(-2j * np.pi * (np.outer(m, m) % modes) / modes) / np.sqrt(modes))


def has_reduced_state(modes: int, photons: int) -> bool:
    """Whether the <L(k, l)> define rho_HW, which needs gcd(N, M) = 1."""
    return math.gcd(modes, photons) == 1


def reduced_operators(modes: int, photons: int) -> Array:
    """L(k, N l) at index k M + l: the M x M matrices with <L(k, l)> = tr(rho_HW L(k, N l))."""
    return operators(modes)[:, photons * np.arange(modes) % modes].reshape(-1, modes, modes)


def reduced_state(values: Array, photons: int) -> Array:
    """rho_HW (..., M, M) from the `values` <L(k, l)> (..., M * M), by linear inversion.

    rho_HW = (1 / M) sum over k, l of <L(k, l)> L(k, N l)^dagger.
    """
    modes = math.isqrt(values.shape[-1])
    basis = reduced_operators(modes, photons)
    return np.asarray(np.tensordot(values, basis.conj().swapaxes(1, 2), axes=1) / modes)


def hermitian_state(values: Array, photons: int) -> Array:
    """The Hermitian part of `reduced_state`, which noisy values can leave non-Hermitian."""
    return hermitian_part(reduced_state(values, photons))


def operator_values(rho_hw: Array, photons: int) -> Array:
    """The values <L(k, l)> = tr(rho_HW L(k, N l)), (..., M * M), of `rho_hw` (..., M, M)."""
    basis = reduced_operators(rho_hw.shape[-1], photons)
    return np.tensordot(rho_hw, basis, axes=([-2, -1], [2, 1]))


def independent_operators(modes: int) -> list[tuple[int, int]]:
    """One (k, l) of each pair (k, l), (-k, -l), whose expectation values fix each other."""
    pairs = ((k, l) for k in range(modes) for l in range(modes))
    return [(k, l) for k, l in pairs if (0, 0) < (k, l) <= (-k % modes, -l % modes)]


@lru_cache(maxsize=8)
def families(modes: int) -> dict[tuple[int, int], tuple[int, int]]:
    """For each (k, l), the generator of its family of operators that share an eigenbasis.

    The generator is a non-degenerate L of which L(k, l) is a power, up to a phase.
    """
    generator: dict[tuple[int, int], tuple[int, int]] = {}
    for k in range(modes):
        for l in range(modes):
            if math.gcd(k, l, modes) == 1 and (k, l) not in generator:
                for power in range(1, modes):
                    generator.setdefault((k * power % modes, l * power % modes), (k, l))
    return generator


@lru_cache(maxsize=256)
def eigenbasis(modes: int, k: int, l: int) -> Array:
    """The eigenvectors of a non-degenerate L(`k`, `l`) on that many `modes`.

    They are the columns, in order of eigenphase from 0.
    """
    values, vectors = np.linalg.eig(operators(modes)[k, l])
    # The offset keeps an eigenphase of 0 from rounding to just under 2 pi.
    order = np.argsort((np.angle(values) + 1e-6) % (2 * np.pi))
    return fock.frozen(np.linalg.qr(vectors[:, order])[0])


@lru_cache(maxsize=8)
def orbits(modes: int, photons: int) -> Array:
    """The Fock indices (orbits, M) of X^a n, for one representative pattern n of each orbit.

    The representative has the least sum of m n_m mod M, and ties go to the first in the Fock basis.
    That sum is 0 if gcd(N, M) = 1. Otherwise an orbit may have no pattern with the sum 0 or
    several, and may be shorter than M, so that its row repeats.
    """
    placed = fock.photon_modes(modes, photons)
    shifted = fock.index_of((placed[:, None] + np.arange(modes)[:, None]) % modes, modes)
    ranks = placed.sum(axis=1) % modes * len(placed) + np.arange(len(placed))
    return fock.frozen(shifted[ranks == ranks[shifted].min(axis=1)])


def orbit_sizes(modes: int, photons: int) -> Array:
    """The number of different patterns in each orbit."""
    return np.array([len(set(row)) for row in orbits(modes, photons).tolist()])


def orbit_blocks(rho: Array, modes: int, photons: int) -> Array:
    """Each orbit's term (..., orbits, M, M) of rho_HW, for any number of `modes` and `photons`.

    block[a, b] = (orbit size / M) <X^a n| rho |X^b n>, with `rho` (..., d, d) in the Fock basis.
    The trace of a block is the orbit's weight.
    """
    members = orbits(modes, photons)
    scale = orbit_sizes(modes, photons)[:, None, None] / modes
    return np.asarray(scale * rho[..., members[:, :, None], members[:, None]])
