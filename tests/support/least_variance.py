"""A floor under the variance of every design with two buckets, by Elfving's duality.

Take any change y of the visible state that keeps its trace. If no setting has more Fisher
information than I along y, no unbiased estimate of t x has less variance than (t y)^2 / I.
"""

import numpy as np

from labctl.physics import visible
from labctl.physics.density import hermitian_part, to_real
from labctl.physics.fock import dagger
from tests.support.hidden import gaussian


def _effects(hermitian):
    """The nearest matrices with eigenvalues from 0 to 1."""
    values, vectors = np.linalg.eigh(hermitian)
    return vectors * np.clip(values, 0, 1)[:, None] @ dagger(vectors)


def least_variance(target, fidelity):
    """Variance times events, for the target with white noise.

    y is from the best design that the multiplicative algorithm finds. I is the most that a random
    search finds, both anywhere and close to that design's settings.
    """
    modes, photons, rng = target.modes, target.photons, np.random.default_rng(0)
    pure, size = target.density_matrix(), target.vectors.shape[1]
    white = (1 - fidelity) / (1 - 1 / size)
    both = np.array([pure, (1 - white) * pure + white * np.eye(size) / size])
    row, state = to_real(both) @ visible.symmetric_block(modes, photons)
    trace = visible.expectation_rows(np.eye(modes), photons).real

    def scaled_rows(effects):
        rows = visible.arrival_rows(np.stack([np.eye(modes) - effects, effects], 1), photons)
        return rows / np.sqrt(np.maximum(rows @ state, 1e-12))[..., None]

    def draws(count):
        return hermitian_part(gaussian(rng, count, modes, modes))

    used, shares = _effects(3 * draws(200)), np.ones(200)
    for step in np.geomspace(0.3, 0.02, 20):
        rows = scaled_rows(used)
        for _ in range(100):
            flat = (rows * np.sqrt(shares / shares.sum())[:, None, None]).reshape(-1, len(row))
            information = flat.T @ flat + 1e-9 * np.eye(len(row))
            change = np.linalg.solve(information, row - fidelity * trace)
            shares *= np.linalg.norm(rows @ change, axis=1)
        change -= (change @ trace) * state
        near = 1.2 * rng.choice(used, 1500, p=shares / shares.sum()) - 0.1 * np.eye(modes)
        tried = _effects(np.concatenate([used, near + step * draws(1500), 3 * draws(1500)]))
        along = np.sum((scaled_rows(tried) @ change) ** 2, axis=1)
        kept = np.argsort(shares)[-200:]
        used = np.concatenate([used[kept], tried[np.argsort(along)[-40:]]])
        shares = np.append(shares[kept] / shares.sum(), np.full(40, 2e-3))
    return float((row @ change) ** 2 / along.max())
