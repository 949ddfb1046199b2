"""What any settings determine, on counts from permanents."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labctl import InputError
from labctl.experiment import build_schedule
from labctl.physics import fock, hw
from labctl.physics.detection import Bucket
from labctl.reconstruct import Data, Options, reconstruct
from tests.support.builders import experiment, haar, lift_by_permanents, simulate
from tests.support.own_settings import (
    BELL,
    NINE_BASES,
    PAIR_OUTCOMES,
    PAIRS,
    PARTIES,
    PROJECTORS,
    TOMOGRAPHIES,
    analysed,
    chances,
    in_two_buckets,
    pair_chances,
    pair_vector,
    projector,
)


def random_vector(modes, photons, seed):
    return haar(fock.dimension(modes, photons), seed)[0]


def operator_values(rho, modes, photons):
    lifted = [lift_by_permanents(each, photons) for each in np.concatenate(hw.operators(modes))]
    return np.einsum("kij,ji->k", lifted, rho).reshape(modes, modes)


@pytest.mark.parametrize(("modes", "photons"), [(3, 2), (2, 3), (4, 2)])
def test_the_standard_matrices_give_the_standard_analysis(modes, photons):
    wanted = experiment(modes, photons, white=0.2, schedule="standard" if modes == 3 else "compact")
    schedule, vector = build_schedule(wanted), wanted.target().vectors[0]
    rho = projector(vector) + 0.2 * np.eye(len(vector)) / len(vector)
    matrices = schedule.transfers()
    by_bucket = in_two_buckets(chances(matrices, rho, photons), 2 * modes, photons)
    counts = np.random.default_rng(0).multinomial(3000, by_bucket / by_bucket.sum(1)[:, None])
    data = Data(schedule, counts[None] * 1.0, (Bucket(),) * 2)
    standard = reconstruct(data, "counts-mle", None, Options(400))
    found = analysed(matrices, schedule.outcomes, counts, samples=400)

    bars = np.abs(standard.operators_std).ravel()[1:]
    assert (np.abs(found.operators - standard.operators).ravel()[1:] < 0.5 * bars).all()
    assert np.abs(found.operators_std).ravel()[1:] == pytest.approx(bars, rel=0.25)
    assert found.fit.good and not found.common_rate and not found.warnings
    if modes == 4:
        assert found.undetermined == ["rho_hw"] and "share a factor" in " ".join(found.notes)
    else:
        assert found.undetermined == []
        assert found.rho_hw == pytest.approx(standard.rho_hw, abs=0.002)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([(2, 1), (2, 3), (3, 2)]), st.integers(2, 5))
def test_exact_counts_through_any_lossy_matrices_give_the_state(seed, size, rows):
    (modes, photons), rng = size, np.random.default_rng(seed)
    matrices = rng.normal(size=(60, rows, modes, 2)) @ [0.2, 0.2j]
    truth, target = (random_vector(modes, photons, seed + i) for i in (0, 1))
    counts = 1e9 * chances(matrices, projector(truth), photons)
    found = analysed(matrices, fock.patterns(rows, photons), counts, target, samples=50)
    wanted = operator_values(projector(truth), modes, photons)
    assert found.operators == pytest.approx(wanted, abs=2e-4)
    assert found.state_fidelity == pytest.approx(abs(truth @ target.conj()) ** 2, abs=2e-4)
    assert found.undetermined == [] and found.converged


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(2, 3))
def test_whatever_too_few_settings_report_is_right(seed, count, rows):
    rng = np.random.default_rng(seed)
    bases = [np.eye(3), hw.fourier(3).conj().T, *(haar(3, rng) for _ in range(10))]
    matrices = np.array(bases)[:count, :rows]
    truth, target = random_vector(3, 2, seed), np.eye(6)[seed % 6]
    counts = 1e8 * chances(matrices, projector(truth), 2)
    found = analysed(matrices, fock.patterns(rows, 2), counts, target, samples=50)
    wanted = operator_values(projector(truth), 3, 2)
    for name, each in (found.expectations or {}).items():
        assert abs(each.value - wanted[int(name[2]), int(name[4])]) < 3 * abs(each.std) + 1e-4
    if found.state_fidelity is not None:
        error = abs(found.state_fidelity - abs(truth @ target) ** 2)
        assert error < found.state_fidelity_std + 1e-4
    assert ("state_fidelity" in found.undetermined) == (found.state_fidelity is None)
    assert ("rho_hw" in found.undetermined) == (found.rho_hw is None)


def test_one_basis_gives_only_the_diagonal_operators():
    truth, matrices = random_vector(3, 2, 1), np.eye(3)[None]
    counts = 1e5 * chances(matrices, projector(truth), 2)
    found = analysed(matrices, fock.patterns(3, 2), counts, truth)
    assert found.undetermined == ["rho_hw", "operators", "state_fidelity"]
    assert list(found.expectations) == ["L(0,1)"]
    assert found.rho_hw is found.fidelity is found.purity is found.state_fidelity is None


def test_two_bases_of_a_pair_determine_nothing():
    matrices = NINE_BASES[[0, 4]]
    counts = 1e4 * pair_chances(PAIRS["noisy Bell"], matrices, PAIR_OUTCOMES)
    found = analysed(matrices, PAIR_OUTCOMES, counts, BELL, PARTIES)
    assert found.entanglement is found.schmidt_number is None
    assert "sector_fidelity" in found.undetermined and "determine nothing" in found.warnings[0]


def test_three_bases_determine_the_fidelity_with_a_bell_state_but_not_with_another():
    matrices = NINE_BASES[[0, 4, 8]]
    counts = 1e4 * pair_chances(PAIRS["noisy Bell"], matrices, PAIR_OUTCOMES)
    found = analysed(matrices, PAIR_OUTCOMES, counts, BELL, PARTIES)
    assert found.entanglement.sector.fidelity == pytest.approx(0.925, abs=1e-3)
    assert found.entanglement.entangled and found.schmidt_number == 2
    other = analysed(matrices, PAIR_OUTCOMES, counts, pair_vector([0, 1, 1j, 0]), PARTIES)
    assert other.entanglement is None


def test_only_outcomes_that_were_watched_give_the_weight_of_the_sector():
    bunched = np.eye(10)[0]
    rho = 0.6 * PAIRS["noisy Bell"] + 0.4 * projector(bunched)
    counts = 1e5 * chances(NINE_BASES, rho, 2)
    whole = analysed(NINE_BASES, fock.patterns(4, 2), counts, BELL, PARTIES)
    assert whole.entanglement.sector_weight == pytest.approx(0.6, abs=1e-3)
    assert whole.undetermined == ["rho_hw", "operators", "state_fidelity", "mode_entanglement"]
    pairs = 1e5 * pair_chances(rho, NINE_BASES, PAIR_OUTCOMES)
    part = analysed(NINE_BASES, PAIR_OUTCOMES, pairs, BELL, PARTIES)
    assert part.entanglement.sector_weight is None and "sector_weight" in part.undetermined
    for each in (whole, part):
        assert each.entanglement.sector.fidelity == pytest.approx(0.925, abs=1e-3)


def test_settings_that_mix_the_parties_give_both_tests_of_entanglement():
    matrices = np.array([haar(4, seed) for seed in range(20)])
    counts = 1e6 * chances(matrices, PAIRS["noisy Bell"], 2)
    found = analysed(matrices, fock.patterns(4, 2), counts, BELL, PARTIES)
    assert found.undetermined == ["rho_hw"]
    assert found.state_fidelity == pytest.approx(0.925, abs=1e-3)
    assert found.entanglement.modes.entangled and found.entanglement.sector.entangled


def test_projectors_need_their_exposures():
    seconds = np.random.default_rng(0).uniform(1, 3, 36)
    counts = 1e4 * seconds[:, None] * pair_chances(PAIRS["noisy Bell"], PROJECTORS, [(1, 1)])
    stated = analysed(PROJECTORS, [(1, 1)], counts, BELL, PARTIES, seconds)
    assert stated.entanglement.sector.fidelity == pytest.approx(0.925, abs=1e-3)
    assert stated.common_rate and stated.fit.good and stated.fit.dof == pytest.approx(20, abs=0.1)
    assumed = analysed(PROJECTORS, [(1, 1)], counts, BELL, PARTIES)
    assert "equally long" in " ".join(assumed.notes)
    assert not assumed.fit.good and "rate was not steady" in assumed.warnings[0]


def test_complete_settings_allow_any_rate():
    rates = np.random.default_rng(0).uniform(1e3, 1e5, (9, 1))
    counts = rates * pair_chances(PAIRS["noisy Bell"], NINE_BASES, PAIR_OUTCOMES)
    found = analysed(NINE_BASES, PAIR_OUTCOMES, counts, BELL, PARTIES)
    assert found.entanglement.sector.fidelity == pytest.approx(0.925, abs=1e-3)
    assert found.fit.good and found.fit.dof == pytest.approx(12, abs=0.1)


def test_an_unphysical_sector_is_a_bad_fit_even_with_no_outcome_to_spare():
    matrices, outcomes = TOMOGRAPHIES["16 projectors"]
    counts = 1e4 * pair_chances(PAIRS["tilted product"], matrices, outcomes)
    assert analysed(matrices, outcomes, counts, BELL, PARTIES).fit.good
    counts[10] *= 1.2
    found = analysed(matrices, outcomes, counts, BELL, PARTIES)
    assert found.fit.dof < 0.5 and 0.5 < found.entanglement.sector.fidelity < 0.9
    assert not found.fit.good and "no physical state of the sector" in found.warnings[0]


def test_a_fidelity_over_one_is_a_bad_fit_even_if_the_sector_is_not_determined():
    bases = NINE_BASES[[0, 4, 8]]
    counts = 1e4 * pair_chances(PAIRS["Bell"], bases, PAIR_OUTCOMES)
    # By these matrices each detector also gets a tenth of its partner's light, which it did not.
    matrices = bases[:, [0, 1, 1, 0, 2, 3, 3, 2]] * np.sqrt([0.9, 0.1] * 4)[:, None]
    found = analysed(matrices, PAIR_OUTCOMES, counts, BELL, PARTIES)
    assert not found.fit.good and "which no state has" in found.warnings[0]


def test_events_that_a_matrix_cannot_give_are_refused():
    matrices = PROJECTORS.copy()
    matrices[3, 1] = 0
    with pytest.raises(InputError, match="setting=3 has events"):
        analysed(matrices, [(1, 1)], np.ones((36, 1)))


def test_a_state_too_large_for_its_coordinates_still_gives_rho_hw():
    wanted = experiment(7, 3, schedule="compact")
    data = simulate(wanted)
    found = analysed(data.schedule.transfers(), data.schedule.outcomes, data.counts, samples=0)
    assert found.rho_hw == pytest.approx(wanted.target().rho_hw(), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("tomography", ["9 bases", "36 projectors"])
def test_the_bars_cover_and_the_best_separable_states_are_not_called_entangled(tomography):
    matrices, outcomes = TOMOGRAPHIES[tomography]
    rng, covered, bad = np.random.default_rng(0), [], 0
    for name in ("noisy Bell", "Werner", "HV", "tilted product"):
        truth = (BELL @ PAIRS[name] @ BELL).real
        expected = 1000 * pair_chances(PAIRS[name], matrices, outcomes)
        for _ in range(25):
            found = analysed(matrices, outcomes, rng.poisson(expected), BELL, PARTIES)
            sector = found.entanglement.sector
            covered.append(abs(sector.fidelity - truth) <= 1.96 * sector.fidelity_std)
            assert found.entanglement.entangled == (truth > 0.51)
            bad += not found.fit.good
    assert 0.89 <= np.mean(covered) < 1 and bad <= 2
