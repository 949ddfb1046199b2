"""Buckets that tell the photon number by the delay of a tag after the sync."""

import re
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from drivers import ConfigError, Exposure
from drivers.detection import bucket_sums
from drivers.instruments.swabian import Swabian, SwabianConfig
from drivers.instruments.tdc1 import StreamDecoder, Tdc1, Tdc1Config
from drivers.tags.counting import TagCounter
from drivers.tags.delays import find_delays
from drivers.tags.rise_time_checks import rise_time_remarks
from drivers.tags.rise_times import delays_of
from drivers.tags.rules import DELAYED_WINDOWS, TagRules
from labctl.files.recordings.reader import RecordingRules, Recordings
from tests.support.fake_time_tagger import FakeLibrary, conditionally_filtered
from tests.support.recorded import SYNC, write_t2, write_t3

PERIOD_PS = 12_500
CABLES_PS = {1: 3_000, 2: 44_000}
# The delay of 1, 2 and 3 photons after the cable, and thresholds between them.
PEAKS_PS, THRESHOLDS_PS = np.array([150, 0, -100]), (400, 75, -50)


def one_event_at_a_time(tags, rules):
    """The readings and the delays of each event, and the readings of the delayed windows."""
    window, shift = rules.window_ps, lambda channel: rules.delays_ps.get(channel, 0)
    clicks = [(t, c) for t, c in tags if c in rules.channels and c != 5]
    syncs = [t for t, c in tags if c == 5]

    def within(first, last):
        return [(t, c) for t, c in clicks if first <= t + shift(c) <= last]

    def read(held, sync):
        readings, delays = [], []
        for bucket in rules.buckets:
            own = [(t, c) for t, c in held if c in bucket.channels]
            delay = np.nan
            if bucket.kind == "rise_time":
                delay = min((t - sync for t, _ in own), default=np.nan)
                readings.append(sum(delay <= threshold for threshold in bucket.thresholds))
            elif bucket.kind == "number":
                readings.append(max((1 + bucket.channels.index(c) for _, c in own), default=0))
            else:
                readings.append(len({c for _, c in own}))
            delays.append(delay)
        return tuple(readings), delays

    events, all_delays, delayed = [], [], []
    for sync, following in zip(syncs, [*syncs[1:], np.inf], strict=False):
        opened = sync + shift(5) - window // 2
        held = within(opened, opened + min(window, following - sync - 1))
        before = within(opened - rules.dead_time_ps, opened - 1)
        is_heralded = set(rules.herald_channels) <= {c for _, c in held}
        if not is_heralded or any(c in rules.detector_channels for _, c in before):
            continue
        readings, delays = read(held, sync)
        events.append(readings)
        if not np.isnan(delays).all():
            all_delays.append(delays)
        if rules.accidental_delay_ps:
            furthest = rules.accidental_delay_ps + DELAYED_WINDOWS * window
            shifts = [shift(c) - window // 2 * (c == 5) for c in rules.channels]
            if opened - furthest >= tags[0][0] + max(shifts):
                for back in range(furthest, rules.accidental_delay_ps, -window):
                    held = within(opened - back, opened - back + window - 1)
                    delayed.append(read(held, sync - back)[0])
    return Counter(events), np.reshape(all_delays, (-1, len(rules.buckets))), Counter(delayed)


@settings(max_examples=200)
@given(
    steps=st.lists(
        st.tuples(st.integers(0, 6), st.sampled_from([1, 1, 2, 3, 4, 5, 5, 6, 7, 9])),
        min_size=30,
        max_size=80,
    ),
    delays=st.dictionaries(st.sampled_from([1, 2, 3, 5, 6]), st.integers(-20, 20)),
    halves=st.lists(st.sets(st.integers(1, 18), min_size=1), min_size=2, max_size=2),
    has_herald=st.booleans(),
    dead_time_ps=st.sampled_from([0, 4]),
    accidental_delay_ps=st.sampled_from([None, 23]),
    cuts=st.lists(st.integers(0, 80), max_size=12),
)
def test_any_chunking_matches_a_plain_loop(
    steps, delays, halves, has_herald, dead_time_ps, accidental_delay_ps, cuts
):
    def rise_time(channel, halves):
        first_ps = delays.get(5, 0) - delays.get(channel, 0) - 4
        thresholds = [first_ps + half / 2 for half in sorted(halves, reverse=True)]
        return {"channels": [channel], "kind": "rise_time", "thresholds": thresholds}

    others = {"channels": [3, 4], "kind": "number"}, {"channels": [6]}
    rules = TagRules(
        buckets=[rise_time(1, halves[0]), others[0], rise_time(2, halves[1]), others[1]],
        window_ps=9,
        sync_channel=5,
        delays_ps=delays,
        herald_channels=[7] * has_herald,
        dead_time_ps=dead_time_ps,
        accidental_delay_ps=accidental_delay_ps,
    )
    times = 2**60 + np.cumsum([gap for gap, _ in steps], dtype=np.int64)
    channels = np.array([channel for _, channel in steps])
    chunks = list(zip(np.split(times, sorted(cuts)), np.split(channels, sorted(cuts)), strict=True))
    counter = TagCounter(rules)
    for chunk in chunks:
        counter.feed(*chunk)
    tags = list(zip(times.tolist(), channels.tolist(), strict=True))
    events, delays_ps, delayed = one_event_at_a_time(tags, rules)
    assert bucket_sums(counter.finish(), rules.describe_buckets()) == events
    assert bucket_sums(counter.accidentals or {}, rules.describe_buckets()) == delayed
    np.testing.assert_array_equal(delays_of(chunks, rules, None), delays_ps)


def keys(sync=9, thresholds=THRESHOLDS_PS, **more):
    buckets = [{"channels": [channel], "kind": "rise_time"} for channel in CABLES_PS]
    if thresholds:
        for bucket, cable_ps in zip(buckets, CABLES_PS.values(), strict=True):
            bucket["thresholds"] = [cable_ps + ps for ps in thresholds]
    delays = {channel: -ps for channel, ps in CABLES_PS.items()}
    return {"buckets": buckets, "sync_channel": sync, "window_ps": 1000, "delays_ps": delays} | more


def pulsed(pulses=40_000, sync=9, period_ps=PERIOD_PS, sync_jitter_ps=0, shift_ps=0):
    """Tags whose jitter of 8 ps never misreads, and the photons (pulses, 2) that made them."""
    rng = np.random.default_rng(0)
    photons = rng.choice(4, (pulses, 2), p=[0.4, 0.35, 0.2, 0.05]) * (
        rng.random((pulses, 1)) < 0.05
    )
    photons[:10] = photons[-10:] = 0
    starts = np.arange(pulses) * period_ps
    times = [starts + rng.normal(0, sync_jitter_ps, pulses)]
    for own, cable_ps in zip(photons.T, CABLES_PS.values(), strict=True):
        delays = cable_ps + shift_ps + PEAKS_PS[own[own > 0] - 1]
        times.append(starts[own > 0] + rng.normal(delays, 8))
    channels = np.repeat([sync, *CABLES_PS], [len(each) for each in times])
    order = np.argsort(np.concatenate(times))
    return (np.rint(np.concatenate(times)[order]).astype(np.int64), channels[order]), photons


def lit(histogram):
    return {outcome: events for outcome, events in histogram.items() if any(outcome)}


def true_histogram(photons):
    return lit(Counter(map(tuple, photons.tolist())))


def swabian(monkeypatch, tags, **settings):
    def signals(start_ps, end_ps):
        part = slice(*np.searchsorted(tags[0], [start_ps, end_ps]))
        return tags[0][part], tags[1][part]

    monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", FakeLibrary(signals))
    detector = Swabian(SwabianConfig(**settings, steadiness=0))
    detector.open()
    return detector


@pytest.mark.parametrize("filter_sync", [True, False])
def test_a_time_tagger_reads_every_pulse_rightly(filter_sync, monkeypatch):
    tags, photons = pulsed()
    detector = swabian(monkeypatch, tags, **keys(filter_sync=filter_sync))
    assert (detector.filtered_sync_period_ps() is not None) == filter_sync
    assert lit(detector.count(Exposure(2, 0.01)).histogram) == true_histogram(photons)
    expected = np.append(np.nan, PEAKS_PS)[photons[photons.any(axis=1)]] + [*CABLES_PS.values()]
    np.testing.assert_allclose(detector.pulse_values(0.01), expected, rtol=0, atol=40)


@pytest.mark.parametrize("form", ["t2", "t3", "table", "filtered table"])
def test_a_recording_reads_every_pulse_rightly(form, tmp_path):
    tags, photons = pulsed(sync=SYNC)
    path, rules = tmp_path / ("tags.csv" if "table" in form else "tags.ptu"), keys(SYNC)
    if form == "filtered table":
        tags = conditionally_filtered(*tags, list(CABLES_PS), [SYNC])
        rules["sync_rate_hz"] = 1e12 / PERIOD_PS
    if form == "t2":
        write_t2(path, *tags)
    elif form == "t3":
        write_t3(path, *tags, PERIOD_PS, step_ps=4)
    else:
        np.savetxt(path, np.column_stack(tags), "%d", ",", header="time_ps,channel", comments="")
    recordings = Recordings(RecordingRules(**rules))
    assert lit(recordings.count(path).histogram) == true_histogram(photons)
    assert not any(remark.is_mistake for remark in recordings.remarks())
    with pytest.raises(ConfigError, match="no thresholds"):
        Recordings(RecordingRules(**keys(SYNC, thresholds=None))).count(path)


def test_a_restored_sync_with_jitter_does_not_shift_the_delays_of_coincidences():
    """Taking the earlier of two restored syncs would add 0.56 of the jitter, or 17 ps."""
    tags, photons = pulsed(100_000, sync_jitter_ps=30)
    filtered = conditionally_filtered(*tags, list(CABLES_PS), [9])
    delays = delays_of([filtered], TagRules(**keys()), PERIOD_PS)
    true = np.append(np.nan, PEAKS_PS)[photons[photons.any(axis=1)]] + [*CABLES_PS.values()]
    errors = (delays - true)[~np.isnan(true).any(axis=1)]
    assert len(errors) > 1500
    assert np.abs(errors.mean(axis=0)).max() < 3


def test_neither_measured_nor_edited_delays_shift_the_thresholds(monkeypatch):
    tags, photons = pulsed()
    detector = swabian(monkeypatch, tags, **keys(filter_sync=False))
    measured = find_delays(*tags, detector.config)
    assert all(measured[channel] + cable_ps < -100 for channel, cable_ps in CABLES_PS.items())
    for common_ps in (0, 5000):
        detector.set_delays({channel: ps + common_ps for channel, ps in measured.items()})
        assert detector.rules.window_of(2) == (43_500, 44_500)
        assert lit(detector.count(Exposure(2, 0.01)).histogram) == true_histogram(photons)
    edited = swabian(monkeypatch, tags, **keys(filter_sync=False, delays_ps=measured))
    assert lit(edited.count(Exposure(2, 0.01)).histogram) == true_histogram(photons)


@pytest.mark.parametrize("found_ps", [44_450, 43_400, 44_000 + PERIOD_PS])
def test_a_measured_delay_at_which_tags_read_0_is_refused(found_ps):
    with pytest.raises(ConfigError, match=f"channel 2 {found_ps} ps after the sync"):
        Swabian(SwabianConfig(**keys())).set_delays({1: -3000, 2: -found_ps, 9: 0})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sync": None}, "needs a sync_channel"),
        ({"thresholds": (0, 100)}, "must fall"),
        ({"thresholds": (501, 0)}, "window is from 2500 to 3500 ps"),
        ({"thresholds": (0, -500)}, "window is from 2500 to 3500 ps"),
        ({"delays_ps": {}}, "with 1 = -3175 in delays_ps"),
        ({"thresholds": range(31, 0, -1)}, "at most 62 thresholds"),
        ({"buckets": [{"channels": [1, 2], "kind": "rise_time"}] * 2}, "one channel"),
        ({"buckets": [{"channels": [1], "thresholds": [1]}] * 2}, "of the kind"),
        ({"buckets": [{"channels": [1], "kind": "number", "readout": np.eye(3)}] * 2}, "2 rows"),
    ],
)
def test_rules_that_cannot_be_read_are_refused(changes, cause):
    with pytest.raises(ValidationError, match=cause):
        TagRules(**keys(**changes))


