"""The likelihood of accepted click events, over the visible state and the detectors' efficiency."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.density import from_real, nearest_state, to_real
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import row_space
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.fitting.likelihood import VARIANCE_FLOOR, deviance

# The fit's time grows as the cube of this. It admits 3 photons in 5 modes, which have 2925.
MAX_COORDINATES = 3100
# The model's rows are held in memory, and this many numbers take 1.3 GB.
_MAX_HELD = 160_000_000
# Bounds the time to build the rows, which are computed for every arrival pattern.
_MAX_COMPUTED = 2_000_000_000
# Each setting's covariance is a matrix of outcomes x outcomes that has to be factorised.
_MAX_OUTCOMES = 2500
# Numbers in a temporary array (24 MB). More need more memory, and fewer take longer.
_CHUNK = 3_000_000
# Bounds the time of a fit, since each round computes the Fisher information afresh.
_MAX_ROUNDS = 6
# The completed state only sets the size of the chip's errors, so it need not converge fully.
_COMPLETION_ROUNDS = 40
# Random vectors for a large model's fitted variances. Each is then good to sqrt(2 / 200) = 10 %.
_PROBES = 200
# A descent stops when a step would gain less deviance than this, far below the 1 of an error bar.
_TOLERANCE = 1e-3


def is_affordable(modes: int, photons: int, settings: int, groups: int, outcomes: int) -> bool:
    """Whether a model of that size fits in about 1.5 GB and a minute or two.

    Args:
        modes, photons: M and N.
        settings, groups, outcomes: The numbers of settings, of groups of detectors, and of
            accepted outcomes.
    """
    coordinates = visible.dimension(modes, photons)
    return (
        coordinates <= MAX_COORDINATES
        and settings * outcomes * coordinates <= _MAX_HELD
        and settings * fock.dimension(groups, photons) * coordinates <= _MAX_COMPUTED
        and outcomes <= _MAX_OUTCOMES
    )


@dataclass(frozen=True)
class VisibleFit:
    """The maximum of a `VisibleModel`'s posterior.

    Attributes:
        parameters, root: The best parameters, whose covariance is root root^T.
        expected: The fitted counts (settings, outcomes).
        stiffness: The factor, at least 1, by which this fit multiplied the weight of the prior.
    """

    parameters: Array
    root: Array
    expected: Array
    converged: bool
    stiffness: float


@dataclass(frozen=True)
class Normaliser:
    """Turns changes (settings, outcomes, columns) into changes of the expected counts.

    Each setting keeps its number of accepted events, so a change dm becomes dm - chances * sum(dm).

    Attributes:
        signal: (settings, 1), the accepted events less the false ones.
        chances: (settings, outcomes), the outcomes' probabilities.
        factors: (settings, outcomes), each outcome's efficiency factor over the sum of the weights.
    """

    signal: Array
    chances: Array
    factors: Array

    def of_weights(self, changes: Array) -> Array:
        """The change of the expected counts, for `changes` of the unnormalised weights."""
        return self.of_background(changes * (self.signal * self.factors)[..., None])

    def of_background(self, changes: Array) -> Array:
        """The change of the expected counts, for `changes` of the false events."""
        return np.asarray(changes - self.chances[..., None] * changes.sum(axis=1, keepdims=True))


class VisibleModel:
    """The expected counts of each setting, as a function of the visible state's K coordinates x.

        expected = true events * w / sum(w) + false events,    w_n = (row_n @ x) exp(n @ f)

    Each setting is conditioned on its accepted events, so that rates and exposures may vary. The
    outcome n lists the clicks of each group. f holds the logarithm of a factor on each group's
    efficiency. With an `efficiency_spread`, f follows x in the parameters, under a Gaussian prior
    of that width. Otherwise it is 0.

    A schedule leaves some directions of x undetermined, or sees them only through the chip's flaws.
    As tr rho^2 is at most 1, a coordinate has a mean square of at most 1 / K, and that is the
    variance of its Gaussian prior. The `wanted` rows (..., K) get the variance 1, which no state
    can exceed, so that they are not pulled towards the mixed state.

    Attributes:
        size: K.
        centre, prior: The prior's mean, which is the maximally mixed state, and its inverse
            covariance.
    """

    def __init__(
        self, clicks: Clicks, wanted: Array | None = None, efficiency_spread: float = 0.0
    ) -> None:
        self.clicks = clicks
        modes, photons = clicks.effects.shape[-1], clicks.photons
        self.size = visible.dimension(modes, photons)
        self._rows = np.empty((*clicks.counts.shape, self.size))
        step = max(1, _CHUNK // (clicks.response.shape[1] * self.size))
        for start in range(0, len(self._rows), step):
            part = slice(start, start + step)
            self._rows[part] = clicks.response @ visible.arrival_rows(clicks.effects[part], photons)
        self._signal = np.maximum((clicks.counts - clicks.false).sum(axis=1, keepdims=True), 0)
        self._efficiency_powers = clicks.outcomes if efficiency_spread else clicks.outcomes[:, :0]
        factors = np.zeros(self._efficiency_powers.shape[1])
        self.centre = np.append(visible.maximally_mixed(modes, photons), factors)
        self._trace_axis = self.centre / np.linalg.norm(self.centre)
        trace = self._trace_axis[None, : self.size]
        self._wanted_basis = trace if wanted is None else row_space(np.vstack([trace, wanted]))
        self.prior = np.eye(len(self.centre)) / (efficiency_spread or 1) ** 2
        state = slice(self.size)
        self.prior[state, state] = self.size * np.eye(self.size)
        self.prior[state, state] -= (self.size - 1) * self._wanted_basis.T @ self._wanted_basis

    def fit(self, most_events: float = np.inf) -> VisibleFit:
        """Maximise the posterior: minimise deviance + stiffness (p - centre)^T prior (p - centre).

        The stiffness is the mean true events of a setting over `most_events`, but at least 1. So
        the counts weigh no more against the prior than `most_events` in a setting would.

        The Fisher information is the costly part. So each round computes it once, as the
        preconditioner of an L-BFGS descent.
        """
        parameters = self.centre
        stiffness = max(float(self._signal.mean()) / most_events, 1.0)
        for _ in range(_MAX_ROUNDS):
            root = self._covariance_root(parameters, stiffness)
            parameters, gained, left = self._descend(parameters, root, stiffness)
            if gained < 1:
                break
        expected = self._predict(parameters)[0]
        converged = left < 100 * _TOLERANCE * stiffness
        return VisibleFit(parameters, root, expected, converged, stiffness)

    def determined(self, root: Array, stiffness: float = 1.0) -> float:
        """The effective number of parameters that the counts fix, rather than the prior.

        It is parameters - 1 - stiffness tr(prior root root^T), where the 1 is for the fixed trace.
        """
        # The trace is taken from the prior's structure, which is far quicker than the product.
        variances = np.einsum("ij,ij->i", root, root)
        state = slice(self.size)
        from_prior = self.size * variances[state].sum()
        from_prior -= (self.size - 1) * np.sum((self._wanted_basis @ root[state]) ** 2)
        from_prior += np.diag(self.prior)[self.size :] @ variances[self.size :]
        return max(len(root) - 1 - stiffness * float(from_prior), 0.0)

    def fitted_variance(self, fit: VisibleFit, rng: np.random.Generator) -> Array:
        """The variance of each fitted count (settings, outcomes): diag(J root root^T J^T).

        J is `slopes`. For a large model it is estimated from random vectors (Hutchinson's method).
        """
        root = fit.root
        if len(root) > 2 * _PROBES:
            root = root @ rng.normal(size=(len(root), _PROBES)) / np.sqrt(_PROBES)
        fitted_variance = np.empty(fit.expected.shape)
        for part, slopes in self._slopes_in_chunks(fit.parameters):
            moved = slopes.reshape(-1, len(root)) @ root
            fitted_variance[part] = np.sum(moved**2, axis=1).reshape(slopes.shape[:2])
        return fitted_variance

    def completed(self, fit: VisibleFit, fed_modes: Array | None = None) -> Array:
        """The fitted state, with the directions that the counts leave undetermined filled in.

        The prior leaves those directions at zero. But the errors of the chip mix them into the
        counts, and would then be underestimated. Filling from a state y moves the prior's centre
        there: x + stiffness root root^T prior (y - centre).

        y has a photon in each of the `fed_modes` (M, N). Without them it is the nearest physical
        state of identical photons, and the step is iterated.
        """
        photons, size = self.clicks.photons, self.size
        block = visible.symmetric_block(self.clicks.effects.shape[-1], photons)

        def filled_from(rho: Array) -> Array:
            weighted_offset = self.prior[:size, :size] @ (to_real(rho) @ block - self.centre[:size])
            root = fit.root[:size]
            return np.asarray(
                fit.parameters[:size] + root @ (fit.stiffness * weighted_offset @ root)
            )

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
        """How far the residuals of each setting moved the state: (settings, coordinates).

        It is -root root^T g, where g is the gradient of half that setting's deviance.
        """
        expected, chances, factors = self._predict(fit.parameters)
        by_chance = self._gradient_by_chance(expected, chances)
        gradients = np.einsum("so,sok->sk", by_chance * factors, self._rows)
        root = fit.root[: self.size]
        return np.asarray(-(gradients @ root) @ root.T)

    def _predict(self, parameters: Array, part: slice = slice(None)) -> tuple[Array, Array, Array]:
        """The expected counts, and the `chances` and `factors` of a `Normaliser`."""
        rows = self._rows[part]
        factors = np.exp(self._efficiency_powers @ parameters[self.size :])
        flat = rows.reshape(-1, self.size) @ parameters[: self.size]
        weights = flat.reshape(rows.shape[:2]) * factors
        norm = np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
        expected = self._signal[part] * weights / norm + self.clicks.false[part]
        return expected, weights / norm, factors / norm

    def _gradient_by_chance(self, expected: Array, chances: Array) -> Array:
        """The derivative of half the deviance by each outcome's probability, at a fixed sum."""
        gradient = (
            self._signal * (expected - self.clicks.counts) / np.maximum(expected, VARIANCE_FLOOR)
        )
        return np.asarray(gradient - np.sum(gradient * chances, axis=1, keepdims=True))

    def _cost(self, parameters: Array, stiffness: float) -> tuple[float, Array]:
        """Half the deviance with the prior's penalty, and its gradient."""
        expected, chances, factors = self._predict(parameters)
        by_chance = self._gradient_by_chance(expected, chances)
        by_state = (by_chance * factors).ravel() @ self._rows.reshape(-1, self.size)
        by_efficiency = np.sum(by_chance * chances, axis=0) @ self._efficiency_powers
        offset = parameters - self.centre
        penalty = stiffness * (self.prior @ offset)
        cost = (deviance(self.clicks.counts, expected) + offset @ penalty) / 2
        return float(cost), np.append(by_state, by_efficiency) + penalty

    def normaliser(self, parameters: Array, part: slice) -> Normaliser:
        """The `Normaliser` for the settings in `part`, at those `parameters`."""
        return Normaliser(self._signal[part], *self._predict(parameters, part)[1:])

    def keeping_trace(self, changes: Array) -> Array:
        """`changes` (..., parameters) without their part along the state's trace."""
        return np.asarray(changes - (changes @ self._trace_axis)[..., None] * self._trace_axis)

    def slopes(self, parameters: Array, part: slice) -> Array:
        """Derivatives (settings, outcomes, parameters) of the expected counts, at a fixed trace."""
        counts = self.normaliser(parameters, part)
        slopes = counts.of_weights(self._rows[part])
        if self._efficiency_powers.size:
            by_efficiency = (counts.signal * counts.chances)[..., None] * self._efficiency_powers
            slopes = np.dstack([slopes, counts.of_background(by_efficiency)])
        return self.keeping_trace(slopes)

    def _slopes_in_chunks(self, parameters: Array) -> Iterator[tuple[slice, Array]]:
        step = max(1, _CHUNK // self._rows[0].size)
        for start in range(0, len(self._rows), step):
            part = slice(start, start + step)
            yield part, self.slopes(parameters, part)

    def _covariance_root(self, parameters: Array, stiffness: float) -> Array:
        """A root of (J^T J / expected + stiffness prior)^-1, for changes that keep the trace."""
        from scipy.linalg import blas, cholesky, solve_triangular

        std = np.sqrt(np.maximum(self._predict(parameters)[0], VARIANCE_FLOOR))
        # Only the upper triangle is filled in, and only that is read.
        information = (stiffness * self.prior).T
        axis = self._trace_axis
        for part, slopes in self._slopes_in_chunks(parameters):
            rows = (slopes / std[part, :, None]).reshape(-1, len(axis))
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
