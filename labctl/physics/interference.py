"""Multiphoton interference of a Fock state whose photons are partly distinguishable."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from labctl.physics import fock
from labctl.physics.fock import Array


def arrival_chances(effects: Array, pattern: Sequence[int], visibility: float) -> Array:
    """The probability that all N photons arrive as in each of `fock.patterns(groups, N)`.

    For the arrival pattern m, in which photon i reaches group g_i,

        P(m) = sum over permutations s, t of prod_i B[g_i, s(i), t(i)] / (prod m_g! prod n_j!).

    B[g, a, b] is the element of E_g between the inputs of photons a and b, times the overlap of
    their internal states: 1 within an input, and sqrt(visibility) between inputs.

    Args:
        effects: E (groups, M, M), the T^dagger T of the light on each group of detectors.
        pattern: n, the photons in each of the M inputs.
        visibility: The Hong-Ou-Mandel visibility of two photons from different inputs.
    """
    photons, groups = sum(pattern), len(effects)
    between = _between_photons(effects, pattern, visibility)
    arrivals = fock.photon_modes(groups, photons)
    permutations = np.array(list(itertools.permutations(range(photons))))
    total = np.zeros(len(arrivals))
    for permutation in permutations:
        # This is the sum over t, for one permutation s.
        terms = between[arrivals[:, None], permutation, permutations]
        total += terms.prod(axis=2).sum(axis=1).real
    repeats = math.factorial(photons) / fock.orderings(groups, photons)
    return np.asarray(np.maximum(total, 0) / repeats / math.prod(map(math.factorial, pattern)))


def fock_expectations(matrices: Array, pattern: Sequence[int], visibility: float) -> Array:
    """<A> = perm(B) / prod n_j!, for `matrices` A (..., M, M) and B as in `arrival_chances`."""
    found = fock.permanents(_between_photons(matrices, pattern, visibility))
    return np.asarray(found / math.prod(map(math.factorial, pattern)))


def _between_photons(matrices: Array, pattern: Sequence[int], visibility: float) -> Array:
    inputs = np.repeat(np.arange(len(pattern)), pattern)
    overlaps = np.where(np.equal.outer(inputs, inputs), 1, math.sqrt(visibility))
    return np.asarray(matrices[..., inputs, :][..., inputs] * overlaps)
