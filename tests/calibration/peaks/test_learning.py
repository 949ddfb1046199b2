"""The learned peaks, thresholds and readout, against the labels that a lab never sees."""

import numpy as np
import pytest
from scipy.special import ndtr

from calibration.peaks.learning import learn_readout
from calibration.peaks.sample import PulseError, Sample
from calibration.peaks.search import find_bumps
from sim_backend.detectors.tes_pulses import Tes
from tests.support.builders import outside
from tests.support.pulses import MISCOUNTING, MISCOUNTING_THRESHOLDS, rise_time_pulses, tes_pulses

WIDTH = 0.2


def gaussian_pulses(pulses=20_000, mean=0.6, without=None):
    rng = np.random.default_rng(0)
    absorbed = rng.poisson(mean, pulses)
    return rng.normal(absorbed[absorbed != without], WIDTH)


def gaussian_readout(thresholds, columns):
    edges = np.array([-np.inf, *thresholds, np.inf])
    return np.diff(ndtr((edges[:, None] - np.arange(columns)) / WIDTH), axis=0)


def assert_within_errors(found, true):
    assert np.all(np.abs(found.readout - true) <= 3.5 * found.readout_std + 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uniform", "geometric"])
def test_a_measured_sensor_gives_its_authors_peaks_and_confidence(name):
    values, centres, confidence = (
        np.load(outside(f"data/nist_tes/{name}_{part}.npy")).ravel()
        for part in ("pca1", "cluster_means", "confidence")
    )
    found = learn_readout([values])
    assert (found.falling, found.first, found.warnings) == (False, 0, ())
    assert np.all(np.abs(found.peaks[:10] - centres[:10]) < 0.1 * np.diff(centres)[:10])
    assert found.confidence[:10] == pytest.approx(confidence[:10], abs=0.03)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (-3e-9, 1e-6)])
def test_gaussian_peaks_are_found_whatever_their_sign_and_unit(gain, offset):
    found = learn_readout([gain * gaussian_pulses() + offset])
    assert (found.falling, found.first, found.warnings) == (gain < 0, 0, ())
    assert (found.peaks[:3] - offset) / gain == pytest.approx([0, 1, 2], abs=0.02)
    assert found.widths[:3] / abs(gain) == pytest.approx(WIDTH, rel=0.08)
    thresholds = (found.thresholds - offset) / gain
    assert thresholds[:2] == pytest.approx([0.5, 1.5], abs=0.03)
    assert_within_errors(found, gaussian_readout(thresholds, len(found.peaks)))


def test_a_dark_recording_pins_the_chance_of_one_too_many():
    recordings = [
        tes_pulses(400_000, mean, seed, **MISCOUNTING)[0] for seed, mean in ((1, 0.8), (2, 0))
    ]
    found = learn_readout(recordings, thresholds=MISCOUNTING_THRESHOLDS[:4])
    assert found.thresholds.tolist() == MISCOUNTING_THRESHOLDS[:4]
    true = Tes(**MISCOUNTING).readout(MISCOUNTING_THRESHOLDS[:4], len(found.peaks) - 1)
    assert_within_errors(found, true)
    assert np.all(np.diag(found.readout_std, -1)[:3] < 0.002)


def test_a_dark_recording_tells_the_direction_where_the_peaks_do_not_fade():
    rng = np.random.default_rng(0)
    found = learn_readout(
        [rng.normal(rng.binomial(2, p, n), WIDTH) for p, n in ((0.85, 9000), (0, 900))]
    )
    assert not found.falling and "dimmest recording" in found.assumptions[0]


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "blank"), [(1.5, np.nan), (4, np.nan), (1.5, -1)])
def test_delays_fall_and_start_at_one_photon(mean, blank):
    delays, absorbed = rise_time_pulses(100_000, mean)
    found = learn_readout([np.nan_to_num(delays, nan=blank)], top=3)
    assert (found.falling, found.first, len(found.thresholds)) == (True, 1, 3)
    assert found.readout[:, 0].tolist() == [1, 0, 0, 0]
    readings = (delays[:, None] <= found.thresholds).sum(axis=1)
    for n in (1, 2, 3):
        counted = np.bincount(readings[absorbed == n], minlength=4) / np.sum(absorbed == n)
        assert found.readout[:, n] == pytest.approx(counted, abs=0.008)


