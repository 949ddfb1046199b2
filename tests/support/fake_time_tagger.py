"""The documented part of the Swabian library that the driver uses."""

from types import SimpleNamespace

import numpy as np

LINK_TAGS_PER_S = 9e6
_PIECE_PS = 10**10


def two_photons_by_turns(start_ps, end_ps):
    """Syncs on channel 5 every millisecond, with two photons in A and in B by turns."""
    events = [[(0, 5), (10, 2)], [(-20, 3), (0, 5), (30, -3)]]
    pulses = range(start_ps // 10**9, end_ps // 10**9)
    tags = np.array([(10**15 + i * 10**9 + t, c) for i in pulses for t, c in events[i % 2]])
    return tags[:, 0], tags[:, 1]


def conditionally_filtered(times, channels, triggers, filtered):
    """A tag on a `filtered` channel passes only if a trigger came since the one before it.

    Each of several synchronised units sees only its own triggers.
    """
    passes = np.ones(len(times), dtype=bool)
    for channel in filtered:
        same_unit = [each for each in triggers if abs(each) // 100 == abs(channel) // 100]
        armed = np.cumsum(np.isin(channels, same_unit))
        own = channels == channel
        passes[own] = np.diff(armed[own], prepend=0) > 0
    return times[passes], channels[passes]


class FakeLibrary:
    """One tagger, whose inputs have the tags that `signals(start_ps, end_ps)` gives."""

    ChannelEdge = SimpleNamespace(Rising=1)

    def __init__(self, signals=two_photons_by_turns, inputs=range(1, 19)):
        self.signals, self.inputs = signals, list(inputs)
        self.loss = self.server = None
        self.freed = False
        self.triggers, self.filtered, self.dividers = [], [], {}
        self._seen = {}

    def createTimeTagger(self, serial):
        return SimpleNamespace(
            getModel=lambda: "Time Tagger Ultra",
            getSerial=lambda: "FAKE",
            getChannelList=lambda edge: self.inputs,
            setTriggerLevel=lambda channel, volts: None,
            setConditionalFilter=self._set_filter,
            clearConditionalFilter=lambda: self._set_filter([], []),
            getConditionalFilterFiltered=lambda: self.filtered,
            getConditionalFilterTrigger=lambda: self.triggers,
            setEventDivider=self.dividers.__setitem__,
            getEventDivider=lambda channel: self.dividers.get(channel, 1),
            sync=lambda timeout: True,
        )

    def createTimeTaggerNetwork(self, address):
        self.server = address
        return self.createTimeTagger("")

    def _set_filter(self, trigger, filtered):
        self.triggers, self.filtered = trigger, filtered

    def freeTimeTagger(self, tagger):
        self.freed = True

    def TimeTagStream(self, tagger, n_max_events, channels):
        if unknown := {abs(channel) for channel in channels} - set(self.inputs):
            raise ValueError(f"Invalid channel {min(unknown)}")
        return _Stream(self, n_max_events, channels)

    def transmitted(self, start_ps, end_ps, wanted):
        """The filter comes first and then the dividers, as the vendor says."""
        times, channels = self.signals(start_ps, end_ps)
        times, channels = conditionally_filtered(times, channels, self.triggers, self.filtered)
        passes = np.isin(channels, wanted)
        for channel, divider in self.dividers.items():
            if divider > 1 and channel in wanted:
                own = channels == channel
                before = self._seen.get(channel, 0) if start_ps else 0
                passes[own] = (before + np.arange(1, own.sum() + 1)) % divider == 0
                self._seen[channel] = before + own.sum()
        return times[passes], channels[passes]


class _Stream:
    def __init__(self, library, size, channels):
        self._library, self._size, self._channels = library, size, channels
        self._now_ps = self._end_ps = 0

    def startFor(self, picoseconds, clear):
        self._now_ps, self._end_ps = 0, picoseconds

    def isRunning(self):
        return self._now_ps + _PIECE_PS < self._end_ps

    def stop(self):
        self._end_ps = self._now_ps

    def getData(self):
        start_ps, self._now_ps = self._now_ps, min(self._now_ps + _PIECE_PS, self._end_ps)
        times, channels = self._library.transmitted(start_ps, self._now_ps, self._channels)
        loss, most = self._library.loss, int(LINK_TAGS_PER_S * 1e-12 * (self._now_ps - start_ps))
        return SimpleNamespace(
            size=self._size if loss == "buffer" else min(len(times), most),
            hasOverflows=loss == "link" or len(times) > most,
            getEventTypes=lambda: np.full(len(times[:most]), loss == "time base", dtype=np.uint8),
            getTimestamps=lambda: times[:most],
            getChannels=lambda: channels[:most].astype(np.int32),
        )
