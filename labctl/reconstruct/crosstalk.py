"""Crosstalk between detector channels, from the events that are a click over.

Light alone rarely gives such events, and it spreads them as the singles are spread. Crosstalk
piles them on certain pairs of channels.
"""

import itertools

import numpy as np

from labctl.physics.detection import Leak, channels_of
from labctl.physics.fock import Array
from labctl.reconstruct.levels import ACCEPTED, OVER, Levels

# A leak is kept if it lowers the deviance by this much, beyond the price of choosing it.
_LEAST_GAIN = 16.0
_MOST_CELLS = 20_000_000
_ROUNDS = 60
_FEWEST_EVENTS = 10


def chance_of(levels: Levels, leak: Leak, level: int) -> Array:
    """(outcomes, recorders), the chance of one more click that a leak of size 1 gives."""
    numbers = _numbers(levels)
    chance = np.zeros(levels.outcomes[level].shape)
    chance[:, numbers.index(leak.victim)] = levels.outcomes[level][:, numbers.index(leak.source)]
    return chance


def can_be_seen(levels: Levels) -> bool:
    """Whether the events say which click detectors fired."""
    return levels.by_channel and all(bucket.detectors for bucket in levels.buckets)


def find_crosstalk(levels: Levels, explained: Array) -> list[Leak]:
    """The leaks that stand out, the most certain first.

    `explained` (settings, outcomes) are the events over that are already accounted for.
    """
    seen, numbers = levels.counts[OVER], _numbers(levels)
    if not can_be_seen(levels) or seen.sum() < _FEWEST_EVENTS:
        return []
    pairs = [Leak(source=a, victim=b, chance=0) for a, b in itertools.permutations(numbers, 2)]
    some = slice(max(1, _MOST_CELLS // (len(pairs) * seen.shape[1])))
    accepted = levels.counts[ACCEPTED][some]
    chances = [levels.one_photon[some, None], *(chance_of(levels, p, ACCEPTED) for p in pairs)]
    shapes = np.array([levels.raised(ACCEPTED, accepted, each).ravel() for each in chances])
    # What is accounted for is known only roughly, so it is fitted too.
    fit = _PoissonFit(seen[some].ravel(), np.vstack([explained[some].ravel(), shapes]))
    chosen = [0, 1]
    while len(chosen) < len(fit.shapes):
        gains = fit.gains(chosen)
        if gains.max() < _LEAST_GAIN + 2 * np.log(len(pairs)):
            break
        chosen.append(int(gains.argmax()))
    sizes, errors = fit.sizes(chosen), fit.errors(chosen)
    return [
        pairs[i - 2].model_copy(update={"chance": min(float(size), 1.0), "std": float(error)})
        for i, size, error in list(zip(chosen, sizes, errors, strict=True))[2:]
    ]


def _numbers(levels: Levels) -> list[int]:
    return [channel.number for channel in channels_of(levels.buckets)]


class _PoissonFit:
    """Counts as a sum of `shapes` with sizes that are not negative."""

    def __init__(self, seen: Array, shapes: Array) -> None:
        self.shapes, self._totals = shapes, np.maximum(shapes.sum(axis=1), 1e-300)
        # Empty cells enter the likelihood only through the totals.
        counted = (seen > 0) & (shapes[:2].sum(axis=0) > 0)
        self._seen, self._counted = seen[counted], shapes[:, counted]
        self._sizes = np.zeros(len(shapes))

    def sizes(self, chosen: list[int]) -> Array:
        """The likeliest sizes of those shapes, by expectation and maximisation."""
        shapes, totals = self._counted[chosen], self._totals[chosen]
        sizes = np.maximum(self._sizes[chosen], 0.01 * self._seen.sum() / len(chosen) / totals)
        for _ in range(_ROUNDS):
            sizes = sizes * (shapes @ (self._seen / np.maximum(sizes @ shapes, 1e-300))) / totals
        self._sizes[chosen] = sizes
        return np.asarray(sizes)

    def gains(self, chosen: list[int]) -> Array:
        """For each other shape, the deviance gained by giving it the best share of the counts."""
        expected = np.maximum(self.sizes(chosen) @ self._counted[chosen], 1e-300)
        ratios = self._counted / self._totals[:, None] * self._seen.sum() / expected
        shares = np.geomspace(0.3 / max(self._seen.sum(), 1), 0.9, 12)
        gains = np.max([2 * np.log1p(s * (ratios - 1)) @ self._seen for s in shares], axis=0)
        gains[chosen] = 0
        return np.asarray(gains)

    def errors(self, chosen: list[int]) -> Array:
        """The standard deviations of the sizes, none larger than the size itself."""
        sizes, shapes = self._sizes[chosen], self.shapes[chosen]
        information = shapes / np.maximum(sizes @ shapes, 1e-3) @ shapes.T
        scaled = information * np.outer(sizes, sizes) + np.eye(len(chosen))
        return np.asarray(sizes * np.sqrt(np.diag(np.linalg.inv(scaled))))
