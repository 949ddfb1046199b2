"""Permanents for photons from several sources, where those of one source are identical.

A photon from source i has the mode f_i and an internal state, and S is the Gram matrix of those
states. A detector that is blind to them has the effect (f_i^dagger E f_j) S_ij between the sources.
Permanents of such effects are the exact probabilities for partly distinguishable photons.
"""

import itertools
import math

import numpy as np

from labctl.physics import fock
from labctl.physics.fock import Array
from sim_backend.source.statistics import multiply_polynomials

# Coefficients that are computed at once, over all terms. This bounds the memory to tens of MB.
_CHUNK_ENTRIES = 200_000


def repeated_permanent(matrices: Array, numbers: tuple[int, ...]) -> Array:
    """<n| G(A) |n> for each of `matrices` (batch, sources, sources), with n = `numbers`.

    This is the permanent of A with row and column i taken n_i times, over prod(n_i!).
    """
    signs, weights = _glynn_terms(numbers)
    sums = matrices @ signs.T
    return np.asarray(np.prod(sums ** np.array(numbers)[:, None], axis=1).real @ weights)


def repeated_permanent_polynomial(effects: Array, numbers: tuple[int, ...]) -> Array:
    """The coefficients of `repeated_permanent` of sum(x_b E_b), as a polynomial in the x_b.

    For `effects` (K, sources, sources) that add up to 1, they are the probabilities of
    `fock.patterns(K, sum(numbers))`.
    """
    signs, weights = _glynn_terms(numbers)
    kinds, photons = len(effects), sum(numbers)
    total = np.zeros(fock.dimension(kinds, photons))
    step = max(1, _CHUNK_ENTRIES // len(total))
    for start in range(0, len(signs), step):
        chunk = slice(start, start + step)
        sums = np.einsum("bij,tj->itb", effects, signs[chunk])
        found = np.ones((sums.shape[1], 1))
        for done, source in enumerate(np.repeat(np.arange(len(numbers)), numbers)):
            products = found[:, :, None] * sums[source][:, None]
            found = multiply_polynomials(products, kinds, done, 1)
        total += weights[chunk] @ found.real
    return total


def _glynn_terms(numbers: tuple[int, ...]) -> tuple[Array, Array]:
    """The sums of signs s (terms, sources) and the weights w of Glynn's formula with repeats.

    <n| G(A) |n> = sum over the terms of w prod_i (sum_j A_ij s_j)^n_i. With each k_i from 0 to n_i,
    a term has s_i = n_i - 2 k_i and w = prod_i (-1)^k_i C(n_i, k_i) / (2^n_i n_i!).
    """
    flips = list(itertools.product(*(range(n + 1) for n in numbers)))
    ways = [math.prod(map(math.comb, numbers, flip)) * (-1) ** sum(flip) for flip in flips]
    scale = 2 ** sum(numbers) * math.prod(map(math.factorial, numbers))
    return np.array(numbers) - 2 * np.array(flips), np.array(ways) / scale
