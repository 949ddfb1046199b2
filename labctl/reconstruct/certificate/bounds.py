"""Confidence bounds for a figure that is a weighted sum of counts.

The scatter of the counts that were seen is a poor guide with few events: a run that was lucky has
both a high fidelity and a small scatter. So each lower value is tried as the truth, with the
variance of the likeliest probabilities that give it. This is a score test, and for a single
proportion it gives Wilson's bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.physics.fock import Array

_NEWTON_STEPS = 30
# The range of the logarithm of the pull.
_PULLS = (-12.0, 70.0)
# Keeps a figure without any scatter from dividing by zero.
_LEAST_VARIANCE = 1e-24


@dataclass(frozen=True)
class Scored:
    """A figure's `value`, and what one more of each of the `counts` (settings, outcomes) adds.

    Each setting keeps its number of events. `other_variance` is that of all causes but shot noise.
    """

    value: float
    weights: Array
    counts: Array
    other_variance: float = 0.0

    @property
    def std(self) -> float:
        """One standard deviation, below the value. It is not zero even if no event has failed."""
        return self.value - self.lower_bound(1)

    def lower_bound(self, sigmas: float) -> float:
        """The truth that the value exceeds by that many standard deviations."""
        from scipy.optimize import brentq

        def excess(log_pull: float) -> float:
            drop, variance = self._pulled(log_pull)
            return float(drop / np.sqrt(variance) - sigmas)

        return self.value - self._pulled(brentq(excess, *_PULLS, xtol=1e-10))[0]

    def sigmas_above(self, threshold: float) -> float:
        """By how many standard deviations the value exceeds a truth at `threshold`."""
        from scipy.optimize import brentq

        gap = self.value - threshold
        if gap < 0:
            mirrored = Scored(-self.value, -self.weights, self.counts, self.other_variance)
            return -mirrored.sigmas_above(-threshold)
        log_pull = _PULLS[0]
        if self._pulled(log_pull)[0] < gap:
            log_pull = brentq(lambda x: self._pulled(x)[0] - gap, *_PULLS, xtol=1e-10)
        return float(gap / np.sqrt(self._pulled(log_pull)[1]))

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """The frequencies, each event's score above its setting's least, and the events."""
        events = self.counts.sum(axis=1, keepdims=True)
        taken = events[:, 0] > 0
        scores = (self.weights - self.weights.min(axis=1, keepdims=True)) * events
        return self.counts[taken] / events[taken], scores[taken], events[taken]

    def _pulled(self, log_pull: float) -> tuple[float, float]:
        """How far a Lagrange multiplier of that size lowers the figure, and the variance there."""
        frequencies, scores, events = self._table
        pull, other = np.exp(log_pull), self.other_variance + _LEAST_VARIANCE
        chances = _likeliest(frequencies, pull * scores / events)
        # What the chances lack of 1 is on the outcome whose score is zero.
        means = np.sum(chances * scores, axis=1, keepdims=True)
        spread = np.sum(chances * scores**2, axis=1, keepdims=True) - means**2
        # A single event shows no scatter, and gets the largest that its setting can have.
        largest = scores.max(axis=1, keepdims=True) ** 2 / 4
        variances = np.where(events < 2, largest, spread / np.maximum(events - 1, 1))
        drop = np.sum(frequencies * scores) - means.sum() + pull * other
        return float(drop), float(np.maximum(variances, 0).sum() + other)


def _likeliest(frequencies: Array, costs: Array) -> Array:
    """The chances f / (level + cost) of each row, which add up to at most 1 at a level >= 0."""
    level = np.maximum(np.max(frequencies - costs, axis=1, keepdims=True), 0)
    for _ in range(_NEWTON_STEPS):
        divisors = np.maximum(level + costs, 1e-100)
        chances = frequencies / divisors
        total = chances.sum(axis=1, keepdims=True)
        if total.max() < 1 + 1e-14:
            break
        slope = np.sum(chances / divisors, axis=1, keepdims=True)
        level = level + total * np.maximum(total - 1, 0) / np.maximum(slope, 1e-300)
    return np.asarray(chances)
