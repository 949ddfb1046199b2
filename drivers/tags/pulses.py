"""Counting pulses whose sync tags were recorded only next to a click.

A T3 recording and a tagger's conditional filter both leave out the sync of a fast laser wherever
nothing clicked. The sync that they keep need not be the click's own, since a cable may be several
periods long. But a laser is a clock, so any sync nearby tells when the others came.
"""

import math
from collections.abc import Callable

import numpy as np

from drivers.detection import Patterns
from drivers.errors import SpoiledExposure
from drivers.interfaces.device import Array
from drivers.tags.counting import TagCounter
from drivers.tags.rules import TagRules

# Bounds the memory, since a long dead time restores many syncs for each click.
_MAX_SYNCS_AT_ONCE = 1 << 18
# A click has a recorded sync within this many periods, unless the laser is off.
_REACH_PERIODS = 2


class PulseCounter(TagCounter):
    """A `TagCounter` that first restores the missing sync tags from the laser's period.

    It gives the events that a full record would give, from the first sync to the last. Pulses
    without a click are not restored one by one; their number follows from the time that passed.
    """

    def __init__(
        self, rules: TagRules, period_ps: float, on_delays: Callable[[Array], None] | None = None
    ) -> None:
        super().__init__(rules, on_delays)
        assert rules.sync_channel is not None
        self._sync, self._period_ps = rules.sync_channel, period_ps
        self._reach_ps = math.ceil(_REACH_PERIODS * period_ps)
        sync_delay_ps = rules.delays_ps.get(self._sync, 0)
        # How much later than a click's tag its own sync's tag can be.
        self._leads_ps = {
            channel: rules.delays_ps.get(channel, 0) - sync_delay_ps + rules.window_ps // 2
            for channel in rules.channels
            if channel != self._sync
        }
        # The pulses after a click are restored too, so that its dead time can veto them.
        following = 0
        if rules.dead_time_ps:
            following = math.ceil(rules.dead_time_ps / period_ps) + 1
        self._steps = np.arange(1 + following)
        empty = np.empty(0, dtype=np.int64)
        # The (times, channels) of tags that still lack their syncs, and of those not yet counted.
        self._waiting = self._unsent = (empty, empty)
        self._unsent_syncs = self._last_recorded = empty
        self._first_ps: int | None = None
        self._last_ps = 0
        self._syncs_sent = 0

    def feed(self, times_ps: Array, channels: Array) -> None:
        size = max(_MAX_SYNCS_AT_ONCE // len(self._steps), 1)
        for start in range(0, len(times_ps), size):
            times = np.append(self._waiting[0], times_ps[start : start + size])
            numbers = np.append(self._waiting[1], channels[start : start + size])
            if np.any(times[1:] < times[:-1]):
                raise SpoiledExposure("the time tags are out of order")
            # The newest clicks wait for the sync that follows them.
            known_until = int(times[-1]) - self._reach_ps
            self._restore(times, numbers, int(np.searchsorted(times, known_until)))
            self._send(known_until + min(0, *self._leads_ps.values()) - self._reach_ps)

    def finish(self) -> Patterns:
        self._restore(*self._waiting, len(self._waiting[0]))
        self._send(np.iinfo(np.int64).max)
        patterns = dict(super().finish())
        if self._first_ps is not None and not self._rules.herald_channels:
            pulses = round((self._last_ps - self._first_ps) / self._period_ps) + 1
            if pulses > self._syncs_sent:
                patterns[0] = patterns.get(0, 0) + pulses - self._syncs_sent
        return patterns

    def _restore(self, times: Array, channels: Array, ready: int) -> None:
        """Restore the syncs of the first `ready` tags. The other tags wait for the next chunk."""
        recorded = np.append(self._last_recorded, times[channels == self._sync])
        self._waiting = times[ready:], channels[ready:]
        times, channels = times[:ready], channels[:ready]
        is_sync = channels == self._sync
        self._last_recorded = np.append(self._last_recorded, times[is_sync])[-1:]
        syncs = [self._unsent_syncs, times[is_sync]]
        if len(recorded):
            for channel, lead_ps in self._leads_ps.items():
                syncs.append(self._own_syncs(times[channels == channel], lead_ps, recorded))
        self._unsent_syncs = self._one_for_each_pulse(np.concatenate(syncs))
        self._unsent = (
            np.append(self._unsent[0], times[~is_sync]),
            np.append(self._unsent[1], channels[~is_sync]),
        )

    def _one_for_each_pulse(self, syncs: Array) -> Array:
        """The sorted `syncs`, with only the first listed of those that stand for the same pulse.

        They differ by the sync's jitter, so taking the earliest would lengthen rise-time delays.
        """
        if not len(syncs):
            return syncs
        order = np.argsort(syncs, kind="stable")
        is_new = np.append(True, np.diff(syncs[order]) > self._period_ps / 2)
        return np.asarray(syncs[np.minimum.reduceat(order, np.flatnonzero(is_new))])

    def _own_syncs(self, clicks_ps: Array, lead_ps: int, recorded: Array) -> Array:
        """The sync times of each click's own pulse, and of the later ones that it may veto.

        With s a recorded sync near the click at t, and T the period, they are

            s + (floor((t + lead_ps - s) / T) + k) T,   k = 0, 1, ... through the dead time
        """
        nearby = np.searchsorted(recorded, clicks_ps - self._reach_ps)
        nearby_syncs = recorded[np.minimum(nearby, len(recorded) - 1)]
        is_near = np.abs(nearby_syncs - clicks_ps) <= self._reach_ps
        nearby_syncs, clicks_ps = nearby_syncs[is_near], clicks_ps[is_near]
        periods = np.floor((clicks_ps + lead_ps - nearby_syncs) / self._period_ps)
        shifts_ps = np.rint((periods[:, None] + self._steps) * self._period_ps)
        return np.asarray(nearby_syncs[:, None] + shifts_ps.astype(np.int64)).ravel()

    def _send(self, until_ps: int) -> None:
        """Count the tags before `until_ps`, among which no further sync can come."""
        clicks = np.searchsorted(self._unsent[0], until_ps)
        pulses = np.searchsorted(self._unsent_syncs, until_ps)
        syncs, self._unsent_syncs = np.split(self._unsent_syncs, [pulses])
        times = np.append(self._unsent[0][:clicks], syncs)
        channels = np.append(self._unsent[1][:clicks], np.full(len(syncs), self._sync))
        self._unsent = self._unsent[0][clicks:], self._unsent[1][clicks:]
        if len(syncs):
            self._first_ps = int(syncs[0]) if self._first_ps is None else self._first_ps
            self._last_ps = int(syncs[-1])
            self._syncs_sent += len(syncs)
        order = np.argsort(times, kind="stable")
        super().feed(times[order], channels[order])


def counter_for(
    rules: TagRules, sync_period_ps: float | None, on_delays: Callable[[Array], None] | None = None
) -> TagCounter:
    """The counter for a stream of tags.

    Give `sync_period_ps` if the stream holds the sync only next to a click, and otherwise None.
    `on_delays` is as for a `TagCounter`.
    """
    if sync_period_ps is None or rules.sync_channel is None:
        return TagCounter(rules, on_delays)
    return PulseCounter(rules, sync_period_ps, on_delays)
