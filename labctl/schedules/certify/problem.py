"""Estimating one figure as a sum of mean scores, with as little variance as possible.

Setting s is a matrix H_s = E_A - E_B, whose eigenvalues lie in [-1, 1]. It gives the score
y[s, n_b] to an event with n_b photons in B. With shots in proportion to the scores' standard
deviations sigma_s (Neyman allocation), variance * events = (sum_s sigma_s)^2. The problem is to

    minimise sum_s sigma_s over H and y,
    subject to sum_s sum_n_b y[s, n_b] P(n_b | s, x) = row . x for every visible state x.

P is computed by polynomial interpolation. A setting's "nodes" are the matrices
A_j = cos(a_j) + sin(a_j) H at N + 1 angles a_j, and

    <A_j> = sum_n_b C[j, n_b] P(n_b),
    C[j, n_b] = (cos a_j + sin a_j)^(N - n_b) (cos a_j - sin a_j)^n_b.

So with the weights w = y C^-1 and the N-th tensor powers A^N, the constraint's residual is

    r = row - sum_(s, j) w[s, j] A_sj^N.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array, dagger

# A design is exact if |r| is under this, which is near rounding error.
EXACT = 1e-11
# Newton's method needs few steps where it converges at all.
_NEWTON_STEPS = 15
# An LSQR iteration costs about settings * coordinates. A Newton step may spend this much, within
# the range of iterations below. More gives a more accurate step, and takes longer.
_LSQR_WORK = 1e8
_LSQR_ITERATIONS = (200, 3000)
# Newton's method has stalled unless two steps reduce |r| by this factor.
_MIN_PROGRESS = 10
# Rounds off the cusp that a standard deviation has at zero, in units of a typical one.
_SMOOTHING = 0.03
# Eigenvalues start this far inside +-1, where sin(X) has no slope and they could never move.
_EDGE_MARGIN = 1e-3


@dataclass(frozen=True)
class Design:
    """The `settings` H (settings, M, M) and their `scores` y (settings, N + 1)."""

    settings: Array
    scores: Array

    def __len__(self) -> int:
        return len(self.scores)


class _Nodes(NamedTuple):
    """The coordinates (nodes, size) of each node's matrix, and those of its (N - 1)-th power."""

    matrices: Array
    powers: Array


