"""The physical state closest to a Gaussian estimate, in that estimate's own metric.

Minimising a smooth function over density matrices rho = T T^dagger / tr.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labctl.physics.density import from_real, nearest_state, to_real
from labctl.physics.fock import Array, dagger

Objective = Callable[[Array], tuple[float, Array]]

MAX_ITERATIONS = 5000
_RELAXATION = 1.6


def minimise_over_states(
    objective: Objective, start: Array, rank: int | None = None, tolerance: float = 1e-5
) -> tuple[Array, bool]:
    """The best state of at most that `rank`, and whether it is stationary within `tolerance`.

    `objective` returns its value and its Hermitian gradient with respect to rho.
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

    def value_and_slope(flat: Array) -> tuple[float, Array]:
        rho, t, norm = state(flat)
        value, gradient = objective(rho)
        slope = 2 * (gradient @ t - np.vdot(gradient, rho).real * t) / norm
        return value, slope.ravel().view(float)

    first = np.ascontiguousarray(factor, dtype=complex).ravel().view(float)
    options = {"maxiter": MAX_ITERATIONS, "ftol": 0, "gtol": tolerance / 100, "maxcor": 20}
    found = minimize(value_and_slope, first, jac=True, method="L-BFGS-B", options=options)
    rho, _, norm = state(found.x)
    return rho, bool(np.abs(found.jac).max() * np.sqrt(norm) < tolerance)


@dataclass(frozen=True)
class Metric:
    """Errors with these `variances` along orthonormal `axes` (rows) of the real coordinates.

    Directions that the axes leave out are not measured at all.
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
        """Changes (any, coordinates) whose squares add up to the covariance."""
        return np.asarray(np.sqrt(self.variances)[:, None] * self.axes)

    def noise(self, samples: int, rng: np.random.Generator) -> Array:
        """Random errors (samples, coordinates)."""
        draws = rng.normal(size=(samples, len(self.variances)))
        return np.asarray(draws * np.sqrt(self.variances) @ self.axes)

    def project(
        self, centres: Array, precision: float = 0.01, steps: int = 300
    ) -> tuple[Array, Array]:
        """The closest states to `centres` (batch, coordinates), and the constraint's forces.

        A state is its centre less the covariance times its force. The method is ADMM, and stops
        once a step is under `precision` times the typical error.
        """
        typical = float(np.median(self.variances)) or 1e-30
        held = typical / (typical + self.variances)
        states = to_real(nearest_state(from_real(centres)))
        forces, busy = np.zeros_like(states), np.arange(len(states))
        for _ in range(steps):
            state, force = states[busy], forces[busy]
            pulled = state - force
            pulled -= ((pulled - centres[busy]) @ self.axes.T * held) @ self.axes
            mixed = state + _RELAXATION * (pulled - state) + force
            states[busy] = to_real(nearest_state(from_real(mixed)))
            forces[busy] = mixed - states[busy]
            moved = np.sum((mixed - state - force) ** 2, axis=1)
            if not len(busy := busy[moved > precision**2 * typical]):
                break
        return states, forces / typical
