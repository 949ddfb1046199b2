"""The published estimator: a weighted fit of a physical rho_HW to the linear estimates."""

import numpy as np

from labctl.errors import InputError
from labctl.physics import hw
from labctl.physics.density import from_real, hermitian_part, nearest_state, to_real
from labctl.physics.fock import Array
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Estimate
from labctl.reconstruct.estimators.linear import linear
from labctl.reconstruct.fitting.physical_state import Metric, minimise_over_states
from labctl.schedules.table import KINDS

# The published weight 1 / (1 - t^2) is infinite for an eigenstate.
_FLOOR = 1e-4


def require_parities(data: Data) -> None:
    """Refuse a schedule whose parities do not give rho_HW."""
    if not (data.schedule.kind.parity_formula and data.schedule.gives_rho_hw):
        names = " or ".join(name for name, kind in KINDS.items() if kind.parity_formula)
        raise InputError(f"parity-mle needs the {names} schedule, and gcd(N, M) = 1")


def parity_mle(data: Data, options: Options) -> Estimate:
    """Minimise the sum of (lambda - t)^2 / (1 - t^2) over rho_HW."""
    photons = data.schedule.photons
    first = linear(data, options)
    rho, converged = _fit(first.values, photons)
    if first.replicas is None:
        return Estimate(hw.operator_values(rho, photons), converged)
    # Near the estimate the sum is quadratic, so each replica needs only a projection.
    rows = design(len(rho), photons)
    weights = 1 / (1 + _FLOOR - (rows @ to_real(rho)) ** 2)
    metric = Metric.from_covariance(np.linalg.pinv(rows.T * weights @ rows, 1e-10))
    errors = hw.reduced_state(first.replicas - first.values, photons)
    errors = to_real(hermitian_part(errors))
    size = np.sqrt(np.mean(errors**2) / np.median(metric.variances))
    scattered = from_real(metric.project(to_real(rho) + errors, precision=0.01 * size)[0])
    values, replicas = (hw.operator_values(state, photons) for state in (rho, scattered))
    drawn = first.replicas - first.values
    return Estimate(values, converged, replicas, free=first.values, errors=drawn)


def design(modes: int, photons: int) -> Array:
    """The rows that give t = Re((-i)^r <L(k, l)>) from the real coordinates of rho_HW."""
    operators = hw.reduced_operators(modes, photons)[1:]
    parts = np.concatenate([operators, -1j * operators])
    return to_real(hermitian_part(parts))


def measured(values: Array) -> Array:
    """The lambdas, held to [-1, 1]: beyond that the published sum is least at t = 1 / lambda."""
    parts = np.concatenate([values.real[..., 1:], values.imag[..., 1:]], axis=-1)
    return np.asarray(np.clip(parts, -1, 1))


def objective(rho: Array, rows: Array, lambdas: Array) -> tuple[float, Array]:
    """The sum, and its gradient with respect to `rho`."""
    t = rows @ to_real(rho)
    ratio = (lambdas - t) / (1 + _FLOOR - t**2)
    return float(ratio @ (lambdas - t)), from_real(2 * ratio * (t * ratio - 1) @ rows)


def _fit(values: Array, photons: int) -> tuple[Array, bool]:
    inverted = hw.reduced_state(values, photons)
    inverted = hermitian_part(inverted)
    rows, lambdas = design(len(inverted), photons), measured(values)
    start = nearest_state(inverted)
    if np.abs(rows @ to_real(start) - lambdas).max() < 1e-11:
        return start, True
    return minimise_over_states(lambda rho: objective(rho, rows, lambdas), start)
