import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.physics.linear_algebra import (
    Whitening,
    gram_of,
    pivoted_cholesky,
    triangular_inverse_root,
)

seeds = st.integers(0, 1000)


@given(seeds, st.integers(1, 12), st.integers(0, 15))
def test_whitening_inverts_a_diagonal_plus_factors(seed, size, factors):
    rng = np.random.default_rng(seed)
    variances, f = rng.uniform(0.1, 9, (2, size)), 3 * rng.normal(size=(2, size, factors))
    inverse = np.linalg.inv(variances[..., None] * np.eye(size) + f @ f.swapaxes(1, 2))
    whitening, identity = Whitening(variances, f), np.tile(np.eye(size), (2, 1, 1))
    whitened = whitening.whitened(identity)
    assert whitened.swapaxes(1, 2) @ whitened == pytest.approx(inverse, abs=1e-10)
    assert whitening.solved(identity) == pytest.approx(inverse, abs=1e-10)


@given(seeds, st.integers(1, 150))
def test_the_root_inverts_a_sum_over_chunks(seed, size):
    rows = np.random.default_rng(seed).normal(size=(2 * size + 3, size))
    root = triangular_inverse_root(gram_of(np.array_split(rows, 3)))
    assert root @ root.T @ rows.T @ rows == pytest.approx(np.eye(size), abs=1e-8)


def test_a_singular_sum_in_single_precision_is_not_negative():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(3000, 20)) @ rng.normal(size=(20, 200))).astype(np.float32)
    found = gram_of(np.split(rows, 3))
    assert np.linalg.eigvalsh(found)[0] > -1e-6 * found.max()
    assert found == pytest.approx(rows.T.astype(float) @ rows, abs=1e-5 * found.max())


@pytest.mark.parametrize("most", [700, 300, 40])
def test_pivots_take_the_strong_directions_first_and_never_overshoot(most):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(600, 200)) * np.where(np.arange(200) < 20, 1, 1e-3)
    gram = vectors @ vectors.T
    factor, pivots = pivoted_cholesky(
        lambda chosen: gram[:, chosen], np.diag(gram), np.zeros((600, 0)), most, lambda *_: None
    )
    assert len(pivots) == min(most, 200)
    left = np.linalg.eigvalsh(gram - factor @ factor.T)
    assert left[0] > -1e-7 and left[-1] < (1e-7 if most > 200 else 1)
