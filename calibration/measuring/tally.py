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
        misread: The variances that miscounting adds to `singles` and to `pairs`, if any group has
            a readout. Those counts are then corrected for it.
    """

    singles: Array
    pairs: Array
    collisions: Array
    rates_mhz: Array
    misread: tuple[Array, Array] | None = None

    def part(self, settings: slice | Array) -> "Tally":
        """The tally of some of the settings."""
        singles, pairs = self.singles[settings], self.pairs[settings]
        misread = self.misread and (self.misread[0][settings], self.misread[1][settings])
        return Tally(singles, pairs, self.collisions, self.rates_mhz[settings], misread)


def tally_of(counts: Sequence[Counts], groups: Sequence[DetectorGroup]) -> Tally:
    """The singles and pairs of each setting in `counts`, for those `groups` of detectors.

    An event with n_g clicks in group g adds n_g singles, n_g n_h pairs with another group h, and
    n_g (n_g - 1) / 2 pairs within g. Events of any size are used, since each of their clicks and
    pairs has a known probability.

    For a group with a readout, each such function f of n_g is replaced by the function g of the
    reading that has the same mean. That adds the variance E[g^2] - E[f^2], where f^2 is estimated
    in the same way.
    """
    means, variances = [], []
    for each in counts:
        clicks, events = _clicks(each, groups)
        single, double, *squares = _unfolded(clicks, groups)
        means.append(_summed(events, single, double))
        read, true = _summed(events, single**2, double**2), _summed(events, *squares)
        variances.append((read[0] - true[0], read[1] - true[1]))
    singles, pairs = (np.maximum(each, 0) for each in zip(*means, strict=True))
    misread = None
    if any(group.readout for group in groups):
        of_singles, of_pairs = (np.maximum(each, 0) for each in zip(*variances, strict=True))
        misread = of_singles, of_pairs
    collisions = [_collisions(counts, group) for group in groups]
    detector_s = np.outer([each.seconds for each in counts], [g.detectors or 1 for g in groups])
    rates_mhz = 1e-6 * singles / np.where(detector_s > 0, detector_s, np.inf)
    return Tally(singles, pairs, np.array(collisions), rates_mhz, misread)


def _moments(photons: Array) -> Array:
    """n and n (n - 1) / 2, and then their squares, along a new first axis."""
    pairs = photons * (photons - 1) / 2
    return np.array([photons, pairs, photons**2, pairs**2])


def _unfolded(clicks: Array, groups: Sequence[DetectorGroup]) -> Array:
    """Unbiased estimates (4, outcomes, groups) of the `_moments`, from the recorded `clicks`."""
    found = _moments(clicks)
    for g, group in enumerate(groups):
        if group.readout is not None:
            by_reading = _moments(np.arange(len(group.readout))) @ group.unfolding()
            readings = np.minimum(clicks[:, g], len(group.readout) - 1).astype(int)
            found[..., g] = by_reading[:, readings]
    return found


def _summed(events: Array, single: Array, double: Array) -> tuple[Array, Array]:
    """The singles (groups,) and pairs (groups, groups), from each outcome's (outcomes, groups)."""
    pairs = (single.T * events) @ single
    np.fill_diagonal(pairs, events @ double)
    return events @ single, pairs


def _clicks(counts: Counts, groups: Sequence[DetectorGroup]) -> tuple[Array, Array]:
    """The clicks (outcomes, groups) and the number of events (outcomes,) of each outcome."""
    if counts.patterns is None or any(group.bits is None for group in groups):
        clicks = [[outcome[group.bucket] for group in groups] for outcome in counts.histogram]
        events = list(counts.histogram.values())
        return np.reshape(clicks, (-1, len(groups))).astype(float), np.array(events, dtype=float)
    masks = np.array(list(counts.patterns), dtype=np.uint64)
    bits = np.array([group.bits for group in groups], dtype=np.uint64)
    fired = np.bitwise_count(masks[:, None] & bits)
    for g, group in enumerate(groups):
        if group.detectors is None and group.bits:
            # A detector that resolves number reads the position of its highest bit.
            lowest = group.bits & -group.bits
            fired[:, g] = [((mask & group.bits) // lowest).bit_length() for mask in counts.patterns]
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
