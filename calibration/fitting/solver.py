"""What a fit asks of its linear algebra. `dense_solver` and `large_solver` each provide it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from calibration.fitting.misfit import Misfit
from calibration.fitting.parameters import Parameters
from drivers.interfaces.device import Array

# This share of the diagonal of J^T J is added to a precision, to keep it positive despite rounding.
LEAST_DAMPING = 1e-10


class Cost(NamedTuple):
    """The `weights` (residuals of a setting,) and each value's prior `precision` that make chi2."""

    weights: Array
    precision: Array

    def chi2(self, vector: Array, residuals: Array) -> float:
        """sum (weights r)^2 + sum precision v^2, for the values `vector` and their `residuals`."""
        return float(np.sum((residuals * self.weights) ** 2) + self.precision @ vector**2)


class Posterior(ABC):
    """A Gaussian about the fitted values, with the precision H = L L^T."""

    @abstractmethod
    def from_standard(self, draws: Array) -> Array:
        """L^-T `draws`, which turns standard normal (values, count) into deviations."""

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of H^-1."""

    @abstractmethod
    def log_determinant(self) -> float:
        """log det H."""


class Solver(ABC):
    """Lowers the chi2 of `misfit` over the values of `space`."""

    def __init__(self, space: Parameters, misfit: Misfit) -> None:
        self._space, self._misfit = space, misfit

    def residuals_at(self, vector: Array) -> Array:
        """The residuals (settings, residuals) for the values `vector`."""
        return self._misfit.residuals(self._space.model(vector), self._space.values(vector))

    @abstractmethod
    def step(
        self, cost: Cost, vector: Array, residuals: Array, negligible: float
    ) -> tuple[Array, Array]:
        """Better values than `vector`, or the same, and their residuals.

        Args:
            cost, vector, residuals: What to lower, and where to start.
            negligible: A fall of chi2 that is not worth more work.
        """

    @abstractmethod
    def posterior(self, cost: Cost) -> Posterior:
        """The posterior for `cost`, with the Jacobian of the latest step."""


def inverse_cholesky(precision: Array) -> Array:
    """L^-1, for the lower triangle L with `precision` = L L^T."""
    factor = cholesky(precision, lower=True, check_finite=False)
    return np.asarray(dtrtri(factor, lower=1, overwrite_c=1)[0])