def test_a_bucket_is_described_as_one_detector_whose_top_reading_takes_any_more():
    settings = keys()
    settings["buckets"][0] |= {"outputs": [4], "efficiency": [0.5], "dark_rate_hz": [3000]}
    bucket = TagRules(**settings).describe_buckets()[0]
    assert (bucket.detectors, bucket.outputs, bucket.efficiency) == (None, (4,), 0.5)
    assert bucket.dark_counts == pytest.approx(3e-6)
    assert bucket.response(4)[:, 4] == pytest.approx(np.array([1, 4, 6, 5, 0]) / 16, abs=1e-5)


def with_dark_tags(tags, rate_hz, rng):
    times, channels = tags
    darks = rng.integers(0, times[-1], rng.poisson(rate_hz * times[-1] * 1e-12))
    order = np.argsort(np.append(times, darks))
    return np.append(times, darks)[order], np.append(channels, np.ones_like(darks))[order]


def test_the_described_readout_predicts_what_dark_tags_read_as():
    settings, rate_hz, pulses = keys(), 1e7, 400_000
    settings["buckets"][0]["dark_rate_hz"] = rate_hz
    rules, syncs = TagRules(**settings), (np.arange(pulses) * PERIOD_PS, np.full(pulses, 9))
    counter = TagCounter(rules)
    counter.feed(*with_dark_tags(syncs, rate_hz, np.random.default_rng(1)))
    counted = bucket_sums(counter.finish(), rules.describe_buckets())
    expected = pulses * rules.describe_buckets()[0].response(3)[:, 0]
    for reading in (2, 3):
        assert abs(counted[reading, 0] - expected[reading]) < 4 * np.sqrt(expected[reading])
        assert counted[reading, 0] > 400


