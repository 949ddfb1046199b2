"""Looking back from an event at the clicks that came before it."""

import numpy as np

from drivers.interfaces.device import Array


class TagHistory:
    """The detectors' tags of the last `span_ps`, with those of the chunk that is being counted."""

    def __init__(self, span_ps: int, bit_type: np.dtype[np.generic]) -> None:
        self._span_ps = span_ps
        self._times = np.empty(0, dtype=np.int64)
        self._bits = np.empty(0, dtype=bit_type)

    def add(self, times_ps: Array, bits: Array) -> None:
        """Take the next tags, and forget those that no event among them can look back to."""
        if not len(times_ps):
            return
        first = np.searchsorted(self._times, times_ps[0] - self._span_ps)
        clicked = bits > 0
        self._times = np.concatenate([self._times[first:], times_ps[clicked]])
        self._bits = np.concatenate([self._bits[first:], bits[clicked]])

    def patterns(self, starts_ps: Array, length_ps: int, windows: int) -> Array:
        """The click patterns (starts, windows) of that many such windows in a row."""
        masks: Array = np.zeros((len(starts_ps), windows), dtype=self._bits.dtype)
        times = np.append(self._times, np.iinfo(np.int64).max // 2)
        busy, tags = np.arange(len(starts_ps)), np.searchsorted(times, starts_ps)
        while len(busy):
            window = (times[tags] - starts_ps[busy]) // length_ps
            inside = window < windows
            busy, tags = busy[inside], tags[inside]
            masks[busy, window[inside]] |= self._bits[tags]
            tags += 1
        return masks

    def any_within(self, starts_ps: Array, length_ps: int) -> Array:
        """Whether each window of that length holds a click."""
        times = np.append(self._times, np.iinfo(np.int64).max)
        return np.asarray(times[np.searchsorted(times, starts_ps)] < starts_ps + length_ps)
