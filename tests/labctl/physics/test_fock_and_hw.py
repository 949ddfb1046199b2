import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm

from labctl.physics import density, fock, hw
from tests.support.builders import experiment, haar, lift_by_permanents

seeds = st.integers(0, 10**6)


@given(st.integers(2, 4), st.integers(1, 3), seeds)
def test_lifted_matrices_and_expectations_match_permanents(modes, photons, seed):
    a = np.random.default_rng(seed).normal(size=(modes, modes, 2)) @ [1, 1j]
    lifted = lift_by_permanents(a, photons)
    state = experiment(modes, photons, seed, white=0.3).target()
    assert np.allclose(fock.lift(a, photons), lifted)
    assert np.isclose(state.expectation(a), np.trace(state.density_matrix() @ lifted))


@pytest.mark.parametrize(("modes", "photons"), [(2, 1), (3, 2), (5, 3), (4, 3), (3, 4), (6, 5)])
def test_the_orbit_sum_equals_the_operator_expansion(modes, photons):
    state = experiment(modes, photons, white=0.1).target()
    values = np.array([state.expectation(u) for u in hw.operators(modes).reshape(-1, modes, modes)])
    assert np.allclose(hw.reduced_state(values, photons), state.rho_hw())
    assert np.allclose(hw.operator_values(state.rho_hw(), photons), values)


@given(seeds)
def test_fidelity_is_uhlmanns_squared(seed):
    a, b = (experiment(3, 2, seed + i, white=0.2).target().rho_hw() for i in (0, 1))
    assert np.isclose(density.fidelity(a, b), np.trace(sqrtm(sqrtm(a) @ b @ sqrtm(a))).real ** 2)


@given(seeds)
def test_no_state_is_closer_than_the_nearest_state(seed):
    hermitian = density.from_real(np.random.default_rng(seed).normal(size=16))
    nearest = density.nearest_state(hermitian)
    assert np.isclose(np.trace(nearest), 1)
    assert np.linalg.eigvalsh(nearest)[0] > -1e-12
    for vector in haar(4, seed):
        assert np.vdot(hermitian - nearest, np.outer(vector, vector.conj()) - nearest).real < 1e-9


def test_a_random_state_is_fixed_by_its_seed_for_good():
    assert np.isclose(experiment(seed=7).target().vectors[0, 0], 0.30686670 + 0.12518443j)
