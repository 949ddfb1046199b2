"""Coincidence counting: time tags to click patterns, chunk by chunk, in constant memory."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from drivers.detection import Patterns
from drivers.errors import SpoiledExposure
from drivers.interfaces.device import Array
from drivers.tags.pattern_bits import PatternBits
from drivers.tags.rules import DELAYED_WINDOWS, MAX_CHANNEL_NUMBER, TagRules

# The low bits of a tag's key hold its channel's code. The other 56 hold 20 hours in picoseconds.
_CODE_BITS = 6
# The code of the channel that opens a window. It is the lowest, so that it sorts first in a tie.
_SYNC = 0
# The code of a channel that the rules do not list. It is also the mask of the code's bits.
_IGNORED = 2**_CODE_BITS - 1
# Enough tags to spread the overhead of NumPy's calls, and few enough to stay in the CPU's cache.
_CHUNK_TAGS = 1 << 15
# Bounds the memory when the tags are so dense that an event never ends.
_MAX_PENDING_TAGS = 1 << 20


class TagHistory:
    """The detectors' recent tags, kept for the dead-time veto and for the delayed windows."""

    def __init__(self, span_ps: int, bits: PatternBits) -> None:
        self._span_ps = span_ps
        self._bits = bits
        self._times = np.empty(0, dtype=np.int64)
        self._codes = np.empty(0, dtype=np.int64)

    def add(self, times_ps: Array, codes: Array) -> None:
        """Append the next tags, and drop those more than `span_ps` before the first of them."""
        if not len(times_ps):
            return
        first = np.searchsorted(self._times, times_ps[0] - self._span_ps)
        clicked = self._bits.lowest(codes) & self._bits.detector_mask > 0
        self._times = np.concatenate([self._times[first:], times_ps[clicked]])
        self._codes = np.concatenate([self._codes[first:], codes[clicked]])

    def patterns(self, starts_ps: Array, length_ps: int, windows: int) -> Array:
        """The click patterns (starts, windows) in consecutive windows after each start.

        Args:
            starts_ps: When the first window of each series opens.
            length_ps: The length of one window.
            windows: The number of windows in a series.
        """
        masks: Array = np.zeros((len(starts_ps), windows), dtype=self._bits.dtype)
        times = np.append(self._times, np.iinfo(np.int64).max // 2)
        unfinished, tags = np.arange(len(starts_ps)), np.searchsorted(times, starts_ps)
        while len(unfinished):
            window, after_opening_ps = np.divmod(times[tags] - starts_ps[unfinished], length_ps)
            inside = window < windows
            unfinished, tags = unfinished[inside], tags[inside]
            bits = self._bits.of_tags(self._codes[tags], after_opening_ps[inside])
            masks[unfinished, window[inside]] |= bits
            tags += 1
        return masks

    def any_within(self, starts_ps: Array, length_ps: int) -> Array:
        """For each start, whether there is a click in [start, start + `length_ps`)."""
        times = np.append(self._times, np.iinfo(np.int64).max)
        return np.asarray(times[np.searchsorted(times, starts_ps)] < starts_ps + length_ps)


class TagCounter:
    """Counts events by click pattern. `feed` it tags in order of recorded time, then call `finish`.

    Each tag is packed into one integer, so that one sort orders the tags by corrected time:

        key = (time - time of the first tag + shift) * 2^6 + code

    A channel's shift is its delay. The sync's is half a window less, so that its tag opens the
    window. An event is a mask of the `PatternBits` of its tags.

    `on_delays` is given the rise-time buckets' delays (events, buckets) as events are counted.
    Only with it may those buckets lack thresholds.
    """

    def __init__(self, rules: TagRules, on_delays: Callable[[Array], None] | None = None) -> None:
        if on_delays is None:
            rules.require_thresholds()
        self._rules, self._on_delays = rules, on_delays
        self._synced = bool(rules.triggers)
        sync = rules.triggers[0] if self._synced else None
        self._bits = PatternBits(rules, _IGNORED + 1)
        self._offsets = np.full(2 * MAX_CHANNEL_NUMBER + 1, _IGNORED, dtype=np.int64)
        shifts = []
        for channel in rules.channels:
            shift = rules.delays_ps.get(channel, 0)
            if channel == sync:
                shift -= rules.window_ps // 2
                code = _SYNC
            else:
                code = self._bits.code_of[channel]
            shifts.append(shift)
            self._offsets[channel] = (shift << _CODE_BITS) + code
        self._min_shift_ps, self._max_shift_ps = min(shifts), max(shifts)
        self._reorders = self._synced or len(set(shifts)) > 1
        self._look_back_ps = rules.dead_time_ps
        if rules.accidental_delay_ps:
            self._look_back_ps = rules.accidental_delay_ps + DELAYED_WINDOWS * rules.window_ps
        self._history = TagHistory(self._look_back_ps, self._bits)
        self._delayed: Counter[int] = Counter()
        self._pending = np.empty(0, dtype=np.int64)
        self._origin: int | None = None
        self._latest = 0
        self._events: Counter[int] = Counter()

    def feed(self, times_ps: Array, channels: Array) -> None:
        """Take the next tags."""
        for start in range(0, len(times_ps), _CHUNK_TAGS):
            self._feed(times_ps[start : start + _CHUNK_TAGS], channels[start : start + _CHUNK_TAGS])

    def finish(self) -> Patterns:
        """Close the last event, and return the events by click pattern."""
        self._close_events(self._pending, None)
        return dict(self._events)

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
        self._close_events(keys, self._latest + self._min_shift_ps)

    def _close_events(self, keys: Array, horizon: int | None) -> None:
        """Count the events that are complete, and keep the other tags for the next chunk.

        `horizon` is the earliest corrected time that a later tag can have, or None at the end.
        """
        window = self._rules.window_ps
        times, codes = keys >> _CODE_BITS, keys & _IGNORED
        settled = len(keys) if horizon is None else np.searchsorted(times, horizon - window)
        bits = self._bits.lowest(codes)
        if self._synced:
            starts = np.flatnonzero(codes == _SYNC)
            if len(starts):
                opened = np.repeat(times[starts], np.diff(starts, append=len(keys)))
                after_opening = times[starts[0] :] - opened
                if self._rules.rise_times:
                    bits[starts[0] :] = self._bits.of_tags(codes[starts[0] :], after_opening)
                bits[starts[0] :] *= after_opening <= window
            done = int(np.searchsorted(starts, settled))
            end = starts[done] if done < len(starts) else len(keys)
            # Tags before the horizon that no open event holds can never join one.
            kept = end if horizon is None else min(end, np.searchsorted(times, horizon))
        else:
            starts = np.flatnonzero(np.diff(times, prepend=times[:1] - 2 * window) > window)
            whole = settled == len(keys)
            done = int(np.searchsorted(starts, settled, side="right"))
            if not whole:
                # The last of these events may still grow.
                done -= 1
            kept = end = len(keys) if whole else starts[done]
        if self._look_back_ps:
            self._history.add(times[:kept], codes[:kept])
        if done:
            masks = np.bitwise_or.reduceat(bits[:end], starts[:done])
            counted = self._count(masks, times, starts[:done])
            if self._on_delays is not None:
                self._on_delays(self._delays(times[:end], codes[:end], counted))
        self._pending = keys[kept:]
        if len(self._pending) > _MAX_PENDING_TAGS:
            raise SpoiledExposure("tags come too densely for the window and delays to part them")

    def _count(self, masks: Array, times: Array, starts: Array) -> Array:
        """Tally the events that begin at the tags `starts`. Return those that no rule rejects."""
        rules = self._rules
        if heralds := self._bits.herald_mask:
            heralded = masks & heralds == heralds
            masks, starts = masks[heralded] & self._bits.detector_mask, starts[heralded]
        if rules.dead_time_ps:
            dead = self._history.any_within(times[starts] - rules.dead_time_ps, rules.dead_time_ps)
            masks, starts = masks[~dead], starts[~dead]
        _tally(masks, self._events)
        if rules.accidental_delay_ps:
            earliest = times[starts] - self._look_back_ps
            # Skip windows from before every channel's record had begun.
            earliest = earliest[earliest >= self._max_shift_ps]
            delayed = self._history.patterns(earliest, rules.window_ps, DELAYED_WINDOWS)
            _tally(delayed.ravel(), self._delayed)
        return starts

    def _delays(self, times: Array, codes: Array, starts: Array) -> Array:
        """The delay of each rise-time bucket's earliest tag in the events that begin at `starts`.

        The shape is (events, buckets), without the events that have no such tag.
        """
        rules = self._rules
        delays = np.full((len(starts), len(rules.buckets)), np.nan)
        syncs = np.append(np.flatnonzero(codes == _SYNC), len(codes))
        ends = syncs[np.searchsorted(syncs, starts, side="right")]
        for channel, bucket in rules.rise_times.items():
            tags = np.append(np.flatnonzero(codes == self._bits.code_of[channel]), len(codes))
            earliest = tags[np.searchsorted(tags, starts)]
            events = np.flatnonzero(earliest < ends)
            after_opening = times[earliest[events]] - times[starts[events]]
            inside = after_opening <= rules.window_ps
            delay_ps = after_opening[inside] + rules.window_of(channel)[0]
            delays[events[inside], rules.buckets.index(bucket)] = delay_ps
        return np.asarray(delays[~np.isnan(delays).all(axis=1)])


def _tally(masks: Array, into: Counter[int]) -> None:
    if masks.itemsize <= 2:
        counts = np.bincount(masks)
        values = np.flatnonzero(counts)
        counts = counts[values]
    else:
        values, counts = np.unique(masks, return_counts=True)
    into.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