def test_one_error_for_the_whole_readout_is_not_given_to_the_dark_readings():
    settings = keys()
    readout = [[1, 0, 0], [0, 0.9, 0.1], [0, 0.1, 0.9], [0, 0, 0]]
    settings["buckets"][0] |= {"dark_rate_hz": 100, "readout": readout, "readout_std": 0.01}
    bucket = TagRules(**settings).describe_buckets()[0]
    assert bucket.readout[2][0] == pytest.approx(100 * 125e-12)
    assert bucket.readout_std[2][:2] == pytest.approx((10 * 125e-12, 0.01))


@pytest.mark.parametrize("is_filtered", [False, True])
def test_a_background_that_is_not_stated_is_measured(is_filtered):
    tags, settings = with_dark_tags(pulsed()[0], 1e6, np.random.default_rng(1)), keys()
    if is_filtered:
        tags = conditionally_filtered(*tags, list(CABLES_PS), [9])
    period_ps = PERIOD_PS if is_filtered else None
    (remark,) = rise_time_remarks(*tags, TagRules(**settings), period_ps)
    found = re.match(r"channel 1 has about ([\d,]+) tags/s", remark.text)
    assert int(found[1].replace(",", "")) == pytest.approx(1e6, rel=0.15)
    settings["buckets"][0]["dark_rate_hz"] = 1e6
    assert rise_time_remarks(*tags, TagRules(**settings), period_ps) == []


