from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from labctl import Experiment, InputError
from labctl.physics import hw
from labctl.physics.density import from_real, nearest_state, to_real
from labctl.physics.detection import Bucket
from labctl.physics.physical_state import Metric
from labctl.reconstruct import Options, reconstruct
from labctl.reconstruct.counts.levels import Record
from tests.support.builders import experiment, n_b_by_permanents, simulate

REAL = (Bucket(efficiency=0.8, detectors=4), Bucket(efficiency=0.5, detectors=3))


def analysed(wanted, data, estimator=None, **options):
    return reconstruct(data, estimator, wanted.target(), Options(**options))


@pytest.mark.parametrize(("modes", "photons"), [(2, 1), (3, 1), (3, 2), (5, 2), (5, 3), (7, 2)])
@pytest.mark.parametrize("estimator", ["counts-mle", "linear", "parity-mle"])
def test_exact_probabilities_through_real_detectors_give_the_state(modes, photons, estimator):
    wanted = experiment(modes, photons)
    found = analysed(wanted, simulate(wanted, buckets=REAL), estimator)
    assert found.converged and found.fit.good
    assert np.abs(found.rho_hw - wanted.target().rho_hw()).max() < 1e-9


@given(st.integers(0, 10**6), st.sampled_from([3, 30, 3000, 10**8]), st.sampled_from([0, 0.3]))
def test_the_estimate_is_a_state_however_few_or_many_the_shots(seed, shots, white):
    wanted = experiment(seed=seed, white=white)
    found = analysed(wanted, simulate(wanted, shots, np.random.default_rng(seed), REAL))
    assert found.converged
    assert np.linalg.eigvalsh(found.rho_hw)[0] > -1e-12
    assert np.trace(found.rho_hw) == pytest.approx(1)
    assert 1 - found.fidelity < 150 / shots + 3 / np.sqrt(shots)


@pytest.mark.parametrize("estimator", ["counts-mle", "fock-mle", "parity-mle"])
@pytest.mark.parametrize("pattern", [[2, 0, 0], [1, 1, 0]])
def test_fock_states_are_no_trouble(estimator, pattern):
    wanted = Experiment(modes=3, photons=2, state={"fock": pattern})
    data = simulate(wanted, 5000, np.random.default_rng(1))
    found = analysed(wanted, data, estimator, samples=100)
    assert found.converged and found.fit.good
    assert found.fidelity > 0.985
    assert np.isfinite(found.rho_hw_std).all()


def test_for_one_photon_it_is_the_maximum_that_a_general_optimiser_finds():
    wanted = experiment(3, 1, seed=5)
    data = simulate(wanted, 300, np.random.default_rng(2))
    to_b = data.schedule.unitaries()[:, 3:, :3]

    def state(x):
        t = x.view(complex).reshape(3, 3)
        return t @ t.conj().T / (x @ x)

    def cost(x):
        p = np.einsum("coi,ij,coj->c", to_b, state(x), to_b.conj()).real
        return -np.sum(data.counts * np.log(np.stack([1 - p, p], axis=1)))

    best = minimize(cost, np.random.default_rng(0).normal(size=18))
    assert np.abs(analysed(wanted, data).rho_hw - state(best.x)).max() < 3e-4


def test_in_a_round_metric_the_projection_is_the_nearest_state():
    centres = np.random.default_rng(0).normal(size=(5, 16))
    found, _ = Metric(np.ones(16), np.eye(16)).project(centres, 1e-9)
    assert found == pytest.approx(to_real(nearest_state(from_real(centres))), abs=1e-8)


def test_it_beats_the_published_estimator_on_the_same_counts():
    rng, losses = np.random.default_rng(0), []
    for seed in range(60):
        wanted = experiment(seed=seed, white=0.2)
        data = simulate(wanted, 2000, rng)
        losses.append([1 - analysed(wanted, data, e).fidelity for e in ("parity-mle", None)])
    assert np.divide(*np.mean(losses, axis=0)) > 1.6


