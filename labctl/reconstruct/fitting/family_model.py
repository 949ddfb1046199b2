"""The likelihood of every recorded outcome, over the coordinates of `schedules.reduced`."""

from dataclasses import dataclass

import numpy as np

from labctl.errors import InputError, some
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import inverse_root
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.likelihood import FLOOR, deviance
from labctl.schedules.undoing import norm_weights


@dataclass(frozen=True)
class Linearised:
    """The model near one point. The covariance of each family's x is `root` `root`^T."""

    expected: Array
    slopes: Array
    root: Array
    step: Array

    @property
    def absorbed(self) -> Array:
        """The part of each count's variance that the fit follows."""
        return np.asarray(np.sum((self.slopes @ self.root[:, None]) ** 2, axis=-1))


class FamilyModel:
    """Each configuration is conditioned on its accepted events, so exposures may differ."""

    def __init__(self, data: Data) -> None:
        self.data, self.reduced = data, data.reduced
        self._counts = self.reduced.grouped(data.counts)
        self._false = self.reduced.grouped(data.false_counts)
        self._totals = self.reduced.grouped(data.true_totals[:, None])
        self._base = self.reduced.base @ data.response.T
        self._base[self._totals[..., 0] == 0] = 1
        self._slopes = (data.response @ self.reduced.slopes) * (self._totals > 0)[..., None]
        self.origin = np.zeros((len(self._base), self._slopes.shape[-1]))

    def _recorded(self, x: Array) -> tuple[Array, Array]:
        weights = self._base + (self._slopes @ x[:, None, :, None])[..., 0]
        return weights, weights.sum(axis=-1, keepdims=True)

    def deviance(self, x: Array) -> float:
        """Twice the negative log likelihood, from that of a perfect fit."""
        weights, norm = self._recorded(x)
        if norm.min() <= 0:
            return np.inf
        return deviance(self._counts, self._totals * weights / norm + self._false)

    def _slopes_at(self, x: Array) -> tuple[Array, Array]:
        weights, norm = self._recorded(x)
        norm = np.maximum(norm, 1e-300)
        chances = weights / norm
        slopes = self._slopes - chances[..., None] * self._slopes.sum(axis=-2, keepdims=True)
        return chances, slopes / norm[..., None]

    def linearise(self, x: Array) -> Linearised:
        """The Fisher information at `x`, and the scoring step from there."""
        chances, slopes = self._slopes_at(x)
        expected, slopes = self._totals * chances + self._false, self._totals[..., None] * slopes
        spread = np.sqrt(np.maximum(expected, FLOOR))
        rows = (slopes / spread[..., None]).reshape(len(x), -1, x.shape[1])
        misses = ((self._counts - expected) / spread).reshape(len(x), 1, -1)
        root = inverse_root(rows.swapaxes(1, 2) @ rows)
        step = (misses @ rows @ root @ root.swapaxes(1, 2))[:, 0]
        return Linearised(expected, slopes, root, step)

    def _open_at(self, x: Array) -> Array:
        """Whether each observable can change near `x` without any change in the counts."""
        wanted = self.reduced.value_slopes.swapaxes(0, 1)
        rows = self._slopes_at(x)[1].reshape(len(x), -1, x.shape[1])
        strengths, axes = np.linalg.eigh(rows.swapaxes(1, 2) @ rows)
        unseen = strengths < 1e-13 * max(strengths.max(), 1e-3)
        moved = np.abs(wanted @ axes) * unseen[:, None]
        return np.asarray(moved.max(axis=(0, 2), initial=0) > 1e-5)

    def require_determined(self) -> None:
        """Refuse counts that leave an observable open, and say what is missing."""
        schedule, open_ = self.data.schedule, self._open_at(self.origin)
        loses_outcomes = self.data.is_merged and not self.data.response.any(axis=1).all()
        if loses_outcomes:
            # The lost events can leave the values' scale open, which does not show where all are 0.
            open_ |= self._open_at(np.random.default_rng(0).normal(self.origin, 0.01))
        if schedule.has_norm and not self.data.totals[norm_weights(schedule)[0]]:
            open_ |= np.arange(len(open_)) >= schedule.gives_operators
        if not (open_ := open_ | ~self.reduced.reachable).any():
            return
        names = some([schedule.observable_names[i] for i in np.flatnonzero(open_)])
        cause = f"The {schedule.name} schedule cannot fix them with these detectors"
        if len(empty := np.flatnonzero(self.data.totals == 0).tolist()):
            cause = f"{len(empty)} of {len(schedule)} configurations have no events: " + some(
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
