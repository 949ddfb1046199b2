"""Counting pulses whose sync tags were recorded only next to a click.

A T3 recording and a tagger's conditional filter both leave out the sync of a fast laser wherever
nothing clicked. The sync that they keep need not be the click's own, since a cable may be several
periods long. But a laser is a clock, so any sync nearby tells when the others came.
"""

import math

import numpy as np

from drivers.detection import Patterns
from drivers.errors import SpoiledExposure
from drivers.interfaces.device import Array
from drivers.tags.counting import TagCounter
from drivers.tags.rules import TagRules

_MOST_SYNCS_AT_ONCE = 1 << 18
# A click has a recorded sync within this many periods, unless the laser is off.
_REACH = 2


class PulseCounter(TagCounter):
    """Gives the events that `TagCounter` would give from the first sync to the last, with all."""

    def __init__(self, rules: TagRules, period_ps: float) -> None:
        super().__init__(rules)
        assert rules.sync_channel is not None
        self._sync, self._period_ps = rules.sync_channel, period_ps
        self._reach_ps = math.ceil(_REACH * period_ps)
        sync_delay_ps = rules.delays_ps.get(self._sync, 0)
        # How much later than a click's tag its own sync's tag can be.
        self._leads_ps = {
            channel: rules.delays_ps.get(channel, 0) - sync_delay_ps + rules.window_ps // 2
            for channel in rules.channels
            if channel != self._sync
        }
        # The pulses after a click are restored too, so that its dead time can veto them.
        following = math.ceil(rules.dead_time_ps / period_ps) + 1 if rules.dead_time_ps else 0
        self._steps = np.arange(1 + following)
        none = np.empty(0, dtype=np.int64)
        self._waiting = self._unsent = (none, none)
        self._unsent_syncs = self._last_recorded = none
        self._first_ps: int | None = None
        self._last_ps = self._syncs_sent = 0

    def feed(self, times_ps: Array, channels: Array) -> None:
        size = max(_MOST_SYNCS_AT_ONCE // len(self._steps), 1)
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
        """Give the first `ready` tags their syncs, and let the others wait."""
        recorded = np.append(self._last_recorded, times[channels == self._sync])
        self._waiting = times[ready:], channels[ready:]
        times, channels = times[:ready], channels[:ready]
        is_sync = channels == self._sync
        self._last_recorded = np.append(self._last_recorded, times[is_sync])[-1:]
        syncs = [self._unsent_syncs, times[is_sync]]
        for channel, lead_ps in self._leads_ps.items() if len(recorded) else ():
            syncs.append(self._own_syncs(times[channels == channel], lead_ps, recorded))
        found = np.sort(np.concatenate(syncs))
        is_new = np.append(True, np.diff(found) > self._period_ps / 2)
        self._unsent_syncs = found[is_new[: len(found)]]
        self._unsent = (
            np.append(self._unsent[0], times[~is_sync]),
            np.append(self._unsent[1], channels[~is_sync]),
        )

    def _own_syncs(self, clicks_ps: Array, lead_ps: int, recorded: Array) -> Array:
        """For each click, the last pulse whose window has opened, and those that it may veto."""
        nearby = np.searchsorted(recorded, clicks_ps - self._reach_ps)
        marks = recorded[np.minimum(nearby, len(recorded) - 1)]
        is_near = np.abs(marks - clicks_ps) <= self._reach_ps
        marks, clicks_ps = marks[is_near], clicks_ps[is_near]
        periods = np.floor((clicks_ps + lead_ps - marks) / self._period_ps)
        shifts_ps = np.rint((periods[:, None] + self._steps) * self._period_ps)
        return np.asarray(marks[:, None] + shifts_ps.astype(np.int64)).ravel()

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


def counter_for(rules: TagRules, sync_period_ps: float | None) -> TagCounter:
    """With a period, the counter for tags that hold the sync only next to a click."""
    if sync_period_ps is None or rules.sync_channel is None:
        return TagCounter(rules)
    return PulseCounter(rules, sync_period_ps)
