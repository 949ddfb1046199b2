"""The clicks that a state is expected to give, through a chip's own matrices."""

from collections.abc import Sequence

import numpy as np

from labctl.physics import visible
from labctl.physics.density import to_real
from labctl.physics.detection import Bucket, Group, Ports, bucket_sums, groups_of
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.reconstruct.clicks import tally
from labctl.reconstruct.data import Data
from labctl.reconstruct.records import Record
from labctl.reconstruct.systematics import Systematics
from labctl.schedules import Schedule

# A forecast fits many times, so it takes far smaller states than an analysis does.
MAX_COORDINATES = 400


def can_forecast_clicks(schedule: Schedule) -> bool:
    """Whether the visible state is of a size that is quick to fit."""
    return visible.dimension(schedule.modes, schedule.photons) <= MAX_COORDINATES


class ExpectedClicks:
    """For identical photons. `uncounted` has the transfer matrix of each configuration."""

    def __init__(
        self,
        schedule: Schedule,
        state: State,
        buckets: tuple[Bucket, ...],
        uncounted: Sequence[Record],
        ports: Ports,
        systematics: Systematics,
    ) -> None:
        self._schedule, self._buckets, self._ports = schedule, buckets, ports
        self._uncounted, self.systematics, photons = uncounted, systematics, schedule.photons
        self._merged = all(bucket.is_merged for bucket in buckets)
        groups = groups_of(buckets, ports)
        clicks = tally(uncounted, groups, buckets, photons, use_patterns=not self._merged)
        rho = to_real(state.density_matrix()) @ visible.symmetric_block(schedule.modes, photons)
        chances = np.maximum(visible.arrivals(clicks.effects, rho, photons) @ clicks.response.T, 0)
        self._chances = chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
        self._outcomes = [tuple(outcome) for outcome in clicks.outcomes.tolist()]
        self._patterns = [_pattern_of(outcome, groups) for outcome in self._outcomes]

    def data(self, events: Array) -> Data:
        """A run without noise that has `events` in each configuration."""
        records = []
        for record, counts in zip(self._uncounted, events[:, None] * self._chances, strict=True):
            if self._merged:
                histogram = dict(zip(self._outcomes, counts.tolist(), strict=True))
                records.append(record._replace(histogram=histogram))
            else:
                patterns = dict(zip(self._patterns, counts.tolist(), strict=True))
                summed = bucket_sums(patterns, self._buckets)
                records.append(record._replace(histogram=summed, patterns=patterns))
        return Data.gather(self._schedule, records, self._buckets, self._ports, self.systematics)


def _pattern_of(outcome: Sequence[int], groups: list[Group]) -> int:
    """A pattern with that many clicks in each group."""
    pattern = 0
    for clicks, group in zip(outcome, groups, strict=True):
        bits = [1 << i for i in range(group.bits.bit_length()) if group.bits >> i & 1]
        pattern += sum(bits[:clicks])
    return pattern
