"""Writing one figure as a sum of scores, with as little variance as possible.

A setting is the matrix H = E_A - E_B, whose eigenvalues lie in [-1, 1]. It has a score for each
n_b. The mean scores of all settings must add up to the figure, for every visible state. If shots
are shared in proportion to the scores' standard deviations, variance times events is the square of
the sum of those.

The N + 1 outcomes of a setting span the same operators as the N-th tensor powers of
cos(a) + sin(a) H at N + 1 angles a. Those powers, the nodes, are what is computed with.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array, dagger

# A design is exact if what it leaves of the figure's row is shorter than this.
EXACT = 1e-11
_NEWTON_STEPS = 15
_NEWTON_WORK = 1e8
# Two steps must shorten it by this factor.
_LEAST_PROGRESS = 10
# Rounds off the cusp that a standard deviation has at zero, in units of a typical one.
_SMOOTHING = 0.03


@dataclass(frozen=True)
class Design:
    """`settings` (settings, M, M) and their `scores` (settings, N + 1)."""

    settings: Array
    scores: Array

    def __len__(self) -> int:
        return len(self.scores)


class _Nodes(NamedTuple):
    """The coordinates (nodes, size) of each node's matrix, and those of its (N - 1)-th power."""

    matrices: Array
    powers: Array


