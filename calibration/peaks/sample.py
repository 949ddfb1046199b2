"""Pulse values in order, with what a digitiser does to them: steps, and the ends of its range."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Values are taken to come in steps if each occurs this often on average.
_TIES_OF_STEPS = 3
# Steps that seem more uneven than this are so coarse that the peaks themselves look rough.
_MAX_UNEVENNESS = 0.12
# An extreme value is a clipped one if it occurs this many times as often as those next to it.
_CLIPPED_RATIO = 10
_CLIPPED_NEIGHBOURS = 3


class PulseError(ValueError):
    """The pulse values give no readout. The message says why."""


@dataclass(frozen=True)
class Sample:
    """The distinct `values`, rising, and the number of pulses that have each."""

    values: Array
    pulses: Array

    @classmethod
    def of(cls, values: Array) -> "Sample":
        """From finite values in any order."""
        return cls(*np.unique(values, return_counts=True))

    @cached_property
    def _cumulative(self) -> Array:
        return np.append(0, np.cumsum(self.pulses))

    @property
    def size(self) -> int:
        """The number of pulses."""
        return int(self._cumulative[-1])

    @cached_property
    def step(self) -> float:
        """The digitiser's step, or 0 if the values are continuous."""
        if self.size < _TIES_OF_STEPS * len(self.values) or len(self.values) < 2:
            return 0.0
        return float(np.median(np.diff(self.values)))

    @cached_property
    def unevenness(self) -> float:
        """The rms share by which the steps differ in width: the differential nonlinearity.

        Fourth differences remove the smooth peaks, and multiply independent variances by 70.
        """
        if not self.step:
            return 0.0
        pulses = self.pulses.astype(float)
        excess = np.sum(np.diff(pulses, 4) ** 2) / 70 - pulses.sum()
        return float(min(np.sqrt(max(excess, 0) / np.sum(pulses**2)), _MAX_UNEVENNESS))

    def mirrored(self) -> "Sample":
        """With the sign of each value reversed."""
        return Sample(-self.values[::-1], self.pulses[::-1])

    def quantile(self, share: float) -> float:
        """The value that this `share` of the pulses lies under."""
        return float(self.values[np.searchsorted(self._cumulative[1:], share * self.size)])

    def counts(self, edges: Array) -> Array:
        """The number of pulses between each two of the rising `edges`."""
        return np.diff(self._cumulative[np.searchsorted(self.values, edges)])

    def between_steps(self, edges: Array) -> Array:
        """Each of `edges`, moved to halfway between two steps. No pulse changes sides by that.

        A smooth density that is integrated between such edges gives the pulses between them.
        """
        above = np.searchsorted(self.values, edges).clip(1, len(self.values) - 1)
        lower, upper = self.values[above - 1], self.values[above]
        is_in_a_step = (lower < edges) & (edges <= upper) & (upper - lower < 1.5 * self.step)
        return np.where(is_in_a_step, (lower + upper) / 2, edges)

    def clipped_ends(self) -> tuple[bool, bool]:
        """Whether pulses pile up at the lowest value, and at the highest."""
        low, high = (
            pulses[0] > _CLIPPED_RATIO * pulses[1 : 1 + _CLIPPED_NEIGHBOURS].max(initial=1)
            for pulses in (self.pulses, self.pulses[::-1])
        )
        return bool(low), bool(high)

    def without_clipped(self) -> "Sample":
        """Without the pulses at the ends of the digitiser's range, whose values are unknown."""
        low, high = self.clipped_ends()
        kept = slice(int(low), len(self.values) - int(high))
        return Sample(self.values[kept], self.pulses[kept])
