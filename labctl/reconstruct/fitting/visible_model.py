"""The likelihood of accepted click events, over the visible state and the detectors' efficiency."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.density import from_real, nearest_state, to_real
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import row_space
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.fitting.likelihood import FLOOR, deviance

MAX_COORDINATES = 3100
# Numbers that are held in memory, and numbers that are computed on the way to them.
_MAX_HELD = 160_000_000
_MAX_COMPUTED = 2_000_000_000
_MAX_OUTCOMES = 2500
_CHUNK = 3_000_000
_ROUNDS = 6
_COMPLETION_ROUNDS = 40
# A fit has converged when a further step would lower the deviance by less than this.
_TOLERANCE = 1e-3


def is_affordable(modes: int, photons: int, settings: int, groups: int, outcomes: int) -> bool:
    """Whether a model of that size fits in about 1.5 GB and a minute or two."""
    coordinates = visible.dimension(modes, photons)
    return (
        coordinates <= MAX_COORDINATES
        and settings * outcomes * coordinates <= _MAX_HELD
        and settings * fock.dimension(groups, photons) * coordinates <= _MAX_COMPUTED
        and outcomes <= _MAX_OUTCOMES
    )


@dataclass(frozen=True)
class VisibleFit:
    """The best `parameters`, whose covariance is `root` `root`^T, and the `expected` counts.

    The prior was `stiffness` times the model's.
    """

    parameters: Array
    root: Array
    expected: Array
    converged: bool
    stiffness: float


@dataclass(frozen=True)
class Normaliser:
    """Turns changes (settings, outcomes, columns) into those of the expected counts.

    Each setting keeps its number of accepted events.
    """

    signal: Array
    chances: Array
    factors: Array

    def of_weights(self, changes: Array) -> Array:
        """For changes of the outcomes' weights."""
        return self.of_background(changes * (self.signal * self.factors)[..., None])

    def of_background(self, changes: Array) -> Array:
        """For changes of the false events."""
        return np.asarray(changes - self.chances[..., None] * changes.sum(axis=1, keepdims=True))


