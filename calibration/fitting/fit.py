"""The fit of all of a chip's parameters, by least squares with Gaussian priors.

It minimises, over the values v of `Parameters`,

    chi2 = sum (r / noise)^2 + sum (v / w)^2,

where r are the residuals of a `Misfit`, and w is the width of each value's prior. With the Jacobian
J of r / noise, the posterior precision is H = J^T J + diag(1 / w^2). The noise and the widths are
estimated from the readings too (empirical Bayes). A `Solver` takes the steps.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from calibration.chip.model import ChipModel
from calibration.fitting.dense_solver import DenseSolver
from calibration.fitting.large_solver import LargeSolver, suits
from calibration.fitting.misfit import Misfit
from calibration.fitting.parameters import WIDTHS, Parameters
from calibration.fitting.solver import Cost, Posterior
from drivers.interfaces.device import Array

# The fit has converged when a step lowers chi2 by less than this for each determined value. The
# noise alone is worth about 1 for each, so further steps would change nothing that matters.
_CONVERGED_CHI2 = 0.05
# The widths and the noise must also change by less than this, in their logarithms. A prior needs no
# more precision.
_CONVERGED_LOG_WIDTH = 0.2
# The weight of the initial width in the empirical-Bayes update, as a number of observations. It is
# small, so that it decides only where the readings say nothing.
_PRIOR_PSEUDO_COUNT = 0.02


@dataclass(frozen=True)
class ChipFit:
    """The state of a fit. `model` is the starting model `origin`, changed by the fitted `values`.

    Attributes:
        centre_mw: The powers (heaters,) about which gains and crosstalk are varied.
        values: The fitted changes and nuisance parameters, by kind. Their priors have mean zero.
        priors: The initial widths of the priors, where they differ from the default ones.
        widths: The widths that have been estimated from the readings.
        noise: The rms residual of each block.
        space: The parameters that were free.
        posterior: The Gaussian of precision H about the values.
        evidence: The logarithm of the marginal likelihood, by which fits are compared.
    """

    origin: ChipModel
    centre_mw: Array
    model: ChipModel
    values: dict[str, Array]
    priors: dict[str, float] = field(default_factory=dict)
    widths: dict[str, float] = field(default_factory=dict)
    noise: Array | None = None
    space: Parameters | None = None
    posterior: Posterior | None = None
    evidence: float = -np.inf

    @classmethod
    def at(cls, model: ChipModel, misfit: Misfit, centre_mw: Array) -> "ChipFit":
        """A fit that starts at `model`, with rough nuisance parameters for `misfit`.

        Gains and crosstalk will be varied about the powers `centre_mw`.
        """
        return cls(model, centre_mw, model, misfit.first_values(model))

    def error(self, misfit: Misfit) -> float:
        """The relative rms error of this fit on the readings of `misfit`. See `Misfit.error`."""
        return misfit.error(misfit.residuals(self.model, self.values))

    def seen_heaters(self) -> Array:
        """The heaters whose phases the readings depend on."""
        assert self.space is not None
        return np.flatnonzero(self.space.is_seen[: len(self.centre_mw)])

    def deviations(self, count: int, rng: np.random.Generator) -> Array:
        """Random errors (count, values) from the posterior."""
        assert self.space is not None and self.posterior is not None
        return self.posterior.from_standard(rng.normal(size=(self.space.size, count))).T


def refine(
    fit: ChipFit, misfit: Misfit, kinds: Collection[str], steps: int, learnt: Collection[str] = ()
) -> ChipFit:
    """Descend to the nearest minimum of chi2.

    Args:
        fit: The starting point.
        misfit: The readings.
        kinds: The kinds of parameter that are free, besides the nuisance parameters.
        steps: The largest number of steps.
        learnt: The kinds whose prior widths are estimated too.
    """
    state = _FitState(fit, misfit, kinds)
    space = state.space
    learnt = [kind for kind in learnt if len(space.shapes.get(kind, ()))]
    for _ in range(steps):
        chi2_drop = state.step()
        log_change = state.update_widths(learnt)
        if chi2_drop < state.negligible_chi2 and log_change < _CONVERGED_LOG_WIDTH:
            break
    posterior = state.solver.posterior(state.cost())
    return replace(
        fit,
        model=space.model(state.vector),
        values=space.values(state.vector),
        widths={kind: state.widths[kind] for kind in learnt},
        noise=state.noise,
        space=space,
        posterior=posterior,
        evidence=state.evidence(posterior),
    )


class _FitState:
    """The state of `refine`. `determined` is the effective number of parameters, sum(gamma)."""

    def __init__(self, fit: ChipFit, misfit: Misfit, kinds: Collection[str]) -> None:
        self.space = space = Parameters(fit.origin, fit.centre_mw, kinds, misfit)
        self.solver = (LargeSolver if suits(space, misfit) else DenseSolver)(space, misfit)
        self._misfit = misfit
        self._initial_widths = {kind: (WIDTHS | fit.priors).get(kind, 1.0) for kind in space.shapes}
        self.widths = self._initial_widths | fit.widths
        self.vector = space.vector(fit.values)
        self.determined = 0.0
        self._residuals = self.solver.residuals_at(self.vector)
        self.noise = _block_noise(misfit, self._residuals, 0.0)

    @property
    def negligible_chi2(self) -> float:
        """A step that lowers chi2 by less than this changes nothing that matters."""
        return _CONVERGED_CHI2 * max(self.determined, len(self.space.centre_mw))

    def cost(self) -> Cost:
        """chi2, for the present noise and widths."""
        widths = {kind: self.widths[kind] * shape for kind, shape in self.space.shapes.items()}
        return Cost(1 / self.noise[self._misfit.blocks], self.space.vector(widths) ** -2.0)

    def step(self) -> float:
        """Take one step, and return by how much chi2 has fallen."""
        cost = self.cost()
        before = cost.chi2(self.vector, self._residuals)
        self.vector, self._residuals = self.solver.step(
            cost, self.vector, self._residuals, self.negligible_chi2
        )
        return before - cost.chi2(self.vector, self._residuals)

    def update_widths(self, kinds: Collection[str]) -> float:
        """Re-estimate the noise and the widths of `kinds`. Return the largest |log(new / old)|.

        This is MacKay's evidence update. gamma_i = 1 - (H^-1)_ii / w_i^2 says how far the readings,
        not the prior, determine value i. Within a kind, w_i = width shape_i, and

            width^2 = (sum (v_i / shape_i)^2 + n initial_width^2) / (sum gamma_i + n),

        where n is _PRIOR_PSEUDO_COUNT.
        """
        changes = [0.0]
        if kinds:
            cost = self.cost()
            gamma = np.maximum(1 - cost.precision * self.solver.posterior(cost).variances(), 0)
            self.determined = float(gamma.sum())
            for kind in kinds:
                place = self.space.places[kind]
                squares = np.sum((self.vector[place] / self.space.shapes[kind]) ** 2)
                squares += _PRIOR_PSEUDO_COUNT * self._initial_widths[kind] ** 2
                width = float(np.sqrt(squares / (gamma[place].sum() + _PRIOR_PSEUDO_COUNT)))
                if gamma[place].sum() > 1:
                    changes.append(abs(np.log(width / self.widths[kind])))
                self.widths[kind] = width
        noise = _block_noise(self._misfit, self._residuals, self.determined)
        changes.append(np.abs(np.log(noise / self.noise)).max())
        self.noise = noise
        return max(changes)

    def evidence(self, posterior: Posterior) -> float:
        """The log marginal likelihood in Laplace's approximation, up to a constant.

        It is -chi2 / 2 - sum log(noise) - (log det(H) / 2 + sum log(w)). The first sum is over all
        residuals, and the bracket is the Occam penalty.
        """
        noise = len(self._residuals) * np.sum(np.log(self.noise[self._misfit.blocks]))
        cost = self.cost()
        occam = (posterior.log_determinant() - np.sum(np.log(cost.precision))) / 2
        return float(-cost.chi2(self.vector, self._residuals) / 2 - noise - occam)


def _block_noise(misfit: Misfit, residuals: Array, determined: float) -> Array:
    """The rms residual of each block, corrected for the degrees of freedom that the fit has used.

    noise^2 = mean(r^2) / max(1 - determined / residuals.size, 0.2), or `least_noise`^2 if larger.
    """
    squares = np.bincount(misfit.blocks, np.sum(residuals**2, axis=0))
    free_share = max(1 - determined / residuals.size, 0.2)
    variances = squares / (np.bincount(misfit.blocks) * len(residuals) * free_share)
    return np.asarray(np.maximum(np.sqrt(variances), misfit.least_noise))
