"""The fit of a large chip, by L-BFGS with exact gradients. It never forms J^T J.

A gradient costs about three propagations of the light. The search runs in variables that the
`BlockPosterior` makes nearly independent and equally well known, so it needs few gradients. That
approximation sets the speed and the estimated widths, but not the minimum.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from calibration.fitting.block_curvature import BlockCurvature, BlockPosterior
from calibration.fitting.misfit import Misfit
from calibration.fitting.parameters import Parameters
from calibration.fitting.solver import Cost, Solver
from drivers.interfaces.device import Array

# Up to this many heaters the dense solver takes a few seconds in all, and its posterior is exact.
_MOST_HEATERS_FOR_DENSE = 80
# With fewer residuals than this for each value, the terms that the blocks leave out matter.
_RESIDUALS_PER_VALUE = 10
# With more values than this, the dense solver would take over a gigabyte.
_MOST_VALUES_FOR_DENSE = 5000
# Iterations in one step. After them, the fit estimates the noise and the widths again.
_ITERATIONS = 10
# A step ends early once an iteration gains under this share of a negligible fall of chi2.
_STALLED = 0.3
# The blocks are computed again once the noise has changed by this factor, and so the model too.
_STALE = 4.0
# Fields in one batch of settings. More leave the processor's cache; fewer spend longer in Python.
_FIELDS_IN_BATCH = 30_000


def is_large_and_fully_read(misfit: Misfit) -> bool:
    """Whether `misfit` is of a large chip, with a reading for each input and output."""
    return len(misfit.power_mw.T) > _MOST_HEATERS_FOR_DENSE and misfit.is_fully_read


def suits(space: Parameters, misfit: Misfit) -> bool:
    """Whether this solver should fit `space` to `misfit`. It is for a large chip's crosstalk.

    Photons give few readings in a setting. Their exact normal equations are then cheap, and
    converge in fewer steps, so they are used while they fit in memory.
    """
    if "spread" not in space.places:
        return False
    is_ample = len(misfit) * len(misfit.blocks) >= _RESIDUALS_PER_VALUE * space.size
    return space.size > _MOST_VALUES_FOR_DENSE or (is_ample and is_large_and_fully_read(misfit))


class LargeSolver(Solver):
    """Each step is a few iterations of preconditioned L-BFGS."""

    _curvature: BlockCurvature | None = None
    _weights: Array

    def _scale(self, cost: Cost) -> float:
        """The factor by which J^T J has grown with the weights since the blocks were computed."""
        return float(np.mean((cost.weights / self._weights) ** 2))

    def posterior(self, cost: Cost) -> BlockPosterior:
        assert self._curvature is not None
        return BlockPosterior(self._curvature, self._scale(cost), cost.precision)

    def residuals_and_gradient(self, cost: Cost, vector: Array) -> tuple[Array, Array]:
        """The residuals at `vector`, and the gradient of chi2 / 2."""
        space, misfit = self._space, self._misfit
        model, values = space.model(vector), space.values(vector)
        batches = misfit.batches(_FIELDS_IN_BATCH // misfit.beams.size)
        found = [batch.gradient(model, values, cost.weights) for batch in batches]
        residuals, by_part, of_light = zip(*found, strict=True)
        by_nuisance = {k: np.concatenate([each[k] for each in of_light]) for k in space.nuisances}
        gradient = space.gradient(misfit.power_mw, np.concatenate(by_part), by_nuisance)
        return np.concatenate(residuals), gradient + cost.precision * vector

    def step(
        self, cost: Cost, vector: Array, residuals: Array, negligible: float
    ) -> tuple[Array, Array]:
        if self._curvature is None or self._scale(cost) > _STALE**2:
            self._curvature = BlockCurvature(self._space, vector, self._misfit, cost.weights)
            self._weights = cost.weights
        posterior = self.posterior(cost)
        first = posterior.to_standard(self.residuals_and_gradient(cost, vector)[1])
        # L-BFGS begins with a step of length 1. In this unit, that is the Gauss-Newton step.
        unit = max(float(np.linalg.norm(first)), 1e-100)
        best = vector, residuals
        history = [cost.chi2(vector, residuals)]
        lowest = history[0]

        def objective(standard: Array) -> tuple[float, Array]:
            nonlocal best, lowest
            if not standard.any():
                return history[0] / (2 * unit**2), first / unit
            trial = vector + unit * posterior.from_standard(standard)
            of_trial, gradient = self.residuals_and_gradient(cost, trial)
            chi2 = cost.chi2(trial, of_trial)
            if chi2 < lowest:
                best, lowest = (trial, of_trial), chi2
            return chi2 / (2 * unit**2), posterior.to_standard(gradient) / unit

        def stop_if_stalled(_: Any) -> None:
            history.append(lowest)
            if history[-2] - lowest < _STALLED * negligible:
                raise StopIteration

        options = {"maxiter": _ITERATIONS, "maxls": 6, "ftol": 0, "gtol": 0}
        start = np.zeros(len(vector))
        minimize(
            objective, start, jac=True, method="L-BFGS-B", callback=stop_if_stalled, options=options
        )
        return best
