"""Down-conversion sources: how many photons each input gets, and how those interfere.

A pulse holds a thermal number of pairs. The photons in one input are identical.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from labctl.physics.fock import Array
from sim_backend.source.statistics import multiply_polynomials

# The photon number of each input, with its chance.
Emission = tuple[tuple[int, ...], float]

# Pulses that are this much rarer than the wanted one are left out.
_NEGLIGIBLE = 1e-7
# Pairs beyond the first that are simulated at most. Each makes the permanents larger.
_MAX_EXTRA_PAIRS = 4


def extra_pairs_kept(pair_probability: float) -> int:
    """The most pairs that a simulated pulse holds beyond those that are wanted."""
    return min(int(math.log(_NEGLIGIBLE) / math.log(pair_probability)), _MAX_EXTRA_PAIRS)


def pair_numbers(pair_probability: float) -> Iterator[Emission]:
    """The photon numbers (n, n) in a pair source's two inputs, each with P(n) = (1 - p) p^n."""
    for pairs in range(extra_pairs_kept(pair_probability) + 2):
        yield (pairs, pairs), (1 - pair_probability) * pair_probability**pairs


def heralded_numbers(
    pair_probability: float, herald_efficiency: float, fired: tuple[bool | None, ...]
) -> Iterator[Emission]:
    """The photon numbers of independent pair sources, each with its joint chance with `fired`.

    Args:
        pair_probability: p. A source emits n pairs with the chance (1 - p) p^n.
        herald_efficiency: eta. Its herald then fires with the chance 1 - (1 - eta)^n.
        fired: Whether each source's herald fired, or None if it is not watched.
    """
    most = extra_pairs_kept(pair_probability)
    for numbers in itertools.product(range(most + 2), repeat=len(fired)):
        if sum(max(n - 1, 0) for n in numbers) > most:
            continue
        chance = 1.0
        for pairs, herald in zip(numbers, fired, strict=True):
            missed = (1 - herald_efficiency) ** pairs
            chance *= (1 - pair_probability) * pair_probability**pairs
            if herald is not None:
                chance *= 1 - missed if herald else missed
        if chance:
            yield numbers, chance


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
    sums = np.einsum("bij,tj->itb", effects, signs)
    found = np.ones((len(signs), 1))
    for done, source in enumerate(np.repeat(np.arange(len(numbers)), numbers)):
        products = found[:, :, None] * sums[source][:, None]
        found = multiply_polynomials(products, len(effects), done, 1)
    return np.asarray(weights @ found.real)


def _glynn_terms(numbers: tuple[int, ...]) -> tuple[Array, Array]:
    """The sums of signs s (terms, sources) and the weights w of Glynn's formula with repeats.

    <n| G(A) |n> = sum over the terms of w prod_i (sum_j A_ij s_j)^n_i. With each k_i from 0 to n_i,
    a term has s_i = n_i - 2 k_i and w = prod_i (-1)^k_i C(n_i, k_i) / (2^n_i n_i!).
    """
    flips = list(itertools.product(*(range(n + 1) for n in numbers)))
    ways = [math.prod(map(math.comb, numbers, flip)) * (-1) ** sum(flip) for flip in flips]
    scale = 2 ** sum(numbers) * math.prod(map(math.factorial, numbers))
    return np.array(numbers) - 2 * np.array(flips), np.array(ways) / scale
