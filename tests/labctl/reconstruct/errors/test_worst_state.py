"""Bars that hold whatever the state, where the counts leave part of it open."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl import Experiment
from labctl.experiment import build_schedule
from labctl.physics import hw, visible
from labctl.physics.detection import Bucket
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.counts.levels import Record
from tests.support.builders import haar
from tests.support.hidden import Light, gaussian, overlapping
from tests.support.lab import pulls

AMPLITUDES = np.sqrt([1.0, 0.75, 0.9, 0.8, 0.7])


def analysed(light, schedule, amplitudes, shots=1e9):
    """Exact counts on a perfect chip, whose settings ignore the `amplitudes` that it passes."""
    chances = Light(light.amplitudes, amplitudes[:, None] * light.photons).chances(schedule)
    transfers = schedule.unitaries()[..., : schedule.modes] * amplitudes
    outcomes = list(map(tuple, schedule.outcomes.tolist()))
    records = [
        Record(0, i, dict(zip(outcomes, shots * row, strict=True)), transfer=transfer)
        for i, (row, transfer) in enumerate(zip(chances, transfers, strict=True))
    ]
    data = Data.gather(schedule, records, (Bucket(), Bucket()))
    return reconstruct(data, None, None, Options(samples=400))


def truth_of(light, modes):
    return hw.reduced_state(light.expectation(hw.operators(modes)).ravel(), 2)


@pytest.mark.parametrize("modes", [3, 5])
@pytest.mark.parametrize("lit", [1, 2, 5])
def test_bunched_states_are_within_their_bars(modes, lit):
    """With a little of a random state, which keeps the result off the edge of the states."""
    phases = np.exp(2j * np.pi * np.random.default_rng(lit).random(modes))
    bunched = Light(
        phases * (np.arange(modes) < lit),
        np.eye(modes)[:, None, :, None] * np.ones((2, 1, 1)) * np.eye(3)[0],
    )
    other = Light.random(np.random.default_rng(0), modes, 2)
    light = Light(
        np.append(bunched.amplitudes, 0.01 * other.amplitudes),
        np.concatenate([bunched.photons, other.photons]),
    )
    result = analysed(light, build_schedule(Experiment(modes=modes, photons=2)), AMPLITUDES[:modes])
    assert np.abs(pulls(result, truth_of(light, modes))).max() < 3
    assert "Unequal inputs" in " ".join(result.warnings)


@pytest.mark.parametrize("seed", range(8))
def test_the_purity_interval_reaches_above_an_estimate_that_lacks_the_open_part(seed):
    light = Light.fed(haar(5, seed)[:, :2], overlapping(2, 0.8))
    schedule = build_schedule(Experiment(modes=5, photons=2))
    result = analysed(light, schedule, AMPLITUDES**2, 2e5)
    lower, upper = result.purity_interval
    assert lower < np.sum(np.abs(truth_of(light, 5)) ** 2) < upper
    assert upper > result.purity + result.purity_std


def test_photons_that_are_shown_alike_rule_out_the_states_that_are_not():
    """The full schedule leaves open only what photons that differ would do."""
    light = Light.fed(haar(5, 1)[:, :2], overlapping(2, 0.9))
    schedule = build_schedule(Experiment(modes=5, photons=2, schedule="full"))
    result = analysed(light, schedule, np.ones(5), 2e5)
    assert np.abs(pulls(result, truth_of(light, 5))).max() < 3
    assert np.abs(result.rho_hw_std).mean() < 0.04


def test_the_identical_part_has_its_weight_and_not_the_trace_that_noise_gives_it():
    light, rng = Light.fed(haar(3, 1)[:, :2], overlapping(2, 0.8)), np.random.default_rng(0)
    schedule = build_schedule(Experiment(modes=3, photons=2, schedule="full"))
    chances, scores = light.chances(schedule), []
    for _ in range(20):
        counts = rng.multinomial(100, chances / chances.sum(axis=1, keepdims=True))
        data = Data(schedule, counts[None].astype(float), (Bucket(), Bucket()))
        notes = " ".join(reconstruct(data, "visible-mle", None, Options()).notes)
        weight, _, std = notes.split("a weight of ")[1].split()[:3]
        scores.append((float(weight) - (1 + 0.8) / 2) / float(std.rstrip(".")))
    assert abs(np.mean(scores)) < 0.7 and 0.5 < np.std(scores) < 1.5


@given(st.integers(2, 4), st.integers(1, 3), st.integers(0, 1000))
def test_a_row_is_an_operator_with_the_same_expectation(modes, photons, seed):
    rng = np.random.default_rng(seed)
    row, wave = rng.normal(size=visible.dimension(modes, photons)), gaussian(rng, modes**photons)
    expected = wave.conj() @ visible.as_operator(row, modes, photons) @ wave
    assert row @ visible.pure_state(wave, modes, photons) == pytest.approx(expected)
