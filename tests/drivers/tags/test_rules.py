"""Heralds, the veto and the delayed window, against a plain loop and against Poisson's law."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from drivers.tags.counting import TagCounter
from drivers.tags.rules import DELAYED_WINDOWS, TagRules

BUCKETS = [{"channels": [1, 2]}, {"channels": [3, 4]}]
WINDOW = 9


def events_one_by_one(tags, rules):
    """The time at which each event opens, and its channels."""
    trigger, events, last = (rules.triggers or [None])[0], [], None
    moved = sorted((t - WINDOW // 2 * (c == trigger), c != trigger, c) for t, c in tags)
    for time, _, channel in moved:
        if channel == trigger or (trigger is None and (last is None or time - last > WINDOW)):
            events.append((time, set()))
        if trigger in (None, channel):
            last = time
        if last is not None and time - last <= WINDOW:
            events[-1][1].add(channel)
    return events


def mask_between(tags, start, end):
    return sum({1 << c - 1 for t, c in tags if c <= 4 and start <= t < end})


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 14), st.sampled_from([1, 2, 3, 4, 5, 6, 7])), max_size=80),
    st.sampled_from([None, 5]),
    st.sampled_from([[], [6], [6, 7]]),
    st.sampled_from([0, 12]),
    st.lists(st.integers(0, 80), max_size=20),
)
def test_any_chunking_matches_a_plain_loop(steps, sync, heralds, dead, cuts):
    keys = {"sync_channel": sync, "herald_channels": heralds, "dead_time_ps": dead}
    rules = TagRules(buckets=BUCKETS, window_ps=WINDOW, accidental_delay_ps=30, **keys)
    times = np.cumsum([gap for gap, _ in steps], dtype=np.int64)
    channels = np.array([channel for _, channel in steps], dtype=np.int8)
    counter = TagCounter(rules)
    for part in zip(np.split(times, sorted(cuts)), np.split(channels, sorted(cuts)), strict=True):
        counter.feed(*part)

    tags = [(t, c) for t, c in zip(times.tolist(), channels.tolist(), strict=True)]
    tags = [tag for tag in tags if tag[1] in rules.channels]
    patterns, delayed = Counter(), Counter()
    for opened, fired in events_one_by_one(tags, rules):
        if fired >= set(rules.triggers) and not mask_between(tags, opened - dead, opened):
            patterns[sum(1 << c - 1 for c in fired if c <= 4)] += 1
            starts = opened - 30 - WINDOW * np.arange(1, DELAYED_WINDOWS + 1)
            if starts[-1] >= times[0]:
                delayed.update(mask_between(tags, start, start + WINDOW) for start in starts)
    assert counter.finish() == patterns
    assert counter.accidentals == delayed


@pytest.mark.parametrize("sync", [None, 5])
def test_a_dark_count_joins_a_click_as_often_as_described(sync):
    buckets = [{"channels": [1]}, {"channels": [2], "dark_rate_hz": 1e6}]
    rules = TagRules(buckets=buckets, window_ps=4000, sync_channel=sync)
    rng, clicks = np.random.default_rng(0), np.arange(1, 200_001) * 10**6
    parts = {1: clicks, 2: rng.integers(0, clicks[-1], rng.poisson(len(clicks))), 5: clicks}
    times = np.concatenate(list(parts.values()))
    channels = np.repeat(list(parts), [len(each) for each in parts.values()])
    counter, order = TagCounter(rules), np.argsort(times, kind="stable")
    counter.feed(times[order], channels[order])
    joined = counter.finish()[0b11] / len(clicks)
    assert joined == pytest.approx(rules.describe_buckets()[1].dark_counts, rel=0.1)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"herald_channels": [4]}, "used once"),
        ({"accidental_delay_ps": 25, "dead_time_ps": 10}, "at least 28"),
    ],
)
def test_rules_that_cannot_work_are_refused(keys, said):
    with pytest.raises(ValidationError, match=said):
        TagRules(buckets=BUCKETS, window_ps=WINDOW, **keys)
