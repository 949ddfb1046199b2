import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration import decompose, nearest_unitary
from labctl.physics.hw import fourier
from labctl.schedules.standard import standard
from tests.support.builders import haar


def multiply_out(mesh):
    u = np.eye(mesh.modes, dtype=complex)
    for m, theta, phi in zip(mesh.cell_modes, mesh.theta, mesh.phi, strict=True):
        c, s, e = np.cos(theta), np.sin(theta), np.exp(1j * phi)
        u[m : m + 2] = np.array([[e * c, -s], [e * s, c]]) @ u[m : m + 2]
    return np.diag(np.exp(1j * mesh.output_phases)) @ u


def check(u):
    before = u.copy()
    mesh = decompose(u)
    assert len(mesh.theta) == len(u) * (len(u) - 1) // 2
    assert np.all((mesh.theta >= 0) & (mesh.theta <= np.pi / 2))
    for phases in (mesh.phi, mesh.output_phases):
        assert np.all((phases >= 0) & (phases < 2 * np.pi))
    assert np.abs(multiply_out(mesh) - u).max() < 1e-10
    assert np.abs(mesh.unitary() - u).max() < 1e-10
    assert np.array_equal(u, before)
    return mesh


def sparse_matrices():
    splitter = np.eye(4)
    splitter[np.ix_([0, 3], [0, 3])] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    permutations = [np.eye(4)[list(p)] for p in itertools.permutations(range(4))]
    return [*permutations, splitter, np.eye(9)[::-1], -np.eye(3), np.eye(1)]


@pytest.mark.parametrize("u", sparse_matrices())
def test_sparse_matrices_give_the_same_angles_under_rounding_noise(u):
    clean = check(u)
    for seed, size in enumerate([1e-17, 1e-16, 1e-15]):
        noisy = check(u + size * np.random.default_rng(seed).normal(size=(*u.shape, 2)) @ [1, 1j])
        for name in ("theta", "phi", "output_phases"):
            assert np.allclose(getattr(noisy, name), getattr(clean, name), atol=1e-9)


@pytest.mark.parametrize("size", [2, 3, 12, 60])
def test_random_unitaries_rebuild(size):
    assert check(haar(size, size)).modes == size


@given(st.integers(2, 9), st.integers(0, 10**6), st.floats(-16, 0))
def test_unitaries_near_a_permutation_rebuild(size, seed, exponent):
    rng = np.random.default_rng(seed)
    q = haar(size, seed)
    near = (q * np.exp(1j * 10**exponent * rng.normal(size=size))) @ q.conj().T
    assert check(near[rng.permutation(size)]).modes == size


@pytest.mark.parametrize("modes", [2, 3, 7])
def test_a_batch_agrees_with_its_matrices_one_by_one(modes):
    unitaries = standard(modes, 1).unitaries()
    batch = decompose(unitaries)
    assert np.abs(batch.unitary() - unitaries).max() < 1e-10
    for i in range(0, len(unitaries), 11):
        assert np.allclose(check(unitaries[i]).phi, batch.phi[i], atol=1e-8)


@pytest.mark.parametrize(
    "rounded", [fourier(6).round(4), fourier(6).round(4).astype(np.complex64), fourier(6).round(7)]
)
def test_a_rounded_matrix_is_refused_until_it_is_snapped(rounded):
    with pytest.raises(ValueError, match=r"deviates from the identity by \d.*--nearest"):
        decompose(rounded)
    assert np.abs(check(nearest_unitary(rounded)).unitary() - fourier(6)).max() < 1e-3


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (0.9 * np.eye(4), "1.90e-01"),
        (np.triu(np.ones((3, 3))), "not unitary"),
        (np.tril(np.ones((3, 3))), "not unitary"),
        (np.zeros((2, 2)), "not unitary"),
        (np.diag([1, np.nan]), "row 2, column 2"),
        (np.eye(3)[:2], "square"),
        (np.eye(300), "limit"),
    ],
)
@pytest.mark.parametrize("function", [decompose, nearest_unitary])
def test_a_plainly_wrong_matrix_is_refused(function, bad, cause):
    with pytest.raises(ValueError, match=cause):
        function(bad)