@pytest.mark.parametrize("estimator", ["counts-mle", "linear", "parity-mle", "fock-mle"])
def test_error_bars_shrink_with_the_shots_and_match_the_scatter(estimator):
    wanted, rng, bars = experiment(white=0.5), np.random.default_rng(3), []
    for shots in (1000, 100_000):
        data = [simulate(wanted, shots, rng, REAL) for _ in range(30)]
        scatter = np.std([analysed(wanted, d, estimator).rho_hw for d in data], axis=0).mean()
        bars.append(np.abs(analysed(wanted, data[0], estimator, samples=200).rho_hw_std).mean())
        assert bars[-1] == pytest.approx(scatter, rel=0.2)
    assert bars[0] / bars[1] == pytest.approx(10, rel=0.2)


def test_error_bars_are_reproducible_and_grow_with_doubt_about_the_efficiencies():
    wanted = experiment(white=0.3)
    data = simulate(wanted, 10**6, np.random.default_rng(0), REAL)
    first, again = (analysed(wanted, data, samples=400, seed=4) for _ in range(2))
    assert first.to_json() == again.to_json()
    doubtful = analysed(wanted, data, samples=400, efficiency_std=0.02)
    rng = np.random.default_rng(1)

    def with_other_efficiencies():
        etas = [{"efficiency": b.efficiency + 0.02 * rng.normal()} for b in REAL]
        return replace(
            data, buckets=tuple(b.model_copy(update=e) for b, e in zip(REAL, etas, strict=True))
        )

    moved = np.std([analysed(wanted, with_other_efficiencies()).rho_hw for _ in range(60)], axis=0)
    expected = np.hypot(moved, np.abs(first.rho_hw_std)).mean()
    assert np.abs(doubtful.rho_hw_std).mean() == pytest.approx(expected, rel=0.2)
    assert "0.02 on each efficiency" in doubtful.notes[0]


def test_an_unfinished_run_is_analysed_if_it_determines_the_state():
    wanted = experiment()
    data = simulate(wanted)
    data.by_pass[0, 42:] = 0
    found = analysed(wanted, data)
    assert np.abs(found.rho_hw - wanted.target().rho_hw()).max() < 1e-9
    data = replace(data, by_pass=data.by_pass * (np.arange(48) < 18)[:, None])
    with pytest.raises(InputError, match=r"L\(1,1\).* missing. 30 of 48 configurations"):
        analysed(wanted, data)


def test_a_chosen_rank_finds_a_pure_state_far_better():
    rng, losses, ranks = np.random.default_rng(0), [], []
    for seed in range(15):
        wanted = experiment(seed=seed)
        data = simulate(wanted, 2000, rng)
        chosen = analysed(wanted, data, "fock-mle", rank="auto")
        ranks.append(chosen.rank)
        losses.append([1 - analysed(wanted, data, "parity-mle").fidelity, 1 - chosen.fidelity])
    assert np.median(ranks) == 1
    assert np.divide(*np.median(losses, axis=0)) > 5
    assert "identical photons" in chosen.notes[0]


def test_fock_mle_takes_out_what_the_calibration_predicts():
    wanted, rng = experiment(), np.random.default_rng(0)
    data = simulate(wanted)
    transfer = data.schedule.unitaries()[..., :3] * [1, 0.8, 0.9]
    transfer = transfer + 0.03 * rng.normal(size=transfer.shape)
    lifted = [n_b_by_permanents(wanted.target(), t, [3, 4, 5]) for t in transfer]
    records = tuple(Record(0, i, {}, transfer=matrix) for i, matrix in enumerate(transfer))
    data = replace(data, by_pass=1e6 * np.array(lifted)[None], records=records)
    found = analysed(wanted, data, "fock-mle", rank=1)
    assert found.fit.good
    assert np.abs(found.operators.ravel() - hw.operator_values(found.target_rho_hw, 2)).max() < 1e-3
    assert "differ in loss" in " ".join(analysed(wanted, data, "counts-mle").warnings)
