"""The documented part of the Swabian library that the driver uses."""

from types import SimpleNamespace

import numpy as np


class FakeLibrary:
    """Syncs on channel 5 every millisecond, with two photons in A and in B by turns."""

    def __init__(self):
        self.loss = None
        self.freed = False

    def createTimeTagger(self, serial):
        return SimpleNamespace(
            getModel=lambda: "Time Tagger Ultra",
            getSerial=lambda: "FAKE",
            setTriggerLevel=lambda channel, volts: None,
            sync=lambda timeout: True,
        )

    def freeTimeTagger(self, tagger):
        self.freed = True

    def TimeTagStream(self, tagger, n_max_events, channels):
        return _Stream(self, n_max_events, channels)


class _Stream:
    def __init__(self, library, size, channels):
        self._library, self._size, self._channels = library, size, channels
        self._pieces = []

    def startFor(self, picoseconds, clear):
        events = [[(0, 5), (10, 2)], [(-20, 3), (0, 5), (30, -3)]]
        pulses = range(picoseconds // 10**9)
        tags = [(10**15 + i * 10**9 + t, c) for i in pulses for t, c in events[i % 2]]
        self._pieces = np.array_split(np.array([t for t in tags if t[1] in self._channels]), 3)

    def isRunning(self):
        return len(self._pieces) > 1

    def stop(self):
        self._pieces = []

    def getData(self):
        tags, loss = self._pieces.pop(0), self._library.loss
        return SimpleNamespace(
            size=self._size if loss == "buffer" else len(tags),
            hasOverflows=loss == "link",
            getEventTypes=lambda: np.full(len(tags), loss == "time base", dtype=np.uint8),
            getTimestamps=lambda: tags[:, 0],
            getChannels=lambda: tags[:, 1].astype(np.int32),
        )
