"""Click statistics of down-conversion, whose pulses hold a thermal number of pairs.

Photons in one input are identical, and those of different inputs have the source's visibility.
A set of detectors stays dark with a chance that is a permanent, and every click pattern follows
from those chances by inclusion and exclusion.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from labctl.physics.fock import Array, dagger

# Pulses that are this much rarer than the wanted one are left out.
_NEGLIGIBLE = 1e-7
_MOST_EXTRA = 4


def pair_numbers(pair_probability: float) -> Iterator[tuple[tuple[int, ...], float]]:
    """The photons in the two inputs of one pair source, and the chance of each."""
    for pairs in range(_most_extra(pair_probability) + 2):
        yield (pairs, pairs), (1 - pair_probability) * pair_probability**pairs


def heralded_numbers(
    pair_probability: float, herald_efficiency: float, fired: tuple[bool | None, ...]
) -> Iterator[tuple[tuple[int, ...], float]]:
    """The photons from independent sources, and the chance of those with the heralds as `fired`.

    None stands for a source whose herald is not watched.
    """
    most = _most_extra(pair_probability)
    for numbers in itertools.product(range(most + 2), repeat=len(fired)):
        if sum(max(n - 1, 0) for n in numbers) > most:
            continue
        chance = 1.0
        for pairs, herald in zip(numbers, fired, strict=True):
            missed = (1 - herald_efficiency) ** pairs
            chance *= (1 - pair_probability) * pair_probability**pairs
            chance *= 1.0 if herald is None else 1 - missed if herald else missed
        if chance:
            yield numbers, chance


def _most_extra(pair_probability: float) -> int:
    return min(int(math.log(_NEGLIGIBLE) / math.log(pair_probability)), _MOST_EXTRA)


def law_of_numbers(
    weighted: Iterator[tuple[tuple[int, ...], float]],
    effects: Array,
    inputs: Array,
    visibility: float,
) -> Array:
    """The chance of every bit mask, times the total weight of those photon numbers.

    `effects` (channels, M, M) make each channel fire, and `inputs` (M, sources) are the modes
    that the sources feed.
    """
    channels, sources = len(effects), inputs.shape[1]
    overlaps = np.where(np.eye(sources), 1, math.sqrt(visibility))
    detected = dagger(inputs) @ effects @ inputs * overlaps
    may_fire = np.arange(1 << channels)[:, None] >> np.arange(channels) & 1
    unseen = np.eye(sources) - np.tensordot(1 - may_fire, detected, axes=1)
    law = np.zeros(len(unseen))
    for numbers, weight in weighted:
        law += weight * _repeated_permanent(unseen, numbers)
    # So far an entry is the chance that no channel outside its mask fires.
    for bit in range(channels):
        by_bit = law.reshape(-1, 2, 1 << bit)
        by_bit[:, 1] -= by_bit[:, 0]
    return np.maximum(law, 0)


def _repeated_permanent(matrices: Array, numbers: tuple[int, ...]) -> Array:
    """<n| G(A) |n> by Glynn's formula, with row and column i taken `numbers[i]` times."""
    repeats = np.array(numbers)
    flips = list(itertools.product(*(range(n + 1) for n in numbers)))
    ways = [math.prod(map(math.comb, numbers, flip)) * (-1) ** sum(flip) for flip in flips]
    sums = matrices @ (repeats - 2 * np.array(flips)).T
    total = np.prod(sums ** repeats[:, None], axis=1).real @ ways
    return np.asarray(total / (2 ** sum(numbers) * math.prod(map(math.factorial, numbers))))
