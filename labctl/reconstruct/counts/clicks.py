"""A run's accepted events as arrays, with the light that each group of detectors saw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from labctl.physics import fock
from labctl.physics.detection import (
    Bucket,
    Group,
    all_seen,
    dark_events,
    effects_of,
    index_up_to,
    outcomes_up_to,
)
from labctl.physics.fock import Array
from labctl.reconstruct.counts.levels import Levels, Record, by_setting, sort_events

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Clicks:
    """The accepted events of each setting, which is a configuration with one transfer matrix.

    Attributes:
        by_group: Whether the outcomes are by group of detectors, and not by bucket.
        configurations: (settings,), the configuration that each setting belongs to.
        transfers, power_mw: (settings, outputs, M), and (settings, heaters) if they are known.
        effects: (settings, groups, M, M), the T^dagger T of the light on each group of detectors.
        outcomes: (outcomes, groups or buckets), the recorded photon numbers.
        in_buckets: (outcomes, buckets), the `outcomes` summed by bucket.
        response: (outcomes, arrivals), the probability of each outcome when N photons arrive at
            the groups as in patterns(groups, N).
        counts: (settings, outcomes).
        false: (settings, outcomes), the expected background within `counts`.
    """

    photons: int
    groups: Sequence[Group]
    by_group: bool
    configurations: Array
    transfers: Array
    power_mw: Array | None
    effects: Array
    outcomes: Array
    in_buckets: Array
    response: "csr_array"
    counts: Array
    false: Array

    def recorded(self, arrivals: Array) -> Array:
        """`response` @ `arrivals` (settings, arrivals, any)."""
        flat = self.response @ arrivals.swapaxes(0, 1).reshape(arrivals.shape[1], -1)
        return np.asarray(flat.reshape(len(flat), len(arrivals), arrivals.shape[2]).swapaxes(0, 1))

    def merged(self, levels: Levels, events: Array) -> Array:
        """Accepted `events` (..., outcomes of `levels`), summed into `self.outcomes`."""
        buckets = [Group(b, (), 0, bucket) for b, bucket in enumerate(levels.buckets)]
        return levels.merged(events, self.groups if self.by_group else buckets, self.outcomes)


def tally(
    records: Sequence[Record],
    groups: Sequence[Group],
    buckets: Sequence[Bucket],
    photons: int,
    use_patterns: bool,
) -> Clicks:
    """Count the accepted events of each setting, and estimate those that the detectors added to.

    Args:
        records: The exposures, each with its transfer matrix.
        groups, buckets: The same detectors, by the light that they see and by bucket.
        photons: N, the clicks in an accepted event.
        use_patterns: Whether to count by group from the click patterns, and not by bucket.
    """
    from scipy.sparse import csr_array

    settings = by_setting(records)
    recorders = [group.detectors for group in groups] if use_patterns else list(buckets)
    every_outcome = outcomes_up_to(len(recorders), photons)
    (counts,), _ = sort_events(settings, groups if use_patterns else None, [every_outcome])

    arrivals = fock.patterns(len(groups), photons)
    all_click = all_seen(groups, arrivals)
    to_bucket = np.eye(len(buckets), dtype=int)[[group.bucket for group in groups]]
    recorded = arrivals if use_patterns else arrivals @ to_bucket
    # Two photons on one click detector are never accepted, so some outcomes cannot occur.
    (seen,) = np.nonzero(all_click)
    possible, lands_in = np.unique(index_up_to(recorded[seen], photons), return_inverse=True)
    outcomes = every_outcome[possible]
    transfers = np.array([setting.transfer for setting in settings])
    powers = [setting.power_mw for setting in settings]
    has_powers = all(each is not None for each in powers)
    return Clicks(
        photons=photons,
        groups=groups,
        by_group=use_patterns,
        configurations=np.array([setting.configuration for setting in settings]),
        transfers=transfers,
        power_mw=np.array(powers) if has_powers else None,
        effects=effects_of(transfers, [group.ports for group in groups]),
        outcomes=outcomes,
        in_buckets=outcomes @ to_bucket if use_patterns else outcomes,
        response=csr_array((all_click[seen], (lands_in, seen)), (len(possible), len(arrivals))),
        counts=counts[:, possible],
        false=dark_events(recorders, counts, photons)[:, possible],
    )
