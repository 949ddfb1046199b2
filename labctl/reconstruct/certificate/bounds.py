"""Confidence bounds on the fidelity with a pure target, and the entanglement that they show.

The observed variance is a poor guide with few events: a lucky run has both a high fidelity and a
small variance. So each lower value is tried as the truth, with the variance of the likeliest
probabilities that give it. This is a score test, and for a single proportion it gives Wilson's
bound.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labctl.physics.fock import Array
from labctl.physics.pure_target import FIDELITY, SECTOR_OVERLAP, SECTOR_WEIGHT, PureTarget
from labctl.reconstruct.errors.budget import CAUSES
from labctl.reconstruct.estimate import Overlaps
from labctl.reconstruct.result import Entanglement, EntanglementTest

# Newton's method stops once the probabilities are normalised; this only bounds the loop.
_NEWTON_STEPS = 30
# The bracket for the logarithm of the Lagrange multiplier. The top is high enough to move a figure
# whose only variance is `_LEAST_VARIANCE`.
_LOG_MULTIPLIER_RANGE = (-12.0, 70.0)
# Keeps a figure without any scatter from dividing by zero.
_LEAST_VARIANCE = 1e-24
# Each test's one-sided confidence, and its Gaussian quantile. The sector test reuses the same
# counts, so it is stricter: together they have a nominal false-positive rate of at most 5.1 %.
MODE_LEVEL = (0.95, 1.6448536269514722)
SECTOR_LEVEL = (0.999, 3.090232306167813)


@dataclass(frozen=True)
class Scored:
    """A figure that is linear in the counts, with its score test.

    Attributes:
        value: Its estimate.
        weights: (settings, outcomes), its derivative by each count.
        counts: (settings, outcomes). Each setting is multinomial, with a fixed number of events.
        other_variance: The variance from all causes but shot noise.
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
        """The true value t at which (value - t) / std(t) = `sigmas`, by Brent's method."""
        from scipy.optimize import brentq

        def excess(log_multiplier: float) -> float:
            drop, variance = self._constrained(log_multiplier)
            return float(drop / np.sqrt(variance) - sigmas)

        return self.value - self._constrained(brentq(excess, *_LOG_MULTIPLIER_RANGE, xtol=1e-10))[0]

    def sigmas_above(self, threshold: float) -> float:
        """By how many standard deviations the value exceeds a truth at `threshold`."""
        from scipy.optimize import brentq

        gap = self.value - threshold
        if gap < 0:
            mirrored = Scored(-self.value, -self.weights, self.counts, self.other_variance)
            return -mirrored.sigmas_above(-threshold)
        log_multiplier = _LOG_MULTIPLIER_RANGE[0]
        if self._constrained(log_multiplier)[0] < gap:
            log_multiplier = brentq(
                lambda x: self._constrained(x)[0] - gap, *_LOG_MULTIPLIER_RANGE, xtol=1e-10
            )
        return float(gap / np.sqrt(self._constrained(log_multiplier)[1]))

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """The frequencies f, the scores s and the events n of each setting that has events.

        s = n (weights - the setting's least weight), so the figure is sum f s plus a constant.
        """
        events = self.counts.sum(axis=1, keepdims=True)
        taken = events[:, 0] > 0
        scores = (self.weights - self.weights.min(axis=1, keepdims=True)) * events
        return self.counts[taken] / events[taken], scores[taken], events[taken]

    def _constrained(self, log_multiplier: float) -> tuple[float, float]:
        """How far a Lagrange multiplier m lowers the figure, and the variance there.

        With the probabilities p that maximise log likelihood - m figure, and the other variance v,

            drop = sum (f - p) s + m v,   variance = sum over settings of Var_p(s) / (n - 1) + v.
        """
        frequencies, scores, events = self._table
        multiplier, other = np.exp(log_multiplier), self.other_variance + _LEAST_VARIANCE
        chances = _likeliest(frequencies, multiplier * scores / events)
        # Any probability that is missing from 1 belongs to the outcome whose score is zero.
        means = np.sum(chances * scores, axis=1, keepdims=True)
        spread = np.sum(chances * scores**2, axis=1, keepdims=True) - means**2
        # A single event shows no scatter, and gets the largest that its setting can have.
        largest = scores.max(axis=1, keepdims=True) ** 2 / 4
        variances = np.where(events < 2, largest, spread / np.maximum(events - 1, 1))
        drop = np.sum(frequencies * scores) - means.sum() + multiplier * other
        return float(drop), float(np.maximum(variances, 0).sum() + other)


def _likeliest(frequencies: Array, costs: Array) -> Array:
    """The probabilities p (settings, outcomes) that maximise sum (f log p - cost p) in each row.

    p = f / (level + cost), with the least level >= 0 at which sum p <= 1. It is found by Newton's
    method on 1 / sum p.
    """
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


