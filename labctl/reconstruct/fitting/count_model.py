"""The one model of a run's counts, whatever describes the state.

    expected = true events * w / sum(w) + false events,    w = (base + rows x) exp(powers f)

Each setting is conditioned on its accepted events, so that rates and exposures may vary. The
parameters are the state's coordinates x, and then any logarithms f of the detectors' efficiencies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.fitting.likelihood import VARIANCE_FLOOR, deviance

# Numbers in a temporary array. More need more memory, and fewer take longer.
_CHUNK = 6_000_000
# A large matrix is changed this many rows at a time, which saves a copy of it.
_ROWS_AT_ONCE = 128
# A direction with less than this share of the largest stiffness is only rounding.
_LEAST_STIFFNESS = 1e-6


@dataclass(frozen=True)
class Prior:
    """A Gaussian of mean 0, whose inverse covariance is diag(`precision`) - `relief`^T `relief`."""

    precision: Array
    relief: Array

    def times(self, vectors: Array) -> Array:
        """The inverse covariance times `vectors` (..., parameters)."""
        return np.asarray(vectors * self.precision - vectors @ self.relief.T @ self.relief)

    def add_to(self, information: Array) -> None:
        """Add the inverse covariance to the first rows and columns of `information`."""
        size = len(self.precision)
        information[range(size), range(size)] += self.precision
        for start in range(0, size if len(self.relief) else 0, _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, size))
            information[rows, :size] -= self.relief[:, rows].T @ self.relief

    def determined(self, root: Array) -> float:
        """How many parameters the counts fix, rather than this prior: tr(1 - prior root root^T)."""
        from_prior = np.einsum("i,ij,ij->", self.precision, root, root)
        return max(len(root) - float(from_prior - np.sum((self.relief @ root) ** 2)), 0.0)

    def sparing(self, directions: Array) -> "Prior":
        """The prior that is flat along `directions` G (any, parameters).

        Its inverse covariance is P - P G^T (G P G^T)^+ G P, where P is this one's.
        """
        pulls = self.times(directions)
        stiffness, axes = np.linalg.eigh(pulls @ directions.T)
        kept = stiffness > _LEAST_STIFFNESS * stiffness[-1]
        relief = (axes[:, kept] / np.sqrt(stiffness[kept])).T @ pulls
        return Prior(self.precision, np.vstack([self.relief, relief]))

    def scaled(self, factor: float) -> "Prior":
        """The prior with `factor` times the weight."""
        return Prior(factor * self.precision, np.sqrt(factor) * self.relief)


@dataclass(frozen=True)
class Expected:
    """The model at one point. Its arrays are (..., settings, outcomes), or broadcast to that.

    Attributes:
        counts: The expected counts.
        signal: The accepted events less the false ones.
        chances: w / sum(w).
        gain: The counts for a unit of base + rows x.
        is_possible: Whether every sum(w) is positive.
    """

    counts: Array
    signal: Array
    chances: Array
    gain: Array
    is_possible: bool

    @property
    def variance(self) -> Array:
        """The Poisson variance of each count."""
        return np.maximum(self.counts, VARIANCE_FLOOR)

    def of_weights(self, changes: Array, part: slice = slice(None)) -> Array:
        """The counts' changes, for `changes` (..., settings in `part`, outcomes, any) of rows x."""
        return self.of_events(changes * self.gain[..., part, :, None].astype(changes.dtype), part)

    def of_events(self, changes: Array, part: slice = slice(None)) -> Array:
        """The same for added events. Each setting keeps its total, so dm - chances sum(dm)."""
        chances = self.chances[..., part, :, None].astype(changes.dtype)
        found = chances * -changes.sum(axis=-2, keepdims=True)
        found += changes
        return np.asarray(found)