class Problem:
    """The problem of the module's docstring, for one figure.

    Args:
        row: The figure's row (coordinates,).
        expected: The visible state (coordinates,) in which the variances are taken.
        mixable: A mask (M, M) of the entries of a setting that may be non-zero. Only the
            coordinates that those span are kept.
        photons: N.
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
        c = (self._cos + self._sin) ** (photons - n_b) * (self._cos - self._sin) ** n_b
        self._inverse_c = np.linalg.inv(c)
        self._places, lowered = visible.lowering(len(self._kept), photons)
        self._lowered = lowered / np.sqrt(photons)

    @property
    def settings_needed(self) -> float:
        """About the fewest for a figure without symmetry: equations / unknowns in one setting."""
        return len(self.row) / (len(self._kept) - 2 + self._photons)

    def moments(self, design: Design) -> tuple[Array, Array]:
        """The mean of each setting's score, and its standard deviation in one event."""
        values = self._contract(self._expected, self._nodes(design.settings))[0]
        probabilities = values @ self._inverse_c.T
        means = np.sum(probabilities * design.scores, axis=1)
        variances = np.sum(probabilities * (design.scores - means[:, None]) ** 2, axis=1)
        return means, np.sqrt(np.maximum(variances, 0))

    def improve(
        self,
        design: Design,
        multiplier: Array,
        penalty: float,
        steps: int,
        on_step: Callable[[], None],
        move: bool = True,
    ) -> tuple[Design, Array]:
        """One round of the augmented Lagrangian method: the new design, and the new multiplier.

        L-BFGS minimises `_lagrangian`, and then lambda <- lambda + mu r. A setting is parametrised
        as H = sin(X) with Hermitian X, which keeps its eigenvalues in range.

        Args:
            design: The starting point.
            multiplier, penalty: lambda (coordinates,) and mu.
            steps: The most iterations of L-BFGS.
            on_step: Called in each of them.
            move: Whether to vary the settings as well as their scores.
        """
        from scipy.optimize import minimize

        count, outcomes = design.scores.shape
        values, vectors = np.linalg.eigh(design.settings)
        margin = _EDGE_MARGIN if move else 0.0
        angles = np.arcsin(np.clip(values, -1 + margin, 1 - margin))
        start = self._coordinates(vectors * angles[:, None] @ dagger(vectors))

        def unpacked(flat: Array) -> tuple[Design, Array, Array]:
            table = flat.reshape(count, -1)
            angles, vectors = np.linalg.eigh(self._matrices(table[:, outcomes:]))
            settings = vectors * np.sin(angles)[:, None] @ dagger(vectors)
            return Design(settings, table[:, :outcomes] / count), angles, vectors

        def cost(flat: Array) -> tuple[float, Array]:
            on_step()
            tried, angles, vectors = unpacked(flat)
            value, score_gradient, setting_gradient = self._lagrangian(tried, multiplier, penalty)
            angle_gradient = self._coordinates(
                _gradient_through_sine(self._matrices(setting_gradient), angles, vectors)
            )
            return value, np.hstack([score_gradient / count, angle_gradient * move]).ravel()

        flat = np.hstack([design.scores * count, start]).ravel()
        options = {"maxiter": steps, "ftol": 1e-9, "gtol": 0}
        found = unpacked(minimize(cost, flat, jac=True, method="L-BFGS-B", options=options).x)[0]
        return found, multiplier + penalty * self._residual(found, self._nodes(found.settings))

    def solve_constraint(self, design: Design, on_step: Callable[[], None]) -> tuple[Design, float]:
        """A nearby design with r = 0, by Newton's method, and the |r| that remains.

        The method stalls for some symmetric targets of many photons. It may put the settings'
        eigenvalues a little outside their range. `on_step` is called before each step.
        """
        best, lengths = design, [np.inf, np.inf]
        for _ in range(_NEWTON_STEPS):
            on_step()
            nodes = self._nodes(design.settings)
            residual = self._residual(design, nodes)
            length = float(np.linalg.norm(residual))
            if length < min(lengths):
                best = design
            lengths.append(length)
            if length < EXACT or length > lengths[-3] / _MIN_PROGRESS:
                break
            design = self._newton_step(design, nodes, residual)
        return best, min(lengths)

    def _newton_step(self, design: Design, nodes: _Nodes, residual: Array) -> Design:
        """Add the minimum-norm solution of J step = r, by LSQR. J is the Jacobian of row - r."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        count, outcomes = design.scores.shape
        weights = design.scores @ self._inverse_c

        def forward(flat: Array) -> Array:
            table = flat.reshape(count, -1)
            moved = self._photons * weights[..., None] * self._sin * table[:, None, outcomes:]
            changes = (table[:, :outcomes] @ self._inverse_c / count).reshape(-1, 1)
            return self._sum_of_products(
                nodes, changes * nodes.matrices + moved.reshape(len(changes), -1)
            )

        def backward(row: Array) -> Array:
            values, slopes = self._contract(row, nodes)
            setting_gradient = np.einsum("sn,snk->sk", weights, slopes)
            return np.hstack([values @ self._inverse_c.T / count, setting_gradient]).ravel()

        shape = (len(residual), count * (outcomes + len(self._kept)))
        jacobian = LinearOperator(shape, forward, backward, dtype=float)
        rounds = int(np.clip(_LSQR_WORK / (count * len(residual)), *_LSQR_ITERATIONS))
        step = lsqr(jacobian, residual, atol=1e-9, btol=1e-3, iter_lim=rounds)[0].reshape(count, -1)
        settings = design.settings + self._matrices(step[:, outcomes:])
        return Design(settings, design.scores + step[:, :outcomes] / count)

    def _lagrangian(
        self, design: Design, multiplier: Array, penalty: float
    ) -> tuple[float, Array, Array]:
        """The augmented Lagrangian L, and its gradients by the scores and by the settings.

            L = sum_s sqrt(sigma_s^2 + (_SMOOTHING / settings)^2) + lambda . r + mu |r|^2 / 2

        The gradients have the shapes (settings, N + 1) and (settings, mixable entries).
        """
        nodes, scores = self._nodes(design.settings), design.scores
        residual = self._residual(design, nodes)
        constraint_values, constraint_slopes = self._contract(
            multiplier + penalty * residual, nodes
        )
        values, slopes = self._contract(self._expected, nodes)
        probabilities = values @ self._inverse_c.T
        centred = scores - np.sum(probabilities * scores, axis=1, keepdims=True)
        variances = np.sum(probabilities * centred**2, axis=1, keepdims=True)
        deviations = np.sqrt(variances + (_SMOOTHING / len(design)) ** 2)
        score_gradient = (
            probabilities * centred / deviations - constraint_values @ self._inverse_c.T
        )
        setting_gradient = np.einsum(
            "sn,snk->sk", centred**2 / (2 * deviations) @ self._inverse_c, slopes
        )
        setting_gradient -= np.einsum("sn,snk->sk", scores @ self._inverse_c, constraint_slopes)
        value = deviations.sum() + (multiplier + penalty * residual / 2) @ residual
        return float(value), score_gradient, setting_gradient

    def _residual(self, design: Design, nodes: _Nodes) -> Array:
        """r (coordinates,): the figure's row, less the row that the design measures."""
        weights = (design.scores @ self._inverse_c).reshape(-1, 1)
        return np.asarray(self.row - self._sum_of_products(nodes, weights * nodes.matrices))

    def _nodes(self, settings: Array) -> _Nodes:
        size = len(self._kept)
        matrices = self._cos * self._identity + self._sin * self._coordinates(settings)[:, None]
        matrices = matrices.reshape(-1, size)
        powers = np.tile(np.sqrt(fock.orderings(size, self._photons - 1)), (len(matrices), 1))
        for factor in fock.photon_modes(size, self._photons - 1).T:
            powers *= matrices[:, factor]
        return _Nodes(matrices, powers)

    def _sum_of_products(self, nodes: _Nodes, last: Array) -> Array:
        """The row of sum_i A_i^(N - 1) (x) `last`_i over the nodes i, symmetrised."""
        products = nodes.powers.T @ last * self._lowered
        return np.bincount(self._places.ravel(), products.ravel())

    def _contract(self, row: Array, nodes: _Nodes) -> tuple[Array, Array]:
        """`row` . A^N for each node (settings, N + 1), and its gradient by that node's H."""
        partial = nodes.powers @ (row[self._places] * self._lowered)
        values = np.sum(partial * nodes.matrices, axis=1).reshape(-1, self._photons + 1)
        return values, self._photons * self._sin * partial.reshape(*values.shape, -1)

    def _coordinates(self, matrices: Array) -> Array:
        return np.asarray(to_real(matrices)[..., self._kept])

    def _matrices(self, coordinates: Array) -> Array:
        whole = np.zeros((len(coordinates), self._modes**2))
        whole[:, self._kept] = coordinates
        return from_real(whole)


def _gradient_through_sine(slopes: Array, angles: Array, vectors: Array) -> Array:
    """The gradient by X = V diag(x) V^dagger, from the gradient G (`slopes`) by sin(X).

    By the Daleckii-Krein formula it is V (K * (V^dagger G V)) V^dagger, with * entry by entry and
    K_ab = (sin x_a - sin x_b) / (x_a - x_b). x are the `angles`, and V the `vectors`.
    """
    mean, gap = (angles[:, :, None] + angles[:, None]) / 2, angles[:, :, None] - angles[:, None]
    quotients = np.cos(mean) * np.sinc(gap / (2 * np.pi))
    return np.asarray(
        vectors @ (quotients * (dagger(vectors) @ slopes @ vectors)) @ dagger(vectors)
    )
