"""One model fitted to one series by iteratively reweighted least squares, and its errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from labctl.physics.fock import Array
from labctl.reconstruct.scan.models import Model
from labctl.reconstruct.scan.series import Series

# The weights follow the fitted curve, and have settled after this many fits.
_REWEIGHTINGS = 3
# Finite differences step by this share of a parameter's error.
_STEP_SHARE = 1e-3
# The points cannot tell the parameters apart if their scaled Jacobian is worse conditioned.
_WORST_CONDITION = 1e7


@dataclass(frozen=True)
class Fitted:
    """`model` at its best `parameters` for `series`: its amplitudes, and then `placed` others.

    `slopes` (points, parameters) are the derivatives of the curve by them.
    """

    series: Series
    model: Model
    parameters: Array
    placed: int
    slopes: Array

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """The amplitudes and the place."""
        amplitudes = len(parameters) - self.placed
        return parameters[:amplitudes], parameters[amplitudes:]

    def at(self, x: Array) -> Array:
        """The curve."""
        amplitudes, place = self.split(self.parameters)
        return np.asarray(self.model.basis(x, place) @ amplitudes)

    @cached_property
    def curve(self) -> Array:
        """The curve at the points."""
        return self.at(self.series.x)

    @cached_property
    def variance(self) -> Array:
        """Each point's own variance."""
        return self.series.variance(self.curve)

    @property
    def dof(self) -> int:
        """The degrees of freedom."""
        return len(self.curve) - len(self.parameters)

    def chi2(self, variance: Array | None = None) -> float:
        """The chi-squared with its own `variance`, or with that of another fit."""
        weights = 1 / (self.variance if variance is None else variance)
        return float(weights @ (self.series.y - self.curve) ** 2)

    @property
    def is_resolved(self) -> bool:
        """Whether the scan shows the whole feature."""
        return self.model.is_resolved(self.series.x, self.split(self.parameters)[1])

    def figures(self, parameters: Array | None = None) -> dict[str, float]:
        """The numbers to report."""
        return self.model.figures(
            *self.split(self.parameters if parameters is None else parameters)
        )

    def figures_for(self, y: Array) -> dict[str, float]:
        """The figures if the points had the nearby values `y`, to first order."""
        return self.figures(self.parameters + self._gains @ (y - self.series.y))

    @cached_property
    def _gains(self) -> Array:
        """(J^T W J)^-1 J^T W (parameters, points), with the slopes J and the weights W."""
        whitened = self.slopes / np.sqrt(self.variance)[:, None]
        scale = np.linalg.norm(whitened, axis=0)
        return np.asarray(
            np.linalg.pinv(whitened / scale) / np.outer(scale, np.sqrt(self.variance))
        )

    def variances(self) -> dict[str, Array]:
        """Each cause's variance (figures,), by linear propagation."""
        steps = _STEP_SHARE * np.sqrt(self._gains**2 @ self.variance)

        def figures(parameters: Array) -> Array:
            return np.array(list(self.figures(parameters).values()))

        gains = approx_fprime(self.parameters, figures, steps) @ self._gains
        found = {cause: gains**2 @ own for cause, own in self.series.variances(self.curve).items()}
        for cause, changes in self.series.shared_changes(self.curve).items():
            found[cause] = found.get(cause, 0) + sum((gains @ change) ** 2 for change in changes)
        return found


def fit_model(series: Series, model: Model) -> Fitted | None:
    """The best fit, or None if the points are too few or do not determine it.

    With a rate's weights taken from the curve, it is the maximum of the Poisson likelihood.
    """
    x, y = series.x, series.y
    root = 1 / np.sqrt(series.flat_variance())

    def amplitudes_at(place: Array) -> tuple[Array, float]:
        basis = model.basis(x, place) * root[:, None]
        amplitudes = np.linalg.lstsq(basis, y * root)[0]
        return amplitudes, float(np.sum((basis @ amplitudes - y * root) ** 2))

    place = min(model.guesses(x, y), key=lambda place: amplitudes_at(place)[1], default=None)
    if place is None:
        return None
    amplitudes = amplitudes_at(place)[0]
    size = len(amplitudes)
    if len(np.unique(x)) <= size + len(place):
        return None
    # The solver works on changes in units of the scan's own sizes, whatever those of the knob.
    start = np.append(amplitudes, place)
    units = np.append(np.full(size, np.abs(y).max() or 1), np.full(len(place), np.ptp(x)))

    def curve(change: Array) -> Array:
        parameters = start + units * change
        return np.asarray(model.basis(x, parameters[size:]) @ parameters[:size])

    change = np.zeros(len(start))
    for _ in range(_REWEIGHTINGS):
        root = 1 / np.sqrt(series.variance(curve(change)))
        found = least_squares(lambda change, root=root: root * (curve(change) - y), change)
        change = found.x
    lengths = np.linalg.norm(found.jac, axis=0)
    if not lengths.all() or not np.linalg.cond(found.jac / lengths) < _WORST_CONDITION:
        return None
    slopes = found.jac / root[:, None] / units
    return Fitted(series, model, start + units * change, len(place), slopes)