@pytest.mark.parametrize(
    ("spoil", "unit"),
    [
        (lambda values: np.round(8 * values), 8),
        (lambda values: np.clip(values, -0.2, 2.3), 1),
        (lambda values: np.append(values, np.linspace(-1e6, 1e6, 200)), 1),
    ],
    ids=["coarse steps", "clipped", "glitches"],
)
def test_a_digitisers_faults_do_not_bias_the_readout(spoil, unit):
    found = learn_readout([spoil(gaussian_pulses())])
    assert found.peaks[:3] / unit == pytest.approx([0, 1, 2], abs=0.03)
    assert found.p_value > 1e-3
    assert_within_errors(found, gaussian_readout(found.thresholds / unit, len(found.peaks)))


def test_uneven_steps_are_no_peaks_but_are_warned_of():
    steps = np.random.default_rng(1).normal(1, 0.1, 400).cumsum() / 40 - 2
    found = learn_readout([np.searchsorted(steps, gaussian_pulses(500_000, 0.3)).astype(float)])
    assert steps[found.peaks.round().astype(int)][:4] == pytest.approx([0, 1, 2, 3], abs=0.1)
    assert "No peak shape fits" in " ".join(found.warnings)


def test_what_is_stated_is_not_inferred():
    found = learn_readout([gaussian_pulses(mean=0.2)], falling=False, first=1)
    assert found.readout.shape == (len(found.peaks) + 1,) * 2
    assert all(sentence.endswith("as stated.") for sentence in found.assumptions)


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        (gaussian_pulses(mean=1.2, without=2), "missing after that of 1"),
        (np.random.default_rng(0).normal(np.arange(6000) % 2, WIDTH), "--direction"),
        (gaussian_pulses(5000, mean=6), "first peak is weak"),
    ],
    ids=["gap", "direction", "bright"],
)
def test_doubtful_pulses_are_warned_of(values, warning):
    assert warning in " ".join(learn_readout([values]).warnings)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (gaussian_pulses(400), {}, "400 pulses are too few"),
        (np.full(1000, np.nan), {}, "0 pulses are too few"),
        (np.arange(1000.0) % 4, {}, "not photon numbers"),
        (gaussian_pulses(mean=0), {}, "no separate peaks"),
        (np.random.default_rng(0).random(50_000), {}, "no separate peaks"),
        (np.random.default_rng(0).exponential(size=50_000), {}, "no separate peaks"),
        (gaussian_pulses(mean=0.2), {"top": 9}, "cannot be 9"),
        (gaussian_pulses(mean=0.2), {"thresholds": [1.5]}, "threshold 1 does not part"),
        (gaussian_pulses(mean=0.2), {"thresholds": np.arange(9) + 0.5}, "9 thresholds"),
    ],
)
def test_pulses_that_give_no_readout_are_refused(values, options, cause):
    with pytest.raises(PulseError, match=cause):
        learn_readout([values], **options)


@pytest.mark.parametrize("seed", [47, 311], ids=["a spike on a flank", "a dip in a peak"])
def test_noise_that_passes_for_a_narrow_peak_is_not_counted(seed):
    rng, sensor = np.random.default_rng(seed), Tes(**MISCOUNTING)
    absorbed = rng.choice(4, 150_000, p=[0.62, 0.27, 0.095, 0.015])
    values = sensor.values(sensor.energies(absorbed, rng), rng)
    found = [bump.centre for bump in find_bumps(Sample.of(values))]
    assert found == pytest.approx([0, 1, 2, 3], abs=0.1)
