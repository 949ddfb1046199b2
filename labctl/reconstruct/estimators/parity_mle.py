"""The published estimator: a weighted fit of a physical rho_HW to the linear estimates."""

import numpy as np

from labctl.errors import InputError
from labctl.physics import hw
from labctl.physics.density import from_real, hermitian_part, nearest_state, to_real
from labctl.physics.fock import Array
from labctl.physics.physical_state import Metric, minimise_over_states
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Estimate
from labctl.reconstruct.estimators.linear import linear
from labctl.schedules.table import KINDS

# Added to 1 - t^2, as the published weight 1 / (1 - t^2) is infinite for an eigenstate.
_VARIANCE_FLOOR = 1e-4


def require_parities(data: Data) -> None:
    """Refuse a schedule whose parities do not give rho_HW."""
    if not (data.schedule.kind.parity_formula and data.schedule.gives_rho_hw):
        names = " or ".join(name for name, kind in KINDS.items() if kind.parity_formula)
        raise InputError(f"parity-mle needs the {names} schedule, and gcd(N, M) = 1")


def parity_mle(data: Data, options: Options) -> Estimate:
    """Minimise the sum of (lambda - t)^2 / (1 - t^2) over physical rho_HW.

    The sum is over (k, l) != (0, 0) and r = 0, 1. t is Re((-i)^r <L(k, l)>) for the trial state,
    and lambda is its estimate by linear inversion.
    """
    photons = data.schedule.photons
    inverted = linear(data, options)
    rho, converged = _fit(inverted.values, photons)
    if inverted.replicas is None:
        return Estimate(hw.operator_values(rho, photons), converged)
    # Near the estimate the sum is quadratic, so each replica needs only a projection.
    rows = design(len(rho), photons)
    weights = 1 / (1 + _VARIANCE_FLOOR - (rows @ to_real(rho)) ** 2)
    metric = Metric.from_covariance(np.linalg.pinv(rows.T * weights @ rows, 1e-10))
    errors = hw.reduced_state(inverted.replicas - inverted.values, photons)
    errors = to_real(hermitian_part(errors))
    size = np.sqrt(np.mean(errors**2) / np.median(metric.variances))
    scattered = from_real(metric.project(to_real(rho) + errors, precision=0.01 * size)[0])
    values, replicas = (hw.operator_values(state, photons) for state in (rho, scattered))
    drawn = inverted.replicas - inverted.values
    return Estimate(values, converged, replicas, free=inverted.values, errors=drawn)


def design(modes: int, photons: int) -> Array:
    """The rows (2 M^2 - 2, M^2) that give each t from the real coordinates of rho_HW."""
    operators = hw.reduced_operators(modes, photons)[1:]
    parts = np.concatenate([operators, -1j * operators])
    return to_real(hermitian_part(parts))


def measured(values: Array) -> Array:
    """The lambdas, clipped to [-1, 1]: beyond that the published sum is least at t = 1 / lambda."""
    parts = np.concatenate([values.real[..., 1:], values.imag[..., 1:]], axis=-1)
    return np.asarray(np.clip(parts, -1, 1))


def objective(rho: Array, rows: Array, lambdas: Array) -> tuple[float, Array]:
    """The published sum for `rho` (M, M), and its gradient with respect to `rho`.

    With t = `rows` rho and q = (`lambdas` - t) / (1 + floor - t^2), the sum is that of q (lambdas -
    t), and its derivative by t is 2 q (t q - 1).
    """
    t = rows @ to_real(rho)
    ratio = (lambdas - t) / (1 + _VARIANCE_FLOOR - t**2)
    return float(ratio @ (lambdas - t)), from_real(2 * ratio * (t * ratio - 1) @ rows)


def _fit(values: Array, photons: int) -> tuple[Array, bool]:
    inverted = hw.reduced_state(values, photons)
    inverted = hermitian_part(inverted)
    rows, lambdas = design(len(inverted), photons), measured(values)
    start = nearest_state(inverted)
    if np.abs(rows @ to_real(start) - lambdas).max() < 1e-11:
        return start, True
    return minimise_over_states(lambda rho: objective(rho, rows, lambdas), start)
