"""Optimisation over physical density matrices: those that are positive, with the trace 1.

`minimise_over_states` takes any smooth function. `nearest_physical` is for a Gaussian likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics.density import from_real, nearest_state, to_real
from labctl.physics.fock import Array, dagger

StateObjective = Callable[[Array], tuple[float, Array]]

# Bounds the time of a fit that stalls, which is then reported as not converged.
MAX_ITERATIONS = 5000
# ADMM's over-relaxation. The usual 1.5 to 1.8 is quicker than 1, and it must stay below 2.
_RELAXATION = 1.6


def minimise_over_states(
    objective: StateObjective, start: Array, rank: int | None = None, tolerance: float = 1e-5
) -> tuple[Array, bool]:
    """The density matrix that minimises `objective`, and whether the search converged.

    It runs L-BFGS on the factor T (n, rank) of rho = T T^dagger / t, where t = tr(T T^dagger). If G
    is the gradient by rho, that by T is 2 (G - tr(G rho)) T / t.

    Args:
        objective: Gives its value at rho, and its Hermitian gradient G.
        start: The first guess (n, n).
        rank: The highest rank allowed. None allows any.
        tolerance: The largest element of the gradient, at t = 1, that counts as converged.
    """
    from scipy.optimize import minimize

    size = len(start)
    values, vectors = np.linalg.eigh(start)
    # A direction with no weight has no gradient either, so each gets a little.
    factor = (vectors * np.sqrt(np.maximum(values, 0) + 1e-3 / size))[:, -(rank or size) :]

    def state(flat: Array) -> tuple[Array, Array, float]:
        t = flat.view(complex).reshape(factor.shape)
        norm = float(flat @ flat)
        return t @ dagger(t) / norm, t, norm

    def value_and_gradient(flat: Array) -> tuple[float, Array]:
        rho, t, norm = state(flat)
        value, gradient = objective(rho)
        slope = 2 * (gradient @ t - np.vdot(gradient, rho).real * t) / norm
        return value, slope.ravel().view(float)

    first = np.ascontiguousarray(factor, dtype=complex).ravel().view(float)
    options = {"maxiter": MAX_ITERATIONS, "ftol": 0, "gtol": tolerance / 100, "maxcor": 20}
    found = minimize(value_and_gradient, first, jac=True, method="L-BFGS-B", options=options)
    rho, _, norm = state(found.x)
    return rho, bool(np.abs(found.jac).max() * np.sqrt(norm) < tolerance)


@dataclass(frozen=True)
class Metric:
    """A Gaussian error, as `variances` along orthonormal `axes` (rows) of the real coordinates.

    Its covariance C defines the Mahalanobis distance. Directions that the axes leave out are not
    measured at all, as if their variance were infinite.
    """

    variances: Array
    axes: Array

    @classmethod
    def from_covariance(cls, covariance: Array) -> "Metric":
        """The metric of a covariance matrix, which may be singular."""
        variances, vectors = np.linalg.eigh(covariance)
        return cls(np.maximum(variances, 0), vectors.T)

    @property
    def moves(self) -> Array:
        """Independent one-sigma changes (axes, coordinates), with moves^T moves = C."""
        return np.asarray(np.sqrt(self.variances)[:, None] * self.axes)

    def noise(self, samples: int, rng: np.random.Generator) -> Array:
        """Gaussian random errors (samples, coordinates) with the covariance C."""
        draws = rng.normal(size=(samples, len(self.variances)))
        return np.asarray(draws * np.sqrt(self.variances) @ self.axes)

    def project(
        self, centres: Array, precision: float = 0.01, steps: int = 300
    ) -> tuple[Array, Array]:
        """The physical states x that minimise (x - c)^T C^-1 (x - c), and the Lagrange multipliers.

        The method is ADMM: it alternates a step towards c with `nearest_state`. The multipliers y
        satisfy x = c - C y, so the minimum is y^T C y. Both results are (batch, coordinates).

        Args:
            centres: The unconstrained estimates c (batch, coordinates).
            precision: It stops once a step is under this times the median error.
            steps: The most iterations.
        """
        typical = float(np.median(self.variances)) or 1e-30
        pull_to_centre = typical / (typical + self.variances)
        states = to_real(nearest_state(from_real(centres)))
        multipliers = np.zeros_like(states)
        active = np.arange(len(states))
        for _ in range(steps):
            state, multiplier = states[active], multipliers[active]
            pulled = state - multiplier
            pulled -= ((pulled - centres[active]) @ self.axes.T * pull_to_centre) @ self.axes
            relaxed = state + _RELAXATION * (pulled - state) + multiplier
            states[active] = to_real(nearest_state(from_real(relaxed)))
            multipliers[active] = relaxed - states[active]
            moved = np.sum((relaxed - state - multiplier) ** 2, axis=1)
            active = active[moved > precision**2 * typical]
            if not len(active):
                break
        return states, multipliers / typical


class Physical(NamedTuple):
    """A physical `state`, its `replicas`, and their `errors` before projection.

    The estimate was moved to it by -`pulls` @ moves, which costs a chi-squared of |pulls|^2.
    """

    state: Array
    replicas: Array
    errors: Array
    pulls: Array


def nearest_physical(
    centre: Array, moves: Array, samples: int = 0, rng: np.random.Generator | None = None
) -> Physical:
    """The physical state closest to a Gaussian estimate, in the metric of its covariance.

    Args:
        centre: The estimate, in real coordinates.
        moves: Its independent one-sigma changes (any, coordinates).
        samples, rng: The number of replicas, and their source of noise.
    """
    metric = Metric.from_covariance(moves.T @ moves)
    (state,), (multiplier,) = metric.project(centre[None], precision=1e-5, steps=5000)
    scattered = errors = metric.noise(samples, rng or np.random.default_rng(0))
    if samples:
        scattered = metric.project(state + errors)[0]
    return Physical(from_real(state), from_real(scattered), from_real(errors), moves @ multiplier)
