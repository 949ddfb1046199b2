"""Time tags to click patterns, chunk by chunk, in constant memory.

Looking back from an event at the clicks that came before it.
"""

from collections import Counter

import numpy as np

from drivers.detection import Patterns
from drivers.errors import SpoiledExposure
from drivers.interfaces.device import Array
from drivers.tags.rules import DELAYED_WINDOWS, MAX_CHANNEL_NUMBER, TagRules

_CODE_BITS = 6
_SYNC = 0
_IGNORED = 2**_CODE_BITS - 1
_CHUNK = 1 << 15
_LONGEST_EVENT = 1 << 20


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


class TagCounter:
    """Feed it tags in order of their recorded time, and then call `finish`.

    A tag is held as one integer, its corrected time above a code for its channel, so that one
    sort puts tags in order. An event is a mask with a bit for each channel that fired.
    """

    def __init__(self, rules: TagRules) -> None:
        self._rules = rules
        self._synced = bool(rules.triggers)
        sync = rules.triggers[0] if self._synced else None
        # The further heralds have the bits above those of the detectors.
        counted = rules.detector_channels + rules.triggers[1:]
        self._offsets = np.full(2 * MAX_CHANNEL_NUMBER + 1, _IGNORED, dtype=np.int64)
        shifts = []
        for channel in rules.channels:
            is_sync = channel == sync
            shifts.append(rules.delays_ps.get(channel, 0) - is_sync * (rules.window_ps // 2))
            code = _SYNC if is_sync else 1 + counted.index(channel)
            self._offsets[channel] = (shifts[-1] << _CODE_BITS) + code
        self._earliest, self._all_started = min(shifts), max(shifts)
        self._reorders = self._synced or len(set(shifts)) > 1
        self._bits = np.zeros(_IGNORED + 1, dtype=np.min_scalar_type(2 ** len(counted) - 1))
        self._bits[1 : len(counted) + 1] = 1 << np.arange(len(counted))
        self._detector_bits = 2 ** len(rules.detector_channels) - 1
        self._herald_bits = 2 ** len(counted) - 1 - self._detector_bits
        self._look_back_ps = rules.dead_time_ps
        if rules.accidental_delay_ps:
            self._look_back_ps = rules.accidental_delay_ps + DELAYED_WINDOWS * rules.window_ps
        self._history = TagHistory(self._look_back_ps, self._bits.dtype)
        self._delayed: Counter[int] = Counter()
        self._pending = np.empty(0, dtype=np.int64)
        self._origin: int | None = None
        self._latest = 0
        self._masks: Counter[int] = Counter()

    def feed(self, times_ps: Array, channels: Array) -> None:
        """Take the next tags."""
        for start in range(0, len(times_ps), _CHUNK):
            self._feed(times_ps[start : start + _CHUNK], channels[start : start + _CHUNK])

    def finish(self) -> Patterns:
        """Close the last event, and return the events by click pattern."""
        self._close_events(self._pending, None)
        return dict(self._masks)

    @property
    def accidentals(self) -> Patterns | None:
        """The delayed windows by click pattern, the empty ones included, if the rules have any."""
        return dict(self._delayed) if self._rules.accidental_delay_ps else None

    def _feed(self, times: Array, channels: Array) -> None:
        if self._origin is None:
            self._origin = int(times[0])
        keys = times.astype(np.int64) - self._origin
        if keys[0] < self._latest or np.any(keys[1:] < keys[:-1]):
            raise SpoiledExposure("the time tags are out of order")
        self._latest = int(keys[-1])
        if self._latest >> (62 - _CODE_BITS):
            raise SpoiledExposure("the time tags span more than 20 hours")
        keys <<= _CODE_BITS
        keys += self._offsets.take(channels, mode="wrap")
        if (ignored := keys & _IGNORED == _IGNORED).any():
            keys = keys[~ignored]
        keys = np.concatenate([self._pending, keys])
        if self._reorders:
            # The keys are nearly in order, which a merge sort uses and the default does not.
            keys.sort(kind="stable")
        self._close_events(keys, self._latest + self._earliest)

    def _close_events(self, keys: Array, horizon: int | None) -> None:
        """Count the events that no tag at or after `horizon` can join, and keep the other tags."""
        window = self._rules.window_ps
        times, codes = keys >> _CODE_BITS, keys & _IGNORED
        settled = len(keys) if horizon is None else np.searchsorted(times, horizon - window)
        bits = self._bits.take(codes)
        if self._synced:
            starts = np.flatnonzero(codes == _SYNC)
            if len(starts):
                opened = np.repeat(times[starts], np.diff(starts, append=len(keys)))
                bits[starts[0] :] *= times[starts[0] :] - opened <= window
            done = int(np.searchsorted(starts, settled))
            end = starts[done] if done < len(starts) else len(keys)
            # Tags before the horizon that no open event holds can never join one.
            kept = end if horizon is None else min(end, np.searchsorted(times, horizon))
        else:
            starts = np.flatnonzero(np.diff(times, prepend=times[:1] - 2 * window) > window)
            whole = settled == len(keys)
            done = int(np.searchsorted(starts, settled, side="right")) - (not whole)
            kept = end = len(keys) if whole else starts[done]
        if self._look_back_ps:
            self._history.add(times[:kept], self._bits.take(codes[:kept]) & self._detector_bits)
        if done:
            self._count(np.bitwise_or.reduceat(bits[:end], starts[:done]), times, starts[:done])
        self._pending = keys[kept:]
        if len(self._pending) > _LONGEST_EVENT:
            raise SpoiledExposure("tags come too densely for the window and delays to part them")

    def _count(self, masks: Array, times: Array, starts: Array) -> None:
        """Tally the events that begin at the tags `starts`, unless a rule rejects them."""
        rules = self._rules
        if self._herald_bits:
            heralded = masks & self._herald_bits == self._herald_bits
            masks, starts = masks[heralded] & self._detector_bits, starts[heralded]
        if rules.dead_time_ps:
            dead = self._history.any_within(times[starts] - rules.dead_time_ps, rules.dead_time_ps)
            masks, starts = masks[~dead], starts[~dead]
        _tally(masks, self._masks)
        if rules.accidental_delay_ps:
            earliest = times[starts] - self._look_back_ps
            earliest = earliest[earliest >= self._all_started]
            delayed = self._history.patterns(earliest, rules.window_ps, DELAYED_WINDOWS)
            _tally(delayed.ravel(), self._delayed)


def _tally(masks: Array, into: Counter[int]) -> None:
    if masks.itemsize <= 2:
        counts = np.bincount(masks)
        values = np.flatnonzero(counts)
        counts = counts[values]
    else:
        values, counts = np.unique(masks, return_counts=True)
    into.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