@dataclass(frozen=True)
class CountModel:
    """Counts, and their weights as a linear function of a state.

    Attributes:
        counts, false, base: (..., settings, outcomes). Leading axes hold independent problems.
        rows: (..., settings, outcomes, x). Products with them are taken in their own precision.
        powers: (outcomes, f), the clicks on each group of detectors whose efficiency is fitted.
    """

    counts: Array
    false: Array
    base: Array
    rows: Array
    powers: Array = field(default_factory=lambda: np.zeros((1, 0)))

    @cached_property
    def signal(self) -> Array:
        """Each setting's accepted events less the false ones, but at least 1/20 of them."""
        totals = self.counts.sum(axis=-1, keepdims=True)
        return np.asarray(np.maximum(totals - self.false.sum(axis=-1, keepdims=True), totals / 20))

    @property
    def origin(self) -> Array:
        """Parameters (..., x + f) that are all zero."""
        return np.zeros((*self.counts.shape[:-2], self.rows.shape[-1] + self.powers.shape[1]))

    def _rows_times(self, columns: Array, part: slice = slice(None)) -> Array:
        rows = self.rows[..., part, :, :]
        flat = rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])
        found = flat @ columns[..., : rows.shape[-1], :].astype(rows.dtype)
        return np.asarray(found.reshape(*rows.shape[:-1], -1), dtype=float)

    def at(self, parameters: Array) -> Expected:
        """The expected counts for those `parameters`."""
        weights = self.base + self._rows_times(parameters[..., None])[..., 0]
        return self.with_weights(weights, parameters)

    def as_observed(self) -> Expected:
        """The counts of a state that gives the observed frequencies, with half an event on each."""
        true = np.maximum(self.counts - self.false, 0) + 0.5
        scale = self.base.sum(axis=-1, keepdims=True) / true.sum(axis=-1, keepdims=True)
        return self.with_weights(scale * true, self.origin)

    def with_weights(self, weights: Array, parameters: Array) -> Expected:
        """The expected counts for `weights` in place of base + rows x, and f from `parameters`."""
        factors = np.exp(parameters[..., None, self.rows.shape[-1] :] @ self.powers.T)
        norm = np.sum(weights * factors, axis=-1, keepdims=True)
        factors = factors / np.maximum(norm, 1e-12)
        chances, signal = weights * factors, self.signal
        counts, is_possible = signal * chances + self.false, np.all(norm > 0, where=signal > 0)
        return Expected(counts, signal, chances, signal * factors, bool(is_possible))

    def deviance(self, at: Expected) -> float:
        """The Poisson deviance there, which is infinite where the model has no meaning."""
        return deviance(self.counts, at.counts) if at.is_possible else np.inf

    def moved(self, at: Expected, changes: Array, part: slice = slice(None)) -> Array:
        """J `changes`, for the derivatives J of the counts in `part` by the parameters.

        Args:
            at: Where J is taken.
            changes: (..., parameters, any).
            part: A slice of the settings.
        """
        events = at.gain[..., part, :, None] * self._rows_times(changes, part)
        if self.powers.size:
            by_efficiency = self.powers @ changes[self.rows.shape[-1] :]
            events += (at.signal * at.chances)[part, :, None] * by_efficiency
        return at.of_events(events, part)

    def pulled(self, at: Expected, pulls: Array) -> Array:
        """J^T `pulls`, for `pulls` of the shape of the counts."""
        pulls = pulls - np.sum(pulls * at.chances, axis=-1, keepdims=True)
        *batch, _, _, size = self.rows.shape
        weighted = (pulls * at.gain).reshape(*batch, 1, -1).astype(self.rows.dtype)
        found = (weighted @ self.rows.reshape(*batch, -1, size))[..., 0, :].astype(float)
        if self.powers.size:
            found = np.append(found, np.sum(pulls * at.signal * at.chances, axis=0) @ self.powers)
        return np.asarray(found)

    def score(self, at: Expected) -> Array:
        """The gradient of the log likelihood, which is that of -deviance / 2."""
        return self.pulled(at, (self.counts - at.counts) / at.variance)

    def slopes(self, at: Expected, part: slice = slice(None)) -> Array:
        """J itself: (..., settings in `part`, outcomes, parameters)."""
        slopes = at.of_weights(self.rows[..., part, :, :], part)
        if not self.powers.size:
            return slopes
        by_efficiency = (at.signal * at.chances)[part, :, None] * self.powers
        return np.dstack([slopes, at.of_events(by_efficiency, part)])

    def parts(self, width: int) -> Iterator[slice]:
        """Slices of the settings, few enough in each for `width` numbers on every count."""
        settings = self.counts.shape[-2]
        step = max(1, _CHUNK * settings // (self.counts.size * width))
        return (slice(start, start + step) for start in range(0, settings, step))
