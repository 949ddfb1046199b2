"""The counts here come from permanents, and share no code with the simulator or the estimator."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import block_diag

from drivers.detection import Bucket, Channel, bucket_sums
from labctl.experiment import build_schedule
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from labctl.reconstruct.fitting import scoring, visible_rows, visible_size
from tests.support.builders import experiment, haar, simulate
from tests.support.lab import hidden_label_law, pulls, true_rho_hw

STATE, VISIBILITY = haar(3, 5), 0.9
TRUTH = true_rho_hw(STATE, VISIBILITY)
EFFICIENCY = np.array([0.6, 0.85, 0.7, 0.9, 0.65, 0.8])
INPUT_LOSSES = np.sqrt([0.5, 0.35, 0.45])
SCHEDULE = build_schedule(experiment())
PORTS = ((0, 1, 2), (3, 4, 5))


def buckets_of(merged, dark_counts=0.0):
    channels = [
        Channel(number=c, output=None if merged else c, efficiency=e, dark_counts=dark_counts)
        for c, e in enumerate(EFFICIENCY)
    ]
    return Bucket.of_channels(channels[:3]), Bucket.of_channels(channels[3:])


@cache
def bench(merged):
    """The transfer matrix and the click law of each configuration."""
    transfers, laws = [], []
    for i, unitary in enumerate(SCHEDULE.unitaries()):
        transfer = block_diag(haar(3, i), haar(3, 100 + i)) @ unitary[:, :3] * INPUT_LOSSES
        light = transfer @ STATE[:, :2]
        transfers.append(transfer)
        laws.append(merged_law(light) if merged else per_output_law(light))
    return transfers, np.array(laws)


def per_output_law(light):
    return hidden_label_law(np.sqrt(EFFICIENCY)[:, None] * light, VISIBILITY)


def merged_law(light):
    """Each output is split three ways, and each detector takes a third of every output."""
    first, second = light.T
    pair = np.outer(first, second)
    both = np.abs(pair) ** 2 + VISIBILITY * (pair * pair.T.conj()).real
    by_bucket = both.reshape(2, 3, 2, 3).sum(axis=(1, 3))
    law = np.zeros(64)
    for c in range(6):
        for d in set(range(6)) - {c}:
            law[1 << c | 1 << d] += by_bucket[c // 3, d // 3] * EFFICIENCY[c] * EFFICIENCY[d] / 9
    return law


def run_of(counts, buckets):
    records = []
    for i, (row, transfer) in enumerate(zip(counts, bench(False)[0], strict=True)):
        patterns = {mask: n for mask, n in enumerate(row.tolist()) if n}
        records.append(Record(0, i, bucket_sums(patterns, buckets), patterns, transfer))
    return Data.gather(SCHEDULE, records, buckets, PORTS)


def sampled(seed, shots=2000):
    laws = bench(False)[1] * (np.bitwise_count(np.arange(64)) == 2)
    counts = np.random.default_rng(seed).multinomial(shots, laws / laws.sum(axis=1, keepdims=True))
    return run_of(counts, buckets_of(False))


@pytest.mark.parametrize("buckets_only", [False, True])
def test_exact_counts_give_the_state_before_the_input_losses(buckets_only):
    data = run_of(1e12 * bench(False)[1], buckets_of(False))
    result = reconstruct(data, None, None, Options(buckets_only=buckets_only))
    assert result.estimator == "visible-mle"
    assert result.rho_hw == pytest.approx(TRUTH, abs=2e-4)
    assert np.abs(reconstruct(data, "counts-mle", None, Options()).rho_hw - TRUTH).max() > 0.02


def test_input_losses_that_the_settings_leave_are_in_the_bars_and_named():
    data = run_of(1e12 * bench(True)[1], buckets_of(True))
    result, behind_losses = (
        reconstruct(data, name, None, Options(samples=400)) for name in (None, "counts-mle")
    )
    for each in (result, behind_losses):
        assert np.abs(pulls(each, TRUTH)).max() < 3
        assert "Unequal inputs" in " ".join(each.warnings)
    assert np.abs(result.rho_hw - TRUTH).max() < np.abs(behind_losses.rho_hw - TRUTH).max()


def test_dark_counts_of_each_channel_are_taken_out():
    masks, fires = np.arange(64), -np.expm1(-0.003)
    darks = fires ** np.bitwise_count(masks) * (1 - fires) ** (6 - np.bitwise_count(masks))
    joined = (masks[:, None] | masks).ravel()
    laws = np.array([np.bincount(joined, np.outer(law, darks).ravel()) for law in bench(False)[1]])
    found = [
        reconstruct(run_of(1e10 * laws, buckets_of(False, mean)), None, None, Options()).rho_hw
        for mean in (0.003, 0)
    ]
    assert found[0] == pytest.approx(TRUTH, abs=2e-4)
    assert np.abs(found[1] - TRUTH).max() > 0.01


def test_the_error_bars_cover_and_a_sound_run_is_seldom_flagged():
    results = [reconstruct(sampled(seed), None, None, Options(samples=200)) for seed in range(60)]
    covered = np.mean([np.abs(pulls(result, TRUTH)) < 1.96 for result in results])
    assert 0.92 <= covered <= 0.98
    assert np.abs(np.mean([result.rho_hw for result in results], axis=0) - TRUTH).max() < 0.004
    assert sum(not result.fit.good for result in results) <= 2


def test_two_buckets_alone_give_the_state_with_wider_bars():
    whole, sums = (
        reconstruct(sampled(0), None, None, Options(samples=200, buckets_only=only))
        for only in (False, True)
    )
    assert np.abs(pulls(sums, TRUTH)).max() < 4
    assert np.abs(sums.rho_hw_std).mean() > 2 * np.abs(whole.rho_hw_std).mean()
    assert any("two buckets alone" in note for note in sums.notes)


@pytest.mark.parametrize("estimator", ["linear", "parity-mle", "counts-mle", "fock-mle"])
def test_estimators_for_merged_light_warn_of_the_wiring(estimator):
    assert "Wrong wiring" in " ".join(reconstruct(sampled(0), estimator, None, Options()).warnings)


def test_with_too_many_patterns_the_bucket_sums_serve(monkeypatch):
    monkeypatch.setattr(visible_size, "_MAX_OUTCOMES", 10)
    result = reconstruct(sampled(0), None, None, Options(samples=200))
    assert "too many click patterns" in " ".join(result.notes)
    assert np.abs(pulls(result, TRUTH)).max() < 4


@pytest.mark.parametrize(
    "limits",
    [
        ["_MAX_PARAMETERS_TO_REFRESH"],
        ["_MAX_PARAMETERS_TO_REFRESH", "_MAX_EXACT_WORK"],
        ["_MAX_DOUBLES"],
    ],
)
def test_the_short_cuts_for_large_models_change_nothing_that_matters(monkeypatch, limits):
    exact = reconstruct(sampled(0), None, None, Options(samples=200))
    for limit in limits:
        monkeypatch.setattr(scoring if hasattr(scoring, limit) else visible_rows, limit, 0)
    found = reconstruct(sampled(0), None, None, Options(samples=200))
    assert found.converged and np.abs(pulls(found, exact.rho_hw)).max() < 0.02
    assert found.fit.dof == pytest.approx(exact.fit.dof, rel=0.01)


def test_the_span_of_the_outcomes_gives_the_same_result_as_all_coordinates(monkeypatch):
    wanted = experiment(5, 2, schedule="compact", white=0.3)
    data = simulate(wanted, 2000, np.random.default_rng(0))
    whole = reconstruct(data, "visible-mle", None, Options(samples=2000))
    monkeypatch.setattr(visible_size, "_FEW_COORDINATES", 0)
    assert visible_size.description_of(data).kind == "tensors"
    spanned = reconstruct(data, "visible-mle", None, Options(samples=2000))
    assert spanned.rho_hw == pytest.approx(whole.rho_hw, abs=1e-4)
    assert np.abs(spanned.rho_hw_std) == pytest.approx(np.abs(whole.rho_hw_std), rel=0.1)


@pytest.mark.parametrize(
    ("size", "name", "outputs", "is_prepared", "kind"),
    [
        ((5, 3), "standard", 12, False, "whole"),
        ((7, 2), "standard", 14, True, "whole"),
        ((6, 3), "compact", 12, False, None),
        ((7, 4), "standard", 14, True, "inputs"),
        ((10, 4), "compact", 20, True, "inputs"),
        ((7, 5), "compact", 14, True, None),
        ((13, 3), "standard", None, False, "products"),
        ((23, 4), "compact", None, False, "products"),
        ((7, 3), "direct", None, False, "products"),
        ((9, 2), "full", None, False, "whole"),
    ],
)
def test_the_stated_sizes_are_within_the_limits(size, name, outputs, is_prepared, kind):
    schedule = build_schedule(experiment(*size, schedule=name))
    buckets, ports = (Bucket(),) * schedule.buckets, None
    if outputs:
        ports = np.arange(outputs).reshape(2, -1).tolist()
        channels = [[Channel(number=c, output=c) for c in each] for each in ports]
        buckets = tuple(map(Bucket.of_channels, channels))
    records = [Record(0, i, {}, transfer=np.zeros(0)) for i in range(len(schedule))]
    known = Systematics(prepared_modes=np.eye(*size) if is_prepared else None)
    found = visible_size.description_of(Data.gather(schedule, records, buckets, ports, known))
    assert found == (kind and (kind, outputs is not None))
