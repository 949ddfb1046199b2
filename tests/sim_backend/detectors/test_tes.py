"""The transition-edge sensor: its pulses against closed forms, and its two ways of counting."""

import math
from itertools import pairwise

import numpy as np
import pytest

import labctl
from drivers import ConfigError, Exposure
from labctl.errors import InputError
from sim_backend.detectors.tes_pulses import Tes
from sim_backend.presets import preset
from tests.support.builders import experiment, outside
from tests.support.pulses import (
    MISCOUNTING,
    MISCOUNTING_THRESHOLDS,
    SOURCES,
    assert_same_law,
    behind_a_mixing_chip,
    tes_pulses,
)

THRESHOLDS = [0.5, 1.48, 2.45, 3.4]
CLEAN = {"escape": 0.0, "background": 0.0}
SHARP = CLEAN | {"noise": 0.01, "noise_per_photon": 0.0, "saturation": 1e9}
# An exposure so long that its histogram is the law itself.
ENDLESS = Exposure(2, 1e9)


def phi(z):
    return math.erfc(-z / math.sqrt(2)) / 2


def sensors(truth=None, bucket=(), fock=(1, 1, 0), **keys):
    table = {"driver": "sim-tes", "buckets": [{"thresholds": THRESHOLDS, **dict(bucket)}] * 2}
    return behind_a_mixing_chip(table | {"truth": [truth or {}] * 2} | keys, fock)


def test_without_tails_the_readout_is_that_of_saturating_gaussians():
    sensor = Tes(**CLEAN, gain=7, baseline=-2, saturation=9, noise=0.2, noise_per_photon=0.1)
    thresholds = [1.0, 8.0, 13.5]
    found = sensor.readout(thresholds, 4)
    for n in range(5):
        mean, std = -2 + 63 * (1 - math.exp(-n / 9)), 7 * math.sqrt(0.04 + 0.01 * n)
        below = [0, *(phi((t - mean) / std) for t in thresholds), 1]
        assert found[:, n] == pytest.approx(np.diff(below), abs=1e-12)


