"""The orbits of Fock patterns under the mode shift X, and rho_HW for any M and N."""

from functools import lru_cache

import numpy as np

from labctl.physics import fock
from labctl.physics.fock import Array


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
