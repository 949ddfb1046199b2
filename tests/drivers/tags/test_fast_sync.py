"""A laser's sync that is too fast to be recorded whole, and other habits of a Time Tagger."""

import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labctl
from drivers import BenchError, ConfigError, Exposure, SpoiledExposure
from drivers.instruments.swabian import Swabian, SwabianConfig
from drivers.tags.counting import TagCounter
from drivers.tags.delays import find_delays
from drivers.tags.pulses import PulseCounter
from drivers.tags.rules import TagRules
from sim_backend.detectors.lab_config import LabConfig
from sim_backend.detectors.tag_stream import TagStream
from tests.support.builders import experiment
from tests.support.emulated import emulated, rewrite
from tests.support.fake_time_tagger import FakeLibrary, conditionally_filtered
from tests.support.recorded import pulsed_tags

CABLES_PS = {1: 3_000, 2: 44_000, 3: 21_500, 4: 190_000}
BUCKETS = [{"channels": [1, 2]}, {"channels": [3, 4]}]


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    period_ps=st.sampled_from([12_500, 13_157.9, 1e6]),
    window_ps=st.sampled_from([1000, 5000, 20_000]),
    dead_time_ps=st.sampled_from([0, 50_000]),
    has_herald=st.booleans(),
    cuts=st.lists(st.integers(0, 500), max_size=8),
)
def test_the_filtered_sync_gives_the_events_of_the_whole_one(
    seed, period_ps, window_ps, dead_time_ps, has_herald, cuts
):
    times, channels = pulsed_tags(np.random.default_rng(seed), 2000, period_ps, CABLES_PS, sync=9)
    rules = TagRules(
        buckets=[{"channels": [1, 2]}, {"channels": [3] if has_herald else [3, 4]}],
        herald_channels=[4] * has_herald,
        sync_channel=9,
        window_ps=window_ps,
        dead_time_ps=dead_time_ps,
        delays_ps={channel: 700 - ps for channel, ps in CABLES_PS.items()} | {9: 700},
    )
    whole, sparse = TagCounter(rules), PulseCounter(rules, period_ps)
    # Without the last click, whose sync would come after the end.
    whole.feed(times[:-1], channels[:-1])
    kept = conditionally_filtered(times[1:-2], channels[1:-2], list(CABLES_PS), [9])
    kept = np.r_[times[0], kept[0], times[-2]], np.r_[9, kept[1], 9]
    for part in zip(*(np.split(each, sorted(cuts)) for each in kept), strict=True):
        sparse.feed(*part)
    assert len(kept[0]) < len(times) / 4
    assert Counter(sparse.finish()) == Counter(whole.finish())


@pytest.mark.parametrize("seed", range(3))
def test_delays_of_several_periods_are_found_through_the_filter(seed):
    tags = pulsed_tags(np.random.default_rng(seed), 400_000, 12_500, CABLES_PS, sync=9)
    rules = TagRules(buckets=BUCKETS, sync_channel=9, window_ps=2000)
    found = find_delays(*conditionally_filtered(*tags, list(CABLES_PS), [9]), rules, 12_500)
    assert np.abs([cable + found[channel] for channel, cable in CABLES_PS.items()]).max() < 50


def on_the_table(bench, detectors, cables_ps):
    """A fake Time Tagger whose detectors see the emulated chip's light."""
    stream = TagStream(LabConfig.model_validate(detectors), bench.table.setup, np.array(cables_ps))
    rng = np.random.default_rng(0)

    def signals(start_ps, end_ps):
        tags = stream.tags(stream.law(bench.table.photon_transfer()), start_ps, end_ps, rng)
        return tags["time_ps"], tags["channel"]

    return FakeLibrary(signals, [*range(1, 9), *range(101, 109), *range(201, 209)])


@pytest.mark.slow
def test_an_80_mhz_sync_gives_the_right_state_through_a_link_of_9_million_tags(monkeypatch):
    wanted = experiment(seed=3, shots=2000, schedule="compact")
    buckets = [{"channels": [101, 102, 103]}, {"channels": [104, 105, 106]}]
    rules = {"buckets": buckets, "sync_channel": 108, "window_ps": 2000}
    cables_ps = dict(zip(range(101, 107), range(3000, 60_000, 9700), strict=True))
    source = {"pulse_rate_hz": 80e6, "transmission": 0.025}
    with emulated(wanted) as bench:
        library = on_the_table(bench, rules | {"source": source}, list(cables_ps.values()))
        monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", library)
        delays = {str(channel): -ps for channel, ps in cables_ps.items()}
        own = {"driver": "swabian", "delays_ps": delays, "gate_s": 0.02}
        bench.tables["detector"] = rules | own
        result = labctl.run(wanted, rewrite(bench))
        assert library.filtered == []
        bench.tables["detector"]["filter_sync"] = False
        with pytest.raises(BenchError, match="needs filter_sync = true"):
            labctl.run(wanted, rewrite(bench, recover_s=0))
    errors, bars = (
        (result.rho_hw - wanted.target().rho_hw()).view(float),
        result.rho_hw_std.view(float),
    )
    assert bars.max() < 0.025
    assert np.all(np.abs(errors) <= 3.5 * bars + 1e-12)
    assert not result.warnings