@dataclass(frozen=True)
class Certificate:
    """What the measured `overlaps` say about `target`. Estimates are kept within 0 and 1."""

    target: PureTarget
    overlaps: Overlaps

    @property
    def fidelity(self) -> Scored:
        """The fidelity of the whole state."""
        found = self._scored(np.eye(len(self.overlaps.values))[FIDELITY])
        return replace(found, value=float(np.clip(found.value, 0, 1)))

    @property
    def has_fidelity(self) -> bool:
        """Whether the settings determine the fidelity of the whole state."""
        return bool(self.overlaps.known[FIDELITY])

    @property
    def has_sector(self) -> bool:
        """Whether the target's main sector has figures, and the settings determine them."""
        return len(self.overlaps.values) > 1 and bool(self.overlaps.known[SECTOR_OVERLAP:].all())

    @property
    def sector_fidelity(self) -> float:
        """The fidelity of the parties' state, given that they hold the main sector's photons."""
        overlap, weight = self.overlaps.values[[SECTOR_OVERLAP, SECTOR_WEIGHT]]
        return float(np.clip(overlap / weight, 0, 1)) if weight > 1e-9 else 0.0

    def sector_sigmas(self, threshold: float) -> float:
        """By how many standard deviations the sector's fidelity exceeds `threshold`.

        That fidelity is a ratio, so the test is of a linear figure: overlap - threshold * weight.
        """
        factors = np.zeros(3)
        factors[[SECTOR_OVERLAP, SECTOR_WEIGHT]] = 1, -threshold
        weight = max(float(self.overlaps.values[SECTOR_WEIGHT]), 0.0)
        excess = weight * (self.sector_fidelity - threshold)
        return replace(self._scored(factors), value=excess).sigmas_above(0)

    def sector_sigmas_over_one(self) -> float:
        """By how many standard deviations the sector's unclipped fidelity exceeds 1."""
        factors = np.zeros(3)
        factors[[SECTOR_OVERLAP, SECTOR_WEIGHT]] = 1, -1
        return self._scored(factors).sigmas_above(0)

    def fields(self) -> dict[str, Any]:
        """The certificate, as fields of a `Result`."""
        fields = self._fidelity_fields() if self.has_fidelity else {}
        if self.target.parties is None:
            return fields
        modes = self._mode_test(fields) if self.has_fidelity else None
        sector = self._sector_test() if self.has_sector else None
        shown = max(test.schmidt_number for test in (modes, sector) if test)
        found = Entanglement(
            parties=[list(party) for party in self.target.parties],
            entangled=shown > 1,
            modes=modes,
            sector=sector,
            sector_photons=self.target.main_sector.photons,
            target_sector_weight=self.target.main_sector.weight,
            **self._sector_weight(),
        )
        return fields | {"schmidt_number": shown, "entanglement": found}

    def _fidelity_fields(self) -> dict[str, Any]:
        fidelity = self.fidelity
        std, lower = fidelity.std, max(fidelity.lower_bound(MODE_LEVEL[1]), 0)
        variances = {
            cause: float(np.sum(moves[:, FIDELITY] ** 2))
            for cause, moves in self.overlaps.causes.items()
        }
        variances["shot_noise"] = max(std**2 - sum(variances.values()), 0)
        return {
            "state_fidelity": fidelity.value,
            "state_fidelity_std": std,
            "state_fidelity_lower": lower,
            "state_fidelity_budget": {c: variances[c] ** 0.5 for c in CAUSES if c in variances},
        }

    def _mode_test(self, fields: dict[str, Any]) -> EntanglementTest:
        thresholds, lower = self.target.mode_thresholds, fields["state_fidelity_lower"]
        return EntanglementTest(
            fidelity=fields["state_fidelity"],
            fidelity_std=fields["state_fidelity_std"],
            fidelity_lower=lower,
            confidence=MODE_LEVEL[0],
            thresholds=thresholds,
            sigma=self.fidelity.sigmas_above(thresholds[0]) if thresholds else None,
            **_proven_by(lower, thresholds),
        )

    def _sector_test(self) -> EntanglementTest:
        thresholds, lower = self.target.sector_thresholds, self._sector_lower(SECTOR_LEVEL[1])
        return EntanglementTest(
            fidelity=self.sector_fidelity,
            fidelity_std=self.sector_fidelity - self._sector_lower(1),
            fidelity_lower=lower,
            confidence=SECTOR_LEVEL[0],
            thresholds=thresholds,
            sigma=self.sector_sigmas(thresholds[0]) if thresholds else None,
            **_proven_by(lower, thresholds),
        )

    def _sector_lower(self, sigmas: float) -> float:
        from scipy.optimize import brentq

        if self.sector_sigmas(0) <= sigmas:
            return 0.0
        return float(
            brentq(lambda x: self.sector_sigmas(x) - sigmas, 0, self.sector_fidelity, xtol=1e-8)
        )

    def _sector_weight(self) -> dict[str, Any]:
        if not (self.has_sector and self.overlaps.has_sector_weight):
            return {}
        weight = self._scored(np.eye(3)[SECTOR_WEIGHT])
        return {
            "sector_weight": float(np.clip(weight.value, 0, 1)),
            "sector_weight_std": weight.std,
        }

    def _scored(self, factors: Array) -> Scored:
        """The sum of the figures with those `factors`."""
        found = self.overlaps
        other = sum(float(np.sum((moves @ factors) ** 2)) for moves in found.causes.values())
        return Scored(float(found.values @ factors), found.weights @ factors, found.counts, other)


def _proven_by(lower: float, thresholds: list[float]) -> dict[str, Any]:
    """What the bound `lower` proves: a Schmidt number of 1 + the thresholds that it exceeds."""
    passed = sum(lower > threshold for threshold in thresholds)
    return {"entangled": passed > 0, "schmidt_number": 1 + passed}
