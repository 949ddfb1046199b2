"""From events to singles and pairs of clicks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.measuring.plan import DetectorGroup
from drivers import Counts
from drivers.interfaces.device import Array

# With fewer single clicks for each detector, its share is uncertain by over 10 %. Equal shares are
# then assumed.
_MIN_CLICKS = 100


@dataclass(frozen=True)
class Tally:
    """The counts of some settings.

    Attributes:
        singles: (settings, groups), the number of clicks in each group.
        pairs: (settings, groups, groups), the pairs of clicks within an event.
        collisions: (groups,), the chance that two photons in a group give only one click.
        rates_mhz: (settings, groups), the click rate of each of a group's detectors.
    """

    singles: Array
    pairs: Array
    collisions: Array
    rates_mhz: Array

    def part(self, settings: slice | Array) -> "Tally":
        """The tally of some of the settings."""
        singles, pairs = self.singles[settings], self.pairs[settings]
        return Tally(singles, pairs, self.collisions, self.rates_mhz[settings])


def tally_of(counts: Sequence[Counts], groups: Sequence[DetectorGroup]) -> Tally:
    """The singles and pairs of each setting in `counts`, for those `groups` of detectors.

    An event with n_g clicks in group g adds n_g singles, n_g n_h pairs with another group h, and
    n_g (n_g - 1) / 2 pairs within g. Events of any size are used, since each of their clicks and
    pairs has a known probability.
    """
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
    """The clicks (outcomes, groups) and the number of events (outcomes,) of each outcome."""
    if counts.patterns is None or any(group.bits is None for group in groups):
        clicks = [[outcome[group.bucket] for group in groups] for outcome in counts.histogram]
        events = list(counts.histogram.values())
        return np.reshape(clicks, (-1, len(groups))).astype(float), np.array(events, dtype=float)
    masks = np.array(list(counts.patterns), dtype=np.uint64)
    bits = np.array([group.bits for group in groups], dtype=np.uint64)
    fired = np.bitwise_count(masks[:, None] & bits)
    return fired.astype(float), np.array(list(counts.patterns.values()), dtype=float)


def _collisions(counts: Sequence[Counts], group: DetectorGroup) -> float:
    """The probability sum_d p_d^2 that two photons in `group` meet the same detector.

    p_d is detector d's share of the events with a single click.
    """
    if group.detectors is None:
        return 0.0
    bits = group.bits or 0
    masks = [1 << i for i in range(bits.bit_length()) if bits >> i & 1]
    alone = np.array([sum((each.patterns or {}).get(m, 0) for each in counts) for m in masks])
    if alone.sum() < _MIN_CLICKS * group.detectors:
        return 1 / group.detectors
    return float(np.sum((alone / alone.sum()) ** 2))