def tagger(monkeypatch, library, **settings):
    monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", library)
    delays = {channel: -ps for channel, ps in CABLES_PS.items()}
    rules = {"buckets": BUCKETS, "sync_channel": 9, "window_ps": 2000, "delays_ps": delays}
    found = Swabian(SwabianConfig(**rules, **settings))
    found.open()
    return found


def laser_of(period_ps):
    def signals(start_ps, end_ps):
        pulses = round((end_ps - start_ps) / period_ps)
        times, channels = pulsed_tags(
            np.random.default_rng(0), pulses, period_ps, CABLES_PS, 0.01, 9
        )
        return start_ps + times, channels

    return signals


@pytest.mark.parametrize(("period_ps", "filtered"), [(12_500, [9]), (10**6, [])])
def test_only_a_fast_sync_is_filtered_and_the_empty_pulses_still_count(
    period_ps, filtered, monkeypatch
):
    library = FakeLibrary(laser_of(period_ps))
    counts = tagger(monkeypatch, library).count(Exposure(2, 0.02))
    assert library.filtered == filtered
    assert set(library.dividers.values()) == {1}
    assert sum(counts.histogram.values()) == pytest.approx(0.02e12 / period_ps, rel=1e-3)


def test_a_laser_that_comes_on_later_is_filtered_then(monkeypatch):
    library = FakeLibrary(lambda *_: (np.zeros(0, dtype=int), np.zeros(0, dtype=int)))
    detector = tagger(monkeypatch, library)
    assert detector.count(Exposure(2, 0.01)).clicks == 0
    library.signals = laser_of(12_500)
    assert detector.count(Exposure(2, 0.01)).accepted(2) > 1000


def test_a_shared_tagger_is_filtered_only_if_the_file_says_so(monkeypatch):
    library = FakeLibrary(laser_of(12_500))
    with pytest.raises(SpoiledExposure, match="needs filter_sync = true"):
        tagger(monkeypatch, library, server="lab-pc:41101").count(Exposure(2, 0.01))
    assert (library.server, library.dividers, library.filtered) == ("lab-pc:41101", {}, [])
    library.triggers, library.filtered = [1, 2, 3, 4], [9]
    with pytest.raises(ConfigError, match=r"conditional filter on channels \[9\]"):
        tagger(monkeypatch, library, server="lab-pc:41101")
    shared = tagger(monkeypatch, library, server="lab-pc:41101", filter_sync=True)
    assert shared.count(Exposure(2, 0.01)).accepted(2) > 1000
    shared.close()
    assert library.filtered == []


@pytest.mark.parametrize("theirs", [([11], [12]), ([11], [9])])
def test_another_users_filter_on_a_shared_tagger_is_left_alone(theirs, monkeypatch):
    library = FakeLibrary(laser_of(12_500))
    shared = tagger(monkeypatch, library, server="lab-pc:41101", filter_sync=True)
    library.triggers, library.filtered = theirs
    with pytest.raises(ConfigError, match="may be another user's"):
        shared.count(Exposure(2, 0.01))
    with pytest.raises(ConfigError, match="may be another user's"):
        shared.open()
    shared.close()
    assert (library.triggers, library.filtered) == theirs


def test_a_filter_that_another_user_changes_during_a_run_is_noticed(monkeypatch):
    library = FakeLibrary(laser_of(10**6))
    shared = tagger(monkeypatch, library, server="lab-pc:41101", filter_sync=True)
    shared.count(Exposure(2, 0.01))
    library.triggers, library.filtered = [], []
    with pytest.raises(SpoiledExposure, match="another user cleared"):
        shared.count(Exposure(2, 0.01))
    shared.count(Exposure(2, 0.01))
    library.triggers, library.filtered = [1], [9]
    with pytest.raises(ConfigError, match="may be another user's"):
        shared.count(Exposure(2, 0.01))


def test_no_filter_spans_synchronised_units(monkeypatch):
    numbers = np.array([0, 101, 102, 201, 202, 0, 0, 0, 0, 108])

    def on_two_units(period_ps):
        def signals(start_ps, end_ps):
            times, channels = laser_of(period_ps)(start_ps, end_ps)
            return times, numbers[channels]

        return signals

    library = FakeLibrary(on_two_units(200_000), numbers)
    monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", library)
    rules = {
        "buckets": [{"channels": [101, 102]}, {"channels": [201, 202]}],
        "sync_channel": 108,
        "window_ps": 2000,
        "delays_ps": {int(numbers[channel]): -ps for channel, ps in CABLES_PS.items()},
    }
    detector = Swabian(SwabianConfig(**rules))
    detector.open()
    histogram = detector.count(Exposure(2, 0.01)).histogram
    assert library.filtered == []
    assert histogram[0, 2] == pytest.approx(histogram[2, 0], rel=0.5)
    library.signals = on_two_units(12_500)
    with pytest.raises(SpoiledExposure, match="works within one unit"):
        detector.count(Exposure(2, 0.01))
    with pytest.raises(ValueError, match="works within one unit"):
        SwabianConfig(**rules, filter_sync=True)


def test_channels_that_differ_by_256_are_told_apart():
    counter = TagCounter(TagRules(buckets=[{"channels": [1]}, {"channels": [2003]}], window_ps=9))
    counter.feed(np.array([0, 100, 200]), np.array([257, 2003, 2003 - 256]))
    assert counter.finish() == {2: 1}
