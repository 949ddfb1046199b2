"""From events to singles and pairs of clicks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.measuring.plan import DetectorGroup
from drivers import Counts
from drivers.interfaces.device import Array


@dataclass(frozen=True)
class Tally:
    """The counts of some settings.

    Attributes:
        singles: (settings, groups), all the clicks of each.
        pairs: (settings, groups, groups), the pairs of clicks within an event.
        collisions: (groups,), the chance that two photons in a group give only one click.
        rates_mhz: (settings, groups), the click rate of each of a group's detectors.
    """

    singles: Array
    pairs: Array
    collisions: Array
    rates_mhz: Array

    def part(self, settings: slice | Array) -> "Tally":
        """The same for some of the settings."""
        singles, pairs = self.singles[settings], self.pairs[settings]
        return Tally(singles, pairs, self.collisions, self.rates_mhz[settings])


def tally_of(counts: Sequence[Counts], groups: Sequence[DetectorGroup]) -> Tally:
    """Events of any size count, since each of their clicks and pairs has a known chance."""
    singles, pairs = [], []
    for each in counts:
        clicks, events = _clicks(each, groups)
        singles.append(events @ clicks)
        pairs.append((clicks.T * events) @ clicks)
        np.fill_diagonal(pairs[-1], events @ (clicks * (clicks - 1) / 2))
    collisions = [_collisions(counts, group) for group in groups]
    detector_s = np.outer([each.seconds for each in counts], [g.detectors or 1 for g in groups])
    rates_mhz = 1e-6 * np.array(singles) / np.where(detector_s > 0, detector_s, np.inf)
    return Tally(np.array(singles), np.array(pairs), np.array(collisions), rates_mhz)


def _clicks(counts: Counts, groups: Sequence[DetectorGroup]) -> tuple[Array, Array]:
    """The clicks (outcomes, groups) of each outcome, and its events."""
    if counts.patterns is None or any(group.bits is None for group in groups):
        clicks = [[outcome[group.bucket] for group in groups] for outcome in counts.histogram]
        events = list(counts.histogram.values())
        return np.reshape(clicks, (-1, len(groups))).astype(float), np.array(events, dtype=float)
    masks = np.array(list(counts.patterns), dtype=np.uint64)
    bits = np.array([group.bits for group in groups], dtype=np.uint64)
    fired = np.bitwise_count(masks[:, None] & bits)
    return fired.astype(float), np.array(list(counts.patterns.values()), dtype=float)


def _collisions(counts: Sequence[Counts], group: DetectorGroup) -> float:
    """The sum of the squares of the detectors' shares, which the events of one click show."""
    if group.detectors is None:
        return 0.0
    bits = group.bits or 0
    masks = [1 << i for i in range(bits.bit_length()) if bits >> i & 1]
    alone = np.array([sum((each.patterns or {}).get(m, 0) for each in counts) for m in masks])
    if alone.sum() < 100 * group.detectors:
        return 1 / group.detectors
    return float(np.sum((alone / alone.sum()) ** 2))
