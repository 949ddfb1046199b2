"""Looking back from an event at the clicks that came before it."""

import numpy as np

from drivers.device import Array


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

    def patterns(self, starts_ps: Array, length_ps: int) -> Array:
        """The click pattern of each window of that length."""
        first = np.searchsorted(self._times, starts_ps)
        last = np.searchsorted(self._times, starts_ps + length_ps)
        masks: Array = np.zeros(len(first), dtype=self._bits.dtype)
        busy = np.flatnonzero(last > first)
        while len(busy):
            masks[busy] |= self._bits[first[busy]]
            first[busy] += 1
            busy = busy[last[busy] > first[busy]]
        return masks

    def any_within(self, starts_ps: Array, length_ps: int) -> Array:
        """Whether each window of that length holds a click."""
        first = np.searchsorted(self._times, starts_ps)
        return np.asarray(np.searchsorted(self._times, starts_ps + length_ps) > first)