def test_other_kinds_of_bucket_are_stored_without_the_key_thresholds():
    rules = TagRules(buckets=[{"channels": [1]}, {"channels": [2]}], window_ps=5)
    assert "thresholds" not in rules.model_dump()["buckets"][0]


def test_a_tdc1_s_stream_is_read_if_the_steps_are_stretched_to_nanoseconds():
    rng = np.random.default_rng(2)
    photons = rng.integers(4, size=(500, 2))
    syncs_ps = np.arange(500) * 1_000_003
    levels = Counter(dict.fromkeys(syncs_ps // 2000, 4))
    for bit, own in enumerate(photons.T):
        clicks_ps = (syncs_ps + 90_000 - 10_000 * own)[own > 0]
        levels.update(dict.fromkeys(clicks_ps // 2000, 1 << bit))
    words = np.array([tick << 5 | levels[tick] for tick in sorted(levels)], dtype="<u4")
    bucket = {"kind": "rise_time", "thresholds": [89_000, 75_000, 65_000]}
    buckets = [bucket | {"channels": [channel]} for channel in (1, 2)]
    rules = TagRules(buckets=buckets, sync_channel=3, window_ps=200_000)
    counter = TagCounter(rules)
    counter.feed(*StreamDecoder(1.0).decode(words.tobytes()))
    counted = bucket_sums(counter.finish(), rules.describe_buckets())
    assert counted == Counter(map(tuple, photons.tolist()))


def test_a_tdc1_refuses_thresholds_within_a_tick_and_warns_of_close_ones(caplog):
    def tdc1(*thresholds):
        settings = keys(3, thresholds, window_ps=40_000)
        return Tdc1(Tdc1Config(port="never-opened", level="TTL", **settings))

    with pytest.raises(ConfigError, match=r"125 ps apart.*ticks of 2000 ps"):
        tdc1(*THRESHOLDS_PS)
    tdc1(15_000, 5000, -5000)
    assert not caplog.messages
    tdc1(15_000, 5000, 1000)
    assert "only 4000 ps apart" in caplog.messages[0]


@pytest.mark.parametrize(
    ("shift_ps", "tick_ps", "said"),
    [
        (0, 1, None),
        (20, 1, None),
        (0, 25, None),
        (0, 250, "ticks of 250 ps"),
        (-75, 1, "lies on a peak"),
        (-150, 1, "read as one photon"),
        (300, 1, "after the first threshold"),
    ],
)
def test_coarse_ticks_and_moved_peaks_are_pointed_out(shift_ps, tick_ps, said):
    (times, channels), _ = pulsed(shift_ps=shift_ps)
    remarks = rise_time_remarks(times // tick_ps * tick_ps, channels, TagRules(**keys()), None)
    assert [said in remark.text for remark in remarks] == ([True, True] if said else [])
