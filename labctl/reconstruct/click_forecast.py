"""The click patterns that a state is expected to give, with a detector on each output."""

import numpy as np

from labctl.physics import visible
from labctl.physics.density import to_real
from labctl.physics.detection import Bucket, Group, Ports, bucket_sums, groups_of
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.reconstruct.clicks import tally
from labctl.reconstruct.data import Data
from labctl.reconstruct.records import Record
from labctl.schedules import Schedule

# A forecast fits many times, so it takes far smaller states than an analysis does.
MAX_COORDINATES = 400


def can_forecast_clicks(schedule: Schedule, buckets: tuple[Bucket, ...]) -> bool:
    """Whether patterns would tell more than bucket sums, at a size that is quick to fit."""
    small = visible.dimension(schedule.modes, schedule.photons) <= MAX_COORDINATES
    return small and not all(bucket.is_merged for bucket in buckets)


class ExpectedClicks:
    """For identical photons through `transfers` (configurations, outputs, M)."""

    def __init__(
        self,
        schedule: Schedule,
        state: State,
        buckets: tuple[Bucket, ...],
        transfers: Array,
        ports: Ports,
    ) -> None:
        self._schedule, self._buckets, self._ports = schedule, buckets, ports
        self._transfers, photons = transfers, schedule.photons
        groups = groups_of(buckets, ports)
        uncounted = [Record(0, i, {}, {}, transfer) for i, transfer in enumerate(transfers)]
        clicks = tally(uncounted, groups, buckets, photons, use_patterns=True)
        rho = to_real(state.density_matrix()) @ visible.symmetric_block(schedule.modes, photons)
        arrivals = np.array([visible.arrival_rows(each, photons) @ rho for each in clicks.effects])
        chances = np.maximum(arrivals @ clicks.response.T, 0)
        self._chances = chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
        self._patterns = [_pattern_of(outcome, groups) for outcome in clicks.outcomes.tolist()]

    def data(self, events: Array) -> Data:
        """A run without noise that has `events` in each configuration."""
        records = []
        for i, counts in enumerate(events[:, None] * self._chances):
            patterns = dict(zip(self._patterns, counts.tolist(), strict=True))
            histogram = bucket_sums(patterns, self._buckets)
            records.append(Record(0, i, histogram, patterns, self._transfers[i]))
        return Data.gather(self._schedule, records, self._buckets, self._ports)


def _pattern_of(outcome: list[int], groups: list[Group]) -> int:
    """A pattern with that many clicks in each group."""
    pattern = 0
    for clicks, group in zip(outcome, groups, strict=True):
        bits = [1 << i for i in range(group.bits.bit_length()) if group.bits >> i & 1]
        pattern += sum(bits[:clicks])
    return pattern
