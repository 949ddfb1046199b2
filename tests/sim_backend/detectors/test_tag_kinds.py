"""Time tags of the kinds "rise_time" and "number", against closed forms and the exact counters."""

import numpy as np
import pytest
from scipy.stats import exponnorm, kstest

from drivers import ConfigError, Exposure
from drivers.tags.detector import joined
from labctl.errors import InputError
from sim_backend.detectors.nanowire import Nanowire
from sim_backend.presets import preset
from tests.support.emulated import opened, serving
from tests.support.pulses import SOURCES, assert_same_law, behind_a_mixing_chip

THRESHOLDS = [450.5, 262.5, 198.5, 166.5]
RISE_TIME = {"kind": "rise_time", "channels": [1], "thresholds": THRESHOLDS, "efficiency": 0.9}
MISREADING = [[0.97, 0.1, 0.0], [0.02, 0.85, 0.1], [0.01, 0.05, 0.8], [0.0, 0.0, 0.1]]
NUMBER = {"kind": "number", "channels": [2, 3, 4], "readout": MISREADING, "efficiency": 0.8}
CLICKS = {"channels": [5, 6], "efficiency": 0.7}
# A wide jitter, so that many pulses are misread.
BLURRED = {"jitter_ps": 35.0}
ENDLESS = Exposure(2, 1e9)


def tagger(*buckets, fock=(1, 1, 0), **keys):
    table = {"driver": "sim-tags", "sync_channel": 9, "buckets": list(buckets)}
    return behind_a_mixing_chip(table | keys, fock)


def times_on(channel, detector, seconds):
    times, channels = joined(detector.tags(seconds))
    return times[channels == channel]


