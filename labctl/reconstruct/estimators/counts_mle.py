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

_MAX_STEPS = 200


def counts_mle(data: Data, options: Options) -> Estimate:
    """Fit each family, and then all together under the constraint that rho_HW is a state."""
    model = FamilyModel(data)
    model.require_determined()
    reduced, rng = model.reduced, np.random.default_rng(options.seed)
    x, near, converged = _climb(model, model.origin, lambda _, near: near.step)
    expected, absorbed = reduced.ungrouped(near.expected), reduced.ungrouped(near.absorbed)
    if not data.schedule.gives_rho_hw:
        moves = (near.root @ rng.normal(size=(*x.shape, options.samples))).transpose(2, 0, 1)
        replicas = reduced.values(x + moves) if options.samples else None
        prediction = Prediction(data.counts, expected, absorbed)
        return Estimate(reduced.values(x), converged, replicas, prediction)
    states, strain, free_values = _States(model), 0.0, reduced.values(x)
    if np.linalg.eigvalsh(from_real(states.coordinates(x)))[0] < -1e-12:
        free = model.deviance(x)
        start = x + states.physical_step(x, near)
        # Zero is the maximally mixed state, so shrinking keeps the start physical.
        while not np.isfinite(model.deviance(start)):
            start = start / 2
        x, near, settled = _climb(model, start, states.physical_step, 1e-4)
        converged, strain = converged and settled, max(model.deviance(x) - free, 0.0)
    rho, photons = nearest_state(from_real(states.coordinates(x))), data.schedule.photons
    replicas = errors = None
    if options.samples:
        metric = states.metric(near)
        noise = metric.noise(options.samples, rng)
        scattered = metric.project(to_real(rho) + noise)[0]
        replicas, errors = (hw.operator_values(from_real(x), photons) for x in (scattered, noise))
    prediction = Prediction(data.counts, expected, absorbed, strain)
    values = hw.operator_values(rho, photons)
    return Estimate(values, converged, replicas, prediction, free=free_values, errors=errors)


def _climb(
    model: FamilyModel,
    x: Array,
    propose: Callable[[Array, Linearised], Array],
    tolerance: float = 1e-8,
) -> tuple[Array, Linearised, bool]:
    """Take proposed steps, shortened where need be, until they gain under `tolerance`."""
    cost, gain = model.deviance(x), np.inf
    for _ in range(_MAX_STEPS):
        near = model.linearise(x)
        step = propose(x, near)
        moved = (near.slopes @ step[:, None, :, None])[..., 0]
        promised = float(np.sum(moved**2 / np.maximum(near.expected, 1)))
        if promised < tolerance:
            return x + step, near, True
        for length in 0.5 ** np.arange(16):
            if (gain := cost - model.deviance(x + length * step)) > 0.1 * length * promised:
                break
        if gain > 0:
            x, cost = x + length * step, cost - gain
        if gain < tolerance:
            return x, near, promised < 0.1
    return x, near, gain < 1e-3


class _States:
    """rho_HW, in real coordinates, as a linear function of x."""

    def __init__(self, model: FamilyModel) -> None:
        photons, reduced = model.data.schedule.photons, model.reduced
        self._base = to_real(hw.reduced_state(reduced.value_base, photons))
        self._slopes = to_real(hw.reduced_state(reduced.value_slopes.transpose(1, 2, 0), photons))

    def coordinates(self, x: Array) -> Array:
        return np.asarray(self._base + np.tensordot(x, self._slopes))

    def metric(self, near: Linearised) -> Metric:
        spread = (near.root.swapaxes(1, 2) @ self._slopes).reshape(-1, len(self._base))
        return Metric.from_covariance(spread.T @ spread)

    def physical_step(self, x: Array, near: Linearised) -> Array:
        centre = self.coordinates(x + near.step)[None]
        force = self.metric(near).project(centre, precision=1e-5, steps=5000)[1][0]
        pull = near.root @ (near.root.swapaxes(1, 2) @ (self._slopes @ force)[..., None])
        return np.asarray(near.step - pull[..., 0])