class VisibleModel:
    """Each setting is conditioned on its accepted events, so that rates and exposures may vary.

    The parameters are the visible state's coordinates. With an `efficiency_spread`, the logarithm
    of a factor on each recorded group's efficiency follows them, under a prior of that width.

    A schedule leaves some directions of the state open, or sees them only through the chip's
    flaws. As tr rho^2 is at most 1, each of K coordinates has a mean square of at most 1 / K, and
    that is their prior. The `wanted` rows (..., K) are spared it, so that they are not pulled
    towards the mixed state; they get the variance 1, which no state can exceed.
    """

    def __init__(
        self, clicks: Clicks, wanted: Array | None = None, efficiency_spread: float = 0.0
    ) -> None:
        self.clicks, modes, photons = clicks, clicks.effects.shape[-1], clicks.photons
        self.size = visible.dimension(modes, photons)
        self._rows = np.empty((*clicks.counts.shape, self.size))
        step = max(1, _CHUNK // (clicks.response.shape[1] * self.size))
        for start in range(0, len(self._rows), step):
            part = slice(start, start + step)
            self._rows[part] = clicks.response @ visible.arrival_rows(clicks.effects[part], photons)
        self._signal = np.maximum((clicks.counts - clicks.false).sum(axis=1, keepdims=True), 0)
        self._powers = clicks.outcomes if efficiency_spread else clicks.outcomes[:, :0]
        factors = np.zeros(self._powers.shape[1])
        self.centre = np.append(visible.maximally_mixed(modes, photons), factors)
        self._trace_axis = self.centre / np.linalg.norm(self.centre)
        trace = self._trace_axis[None, : self.size]
        self._spared = trace if wanted is None else row_space(np.vstack([trace, wanted]))
        self.prior = np.eye(len(self.centre)) / (efficiency_spread or 1) ** 2
        state = slice(self.size)
        self.prior[state, state] = self.size * np.eye(self.size)
        self.prior[state, state] -= (self.size - 1) * self._spared.T @ self._spared

    def fit(self, most_events: float = np.inf) -> VisibleFit:
        """Maximise the posterior, with no setting taken as more exact than `most_events` make it.

        The Fisher information is the costly part. So each round computes it once, and then
        descends in the coordinates in which it is the identity.
        """
        parameters, stiffness = self.centre, max(float(self._signal.mean()) / most_events, 1.0)
        for _ in range(_ROUNDS):
            root = self._covariance_root(parameters, stiffness)
            parameters, gained, left = self._descend(parameters, root, stiffness)
            if gained < 1:
                break
        expected = self._predict(parameters)[0]
        return VisibleFit(
            parameters, root, expected, left < 100 * _TOLERANCE * stiffness, stiffness
        )

    def determined(self, root: Array, stiffness: float = 1.0) -> float:
        """How many parameters the counts fix, rather than the prior, in a posterior's `root`."""
        # This is tr(prior root root^T), by the prior's own form, which is far quicker.
        variances, state = np.einsum("ij,ij->i", root, root), slice(self.size)
        left_open = self.size * variances[state].sum()
        left_open -= (self.size - 1) * np.sum((self._spared @ root[state]) ** 2)
        left_open += np.diag(self.prior)[self.size :] @ variances[self.size :]
        return max(len(root) - 1 - stiffness * float(left_open), 0.0)

    def absorbed(self, fit: VisibleFit, rng: np.random.Generator) -> Array:
        """The part of each count's variance that the fit follows. A large model is sampled."""
        root, probes = fit.root, 200
        if len(root) > 2 * probes:
            root = root @ rng.normal(size=(len(root), probes)) / np.sqrt(probes)
        absorbed = np.empty(fit.expected.shape)
        for part, slopes in self._slopes(fit.parameters):
            moved = slopes.reshape(-1, len(root)) @ root
            absorbed[part] = np.sum(moved**2, axis=1).reshape(slopes.shape[:2])
        return absorbed

    def completed(self, fit: VisibleFit, fed_modes: Array | None = None) -> Array:
        """The fitted state, with what the counts leave open filled in.

        The prior leaves those directions empty. But the errors of the chip mix them into the
        counts, and would then be taken for smaller than they are. They are filled from a photon in
        each of the `fed_modes` (M, N), or else so as to make the state physical.
        """
        photons, size = self.clicks.photons, self.size
        block = visible.symmetric_block(self.clicks.effects.shape[-1], photons)

        def filled_from(rho: Array) -> Array:
            pull = self.prior[:size, :size] @ (to_real(rho) @ block - self.centre[:size])
            root = fit.root[:size]
            return np.asarray(fit.parameters[:size] + root @ (fit.stiffness * pull @ root))

        if fed_modes is not None:
            vector = fock.lift(fed_modes, photons)[:, fock.index_of(np.arange(photons), photons)]
            return filled_from(np.outer(vector, vector.conj()))
        # Alternating projections, with Nesterov's momentum.
        state = previous = fit.parameters[:size]
        for done in range(_COMPLETION_ROUNDS):
            ahead = state + done / (done + 3) * (state - previous)
            previous, state = state, filled_from(nearest_state(from_real(block @ ahead)))
        return state

    def influence(self, fit: VisibleFit) -> Array:
        """How far the residuals of each setting moved the state: (settings, coordinates)."""
        expected, chances, factors = self._predict(fit.parameters)
        pull = self._pull(expected, chances)
        gradients = np.einsum("so,sok->sk", pull * factors, self._rows)
        root = fit.root[: self.size]
        return np.asarray(-(gradients @ root) @ root.T)

    def _predict(self, parameters: Array, part: slice = slice(None)) -> tuple[Array, Array, Array]:
        """The expected counts; the outcomes' chances; and each one's factor on its row."""
        rows, factors = self._rows[part], np.exp(self._powers @ parameters[self.size :])
        flat = rows.reshape(-1, self.size) @ parameters[: self.size]
        weights = flat.reshape(rows.shape[:2]) * factors
        norm = np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
        expected = self._signal[part] * weights / norm + self.clicks.false[part]
        return expected, weights / norm, factors / norm

    def _pull(self, expected: Array, chances: Array) -> Array:
        """The cost's slope along each outcome's chance, if the others make room for it."""
        pull = self._signal * (expected - self.clicks.counts) / np.maximum(expected, FLOOR)
        return np.asarray(pull - np.sum(pull * chances, axis=1, keepdims=True))

    def _cost(self, parameters: Array, stiffness: float) -> tuple[float, Array]:
        """Half the deviance with the prior's penalty, and its gradient."""
        expected, chances, factors = self._predict(parameters)
        pull = self._pull(expected, chances)
        by_state = (pull * factors).ravel() @ self._rows.reshape(-1, self.size)
        by_efficiency = np.sum(pull * chances, axis=0) @ self._powers
        offset = parameters - self.centre
        penalty = stiffness * (self.prior @ offset)
        cost = (deviance(self.clicks.counts, expected) + offset @ penalty) / 2
        return float(cost), np.append(by_state, by_efficiency) + penalty

    def normaliser(self, parameters: Array, part: slice) -> Normaliser:
        """That of some settings, at those parameters."""
        return Normaliser(self._signal[part], *self._predict(parameters, part)[1:])

    def keeping_trace(self, changes: Array) -> Array:
        """`changes` (..., parameters) without their part along the state's trace."""
        return np.asarray(changes - (changes @ self._trace_axis)[..., None] * self._trace_axis)

    def slopes(self, parameters: Array, part: slice) -> Array:
        """Derivatives (settings, outcomes, parameters) of the expected counts, at a fixed trace."""
        counts = self.normaliser(parameters, part)
        slopes = counts.of_weights(self._rows[part])
        if self._powers.size:
            by_efficiency = (counts.signal * counts.chances)[..., None] * self._powers
            slopes = np.dstack([slopes, counts.of_background(by_efficiency)])
        return self.keeping_trace(slopes)

    def _slopes(self, parameters: Array) -> Iterator[tuple[slice, Array]]:
        step = max(1, _CHUNK // self._rows[0].size)
        for start in range(0, len(self._rows), step):
            part = slice(start, start + step)
            yield part, self.slopes(parameters, part)

    def _covariance_root(self, parameters: Array, stiffness: float) -> Array:
        """A square root of the covariance, for changes that keep the trace."""
        from scipy.linalg import blas, cholesky, solve_triangular

        spread = np.sqrt(np.maximum(self._predict(parameters)[0], FLOOR))
        # Only the upper triangle is filled in, and only that is read.
        information = (stiffness * self.prior).T
        axis = self._trace_axis
        for part, slopes in self._slopes(parameters):
            rows = (slopes / spread[part, :, None]).reshape(-1, len(axis))
            information = blas.dsyrk(1.0, rows.T, beta=1.0, c=information, overwrite_c=True)
        factor = cholesky(information, overwrite_a=True)
        root = solve_triangular(factor, np.eye(len(axis), order="F"), overwrite_b=True)
        root -= np.outer(axis, axis @ root)
        return np.asarray(root)

    def _descend(self, start: Array, root: Array, stiffness: float) -> tuple[Array, float, float]:
        """Better parameters, the deviance gained, and about how much is left to gain."""
        from scipy.optimize import minimize

        first = self._cost(start, stiffness)[0]

        def cost(step: Array) -> tuple[float, Array]:
            value, gradient = self._cost(start + root @ step, stiffness)
            return value - first, gradient @ root

        options = {"maxiter": 60, "ftol": 0, "gtol": np.sqrt(_TOLERANCE / len(start))}
        found = minimize(cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
        return start + root @ found.x, -2 * float(found.fun), float(found.jac @ found.jac)