@pytest.mark.parametrize("photons", [1, 2, 5])
def test_a_delay_is_an_exponentially_modified_gaussian(photons):
    nanowire = Nanowire(rise_ps=200, jitter_ps=12, tail_ps=20, noise_ps=4)
    width = np.sqrt(144 / photons + 16)
    law = exponnorm(20 / photons**0.5 / width, 200 / photons**0.5, width)
    delays = nanowire.delays_ps(np.full(50_000, photons), np.random.default_rng(photons))
    assert kstest(delays, law.cdf).pvalue > 1e-3
    assert nanowire.mean_delays_ps(photons) == pytest.approx(law.mean())
    thresholds = [400, 180, 130, 90, -1000]
    readout = nanowire.readout(thresholds, photons, tagger_ps=0)
    assert readout[:, photons] == pytest.approx(-np.diff([1, *law.cdf(thresholds), 0]), abs=1e-12)
    assert readout[:, 0].tolist() == [1, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("other", [NUMBER, CLICKS], ids=["number", "clicks"])
def test_a_mixed_bench_counts_as_the_exact_buckets_do(source, other):
    heralds = {"herald_channels": [7, 8]} if source == "heralded" else {}
    truth = {"nanowires": [BLURRED], "tagger_jitter_ps": 8.0}
    tags = tagger(RISE_TIME, other, source=SOURCES[source], truth=truth, **heralds)
    readout = Nanowire(**BLURRED).readout(THRESHOLDS, 12, tagger_ps=8 * 2**0.5).tolist()
    second = {"detectors": 2} if other is CLICKS else {"readout": MISREADING}
    buckets = [
        {"efficiency": 0.9, "readout": readout},
        {"efficiency": other["efficiency"], **second},
    ]
    exact = behind_a_mixing_chip(
        {"driver": "sim-buckets", "buckets": buckets, "source": SOURCES[source]}
    )
    counted = tags.count(Exposure(2, 0.2 if heralds else 0.1))
    assert_same_law(counted.histogram, exact.count(ENDLESS).histogram)


def test_dark_counts_add_to_the_number_before_it_is_read():
    # 0.02 dark counts in a window. The window is long, so that jitter moves few across its edge.
    dark = NUMBER | {"dark_rate_hz": 4e5}
    keys = {"window_ps": 50_000, "source": {"transmission": 0.5}}
    tags = tagger(dark, CLICKS, **keys)
    exact = tagger(dark, CLICKS, **keys, driver="sim-clicks")
    assert_same_law(tags.count(Exposure(2, 0.1)).histogram, exact.count(ENDLESS).histogram)


def test_a_nanowire_has_its_dark_counts_at_any_time_and_its_dead_time():
    truth = {"dark_rate_hz": [2e6, 0, 0], "dead_time_ps": 250_000}
    detector = tagger(RISE_TIME, CLICKS, source={"transmission": 1e-9}, truth=truth)
    times = times_on(1, detector, 0.02)
    assert len(times) == pytest.approx(0.02 * 2e6 / (1 + 2e6 * 250e-9), rel=0.02)
    assert np.diff(times).min() >= 250_000
    assert kstest(times % 10**6 / 10**6, "uniform").pvalue > 1e-3


def test_a_number_detector_is_dead_on_all_its_channels_and_afterpulses_on_its_first():
    perfect = NUMBER | {"readout": None}
    times, channels = joined(tagger(perfect, CLICKS, truth={"dead_time_ps": 1_500_000}).tags(0.01))
    assert np.diff(times[np.isin(channels, [2, 3, 4])]).min() > 1_500_000
    times, channels = joined(tagger(perfect, CLICKS, truth={"afterpulsing": 0.5}).tags(0.01))
    is_late = np.abs(times % 10**6 - 500_000) > 2000
    assert set(channels[is_late].tolist()) == {2, 5, 6}


def test_the_delays_have_the_cable_and_the_taggers_resolution():
    keys = {"window_ps": 10_000, "truth": {"cables_ps": [2000, 0, 0], "resolution_ps": 16}}
    detector = tagger(RISE_TIME | {"thresholds": None}, CLICKS, fock=(1, 0, 0), **keys)
    delays = detector.pulse_values(0.02)[:, 0]
    assert not np.any(delays % 16)
    # The sync falls on a step of the tagger, and a pulse is rounded down by 7.5 ps on average.
    assert delays.mean() == pytest.approx(2000 + 309 - 7.5, abs=0.6)


def test_the_preset_tells_1_2_3_and_4_or_more_as_its_readout_states():
    table = preset("rise-time")["detector"]
    keys = ("efficiency", "readout")
    stated = [{key: bucket[key] for key in keys} for bucket in table["buckets"]]
    exact = behind_a_mixing_chip({"driver": "sim-buckets", "buckets": stated}, (2, 2, 1))
    counted = behind_a_mixing_chip(table, (2, 2, 1)).count(Exposure(5, 0.04))
    assert_same_law(counted.histogram, exact.count(Exposure(5, 1e9)).histogram)
    for bucket in stated:
        assert np.all(np.diag(bucket["readout"])[1:] > [0.999, 0.97, 0.87, 0.87])


def test_the_emulated_tagger_sends_rise_times_that_its_bench_file_reads():
    with serving(detector="rise-time") as bench, opened(bench, "detector") as detector:
        assert "truth" not in bench.tables["detector"]
        bench.table.positions["laser"] = 8
        histogram = detector.count(Exposure(2, 0.1)).histogram
    assert sum(histogram.values()) == 20_000
    assert sum(n for outcome, n in histogram.items() if sum(outcome) == 2) > 1000
    # There are only two photons, so a reading of three is a misreading of two.
    readout = bench.tables["detector"]["buckets"][0]["readout"]
    misread = histogram[2, 0] * readout[3][2] / readout[2][2]
    assert histogram[3, 0] == pytest.approx(misread, abs=4 * misread**0.5)


def test_the_emulated_labs_keep_their_click_detectors():
    with pytest.raises(ConfigError, match="click"), serving(chip="lab", detector="rise-time"):
        pass


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": {"continuous": True}}, "continuous source has none"),
        ({"truth": {"nanowires": [{}, {}]}}, "1, and not 2"),
        ({"truth": {"readout": [np.eye(5).tolist(), []]}}, "follows from its thresholds"),
        ({"driver": "sim-clicks"}, "sim-tags"),
    ],
)
def test_an_impossible_bench_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        tagger(RISE_TIME, CLICKS, **keys)


@pytest.mark.parametrize("name", ["tes", "rise-time"])
def test_two_buckets_are_refused_for_a_detector_on_each_mode(name):
    with pytest.raises(ConfigError, match="3 buckets are needed, but 2"):
        behind_a_mixing_chip(preset(name)["detector"], direct=True)
