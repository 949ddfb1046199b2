"""The peak shapes, their derivatives and the truncated covariance, against independent values."""

import numpy as np
import pytest
from scipy import stats

from calibration.peaks.mixture import Mixture, Row
from calibration.peaks.sample import Sample
from calibration.peaks.search import find_bumps
from calibration.peaks.shapes import SHAPES, part_cdf
from calibration.peaks.truncation import truncated_moments

TAILS = list(dict.fromkeys(tail for tails in SHAPES.values() for tail in tails))


@pytest.mark.parametrize("tail", TAILS)
def test_a_tail_has_the_distribution_of_its_recipe(tail):
    rng = np.random.default_rng(0)
    width, length, spacing = 0.2, 0.45, 1.1
    core = rng.normal(0, width, 100_000)
    if tail.form == "log-normal":
        bend = 0.15 * length / width
        outward = width * np.expm1(bend * core / width) / bend
    else:
        cut = tail.reach * spacing if tail.form == "cut" else 1e3
        outward = core + stats.truncexpon(cut / length, scale=length).rvs(len(core), rng)
    test = stats.kstest(tail.side * outward, lambda x: part_cdf(tail, x, width, length, spacing))
    assert test.pvalue > 1e-3


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_slopes_are_those_of_the_expected_counts(shape, first):
    rng = np.random.default_rng(1)
    row = Row(rng.uniform(100, 1000, (2, 4)), np.array([0, 1, 1.9, 2.7]), rng.uniform(0.1, 0.3, 4))
    mixture, edges = Mixture(SHAPES[shape], row, first), np.linspace(-1, 3, 30)
    start, lower, upper = mixture.start()
    at = np.clip(start + rng.normal(0, 0.1, len(start)), lower + 0.01, upper - 0.01)
    central = [
        (mixture.expected(at + step, edges) - mixture.expected(at - step, edges)) / 2e-5
        for step in 1e-5 * np.eye(len(at))
    ]
    assert mixture.expected_slopes(at, edges) == pytest.approx(np.transpose(central), abs=0.05)
    assert mixture.chances(at, np.array([-1e3, 1e3])) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(4))
def test_truncated_moments_are_those_of_draws_within_the_bounds(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 4))
    lower, upper = np.array([0, -0.3, -np.inf, -1]), np.array([np.inf, 2, np.inf, 0])
    draws = rng.normal(size=(400_000, 4)) @ root.T
    kept = draws[((lower < draws) & (draws < upper)).all(axis=1)]
    mean, covariance = truncated_moments(root @ root.T, lower, upper)
    assert (mean - kept.mean(axis=0)) / kept.std(axis=0) == pytest.approx(0, abs=0.06)
    assert np.sqrt(np.diag(covariance)) == pytest.approx(kept.std(axis=0), rel=0.08)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_each_peak_once(seed):
    rng = np.random.default_rng(seed)
    count, pulses = rng.integers(1, 12), int(10 ** rng.uniform(3, 5))
    centres = np.cumsum(rng.uniform(0.8, 1.3, count))
    values = [rng.normal(c, rng.uniform(0.03, 0.17), rng.integers(500, pulses)) for c in centres]
    scale = 10 ** rng.uniform(-12, 12)
    bumps = find_bumps(Sample.of(scale * np.concatenate(values)))
    assert [bump.centre / scale for bump in bumps] == pytest.approx(centres, abs=0.08)
