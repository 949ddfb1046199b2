"""Surplus photons and crosstalk, on counts that come from permanents alone."""

from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import convolve2d

from drivers.detection import Bucket, Channel, Leak, bucket_sums
from labctl.experiment import build_schedule
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from tests.support.builders import experiment, haar, lift_by_permanents
from tests.support.lab import pulls, true_rho_hw

STATE = haar(3, 5)
TRUTH = true_rho_hw(STATE, 1)
EFFICIENCY = np.array([0.6, 0.85, 0.7, 0.9, 0.65, 0.8])
CHANNELS = [Channel(number=c + 1, output=c, efficiency=e) for c, e in enumerate(EFFICIENCY)]
BUCKETS = Bucket.of_channels(CHANNELS[:3]), Bucket.of_channels(CHANNELS[3:])
SCHEDULE = build_schedule(experiment(schedule="compact"))
TRANSFERS = [
    block_diag(haar(3, i), haar(3, 100 + i)) @ unitary[:, :3]
    for i, unitary in enumerate(SCHEDULE.unitaries())
]
PASSED, MASKS = 0.12, np.arange(64)
# The weight of each photon number in the two inputs.
NUMBERS = {
    "heralded": {(1, 1): 1, (2, 1): 0.03, (1, 2): 0.03, (2, 2): 9e-4, (3, 1): 7e-4, (1, 3): 7e-4},
    "pair": {(0, 0): 1, (1, 1): 0.02, (2, 2): 4e-4},
}


@cache
def law_of(setting, numbers):
    """Identical photons. Two further modes take up the loss."""
    if not sum(numbers):
        return np.eye(64)[0]
    seen = np.sqrt(PASSED * EFFICIENCY)[:, None] * TRANSFERS[setting] @ STATE[:, :2]
    values, vectors = np.linalg.eigh(np.eye(2) - seen.conj().T @ seen)
    everywhere = np.vstack([seen, np.sqrt(values)[:, None] * vectors.conj().T])
    chances = np.abs(lift_by_permanents(everywhere, sum(numbers))[:, numbers[1]]) ** 2
    places = combinations_with_replacement(range(8), sum(numbers))
    return np.bincount([sum({1 << c for c in each if c < 6}) for each in places], chances, 64)


def together(first, second):
    return np.bincount((MASKS[:, None] | MASKS).ravel(), np.outer(first, second).ravel())


@cache
def laws_of(kind):
    laws = []
    for setting in range(len(SCHEDULE)):
        law = sum(w * law_of(setting, n) for n, w in NUMBERS.get(kind, {(1, 1): 1}).items())
        for stray in ((1, 0), (0, 1)) * (kind == "dot"):
            law = law + 0.015 * (together(law, law_of(setting, stray)) - law)
        laws.append(law / law.sum())
    return np.array(laws)


def run_of(laws, shots, kind=None, rng=None, fed=True):
    pulses = shots / laws[:, np.bitwise_count(MASKS) == 2].sum(axis=1, keepdims=True)
    counts, records = pulses * laws if rng is None else rng.poisson(pulses * laws), []
    for i, row in enumerate(counts.tolist()):
        patterns = {mask: n for mask, n in enumerate(row) if n}
        records.append(Record(0, i, bucket_sums(patterns, BUCKETS), patterns, TRANSFERS[i]))
    known = Systematics(source_kind=kind, fed_modes=STATE[:, :2] if fed else None)
    return Data.gather(SCHEDULE, records, BUCKETS, ((0, 1, 2), (3, 4, 5)), known)


def analysed(data, estimator=None):
    return reconstruct(data, estimator, None, Options(samples=200))


@pytest.mark.parametrize("kind", ["dot", "heralded", "pair"])
def test_the_correction_removes_nine_tenths_of_the_bias(kind):
    result = analysed(run_of(laws_of(kind), 1e7, kind))
    left_in = analysed(run_of(laws_of(kind), 1e7))
    bias = np.abs(left_in.rho_hw - TRUTH).max()
    assert bias > 0.005
    assert np.abs(result.rho_hw - TRUTH).max() < bias / 10
    assert np.abs(result.raw.rho_hw - left_in.rho_hw).max() < bias / 10
    assert not result.warnings