class Problem:
    """For the figure `row`, with variances taken in the visible state `expected`.

    Only the `mixable` entries of a setting are used, and only the coordinates that those span.
    """

    def __init__(self, row: Array, expected: Array, mixable: Array, photons: int) -> None:
        self._modes, self._photons, self._kept = len(mixable), photons, np.flatnonzero(mixable)
        self.outcomes = photons + 1
        inside = mixable.ravel()[fock.photon_modes(mixable.size, photons)].all(axis=1)
        self.row, self._expected = row[inside], expected[inside]
        self._identity = self._coordinates(np.eye(self._modes))
        angles = np.pi * (np.arange(photons + 1) + 0.25) / (photons + 1)
        self._cos, self._sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        n_b = np.arange(photons + 1)
        node_scores = (self._cos + self._sin) ** (photons - n_b) * (self._cos - self._sin) ** n_b
        self._to_nodes = np.linalg.inv(node_scores)
        self._places, lowered = visible.lowering(len(self._kept), photons)
        self._lowered = lowered / np.sqrt(photons)

    @property
    def settings_needed(self) -> float:
        """About the fewest that fit a figure without symmetry: equations over unknowns."""
        return len(self.row) / (len(self._kept) - 2 + self._photons)

    def moments(self, design: Design) -> tuple[Array, Array]:
        """The mean of each setting's score, and its standard deviation in one event."""
        values = self._along(self._expected, self._nodes(design.settings))[0]
        chances = values @ self._to_nodes.T
        means = np.sum(chances * design.scores, axis=1)
        variances = np.sum(chances * (design.scores - means[:, None]) ** 2, axis=1)
        return means, np.sqrt(np.maximum(variances, 0))

    def improve(
        self, design: Design, multiplier: Array, stiffness: float, steps: int, move: bool = True
    ) -> tuple[Design, Array]:
        """One round of the augmented Lagrangian method: the new design, and the new multiplier.

        Unless it may `move` the settings, it changes only their scores. A setting is varied as
        H = sin(X), which keeps its eigenvalues in range.
        """
        from scipy.optimize import minimize

        count, outcomes = design.scores.shape
        values, vectors = np.linalg.eigh(design.settings)
        # At exactly +-1 an eigenvalue would feel no pull, and could never leave.
        angles = np.arcsin(np.clip(values, -1 + 1e-3 * move, 1 - 1e-3 * move))
        start = self._coordinates(vectors * angles[:, None] @ dagger(vectors))

        def unpacked(flat: Array) -> tuple[Design, Array, Array]:
            table = flat.reshape(count, -1)
            angles, vectors = np.linalg.eigh(self._matrices(table[:, outcomes:]))
            settings = vectors * np.sin(angles)[:, None] @ dagger(vectors)
            return Design(settings, table[:, :outcomes] / count), angles, vectors

        def cost(flat: Array) -> tuple[float, Array]:
            tried, angles, vectors = unpacked(flat)
            value, by_score, by_setting = self._lagrangian(tried, multiplier, stiffness)
            by_angle = self._coordinates(_through_sine(self._matrices(by_setting), angles, vectors))
            return value, np.hstack([by_score / count, by_angle * move]).ravel()

        flat = np.hstack([design.scores * count, start]).ravel()
        options = {"maxiter": steps, "ftol": 1e-9, "gtol": 0}
        found = unpacked(minimize(cost, flat, jac=True, method="L-BFGS-B", options=options).x)[0]
        return found, multiplier + stiffness * self._left(found, self._nodes(found.settings))

    def made_exact(self, design: Design) -> tuple[Design, float]:
        """The nearest exact design by Newton's method, and the length of what it still leaves.

        The method slows to a halt for some symmetric targets of many photons. It may put the
        settings' eigenvalues a little outside their range.
        """
        best, sizes = design, [np.inf, np.inf]
        for _ in range(_NEWTON_STEPS):
            nodes = self._nodes(design.settings)
            left = self._left(design, nodes)
            size = float(np.linalg.norm(left))
            if size < min(sizes):
                best = design
            sizes.append(size)
            if size < EXACT or size > sizes[-3] / _LEAST_PROGRESS:
                break
            design = self._newton_step(design, nodes, left)
        return best, min(sizes)

    def _newton_step(self, design: Design, nodes: _Nodes, left: Array) -> Design:
        from scipy.sparse.linalg import LinearOperator, lsqr

        count, outcomes = design.scores.shape
        weights = design.scores @ self._to_nodes

        def forward(flat: Array) -> Array:
            table = flat.reshape(count, -1)
            moved = self._photons * weights[..., None] * self._sin * table[:, None, outcomes:]
            changes = (table[:, :outcomes] @ self._to_nodes / count).reshape(-1, 1)
            return self._joined(nodes, changes * nodes.matrices + moved.reshape(len(changes), -1))

        def backward(row: Array) -> Array:
            values, slopes = self._along(row, nodes)
            by_setting = np.einsum("sn,snk->sk", weights, slopes)
            return np.hstack([values @ self._to_nodes.T / count, by_setting]).ravel()

        shape = (len(left), count * (outcomes + len(self._kept)))
        jacobian = LinearOperator(shape, forward, backward, dtype=float)
        rounds = int(np.clip(_NEWTON_WORK / (count * len(left)), 200, 3000))
        step = lsqr(jacobian, left, atol=1e-9, btol=1e-3, iter_lim=rounds)[0].reshape(count, -1)
        settings = design.settings + self._matrices(step[:, outcomes:])
        return Design(settings, design.scores + step[:, :outcomes] / count)

    def _lagrangian(
        self, design: Design, multiplier: Array, stiffness: float
    ) -> tuple[float, Array, Array]:
        """Its value, and its slopes along the scores and along the settings' coordinates."""
        nodes, scores = self._nodes(design.settings), design.scores
        left = self._left(design, nodes)
        pulls, pull_slopes = self._along(multiplier + stiffness * left, nodes)
        values, slopes = self._along(self._expected, nodes)
        chances = values @ self._to_nodes.T
        centred = scores - np.sum(chances * scores, axis=1, keepdims=True)
        variances = np.sum(chances * centred**2, axis=1, keepdims=True)
        deviations = np.sqrt(variances + (_SMOOTHING / len(design)) ** 2)
        by_score = chances * centred / deviations - pulls @ self._to_nodes.T
        by_setting = np.einsum("sn,snk->sk", centred**2 / (2 * deviations) @ self._to_nodes, slopes)
        by_setting -= np.einsum("sn,snk->sk", scores @ self._to_nodes, pull_slopes)
        value = deviations.sum() + (multiplier + stiffness * left / 2) @ left
        return float(value), by_score, by_setting

    def _left(self, design: Design, nodes: _Nodes) -> Array:
        """The figure's row, less what the design gives."""
        weights = (design.scores @ self._to_nodes).reshape(-1, 1)
        return np.asarray(self.row - self._joined(nodes, weights * nodes.matrices))

    def _nodes(self, settings: Array) -> _Nodes:
        size = len(self._kept)
        matrices = self._cos * self._identity + self._sin * self._coordinates(settings)[:, None]
        matrices = matrices.reshape(-1, size)
        powers = np.tile(np.sqrt(fock.orderings(size, self._photons - 1)), (len(matrices), 1))
        for factor in fock.photon_modes(size, self._photons - 1).T:
            powers *= matrices[:, factor]
        return _Nodes(matrices, powers)

    def _joined(self, nodes: _Nodes, last: Array) -> Array:
        """The row of the sum of the nodes' (N - 1)-th powers, each with one `last` factor."""
        products = nodes.powers.T @ last * self._lowered
        return np.bincount(self._places.ravel(), products.ravel())

    def _along(self, row: Array, nodes: _Nodes) -> tuple[Array, Array]:
        """Each node times `row` (settings, N + 1), and that product's slopes along its setting."""
        partial = nodes.powers @ (row[self._places] * self._lowered)
        values = np.sum(partial * nodes.matrices, axis=1).reshape(-1, self._photons + 1)
        return values, self._photons * self._sin * partial.reshape(*values.shape, -1)

    def _coordinates(self, matrices: Array) -> Array:
        return np.asarray(to_real(matrices)[..., self._kept])

    def _matrices(self, coordinates: Array) -> Array:
        whole = np.zeros((len(coordinates), self._modes**2))
        whole[:, self._kept] = coordinates
        return from_real(whole)


def _through_sine(slopes: Array, angles: Array, vectors: Array) -> Array:
    """Slopes along sin(X) as slopes along X, which has those eigenvalues and eigenvectors."""
    mean, gap = (angles[:, :, None] + angles[:, None]) / 2, angles[:, :, None] - angles[:, None]
    quotients = np.cos(mean) * np.sinc(gap / (2 * np.pi))
    return np.asarray(
        vectors @ (quotients * (dagger(vectors) @ slopes @ vectors)) @ dagger(vectors)
    )
