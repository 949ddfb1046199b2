"""The global fit, by Levenberg-Marquardt, with priors whose widths the readings choose."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dtrtri

from calibration.chip.model import ChipModel
from calibration.fitting.misfit import Misfit
from calibration.fitting.parameters import WIDTHS, Parameters
from drivers.interfaces.device import Array

# A step is the last if it lowers chi-square by less than this for each determined value.
_SETTLED = 0.05
# A width moves towards its first value as if that had been seen this many times.
_HABIT = 0.02


@dataclass(frozen=True)
class Fit:
    """`model` is `origin` with those `values`, whose priors are centred on zero.

    Attributes:
        priors: The first widths of the priors, where they differ from the usual ones.
        widths: Those that the readings have chosen since.
        noise: The rms residual of each block.
        factor: The lower Cholesky factor of the information on the values of `space`.
        evidence: The logarithm of the readings' likelihood, averaged over the priors.
    """

    origin: ChipModel
    centre_mw: Array
    model: ChipModel
    values: dict[str, Array]
    priors: dict[str, float] = field(default_factory=dict)
    widths: dict[str, float] = field(default_factory=dict)
    noise: Array | None = None
    space: Parameters | None = None
    factor: Array | None = None
    evidence: float = -np.inf

    @classmethod
    def at(cls, model: ChipModel, misfit: Misfit, centre_mw: Array) -> "Fit":
        """A fit that has yet to move from `model`."""
        return cls(model, centre_mw, model, misfit.first_values(model))

    def error(self, misfit: Misfit) -> float:
        """`Misfit.error` on those readings."""
        return misfit.error(misfit.residuals(self.model, self.values))

    def seen_heaters(self) -> Array:
        """The heaters whose phases the readings depend on."""
        assert self.space is not None
        return np.flatnonzero(self.space.is_seen[: len(self.centre_mw)])

    def deviations(self, count: int, rng: np.random.Generator) -> Array:
        """Random errors (count, values) that the readings allow."""
        assert self.factor is not None
        draws = rng.normal(size=(len(self.factor), count))
        return np.asarray(solve_triangular(self.factor, draws, trans="T", lower=True).T)


def refine(
    fit: Fit, misfit: Misfit, kinds: Collection[str], steps: int, learnt: Collection[str] = ()
) -> Fit:
    """The best fit near `fit`, with those `kinds` free. The widths of `learnt` are fitted too."""
    descent = _Descent(fit, misfit, kinds)
    learnt = [kind for kind in learnt if len(descent.space.shapes.get(kind, ()))]
    for _ in range(steps):
        gained = descent.step()
        moved = descent.learn(learnt)
        if gained < _SETTLED * max(descent.determined, len(fit.centre_mw)) and moved < 0.2:
            break
    space, factor = descent.space, descent.factor()
    return replace(
        fit,
        model=space.model(descent.vector),
        values=space.values(descent.vector),
        widths={kind: descent.widths[kind] for kind in learnt},
        noise=descent.noise,
        space=space,
        factor=factor,
        evidence=descent.evidence(factor),
    )


class _Descent:
    """`determined` is how many of the values the readings fix, rather than the priors."""

    def __init__(self, fit: Fit, misfit: Misfit, kinds: Collection[str]) -> None:
        self.space = space = Parameters(fit.origin, fit.centre_mw, kinds, misfit)
        self._misfit, self._damping = misfit, 1e-5
        self._usual = {kind: (WIDTHS | fit.priors).get(kind, 1.0) for kind in space.shapes}
        self.widths = self._usual | fit.widths
        self.vector, self.determined = space.vector(fit.values), 0.0
        self._residuals = self._residuals_at(self.vector)
        self.noise = _noise(misfit, self._residuals, 0.0)
        self._curvature = np.zeros((0, 0))

    def _residuals_at(self, vector: Array) -> Array:
        return self._misfit.residuals(self.space.model(vector), self.space.values(vector))

    def _stiffness(self) -> Array:
        widths = {kind: self.widths[kind] * shape for kind, shape in self.space.shapes.items()}
        return np.asarray(self.space.vector(widths) ** -2.0)

    def _cost(self, vector: Array, residuals: Array) -> float:
        weighted = residuals / self.noise[self._misfit.blocks]
        return float(np.sum(weighted**2) + self._stiffness() @ vector**2)

    def factor(self, damping: float = 1e-10) -> Array:
        """The Cholesky factor of the information, by the latest slopes."""
        lifted = self._curvature.copy()
        lifted[np.diag_indices_from(lifted)] += self._stiffness() + damping * np.diag(lifted)
        return np.asarray(cholesky(lifted.T, lower=True, overwrite_a=True, check_finite=False))

    def step(self) -> float:
        """Go downhill once, and return by how much chi-square has fallen."""
        weights = 1 / self.noise[self._misfit.blocks]
        self._curvature, gradient = self.space.normal_equations(self.vector, self._misfit, weights)
        gradient += self._stiffness() * self.vector
        cost = self._cost(self.vector, self._residuals)
        while self._damping < 1e3:
            factor = self.factor(self._damping)
            trial = self.vector - cho_solve((factor, True), gradient, check_finite=False)
            residuals = self._residuals_at(trial)
            if (gained := cost - self._cost(trial, residuals)) > 0:
                self.vector, self._residuals = trial, residuals
                self._damping = max(self._damping / 30, 1e-10)
                return gained
            self._damping = max(30 * self._damping, 1e-7)
        self._damping = 1e-5
        return 0.0

    def learn(self, kinds: Collection[str]) -> float:
        """Estimate the noise and the widths of `kinds` anew. Return the largest relative change.

        A width becomes the rms of its values, counting each only as far as the readings fix it.
        """
        changes = [0.0]
        if kinds:
            inverse = dtrtri(self.factor(), lower=1, overwrite_c=1)[0]
            fixed = np.maximum(1 - self._stiffness() * np.einsum("ij,ij->j", inverse, inverse), 0)
            self.determined = float(fixed.sum())
            for kind in kinds:
                place = self.space.places[kind]
                squares = np.sum((self.vector[place] / self.space.shapes[kind]) ** 2)
                squares += _HABIT * self._usual[kind] ** 2
                width = float(np.sqrt(squares / (fixed[place].sum() + _HABIT)))
                if fixed[place].sum() > 1:
                    changes.append(abs(np.log(width / self.widths[kind])))
                self.widths[kind] = width
        noise = _noise(self._misfit, self._residuals, self.determined)
        changes.append(np.abs(np.log(noise / self.noise)).max())
        self.noise = noise
        return max(changes)

    def evidence(self, factor: Array) -> float:
        """In Laplace's approximation."""
        noise = len(self._residuals) * np.sum(np.log(self.noise[self._misfit.blocks]))
        narrowing = np.sum(np.log(np.diag(factor))) - np.sum(np.log(self._stiffness())) / 2
        return float(-self._cost(self.vector, self._residuals) / 2 - noise - narrowing)


def _noise(misfit: Misfit, residuals: Array, determined: float) -> Array:
    """The rms of each block, allowing for the values that were fitted to it."""
    squares = np.bincount(misfit.blocks, np.sum(residuals**2, axis=0))
    left = max(1 - determined / residuals.size, 0.2)
    variances = squares / (np.bincount(misfit.blocks) * len(residuals) * left)
    return np.asarray(np.maximum(np.sqrt(variances), misfit.least_noise))
