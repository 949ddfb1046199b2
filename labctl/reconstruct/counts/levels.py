"""A run's records, and their events sorted into three levels by the number of clicks.

A "short" event has N - 1 clicks, an "accepted" one N, and an "over" event N + 1. A spurious click
moves an event up one level. So the over events measure how often that happens, and the short events
then predict how many accepted events are false.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from labctl.physics import fock
from labctl.physics.detection import (
    Bucket,
    Group,
    Histogram,
    Patterns,
    Ports,
    absorbed_photons,
    dark_events,
    each_bucket,
    each_channel,
    effects_of,
    index_up_to,
    outcomes_up_to,
)
from labctl.physics.fock import Array

Key = TypeVar("Key")
# The levels: events with N - 1, N and N + 1 clicks.
SHORT, ACCEPTED, OVER = range(3)
# Bounds a table of settings x outcomes to 160 MB. A larger run is counted by bucket.
_MAX_CELLS = 20_000_000


class Record(NamedTuple):
    """The counts of one exposure, which is one configuration in one pass.

    `repeat` numbers the pass. `transfer` (outputs, M) is the matrix that a calibration predicts for
    the heaters' `power_mw`, in whose place a processor has its angles. `accidentals` are the
    patterns of a time tagger's delayed window. `seconds` is the counting time, if it is known.
    """

    repeat: int
    configuration: int
    histogram: Histogram
    patterns: Patterns | None = None
    transfer: Array | None = None
    power_mw: Array | None = None
    accidentals: Patterns | None = None
    seconds: float | None = None


def by_setting(records: Sequence[Record]) -> list[Record]:
    """One record for each setting, with the counts of its passes added up.

    A setting is a configuration with one transfer matrix. So passes stay apart if the chip was set
    in another way, as after a new calibration.
    """
    settings: dict[tuple[int, bytes], list[Record]] = {}
    for record in records:
        matrix = b"" if record.transfer is None else record.transfer.tobytes()
        settings.setdefault((record.configuration, matrix), []).append(record)
    return [
        passes[0] if len(passes) == 1 else _summed_passes(passes) for passes in settings.values()
    ]


def _summed_passes(passes: list[Record]) -> Record:
    return passes[0]._replace(
        histogram=_sum(record.histogram for record in passes) or {},
        patterns=_sum(record.patterns for record in passes),
        accidentals=_sum(record.accidentals for record in passes),
        seconds=sum(record.seconds or 0.0 for record in passes) or None,
    )


def _sum(tables: Iterable[Mapping[Key, int] | None]) -> Mapping[Key, int] | None:
    total: Counter[Key] = Counter()
    for table in tables:
        if table is None:
            return None
        total.update(table)
    return total


def sort_events(
    settings: Sequence[Record], groups: Sequence[Group] | None, tables: Sequence[Array]
) -> tuple[list[Array], Array]:
    """The events (settings, outcomes) for each of some `tables` of outcomes, and the total clicks.

    An outcome has the clicks of each of the `groups`, from the click patterns of the `settings`; or
    without groups, of each bucket. The clicks (settings, groups) are from events of any size.
    """
    places = {
        tuple(x): (t, i) for t, each in enumerate(tables) for i, x in enumerate(each.tolist())
    }
    counts = [np.zeros((len(settings), len(table))) for table in tables]
    clicks = np.zeros((len(settings), tables[0].shape[1]))
    outcome_of = cache(lambda mask: tuple(group.clicks(mask) for group in groups or ()))
    for s, setting in enumerate(settings):
        found = list(setting.histogram.items())
        if groups is not None:
            found = [(outcome_of(mask), n) for mask, n in (setting.patterns or {}).items()]
        for outcome, events in found:
            if outcome in places:
                table, i = places[outcome]
                counts[table][s, i] += events
        if found:
            outcomes, numbers = zip(*found, strict=True)
            clicks[s] = np.array(numbers, dtype=float) @ np.array(outcomes)
    return counts, clicks


class Levels:
    """The short, accepted and over events of each setting.

    Clicks are counted for each recorder. A recorder is a channel if the run has click patterns, and
    otherwise a bucket. `ports` has the outputs of each of the `buckets`, and `photons` is N.

    The readings of too many that a readout predicts are taken out. What is left is counted as by a
    detector that only misses photons.

    Attributes:
        recorders: The channels or buckets.
        outcomes: For each level, the possible clicks (outcomes, recorders).
        counts: For each level, the events (settings, outcomes), less the `misread` ones.
        misread: For each level, the events (settings, outcomes) with a reading of too many.
        clicks: (settings, recorders), the total clicks in events of any size.
        events, empty: (settings,), the number of all events and of those without a click.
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
            self.by_channel = size * len(settings) <= _MAX_CELLS
        if self.by_channel:
            self.recorders = each_channel(buckets, ports)
        else:
            self.recorders = each_bucket(buckets, ports)
        self._capacity = np.array([r.detectors.capacity or np.inf for r in self.recorders])
        self.outcomes = [self._possible_outcomes(photons + step) for step in (-1, 0, 1)]
        counted, self.clicks = self.sorted_by_level(settings)
        self.misread = self.misread_by([recorder.detectors for recorder in self.recorders])
        self.counts = [each - wrong for each, wrong in zip(counted, self.misread, strict=True)]
        for r, recorder in enumerate(self.recorders):
            if recorder.detectors.readout:
                absorbed = [absorbed_photons(each.histogram, buckets) for each in settings]
                self.clicks[:, r] = np.array(absorbed)[:, recorder.bucket] * self._first_click[r]
        self.events = np.array([sum(setting.histogram.values()) for setting in settings])
        self.empty = np.array([s.histogram.get((0,) * len(buckets), 0) for s in settings])

    def _possible_outcomes(self, clicks: int) -> Array:
        size = len(self.recorders)
        if (self._capacity == 1).all():
            chosen = np.array(list(itertools.combinations(range(size), clicks)), dtype=int)
            chosen = chosen.reshape(math.comb(size, clicks), clicks)
            return np.asarray((chosen[..., None] == np.arange(size)).sum(axis=1))
        outcomes = fock.patterns(size, clicks)
        return np.asarray(outcomes[(outcomes <= self._capacity).all(axis=1)])

    def sorted_by_level(self, settings: Sequence[Record]) -> tuple[list[Array], Array]:
        """Arrays like `counts` and `clicks` for any records that were taken on these detectors."""
        return sort_events(settings, self.recorders if self.by_channel else None, self.outcomes)

    def misread_by(self, described: Sequence[Bucket]) -> list[Array]:
        """Arrays like `misread`, if the recorders had the readouts of `described`."""
        if not any(each.readout for each in described):
            return [np.zeros((len(self.settings), len(table))) for table in self.outcomes]
        without_darks = [each.model_copy(update={"dark_counts": 0.0}) for each in described]
        added = dark_events(without_darks, self._up_to_over, self.photons + 1)
        return [added[:, index_up_to(table, self.photons + 1)] for table in self.outcomes]

    @cached_property
    def _up_to_over(self) -> Array:
        table = outcomes_up_to(len(self.recorders), self.photons + 1)
        groups = self.recorders if self.by_channel else None
        return sort_events(self.settings, groups, [table])[0][0]

    @property
    def is_triggered(self) -> bool:
        """Whether a sync or herald marks the events, so that empty ones are counted too."""
        return bool(self.empty.any())

    @cached_property
    def efficiency(self) -> Array:
        """Each recorder's probability of detecting a photon that reaches it."""
        return self._first_click * [recorder.detectors.efficiency for recorder in self.recorders]

    @cached_property
    def _first_click(self) -> Array:
        """Each recorder's chance of reading a single absorbed photon."""
        return np.array([recorder.detectors.next_click(0)[0] for recorder in self.recorders])

    @cached_property
    def chance_of_silence(self) -> float:
        """The probability that no recorder counts anything without light."""
        readouts = [r.detectors.readout for r in self.recorders if r.detectors.readout]
        return math.prod(each[0][0] for each in readouts) * math.exp(-self.dark_counts.sum())

    @cached_property
    def dark_counts(self) -> Array:
        """Each recorder's mean dark counts in an event."""
        return np.array([recorder.detectors.dark_counts for recorder in self.recorders])

    @cached_property
    def click_chances(self) -> Array:
        """The probability (settings, recorders) of a click from one photon that has left the chip.

        p_r = c_r / sum over q of (c_q / efficiency_q), where c is the clicks less the dark counts.
        """
        darks = np.outer(self.events, self.dark_counts)
        clicks = np.maximum(self.clicks - darks, 0)
        arrived = np.sum(clicks / self.efficiency, axis=1, keepdims=True)
        return np.asarray(clicks / np.maximum(arrived, 1e-300))

    def effects(self, transfers: Array) -> Array:
        """The T^dagger T (settings, recorders, M, M) of the light that reaches each recorder."""
        ports = [recorder.ports for recorder in self.recorders]
        sharing = np.array([ports.count(each) for each in ports])
        return np.asarray(effects_of(transfers, ports) / sharing[:, None, None])

    def unfired_fraction(self, clicks: Array) -> Array:
        """The chance of one more click, given `clicks` (..., recorders), over that of a first one.

        For click detectors it is the fraction of them that can still fire.
        """
        most = int(clicks.max(initial=0))
        table = np.array([recorder.detectors.next_click(most) for recorder in self.recorders])
        return np.asarray(table[range(len(table)), clicks.astype(int)] / self._first_click)

    @cached_property
    def _next_outcomes(self) -> list[Array]:
        """For SHORT and ACCEPTED, the index (outcomes, recorders) after one more click, or -1."""
        one, steps = np.eye(len(self.recorders), dtype=int), []
        for before, after in itertools.pairwise(self.outcomes):
            places = {tuple(outcome): i for i, outcome in enumerate(after.tolist())}
            increased = (before[:, None] + one).reshape(-1, len(one)).tolist()
            found = [places.get(tuple(each), -1) for each in increased]
            steps.append(np.array(found, dtype=int).reshape(-1, len(one)))
        return steps

    def with_one_more_click(self, level: int, counts: Array, chance: Array) -> Array:
        """The events (settings, outcomes of the next level) that one more click makes.

        Outcome n adds counts[n] chance[n, r] unfired_fraction(n)[r] to n with one more click on r.

        Args:
            level: SHORT or ACCEPTED.
            counts: (settings, outcomes), events of that level.
            chance: The probability of the click. It broadcasts to (settings, outcomes, recorders).
        """
        steps = self._next_outcomes[level]
        unfired = self.unfired_fraction(self.outcomes[level])
        chance = np.broadcast_to(chance, (len(counts), *steps.shape))
        found = np.zeros((len(counts), len(self.outcomes[level + 1])))
        for recorder, places in enumerate(steps.T):
            possible = places >= 0
            moved = (
                counts[:, possible] * chance[:, possible, recorder] * unfired[possible, recorder]
            )
            found[:, places[possible]] += moved
        return found

    def lost_to_one_more_click(self, chance: Array) -> Array:
        """The accepted events (settings, outcomes) that a click of that `chance` spoils."""
        taken = np.sum(chance * self.unfired_fraction(self.outcomes[ACCEPTED]), axis=-1)
        return np.asarray(self.counts[ACCEPTED] * taken)

    def merged(self, events: Array, groups: Sequence[Group], outcomes: Array) -> Array:
        """Accepted `events` (..., outcomes), summed into the coarser `outcomes` (any, groups).

        Groups without bits are whole buckets.
        """
        belongs = [
            [r.bucket == g.bucket and (not g.bits or bool(r.bits & g.bits)) for g in groups]
            for r in self.recorders
        ]
        summed = fock.index_of_patterns(self.outcomes[ACCEPTED] @ np.array(belongs, dtype=int))
        found = np.zeros((fock.dimension(len(groups), self.photons), *events.T.shape[1:]))
        np.add.at(found, summed, events.T)
        return np.asarray(found[fock.index_of_patterns(outcomes)].T)
