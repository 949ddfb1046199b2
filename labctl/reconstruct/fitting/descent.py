"""Minimising a smooth function over density matrices rho = T T^dagger / tr."""

from collections.abc import Callable

import numpy as np

from labctl.physics.fock import Array, dagger

Objective = Callable[[Array], tuple[float, Array]]

MAX_ITERATIONS = 5000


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
