import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.steps.first_fringe import fit_fringe
from drivers.tags.delays import find_delays
from drivers.tags.rules import TagRules
from labctl.physics.detection import Bucket
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.fitting.efficiencies import fit_efficiencies
from tests.support.builders import outside


@given(st.floats(0.8, 4), st.floats(0, 6.28), st.integers(0, 1000))
def test_a_fringe_gives_back_its_period_and_phase(turns, phase, seed):
    power, rate = np.linspace(0, 80, 17), 2 * np.pi * turns / 80
    noise = 0.003 * np.random.default_rng(seed).normal(size=17)
    found = fit_fringe(power, 1 + 0.9 * np.cos(rate * power + phase) + noise)
    assert not found.flat
    assert found.rad_per_mw == pytest.approx(rate, rel=0.01)
    assert abs(np.exp(1j * found.phase) - np.exp(1j * phase)) < 0.03


@given(st.integers(0, 1000), st.floats(0, 0.1))
def test_noise_and_slow_drift_are_no_fringe(seed, drift):
    power = np.linspace(0, 80, 17)
    light = 1 + drift * power / 80 + 0.02 * np.random.default_rng(seed).normal(size=17)
    assert fit_fringe(power, light).flat


def measured_fringes(inputs, heater):
    with outside("data/heater_fringes/phobos_4x4_mmi_fringes.csv").open() as file:
        wanted = (inputs, str(heater))
        rows = [r for r in csv.DictReader(file) if (r["lit_inputs"], r["heater_channel"]) == wanted]
    phase = np.array([float(row["commanded_phase_rad"]) for row in rows])
    return [fit_fringe(phase, np.array([float(r[f"out{i}"]) for r in rows])) for i in range(1, 5)]


@pytest.mark.parametrize(("inputs", "heater"), [("1+2", 19), ("1+2", 20), ("3+4", 17), ("3+4", 18)])
def test_real_fringes_agree_with_their_reference_fits(inputs, heater):
    for found in measured_fringes(inputs, heater):
        assert not found.flat
        assert 0.996 <= round(found.rad_per_mw, 3) <= 1.010
        assert 0.964 <= round(found.amplitude / found.mean, 3) <= 1.000
        assert 0.005 <= round(found.residual / found.amplitude, 3) <= 0.013


@pytest.mark.parametrize(("inputs", "heater"), [("1+2", 17), ("1+2", 18), ("3+4", 19), ("3+4", 20)])
def test_real_sweeps_of_an_unlit_heater_are_flat(inputs, heater):
    assert all(found.flat for found in measured_fringes(inputs, heater))


def test_the_efficiency_ratio_allows_for_two_photons_on_one_click_detector():
    a, b = 0.8, 0.5
    seen = 1e6 * np.array([a * a * 1 / 2, 2 * a * b, b * b * 3 / 4])
    splitter = np.vstack([np.eye(2), np.eye(2)]) / np.sqrt(2)
    record = Record(0, 0, dict(zip([(2, 0), (1, 1), (0, 2)], seen, strict=True)), None, splitter)
    buckets = Bucket(detectors=2), Bucket(detectors=4)
    (in_a,), (in_b,) = fit_efficiencies([record], buckets, [[0, 1], [2, 3]], 2).relative
    assert in_b / in_a == pytest.approx(b / a, rel=1e-4)


@pytest.mark.parametrize("paired", [True, False])
def test_delays_are_found_among_the_peaks_of_a_pulsed_source(paired):
    rng, pulses = np.random.default_rng(1), 12_500 * np.arange(400_000)
    emits = rng.random(len(pulses)) < (0.05 if paired else 1)
    # Without pairs all peaks are alike, and only a delay under half a period can be told.
    late = 40_300 if paired else 2_300
    times = [pulses[emits & (rng.random(len(pulses)) < 0.2)] + ps for ps in (0, late)]
    channels = np.repeat([1, 2], [len(t) for t in times])
    jittered = np.concatenate(times) + rng.integers(-100, 100, len(channels))
    rules = TagRules(buckets=[{"channels": [1]}, {"channels": [2, 3]}], window_ps=1000)
    order = jittered.argsort()
    found = find_delays(jittered[order], channels[order], rules)
    assert found == {1: 0, 2: pytest.approx(-late, abs=20), 3: None}
