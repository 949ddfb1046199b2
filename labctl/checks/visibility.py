"""The Hong-Ou-Mandel visibility without a delay line, from two settings of the chip."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers import Counts
from labctl.physics.detection import Group
from labctl.physics.fock import Array

_AVERAGED_S = 3.0
# The reference is counted again this often, and sooner if the singles have changed by this share.
_REFERENCE_EVERY_S, _CHANGE = 15.0, 0.05

# Two separate photons give from 0 to 1, less g2 or so for their surplus photons.
LEAST_PLAUSIBLE = -0.2


class Pair(NamedTuple):
    """The counts of the two groups of detectors behind the splitter."""

    singles: Array
    coincidences: int
    seconds: float

    @classmethod
    def of(cls, counts: Counts, groups: Sequence[Group]) -> "Pair":
        """From the click patterns, or else from the buckets' sums."""
        if counts.patterns is not None and all(group.bits for group in groups):
            found = [([g.clicks(mask) for g in groups], n) for mask, n in counts.patterns.items()]
        else:
            found = [([each[g.bucket] for g in groups], n) for each, n in counts.histogram.items()]
        singles = sum((n * np.array(clicks) for clicks, n in found), np.zeros(2))
        return cls(singles, sum(n for clicks, n in found if all(clicks)), counts.seconds)


class Visibility:
    """1 - 2 C / C_ref, from the coincidences behind the splitter and without it.

    Both routes lose a little differently, and the coupling changes as the fibres are moved. The
    singles measure that, and the reference is scaled by its square.
    """

    def __init__(self, reference: Pair) -> None:
        self._reference, self._recent = reference, deque[Pair]()
        self._first_scale: float | None = None
        self._age_s = 0.0

    def add(self, reading: Pair) -> None:
        """Take a reading behind the splitter."""
        self._recent.append(reading)
        self._age_s += reading.seconds
        while self._summed().seconds > _AVERAGED_S + reading.seconds:
            self._recent.popleft()
        if self._first_scale is None:
            self._first_scale = self._scale()

    def _summed(self) -> Pair:
        singles, coincidences, seconds = zip(*self._recent, strict=True)
        return Pair(np.sum(singles, axis=0), sum(coincidences), sum(seconds))

    def _scale(self) -> float:
        """How much more light the reference had."""
        now, reference = self._summed(), self._reference
        ratios = reference.singles / np.maximum(now.singles, 1e-9)
        return float(np.mean(ratios) * now.seconds / reference.seconds)

    @property
    def is_stale(self) -> bool:
        """Whether the reference should be counted again."""
        if self._age_s < _AVERAGED_S or self._first_scale is None:
            return False
        has_changed = abs(self._scale() - self._first_scale) > _CHANGE * self._first_scale
        return has_changed or self._age_s > _REFERENCE_EVERY_S

    def value(self) -> tuple[float, float] | tuple[None, None]:
        """The visibility and its shot noise, if the reference had enough coincidences."""
        now, reference = self._summed(), self._reference
        if reference.coincidences < 10 or not now.singles.all():
            return None, None
        expected = reference.coincidences * now.seconds / reference.seconds / self._scale() ** 2
        noise = math.sqrt(max(now.coincidences, 1) + now.coincidences**2 / reference.coincidences)
        return 1 - 2 * now.coincidences / expected, 2 * noise / expected