@pytest.mark.parametrize(
    ("kind", "figure", "value"),
    [("dot", "g2", 0.0291), ("heralded", "g2", 0.0585), ("pair", "pair_probability", 0.02)],
)
def test_the_source_is_reported(kind, figure, value):
    source = analysed(run_of(laws_of(kind), 1e7, kind)).source
    assert getattr(source, figure) == pytest.approx(value, rel=0.2)
    assert source.transmission == pytest.approx(PASSED * EFFICIENCY.mean(), rel=0.12)


@pytest.mark.parametrize("kind", ["dot", "heralded", "pair"])
def test_without_a_kind_the_bars_cover_the_bias_and_a_warning_names_it(kind):
    result = analysed(run_of(laws_of(kind), 1e5))
    assert result.raw is None
    assert np.abs(pulls(result, TRUTH)).max() < 3
    assert result.warnings[0].startswith("Surplus photons")


def test_unknown_inputs_leave_a_rougher_correction_with_wider_bars():
    known, unknown = (analysed(run_of(laws_of("pair"), 1e6, "pair", fed=f)) for f in (True, False))
    assert np.abs(pulls(unknown, TRUTH)).max() < 5
    errors = [np.abs(each.error_budget["surplus_photons"]).max() for each in (known, unknown)]
    assert errors[1] > 4 * errors[0]


def test_the_noise_of_the_correction_is_in_the_bars():
    rng = np.random.default_rng(0)
    results = [analysed(run_of(laws_of("dot"), 3000, "dot", rng)) for _ in range(25)]
    shares = np.array([[r.source.false_share, r.source.false_share_std] for r in results])
    assert shares[:, 0].std() == pytest.approx(shares[:, 1].mean(), rel=0.4)
    assert 0.9 <= np.mean([np.abs(pulls(result, TRUTH)) < 1.96 for result in results]) <= 0.99
    for result in results:
        parts = np.array(list(result.error_budget.values()))
        assert np.linalg.norm(parts.real, axis=0) == pytest.approx(result.rho_hw_std.real)


@pytest.mark.parametrize("estimator", ["counts-mle", "fock-mle", "linear"])
def test_the_estimators_of_bucket_sums_are_corrected_too(estimator):
    """Buckets that resolve photon number see a stray photon as one more, wherever it falls."""
    records = []
    for i, transfer in enumerate(TRANSFERS):
        light = np.sqrt(PASSED) * transfer @ STATE[:, :2]
        in_b = light[3:].conj().T @ light[3:]
        pair = np.zeros((4, 4))
        to_b, cross = np.diag(in_b).real, abs(in_b[0, 1]) ** 2
        singles = [np.array([[1 - PASSED, b], [PASSED - b, 0]]) for b in to_b]
        pair[:3, :3] = convolve2d(*singles)
        pair[[2, 1, 0], [0, 1, 2]] += cross * np.array([1, -2, 1])
        for single in singles:
            pair = 0.98 * np.pad(pair, (0, 1)) + 0.02 * convolve2d(pair, single)
        records.append(Record(0, i, {place: 1e9 * p for place, p in np.ndenumerate(pair) if p}))
    data = Data.gather(
        SCHEDULE, records, (Bucket(), Bucket()), None, Systematics(source_kind="dot")
    )
    result = analysed(data, estimator)
    assert np.abs(result.rho_hw - TRUTH).max() < np.abs(result.raw.rho_hw - TRUTH).max() / 10


def test_crosstalk_that_is_not_calibrated_is_named_with_its_channels():
    laws = laws_of("dot").copy()
    exposed = MASKS[(MASKS & 0b010010) == 0b000010]
    laws[:, exposed | 0b010000] += 0.004 * laws[:, exposed]
    data = run_of(laws, 20_000, "dot", np.random.default_rng(0))
    result = analysed(data)
    assert result.fit.cause == "crosstalk"
    assert "channel 2 set off channel 5" in result.warnings[0]
    leak = Leak(source=2, victim=5, chance=0.004, std=2e-4)
    told = analysed(replace(data, systematics=replace(data.systematics, crosstalk=[leak])))
    assert not told.warnings
    assert np.abs(pulls(told, TRUTH)).max() < 3.5
