"""The likelihood of every recorded outcome, over the coordinates of `schedules.reduced`.

A family is a set of configurations that share an eigenbasis. Each has its own coordinates x.
"""

from dataclasses import dataclass

import numpy as np

from labctl.errors import InputError, first_few
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import inverse_root
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.likelihood import VARIANCE_FLOOR, deviance
from labctl.schedules.undoing import norm_weights


@dataclass(frozen=True)
class Linearised:
    """The model to first order about one point.

    Attributes:
        expected: The counts (families, configurations, outcomes).
        slopes: J (families, configurations, outcomes, x), their derivatives.
        root: (families, x, x). The covariance of each family's x is root root^T.
        step: (families, x), the Fisher-scoring step towards the best fit.
    """

    expected: Array
    slopes: Array
    root: Array
    step: Array

    @property
    def fitted_variance(self) -> Array:
        """The variance of each fitted count: the diagonal of J root root^T J^T."""
        return np.asarray(np.sum((self.slopes @ self.root[:, None]) ** 2, axis=-1))


class FamilyModel:
    """The expected counts of each configuration, as a function of its family's coordinates x.

        expected = true events * w / sum(w) + false events,    w = response (base + slopes x)

    Each configuration is conditioned on its number of accepted events, so exposures may differ.
    """

    def __init__(self, data: Data) -> None:
        self.data, self.reduced = data, data.reduced
        self._counts = self.reduced.grouped(data.counts)
        self._false = self.reduced.grouped(data.false_counts)
        self._totals = self.reduced.grouped(data.true_totals[:, None])
        self._base = self.reduced.base @ data.response.T
        self._base[self._totals[..., 0] == 0] = 1
        self._slopes = (data.response @ self.reduced.slopes) * (self._totals > 0)[..., None]
        self.origin = np.zeros((len(self._base), self._slopes.shape[-1]))

    def _weights(self, x: Array) -> tuple[Array, Array]:
        weights = self._base + (self._slopes @ x[:, None, :, None])[..., 0]
        return weights, weights.sum(axis=-1, keepdims=True)

    def deviance(self, x: Array) -> float:
        """The Poisson deviance at `x` (families, coordinates). Infinite if some sum(w) <= 0."""
        weights, norm = self._weights(x)
        if norm.min() <= 0:
            return np.inf
        return deviance(self._counts, self._totals * weights / norm + self._false)

    def _slopes_at(self, x: Array) -> tuple[Array, Array]:
        weights, norm = self._weights(x)
        norm = np.maximum(norm, 1e-300)
        chances = weights / norm
        slopes = self._slopes - chances[..., None] * self._slopes.sum(axis=-2, keepdims=True)
        return chances, slopes / norm[..., None]

    def linearise(self, x: Array) -> Linearised:
        """The model's derivatives J at `x`, and the Fisher-scoring step from there.

        With W = 1 / expected, the Fisher information is I = J^T W J. The covariance is its
        pseudo-inverse I^+, and the step is I^+ J^T W (counts - expected).
        """
        chances, slopes = self._slopes_at(x)
        expected = self._totals * chances + self._false
        slopes = self._totals[..., None] * slopes
        std = np.sqrt(np.maximum(expected, VARIANCE_FLOOR))
        rows = (slopes / std[..., None]).reshape(len(x), -1, x.shape[1])
        residuals = ((self._counts - expected) / std).reshape(len(x), 1, -1)
        root = inverse_root(rows.swapaxes(1, 2) @ rows)
        step = (residuals @ rows @ root @ root.swapaxes(1, 2))[:, 0]
        return Linearised(expected, slopes, root, step)

    def _undetermined_at(self, x: Array) -> Array:
        """Whether each observable can change near `x` without any change in the counts."""
        wanted = self.reduced.value_slopes.swapaxes(0, 1)
        rows = self._slopes_at(x)[1].reshape(len(x), -1, x.shape[1])
        eigenvalues, axes = np.linalg.eigh(rows.swapaxes(1, 2) @ rows)
        unseen = eigenvalues < 1e-13 * max(eigenvalues.max(), 1e-3)
        moved = np.abs(wanted @ axes) * unseen[:, None]
        return np.asarray(moved.max(axis=(0, 2), initial=0) > 1e-5)

    def require_determined(self) -> None:
        """Refuse counts that leave an observable undetermined, and say what is missing."""
        schedule = self.data.schedule
        undetermined = self._undetermined_at(self.origin)
        loses_outcomes = self.data.is_merged and not self.data.response.any(axis=1).all()
        if loses_outcomes:
            # Lost outcomes can leave the values' scale undetermined. That does not show at the
            # origin, where all values are 0, so a random point near it is tested too.
            undetermined |= self._undetermined_at(
                np.random.default_rng(0).normal(self.origin, 0.01)
            )
        if schedule.has_norm and not self.data.totals[norm_weights(schedule)[0]]:
            undetermined |= np.arange(len(undetermined)) >= schedule.gives_operators
        undetermined |= ~self.reduced.reachable
        if not undetermined.any():
            return
        names = first_few([schedule.observable_names[i] for i in np.flatnonzero(undetermined)])
        cause = f"The {schedule.name} schedule cannot fix them with these detectors"
        empty = np.flatnonzero(self.data.totals == 0).tolist()
        if empty:
            cause = f"{len(empty)} of {len(schedule)} configurations have no events: " + first_few(
                [f"({schedule.describe(i)})" for i in empty], 4
            )
        elif all(bucket.detectors is None for bucket in self.data.buckets):
            cause = "These configurations cannot fix them"
        elif loses_outcomes:
            cause += (
                f". A bucket with fewer than {schedule.photons} click detectors never counts all "
                f"{schedule.photons} photons, and the other events do not tell how often it gets "
                f"them. Give each bucket {schedule.photons} or more, or one that resolves number"
            )
        raise InputError(f"the state is not determined: {names} are missing. {cause}")
