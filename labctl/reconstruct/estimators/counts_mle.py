"""Maximum likelihood over all recorded outcomes, with a physical rho_HW, by Fisher scoring."""

from collections.abc import Callable

import numpy as np

from labctl.physics import hw
from labctl.physics.density import from_real, nearest_state, to_real
from labctl.physics.fock import Array
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Estimate, Prediction
from labctl.reconstruct.fitting.family_model import FamilyModel, Linearised
from labctl.reconstruct.fitting.physical_state import Metric

# Fisher scoring stops by its tolerance; this only bounds the time of a fit that does not converge.
_MAX_STEPS = 200
# Armijo's condition: a step must gain this share of the predicted fall in the deviance.
_SUFFICIENT_GAIN = 0.1


def counts_mle(data: Data, options: Options) -> Estimate:
    """Fit each family; and if rho_HW is then unphysical, fit all together under that constraint.

    The replicas are the estimate plus Gaussian noise of the inverse Fisher information, projected
    back onto the physical states if there is a rho_HW.
    """
    model = FamilyModel(data)
    model.require_determined()
    reduced, rng = model.reduced, np.random.default_rng(options.seed)
    x, linearised, converged = _fisher_scoring(
        model, model.origin, lambda _, linearised: linearised.step
    )
    expected, fitted_variance = (
        reduced.ungrouped(linearised.expected),
        reduced.ungrouped(linearised.fitted_variance),
    )
    if not data.schedule.gives_rho_hw:
        draws = (linearised.root @ rng.normal(size=(*x.shape, options.samples))).transpose(2, 0, 1)
        replicas = reduced.values(x + draws) if options.samples else None
        prediction = Prediction(data.counts, expected, fitted_variance)
        return Estimate(reduced.values(x), converged, replicas, prediction)
    states, physicality_chi2, unconstrained_values = _ReducedState(model), 0.0, reduced.values(x)
    if np.linalg.eigvalsh(from_real(states.coordinates(x)))[0] < -1e-12:
        free_deviance = model.deviance(x)
        start = x + states.physical_step(x, linearised)
        # Zero is the maximally mixed state, so shrinking keeps the start physical.
        while not np.isfinite(model.deviance(start)):
            start = start / 2
        x, linearised, also_converged = _fisher_scoring(model, start, states.physical_step, 1e-4)
        converged, physicality_chi2 = (
            converged and also_converged,
            max(model.deviance(x) - free_deviance, 0.0),
        )
    rho, photons = nearest_state(from_real(states.coordinates(x))), data.schedule.photons
    replicas = errors = None
    if options.samples:
        metric = states.metric(linearised)
        noise = metric.noise(options.samples, rng)
        scattered = metric.project(to_real(rho) + noise)[0]
        replicas, errors = (hw.operator_values(from_real(x), photons) for x in (scattered, noise))
    prediction = Prediction(data.counts, expected, fitted_variance, physicality_chi2)
    values = hw.operator_values(rho, photons)
    return Estimate(
        values, converged, replicas, prediction, free=unconstrained_values, errors=errors
    )


def _fisher_scoring(
    model: FamilyModel,
    x: Array,
    propose: Callable[[Array, Linearised], Array],
    tolerance: float = 1e-8,
) -> tuple[Array, Linearised, bool]:
    """Fisher scoring from `x` (families, coordinates), with a backtracking line search.

    `propose` gives each step s. With the Jacobian J of the expected counts mu, it is predicted to
    lower the deviance by sum (J s)^2 / max(mu, 1). The search ends when the predicted or the actual
    gain is under `tolerance`. Returns x, the last linearisation, and whether it has converged.
    """
    cost, gain = model.deviance(x), np.inf
    for _ in range(_MAX_STEPS):
        linearised = model.linearise(x)
        step = propose(x, linearised)
        moved = (linearised.slopes @ step[:, None, :, None])[..., 0]
        predicted_gain = float(np.sum(moved**2 / np.maximum(linearised.expected, 1)))
        if predicted_gain < tolerance:
            return x + step, linearised, True
        for length in 0.5 ** np.arange(16):
            gain = cost - model.deviance(x + length * step)
            if gain > _SUFFICIENT_GAIN * length * predicted_gain:
                break
        if gain > 0:
            x, cost = x + length * step, cost - gain
        if gain < tolerance:
            return x, linearised, predicted_gain < 0.1
    return x, linearised, gain < 1e-3


class _ReducedState:
    """rho_HW in real coordinates (M^2,), as a linear function of x: r = base + A x."""

    def __init__(self, model: FamilyModel) -> None:
        photons, reduced = model.data.schedule.photons, model.reduced
        self._base = to_real(hw.reduced_state(reduced.value_base, photons))
        self._slopes = to_real(hw.reduced_state(reduced.value_slopes.transpose(1, 2, 0), photons))

    def coordinates(self, x: Array) -> Array:
        return np.asarray(self._base + np.tensordot(x, self._slopes))

    def metric(self, linearised: Linearised) -> Metric:
        """The covariance of r, A C A^T, where C is that of x."""
        spread = (linearised.root.swapaxes(1, 2) @ self._slopes).reshape(-1, len(self._base))
        return Metric.from_covariance(spread.T @ spread)

    def physical_step(self, x: Array, linearised: Linearised) -> Array:
        """The scoring step s, constrained to end at a physical state: s - C A^T lambda.

        lambda is the Lagrange multiplier of the projection of r(x + s) onto the physical states.
        """
        centre = self.coordinates(x + linearised.step)[None]
        multiplier = self.metric(linearised).project(centre, precision=1e-5, steps=5000)[1][0]
        correction = linearised.root @ (
            linearised.root.swapaxes(1, 2) @ (self._slopes @ multiplier)[..., None]
        )
        return np.asarray(linearised.step - correction[..., 0])
