"""A run's events that are a photon short, accepted, and a photon over.

One more click takes an event up a level. So the step from the accepted events to those above them
measures how often that happens, and the step from below says how many accepted events are false.

The counts of one exposure, and those of one setting of the chip.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from labctl.physics import fock
from labctl.physics.detection import (
    Bucket,
    Group,
    Histogram,
    Patterns,
    Ports,
    each_bucket,
    each_channel,
    effects_of,
)
from labctl.physics.fock import Array

Key = TypeVar("Key")
SHORT, ACCEPTED, OVER = range(3)
_MOST_CELLS = 20_000_000


class Record(NamedTuple):
    """One configuration in one pass.

    `transfer` (outputs, M) is what a calibration predicts for the heaters' `power_mw`.
    `accidentals` are the patterns of a time tagger's delayed window.
    """

    repeat: int
    configuration: int
    histogram: Histogram
    patterns: Patterns | None = None
    transfer: Array | None = None
    power_mw: Array | None = None
    accidentals: Patterns | None = None


def by_setting(records: Sequence[Record]) -> list[Record]:
    """Passes are added up, unless the chip was set in another way, as after a new calibration."""
    settings: dict[tuple[int, bytes], list[Record]] = {}
    for record in records:
        matrix = b"" if record.transfer is None else record.transfer.tobytes()
        settings.setdefault((record.configuration, matrix), []).append(record)
    return [passes[0] if len(passes) == 1 else _added(passes) for passes in settings.values()]


def _added(passes: list[Record]) -> Record:
    return passes[0]._replace(
        histogram=_sum(record.histogram for record in passes) or {},
        patterns=_sum(record.patterns for record in passes),
        accidentals=_sum(record.accidentals for record in passes),
    )


def _sum(tables: Iterable[Mapping[Key, int] | None]) -> Mapping[Key, int] | None:
    total: Counter[Key] = Counter()
    for table in tables:
        if table is None:
            return None
        total.update(table)
    return total


class Levels:
    """Events are told apart by channel if the run has patterns, and otherwise by bucket.

    Attributes:
        recorders: Those channels or buckets.
        outcomes: For each level, the clicks (outcomes, recorders).
        counts: For each level, the events (settings, outcomes).
        clicks: (settings, recorders), in events of any size.
        events, empty: (settings,), all events and those without a click.
    """

    def __init__(
        self, settings: Sequence[Record], buckets: Sequence[Bucket], ports: Ports, photons: int
    ) -> None:
        self.settings, self.buckets, self.photons = settings, buckets, photons
        self.by_channel = all(bucket.channels for bucket in buckets) and all(
            setting.patterns is not None for setting in settings
        )
        if self.by_channel:
            size = math.comb(len(each_channel(buckets, ports)), photons + 1)
            self.by_channel = size * len(settings) <= _MOST_CELLS
        self.recorders = (each_channel if self.by_channel else each_bucket)(buckets, ports)
        self._capacity = np.array([r.detectors.detectors or np.inf for r in self.recorders])
        self.outcomes = [self._possible(photons + step) for step in (-1, 0, 1)]
        self._places = {
            tuple(outcome): (level, i)
            for level, outcomes in enumerate(self.outcomes)
            for i, outcome in enumerate(outcomes.tolist())
        }
        self._known: dict[int, tuple[int, ...]] = {}
        self.counts, self.clicks = self.sorted_by_level(settings)
        self.events = np.array([sum(setting.histogram.values()) for setting in settings])
        self.empty = np.array([s.histogram.get((0,) * len(buckets), 0) for s in settings])

    def _possible(self, clicks: int) -> Array:
        size = len(self.recorders)
        if (self._capacity == 1).all():
            chosen = np.array(list(itertools.combinations(range(size), clicks)), dtype=int)
            chosen = chosen.reshape(math.comb(size, clicks), clicks)
            return np.asarray((chosen[..., None] == np.arange(size)).sum(axis=1))
        outcomes = fock.patterns(size, clicks)
        return np.asarray(outcomes[(outcomes <= self._capacity).all(axis=1)])

    def sorted_by_level(self, settings: Sequence[Record]) -> tuple[list[Array], Array]:
        """The `counts` and `clicks` of any records on these detectors."""
        counts = [np.zeros((len(settings), len(outcomes))) for outcomes in self.outcomes]
        clicks = np.zeros((len(settings), len(self.recorders)))
        for s, setting in enumerate(settings):
            if self.by_channel:
                found = [(self._outcome(mask), n) for mask, n in (setting.patterns or {}).items()]
            else:
                found = list(setting.histogram.items())
            for outcome, events in found:
                if outcome in self._places:
                    level, i = self._places[outcome]
                    counts[level][s, i] += events
            if found:
                outcomes, numbers = zip(*found, strict=True)
                clicks[s] = np.array(numbers, dtype=float) @ np.array(outcomes)
        return counts, clicks

    def _outcome(self, mask: int) -> tuple[int, ...]:
        if mask not in self._known:
            self._known[mask] = tuple(recorder.clicks(mask) for recorder in self.recorders)
        return self._known[mask]

    @property
    def is_triggered(self) -> bool:
        """Whether a sync or herald marks the events, so that empty ones are counted too."""
        return bool(self.empty.any())

    @cached_property
    def efficiency(self) -> Array:
        """Each recorder's chance of detecting a photon that reaches it."""
        return np.array([recorder.detectors.efficiency for recorder in self.recorders])

    @cached_property
    def dark_counts(self) -> Array:
        """Each recorder's mean dark counts in an event."""
        return np.array([recorder.detectors.dark_counts for recorder in self.recorders])

    @cached_property
    def one_photon(self) -> Array:
        """(settings, recorders), the chance of a click from one photon that has passed the chip."""
        darks = np.outer(self.events, self.dark_counts)
        clicks = np.maximum(self.clicks - darks, 0)
        arrived = np.sum(clicks / self.efficiency, axis=1, keepdims=True)
        return np.asarray(clicks / np.maximum(arrived, 1e-300))

    def effects(self, transfers: Array) -> Array:
        """The T^dagger T (settings, recorders, M, M) of the light that reaches each recorder."""
        ports = [recorder.ports for recorder in self.recorders]
        sharing = np.array([ports.count(each) for each in ports])
        return np.asarray(effects_of(transfers, ports) / sharing[:, None, None])

    def idle(self, clicks: Array) -> Array:
        """The share of each recorder's detectors that have not fired, given `clicks` on them."""
        return np.asarray(np.maximum(1 - clicks / self._capacity, 0))

    @cached_property
    def _steps(self) -> list[Array]:
        """For two levels, the outcome (outcomes, recorders) after one more click, or -1."""
        one, size = np.eye(len(self.recorders), dtype=int), len(self.recorders)
        steps = []
        for outcomes in self.outcomes[:OVER]:
            raised = (outcomes[:, None] + one).reshape(-1, size).tolist()
            places = [self._places.get(tuple(each), (0, -1))[1] for each in raised]
            steps.append(np.array(places, dtype=int).reshape(-1, size))
        return steps

    def raised(self, level: int, counts: Array, chance: Array) -> Array:
        """The events that one more click brings from `counts` of that level to the next.

        Its `chance` broadcasts to (settings, outcomes, recorders).
        """
        steps, idle = self._steps[level], self.idle(self.outcomes[level])
        chance = np.broadcast_to(chance, (len(counts), *steps.shape))
        found = np.zeros((len(counts), len(self.outcomes[level + 1])))
        for recorder, places in enumerate(steps.T):
            able = places >= 0
            moved = counts[:, able] * chance[:, able, recorder] * idle[able, recorder]
            found[:, places[able]] += moved
        return found

    def lost(self, chance: Array) -> Array:
        """The accepted events that one more click has taken away, with that `chance`."""
        taken = np.sum(chance * self.idle(self.outcomes[ACCEPTED]), axis=-1)
        return np.asarray(self.counts[ACCEPTED] * taken)

    def merging(self, groups: Sequence[Group], outcomes: Array) -> Array:
        """The matrix that sums the accepted outcomes into `outcomes` (..., groups).

        Groups without bits are whole buckets.
        """
        belongs = [
            [r.bucket == g.bucket and (not g.bits or bool(r.bits & g.bits)) for g in groups]
            for r in self.recorders
        ]
        summed = self.outcomes[ACCEPTED] @ np.array(belongs, dtype=int)
        return np.asarray((summed[:, None] == outcomes).all(axis=-1), dtype=float)