def test_the_tail_and_the_background_have_their_closed_forms():
    lossy = Tes(**SHARP | {"escape": 0.1, "escape_scale": 0.4})
    over_half = (math.exp(-0.5 / 0.4) - math.exp(-1 / 0.4)) / (1 - math.exp(-1 / 0.4))
    assert lossy.readout([0.5], 1)[0, 1] == pytest.approx(0.1 * over_half, rel=1e-3)
    # k uniform energies on (0, 0.9) add up to under x with the chance (x / 0.9)^k / k!.
    warm = Tes(**SHARP | {"background": 0.1})
    under = math.exp(-0.1) * sum((0.1 * 0.5 / 0.9) ** k / math.factorial(k) ** 2 for k in range(9))
    assert warm.readout([0.5], 0)[0, 0] == pytest.approx(under, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_drawn_pulses_are_read_as_the_readout_says(seed):
    rng = np.random.default_rng(seed)
    truth = {
        "gain": (-1) ** seed * rng.uniform(0.1, 50),
        "baseline": rng.normal(0, 10),
        "saturation": rng.uniform(5, 50),
        "noise": rng.uniform(0.02, 0.3),
        "noise_per_photon": rng.uniform(0, 0.2),
        "escape": rng.uniform(0, 0.5),
        "shortfall": rng.uniform(0, 0.5),
        "escape_scale": 10 ** rng.uniform(-1, 1),
        "background": rng.uniform(0, 0.1),
    }
    sensor = Tes(**truth)
    thresholds = sensor.mean_values(np.arange(5) + 0.5)
    values, absorbed = tes_pulses(200_000, seed=seed, **truth)
    readings = np.sum((values[:, None] - thresholds) * truth["gain"] > 0, axis=1)
    readout = sensor.readout(thresholds, absorbed.max(), falling=truth["gain"] < 0)
    seen = np.zeros(readout.shape)
    np.add.at(seen, (readings, absorbed), 1)
    assert_same_law(dict(np.ndenumerate(seen)), dict(np.ndenumerate(readout * seen.sum(axis=0))))


def test_the_miscounting_sensor_reads_8_percent_low_and_2_percent_high_at_its_valleys():
    sensor = Tes(**MISCOUNTING)
    readout = sensor.readout(MISCOUNTING_THRESHOLDS, 4)
    assert np.diag(readout, 1)[:3] == pytest.approx([0.08] * 3, abs=0.003)
    assert np.diag(readout, -1)[:4] == pytest.approx([0.02] * 4, abs=0.002)
    for threshold in MISCOUNTING_THRESHOLDS:
        edges = threshold + np.array([-0.06, -0.02, 0.02, 0.06])
        assert sensor.readout(edges, 7)[1:-1].sum(axis=1).argmin() == 1


def test_the_default_sensor_labels_about_as_well_as_the_real_one():
    real = np.load(outside("data/nist_tes/uniform_confidence.npy"))[:5]
    sensor = Tes()
    right = np.diag(sensor.readout(sensor.mean_values(np.arange(6) + 0.5), 5))[:5]
    assert right == pytest.approx(real, abs=0.02)


@pytest.mark.parametrize("source", SOURCES)
def test_the_short_cut_agrees_with_counting_pulse_by_pulse(source):
    keys = {
        "truth": MISCOUNTING | {"efficiency": 0.7, "background": 0.02},
        "bucket": {"dark_counts": 0.03},
        "source": SOURCES[source],
    }
    counted = sensors(**keys, pulse_by_pulse=True).count(Exposure(2, 2.0))
    assert sum(counted.histogram.values()) == 200_000
    assert_same_law(counted.histogram, sensors(**keys).count(ENDLESS).histogram)


@pytest.mark.parametrize("source", SOURCES)
def test_a_sharp_sensor_counts_as_a_perfect_bucket(source):
    buckets = [{"efficiency": 0.9, "dark_counts": 0.001}, {"efficiency": 0.6}]
    sharp = [bucket | {"thresholds": (np.arange(12) + 0.5).tolist()} for bucket in buckets]
    light = SOURCES[source] | {"pulse_rate_hz": 1e5}
    perfect = behind_a_mixing_chip({"driver": "sim-buckets", "buckets": buckets, "source": light})
    counted = sensors(SHARP, buckets=sharp, source=light).count(Exposure(2, 1000))
    assert_same_law(counted.histogram, perfect.count(ENDLESS).histogram)


def test_a_sensor_on_each_mode_keeps_its_own_thresholds_and_polarity():
    buckets = [{"thresholds": [0.5]}, {"thresholds": [-1.0, -3.0]}, {"thresholds": THRESHOLDS}]
    table = {"driver": "sim-tes", "buckets": buckets, "truth": [{}, {"gain": -2}, {"noise": 0.4}]}
    quick = behind_a_mixing_chip(table, direct=True)
    slow = behind_a_mixing_chip(table | {"pulse_by_pulse": True}, direct=True)
    assert_same_law(slow.count(Exposure(2, 1.0)).histogram, quick.count(ENDLESS).histogram)


def test_pile_up_correlates_neighbouring_pulses_by_the_decay_in_one_period():
    detector = sensors(SHARP, source={"pulse_rate_hz": 2e6}, gate_s=0.001)
    values = detector.pulse_values(0.1)
    share = math.exp(-1)
    assert np.corrcoef(values[1:, 0], values[:-1, 0])[0, 1] == pytest.approx(share, abs=0.01)
    # Both photons are absorbed in every pulse, so the total is steady, from gate to gate as well.
    assert values[20:].sum(axis=1) == pytest.approx(2 / (1 - share), abs=0.1)
    counted = detector.count(Exposure(2, 0.01))
    assert counted.accepted(2) < 0.1 * sum(counted.histogram.values())


@pytest.mark.parametrize("pulse_by_pulse", [False, True])
def test_the_gain_drifts_on_the_virtual_clock(pulse_by_pulse):
    detector = sensors(SHARP | {"drift_per_hour": -0.2}, pulse_by_pulse=pulse_by_pulse)
    assert detector.count(Exposure(2, 0.05)).histogram[2, 0] > 0
    detector.wait(7200)
    total = detector.pulse_values(0.05).sum(axis=1).mean()
    assert total == pytest.approx(2 * math.exp(math.tanh(-0.4)), abs=1e-3)
    assert set(detector.count(Exposure(2, 0.05)).histogram) == {(1, 0), (1, 1), (0, 1)}


@pytest.mark.parametrize("rate_hz", [1e5, 1e6])
def test_the_exposure_seeds_the_counts_whatever_came_before(rate_hz):
    detector = sensors(source={"pulse_rate_hz": rate_hz})
    first, other, again = (detector.count(Exposure(2, 0.02, seed=(s,))) for s in (1, 2, 1))
    assert first == again != other


def test_pulse_values_need_no_thresholds_and_never_repeat():
    detector = sensors(buckets=[{}, {}])
    assert detector.event_rate_hz is None
    values = detector.pulse_values(0.2)
    assert len(np.unique(values)) == values.size == 40_000
    assert np.array_equal(values, sensors().pulse_values(0.2))
    assert not np.array_equal(values, sensors(seed=1).pulse_values(0.2))
    with pytest.raises(ConfigError, match="no thresholds"):
        detector.count(Exposure(2, 0.1))


def test_the_product_is_told_only_what_is_declared():
    detector = sensors(MISCOUNTING | {"efficiency": 0.5, "dark_counts": 0.1})
    assert detector.response == sensors().response


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"truth": {"gain": 0}}, "gain must not be zero"),
        ({"source": {"continuous": True}}, "continuous source has no pulses"),
        ({"buckets": [{}] * 3}, "truth needs 3 tables"),
    ],
)
def test_an_impossible_bench_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        sensors(**keys)


def test_the_preset_states_a_readout_that_is_true_within_its_errors():
    table = preset("tes:3")["detector"]
    for bucket, truth in zip(table["buckets"], table["truth"], strict=True):
        assert all(a < b for a, b in pairwise(bucket["thresholds"]))
        true = Tes(**truth).readout(bucket["thresholds"], 9)
        errors = np.abs(bucket["readout"] - true)
        assert 1e-4 < errors.max() < 4 * np.max(bucket["readout_std"])


@pytest.mark.parametrize("bench", ["sim:tes", "sim:rise-time"])
def test_a_run_on_a_preset_finds_the_state(bench):
    result = labctl.run(experiment(shots=10_000), bench, seed=1)
    assert result.fidelity > 0.99
    assert not result.warnings
