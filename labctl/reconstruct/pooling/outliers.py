"""Naming the passes or runs whose counts stand out from those of the others.

Units that merely disagree are not enough: under a slow drift the first and the last always do. A
unit is named if it belongs to a minority, and

1. it differs from the majority by more than shot noise;
2. it is much farther from the majority than those are from each other;
3. the majority does not itself wander towards it and back by a comparable amount; and
4. a step in that unit alone explains the counts better than a steady drift through all of them.
"""

from dataclasses import dataclass

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.fitting.likelihood import THRESHOLD
from labctl.reconstruct.pooling.counts import Contrast, CountTable

# The search for the majority that agrees best settles in two or three rounds.
_ROUNDS = 3
# With one other unit, nothing says which of the two is off.
_WITNESSES = 2
# The least ratio of squared distances for rule 2. Under a steady drift it is 2.25 with three units.
_STANDS_OUT = 4.0
# The distances within the majority count only beyond this many standard deviations of their noise.
_NOISE_SIGMAS = 2.0
# Rule 3 asks for Student's quantile, within these limits. Passes that wander are correlated, which
# a lower factor would not cover. A higher one would keep three passes from naming a gross fault.
_WANDER_FACTORS = (6.0, 30.0)
# Rules 3 and 4 take longer, so only this many of the faintest suspects are put to them.
_FAINTEST = 5
# The lead in chi-squared that rule 4 asks for has two parts. A steady drift of any size gives the
# first with the chance of a 3-sigma event. The second is in units of the noise of the other cells.
_LEAD, _LEAD_SIGMAS = 9.0, 2.5


@dataclass(frozen=True)
class Agreement:
    """Whether some units agree.

    Attributes:
        p_value: That of the test that all agree, against one outlier or a general scatter.
        outliers: The units that stand out. There may be none although the units disagree.
    """

    p_value: float
    outliers: list[int]

    @property
    def holds(self) -> bool:
        """Whether no difference shows."""
        return self.p_value >= THRESHOLD


def agreement_of(table: CountTable, times: Array) -> Agreement:
    """Whether the units of `table` agree. They were measured at those `times`, in any unit."""
    taken = table.taken
    units = np.flatnonzero(taken).tolist()
    overall = table.together().p_value
    if len(units) <= _WITNESSES:
        return Agreement(overall, [])
    worst = min(each.p_value for each in table.against(taken, units))
    p_value = min(2 * overall, 2 * len(units) * worst, 1.0)
    return Agreement(p_value, _outliers(table, times) if p_value < THRESHOLD else [])


def _outliers(table: CountTable, times: Array) -> list[int]:
    """Start from all units outside the majority, and acquit them until the rules hold for all."""
    taken = table.taken
    suspects = np.flatnonzero(taken & ~_majority(table)).tolist()
    while suspects:
        kept = taken.copy()
        kept[suspects] = False
        scatter = max(
            _distance(c, _NOISE_SIGMAS) for c in table.against(kept, np.flatnonzero(kept))
        )
        contrasts = dict(zip(suspects, table.against(kept, suspects, _WITNESSES), strict=True))
        left = [
            unit
            for unit, contrast in contrasts.items()
            if contrast.p_value * taken.sum() < THRESHOLD
            and _distance(contrast) > _STANDS_OUT * scatter
        ]
        if left == suspects:
            for unit in sorted(suspects, key=lambda each: contrasts[each].excess)[:_FAINTEST]:
                step = _Step(table, kept, unit, contrasts[unit])
                if not (step.exceeds_wandering() and step.beats_drift(times)):
                    left.remove(unit)
                    break
            else:
                return suspects
        suspects = left
    return suspects


def _majority(table: CountTable) -> Array:
    """A mask of just over half of the units that agree best, as in least trimmed squares."""
    core, units = table.taken, np.flatnonzero(table.taken)
    for _ in range(_ROUNDS):
        order = np.argsort([each.sigmas for each in table.against(core, units)], kind="stable")
        core = np.isin(np.arange(len(core)), units[order[: len(units) // 2 + 1]])
    return core


def _distance(contrast: Contrast, less_sigmas: float = 0.0) -> float:
    """The squared relative difference of the counts, less that many deviations of its noise."""
    excess = contrast.excess - less_sigmas * contrast.variance**0.5
    return max(excess, 0) / contrast.information if contrast.dof else 0.0


@dataclass(frozen=True)
class _Step:
    """The `contrast` of a `unit` of a `table` with the `kept` ones, which is a mask."""

    table: CountTable
    kept: Array
    unit: int
    contrast: Contrast

    @property
    def settings(self) -> Array:
        """A mask of those in which they were compared."""
        witnessed = np.count_nonzero(self.table.sizes[self.kept], axis=0) >= _WITNESSES
        return np.asarray(witnessed & (self.table.sizes[self.unit] > 0))

    def exceeds_wandering(self) -> bool:
        """Rule 3: Student's test against the kept units' scatter beyond noise, in its direction."""
        from scipy.special import stdtrit

        places, variances = self.table.towards(self.unit, self.kept, self.settings)
        if (dof := len(places) - 1) < 1:
            return False
        excess = np.sum(places**2 / variances) - dof - _NOISE_SIGMAS * np.sqrt(2 * dof)
        scatter = np.sqrt(max(excess, 0) / (dof * np.mean(1 / variances)))
        # Noise has a part in the way to the unit, along which nothing wanders.
        length = self.contrast.excess / self.contrast.chi2
        return bool(length > scatter * np.clip(stdtrit(dof, 1 - THRESHOLD / 2), *_WANDER_FACTORS))

    def beats_drift(self, times: Array) -> bool:
        """Rule 4: whether the step explains more than a drift that is linear in the `times`.

        Both have a parameter for each cell of the table, so their chi-squared can be compared. If
        their shapes in time have the correlation r, noise gives the difference the variance
        2 v (1 - r^2), where v is the variance of either.
        """
        step, is_unit = self.contrast, np.arange(len(self.kept)) == self.unit
        units = self.kept | is_unit
        drift = self.table.trend(units, times, self.settings, step.information)
        weights = self.table.sizes[units][:, self.settings].sum(axis=1)
        (of_unit, across), (_, of_times) = np.cov(is_unit[units], times[units], aweights=weights)
        unlike = max(1 - across**2 / (of_unit * of_times or np.inf), 0)
        noise = np.sqrt(2 * step.variance * unlike)
        return bool(step.excess - drift.excess > np.hypot(_LEAD * step.scale, _LEAD_SIGMAS * noise))
