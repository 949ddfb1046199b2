"""A floor under the variance of every design with two buckets, by Elfving's duality.

Take any change y of the visible state that keeps its trace. If no setting has more Fisher
information than I along y, no unbiased estimate of t x has less variance than (t y)^2 / I.
"""

import numpy as np

from labctl.physics import visible
from labctl.physics.density import to_real
from tests.hidden import gaussian


def _rows(rng, count, modes, photons, sharp):
    bases = np.linalg.qr(gaussian(rng, count, modes, modes))[0]
    to_b = np.where(rng.random((count, modes)) < sharp, rng.integers(2, size=(count, modes)), 0.0)
    to_b = np.where(rng.random((count, modes)) < sharp, to_b, rng.random((count, modes)))
    to_b[:, :2] = 0, 1
    effects = bases * to_b[:, None] @ bases.conj().swapaxes(1, 2)
    return visible.arrival_rows(np.stack([np.eye(modes) - effects, effects], axis=1), photons)


def least_variance(target, fidelity, candidates=3000, rounds=200):
    """Variance times events, for the target with white noise. I is the most of a large sample."""
    modes, photons, rng = target.modes, target.photons, np.random.default_rng(0)
    pure, size = target.density_matrix(), target.vectors.shape[1]
    white = (1 - fidelity) / (1 - 1 / size)
    both = np.array([pure, (1 - white) * pure + white * np.eye(size) / size])
    row, state = to_real(both) @ visible.symmetric_block(modes, photons)
    rows = _rows(rng, candidates, modes, photons, 1.0)
    trace, shares = rows[0].sum(axis=0), np.ones(candidates)
    scaled = rows / np.sqrt(rows @ state)[..., None]
    for _ in range(rounds):
        flat = (scaled * np.sqrt(shares / shares.sum())[:, None, None]).reshape(-1, len(row))
        change = np.linalg.lstsq(flat.T @ flat, row - fidelity * trace)[0]
        shares *= np.linalg.norm(scaled @ change, axis=1)
    change -= (change @ trace) * state
    tried = np.concatenate([rows, _rows(rng, 10 * candidates, modes, photons, 0.7)])
    return float(
        (row @ change) ** 2 / np.sum((tried @ change) ** 2 / (tried @ state), axis=1).max()
    )
