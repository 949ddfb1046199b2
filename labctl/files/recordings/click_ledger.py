"""Counting a recording's events while keeping account of every click."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from drivers.detection import Patterns
from drivers.interfaces.device import Array
from drivers.tags.pulses import counter_for
from drivers.tags.rules import TagRules
from labctl.files.recordings.tag_stream import Chunks


@dataclass
class Ledger:
    """Where the `clicks` on the buckets' channels went:

        clicks = duplicates + outside + rejected + in_events

    Attributes:
        duplicates: Those with the channel and the time of another.
        outside: Those in no window, or in one in which their channel had clicked already.
        rejected: Those in a window that the veto, a missing herald or a threshold ruled out.
        pairs: With a sync channel, the coincidences of two or more channels, wherever they lie.
        pairs_in_windows: The windows of the sync that hold two or more channels.
        triggers: The tags of the channel that opens the windows, without duplicates.
        duplicate_triggers: The duplicates on the sync's and the heralds' channels.
        crowded_triggers: The `triggers` that came within a window of the one before.
        span_ps: The time from the start of each stretch to its last tag, summed.
    """

    clicks: int = 0
    duplicates: int = 0
    outside: int = 0
    rejected: int = 0
    in_events: int = 0
    pairs: int = 0
    pairs_in_windows: int = 0
    triggers: int = 0
    duplicate_triggers: int = 0
    crowded_triggers: int = 0
    span_ps: int = 0


class AuditedCounter:
    """Counts the events of one recording, stretch by stretch, and keeps their `ledger`.

    Beside the `rules` themselves it counts with up to two looser sets: one that rejects no window,
    and one that needs no sync. The differences are what the rules have left out.
    """

    def __init__(self, rules: TagRules, sync_period_ps: float | None) -> None:
        self._rules, self._period_ps = rules, sync_period_ps
        self.patterns: Counter[int] = Counter()
        self.accidentals: Counter[int] = Counter()
        self.ledger = Ledger()
        self._rule_sets = {"events": rules}
        no_rejection = {
            "herald_channels": rules.herald_channels[:1] if rules.sync_channel is None else [],
            "dead_time_ps": 0,
            "accidental_delay_ps": None,
        }
        windows = rules.as_click_detectors().model_copy(update=no_rejection)
        if len(rules.triggers) > 1 or rules.dead_time_ps or rules.rise_times:
            self._rule_sets["windows"] = windows
        if rules.sync_channel is not None:
            self._rule_sets["chains"] = windows.model_copy(update={"sync_channel": None})

    def count(self, stretch: Chunks) -> None:
        """Add a stretch of sorted tags. No event reaches from one stretch into another."""
        ledger = self.ledger
        counters = {name: counter_for(r, self._period_ps) for name, r in self._rule_sets.items()}
        last_trigger = np.empty(0, dtype=np.int64)
        last_ps = 0
        for chunk in stretch:
            times, channels = self._without_duplicates(*chunk)
            for counter in counters.values():
                counter.feed(times, channels)
            last_trigger = self._note_triggers(times, channels, last_trigger)
            last_ps = int(times[-1])
        found = {name: counter.finish() for name, counter in counters.items()}
        self.patterns.update(found["events"])
        self.accidentals.update(counters["events"].accidentals)
        windows = found.get("windows", found["events"])
        in_events = self._clicks_in_events(found["events"])
        ledger.in_events += in_events
        ledger.rejected += sum(n * mask.bit_count() for mask, n in windows.items()) - in_events
        ledger.outside = ledger.clicks - ledger.duplicates - ledger.rejected - ledger.in_events
        if "chains" in found:
            ledger.pairs += _coincidences(found["chains"])
            ledger.pairs_in_windows += _coincidences(windows)
        ledger.span_ps += last_ps

    def _without_duplicates(self, times: Array, channels: Array) -> tuple[Array, Array]:
        """Enter a chunk's clicks, and drop each tag with the time and channel of an earlier one."""
        rules = self._rules
        self.ledger.clicks += int(np.isin(channels, rules.detector_channels).sum())
        same_time = np.flatnonzero(times[1:] == times[:-1])
        tied = np.union1d(same_time, same_time + 1)
        tied = tied[np.lexsort((channels[tied], times[tied]))]
        repeated = tied[1:][(np.diff(times[tied]) == 0) & (np.diff(channels[tied]) == 0)]
        self.ledger.duplicates += int(np.isin(channels[repeated], rules.detector_channels).sum())
        # A T3 recording repeats the sync for each click of a pulse.
        if self._period_ps is None:
            self.ledger.duplicate_triggers += int(np.isin(channels[repeated], rules.triggers).sum())
        return np.delete(times, repeated), np.delete(channels, repeated)

    def _note_triggers(self, times: Array, channels: Array, last_trigger: Array) -> Array:
        """Enter a chunk's triggers. `last_trigger` holds the time of the last so far, if any."""
        if not self._rules.triggers:
            return last_trigger
        own = times[channels == self._rules.triggers[0]]
        triggers = np.append(last_trigger, own)
        self.ledger.triggers += len(own)
        self.ledger.crowded_triggers += int(np.sum(np.diff(triggers) < self._rules.window_ps))
        return triggers[-1:]

    def _clicks_in_events(self, patterns: Patterns) -> int:
        """The channels that fired, summed over events. A rise-time channel has several bits."""
        clicks = first_bit = 0
        for bucket in self._rules.buckets:
            width = bucket.top_reading // len(bucket.channels)
            for _ in bucket.channels:
                bits = (2**width - 1) << first_bit
                clicks += sum(events for mask, events in patterns.items() if mask & bits)
                first_bit += width
        return clicks


def _coincidences(patterns: Patterns) -> int:
    return sum(events for mask, events in patterns.items() if mask.bit_count() > 1)
