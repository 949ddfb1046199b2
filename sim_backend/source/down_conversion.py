"""Down-conversion sources: how many photons each input gets.

A pulse holds a thermal number of pairs. The photons in one input are identical.
"""

import itertools
import math
from collections.abc import Iterator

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
