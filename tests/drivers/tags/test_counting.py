import struct
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers import SpoiledExposure
from drivers.detection import bucket_sums
from drivers.instruments.tdc1 import WRAP_TICKS, StreamDecoder
from drivers.tags.counting import TagCounter
from drivers.tags.rules import TagRules

BUCKETS = [{"channels": [1, 2]}, {"channels": [3, -4], "kind": "number"}]
BITS = {1: 1, 2: 2, 3: 4, -4: 8}


def one_tag_at_a_time(tags, rules):
    sync, window, events = rules.sync_channel, rules.window_ps, []
    moved = [(t + rules.delays_ps.get(c, 0), c) for t, c in tags if c in rules.channels]
    moved = sorted((t - window // 2 * (c == sync), c != sync, c) for t, c in moved)
    opened = None
    for time, _, channel in moved:
        if channel == sync or (sync is None and (opened is None or time - opened > window)):
            events.append(set())
        if sync in (None, channel):
            opened = time
        if opened is not None and time - opened <= window:
            events[-1].add(channel)
    return events


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 14), st.sampled_from([1, 2, 3, -4, 5, 9])), max_size=60),
    st.sampled_from([None, 5]),
    st.dictionaries(st.sampled_from([1, 2, 3, -4]), st.integers(-30, 30)),
    st.lists(st.integers(0, 60), max_size=20),
)
def test_any_chunking_matches_a_plain_loop(steps, sync, delays, cuts):
    rules = TagRules(buckets=BUCKETS, window_ps=9, sync_channel=sync, delays_ps=delays)
    times = 2**60 + np.cumsum([gap for gap, _ in steps], dtype=np.int64)
    channels = np.array([channel for _, channel in steps], dtype=np.int32)
    counter = TagCounter(rules)
    for part in zip(np.split(times, sorted(cuts)), np.split(channels, sorted(cuts)), strict=True):
        counter.feed(*part)
    tags = zip(times.tolist(), channels.tolist(), strict=True)
    events, patterns = one_tag_at_a_time(tags, rules), counter.finish()
    assert patterns == Counter(sum(BITS.get(channel, 0) for channel in e) for e in events)
    sums = Counter((len(e & {1, 2}), 2 if -4 in e else int(3 in e)) for e in events)
    assert bucket_sums(patterns, rules.describe_buckets()) == sums


def test_a_silent_sync_does_not_make_tags_pile_up():
    counter = TagCounter(TagRules(buckets=BUCKETS, window_ps=9, sync_channel=5))
    counter.feed(np.arange(3_000_000) * 100, np.append(5, np.ones(2_999_999, dtype=int)))
    assert counter.finish() == {0: 1}


def test_tags_out_of_order_spoil_the_exposure():
    with pytest.raises(SpoiledExposure):
        TagCounter(TagRules(buckets=BUCKETS, window_ps=9)).feed(np.array([5, 1]), np.array([1, 1]))


@given(st.integers(1, 40))
def test_tdc1_words_unwrap_across_any_cut_and_dummies_are_dropped(size):
    half = WRAP_TICKS // 2
    words = [
        (half - 5, 0b0101),
        (half, 0x11),
        (2 * half, 0x1F),
        (3 * half, 0x11),
        (3 * half + 7, 8),
    ]
    data = b"".join(struct.pack("<I", ticks % WRAP_TICKS << 5 | bits) for ticks, bits in words)
    decoder = StreamDecoder(1.0)
    parts = [decoder.decode(data[i : i + size]) for i in range(0, len(data), size)]
    times, channels = map(np.concatenate, zip(*parts, strict=True))
    assert channels.tolist() == [1, 3, 4]
    assert (times // 2000).tolist() == [half - 5, half - 5, 3 * half + 7]


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 3)), max_size=40), st.integers(1, 20))
def test_tdc1_levels_give_each_pulse_once(steps, pulse_ticks):
    """A detector is dead for longer than the longest pulse, and each edge has a word."""
    clicks, now = [], 0
    for gap, channel in steps:
        now += gap
        if all(now - tick > 2 * 25 for tick, other in clicks if other == channel):
            clicks.append((now, channel))
    words = [
        tick << 5 | sum(1 << c for t, c in clicks if 0 <= tick - t < pulse_ticks)
        for tick in sorted({tick for tick, _ in clicks})
    ]
    decoder, found = StreamDecoder(1.0), []
    for word in words:
        times, channels = decoder.decode(struct.pack("<I", word))
        found += zip((times // 2000).tolist(), (channels - 1).tolist(), strict=True)
    assert found == sorted(clicks)
