"""A fit of the visible state, adjusted for the errors of the bench.

Those errors are small, so near the fit the counts are linear in them. Errors that all settings
share become parameters with Gaussian priors. Those that are new in each setting join shot noise in
that setting's covariance. One step of generalised least squares then gives the posterior.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.fitting.likelihood import FLOOR
from labctl.reconstruct.fitting.visible_model import VisibleFit, VisibleModel
from labctl.reconstruct.fitting.visible_slopes import BenchSlopes

_CHUNK = 3_000_000
# The phases cannot move every outcome, and with enough counts the others would pass for exact.
# So each count also has a relative error of its own, this many times the phases' in radians.
_OWN_SCATTER = 0.5


@dataclass(frozen=True)
class Posterior:
    """The `step` from the fit, with the covariance `root` `root`^T.

    Both run over the model's parameters, and then over the bench's `columns` that were free.
    `sizes` are the widths of their priors.
    """

    step: Array
    root: Array
    columns: Array
    sizes: Array


class Judged(NamedTuple):
    """The `expected` counts, and each setting's share of what the bench's errors cost.

    `shot_noise` and `scatter` are the covariances that those two give the rows asked for, and
    `weights` (settings, outcomes, rows) are what one more count adds to the last few of them.
    """

    expected: Array
    penalty: Array
    shot_noise: Array
    scatter: Array
    weights: Array


class _Part(NamedTuple):
    settings: slice
    slopes: Array
    residuals: Array
    shot_noise: Array
    scatter: Array


class Adjustment:
    """`scatter_rad` is the error that each heater's phase has anew in every setting.

    Settings that are designed to leave outcomes dark are `nulling`. The model is then trusted no
    more for such an outcome than for one of the mean count.
    """

    def __init__(
        self,
        model: VisibleModel,
        fit: VisibleFit,
        bench: BenchSlopes,
        scatter_rad: float,
        nulling: bool = False,
    ) -> None:
        from scipy.linalg import blas

        self._model, self._fit, self.bench, self._scatter_rad = model, fit, bench, scatter_rad
        self._size, self._nulling = len(fit.parameters), nulling
        width = self._size + bench.width + 1
        # Only the upper triangle is filled in. The last column is that of the residuals.
        products = np.zeros((width, width), order="F")
        self._only_part: _Part | None = None
        for part in self._parts():
            if len(part.residuals) == len(fit.expected):
                self._only_part = part
            whitening = np.linalg.inv(np.linalg.cholesky(_covariance(part)))
            rows = whitening @ np.dstack([part.slopes, part.residuals])
            flat = rows.reshape(-1, width).T
            products = blas.dsyrk(1.0, flat, beta=1.0, c=products, overwrite_c=True)
        for row in range(width):
            products[row, :row] = products[:row, row]
        self._products = products

    def _parts(self) -> Iterator[_Part]:
        model, fit = self._model, self._fit
        settings, outcomes = fit.expected.shape
        step = max(1, _CHUNK // (outcomes * (self._size + self.bench.width + outcomes)))
        for start in range(0, settings, step):
            part = slice(start, start + step)
            columns, by_phase = self.bench.of(part)
            expected = fit.expected[part]
            scatter = by_phase @ by_phase.swapaxes(1, 2)
            sizes = expected
            if self._nulling:
                sizes = np.maximum(expected, expected.mean(axis=1, keepdims=True))
            scatter += (_OWN_SCATTER * sizes[..., None]) ** 2 * np.eye(outcomes)
            yield _Part(
                settings=part,
                slopes=np.dstack([model.slopes(fit.parameters, part), columns]),
                residuals=model.clicks.counts[part] - expected,
                shot_noise=np.maximum(expected, FLOOR),
                scatter=self._scatter_rad**2 * scatter,
            )

    def solve(self, priors: Mapping[str, Array], any_state: bool = False) -> Posterior:
        """The posterior, if the columns of those blocks have priors of those widths.

        With `any_state`, every direction of the state has the variance 1, which none can exceed.
        """
        from scipy.linalg import cholesky, solve_triangular

        widths, size = np.zeros(self.bench.width), self._size
        for name, sizes in priors.items():
            widths[self.bench.columns[name]] = sizes
        columns = np.flatnonzero(widths > 0)
        free = self._free(columns)
        information = self._products[np.ix_(free, free)].T
        offset = self._fit.parameters - self._model.centre
        if any_state:
            information[range(size), range(size)] += 1
        else:
            information[:size, :size] += self._model.prior
        information[range(size, len(free)), range(size, len(free))] += widths[columns] ** -2
        factor = cholesky(information, overwrite_a=True)
        root = solve_triangular(factor, np.eye(len(free), order="F"), overwrite_b=True)
        root[:size] = self._model.keeping_trace(root[:size].T).T
        pull = self._products[free, -1]
        pull[:size] -= offset if any_state else self._model.prior @ offset
        return Posterior(root @ (pull @ root), root, columns, widths[columns])

    def _free(self, columns: Array) -> Array:
        return np.append(np.arange(self._size), self._size + columns)

    def trial(self, posterior: Posterior) -> tuple[Array, Array]:
        """The score and the information of all the bench's columns, were they set free as well."""
        bench, free = slice(self._size, -1), self._free(posterior.columns)
        across = self._products[free, bench]
        followed = posterior.root.T @ across
        score = self._products[bench, -1] - posterior.step @ across
        return score, self._products[bench, bench] - followed.T @ followed

    def response(self, posterior: Posterior, block: str) -> Array:
        """How far the model's parameters (columns, parameters) move for a unit of each column."""
        columns = np.arange(self.bench.width)[self.bench.columns[block]]
        across = self._products[np.ix_(self._size + columns, self._free(posterior.columns))]
        return np.asarray(-(across @ posterior.root) @ posterior.root[: self._size].T)

    def moved_by(self, posterior: Posterior, columns: Array, amounts: Array) -> Array:
        """How far they move (..., parameters) if the bench's `columns` have those amounts."""
        across = self._products[np.ix_(self._size + columns, self._free(posterior.columns))]
        return np.asarray(-(amounts @ across @ posterior.root) @ posterior.root[: self._size].T)

    def judge(self, posterior: Posterior, gains: Array, weighed: int = 0) -> Judged:
        """`gains` (free parameters, rows) is a posterior covariance times the rows wanted.

        The last `weighed` of those rows get their weights.
        """
        free, expected = self._free(posterior.columns), self._fit.expected.copy()
        shared = np.sum((posterior.step[self._size :] / posterior.sizes) ** 2)
        penalty = np.full(len(expected), shared / len(expected))
        shot_noise, scatter = np.zeros((2, gains.shape[1], gains.shape[1]))
        vectors = np.zeros((self._size + self.bench.width, 1 + gains.shape[1]))
        weights = np.empty((*expected.shape, weighed))
        vectors[free] = np.column_stack([posterior.step, gains])
        for part in [self._only_part] if self._only_part else self._parts():
            moved = part.slopes @ vectors
            expected[part.settings] += moved[..., 0]
            moved[..., 0] = part.residuals - moved[..., 0]
            weighted = np.linalg.solve(_covariance(part), moved)
            scattered = part.scatter @ weighted
            expected[part.settings] += scattered[..., 0]
            penalty[part.settings] += np.sum(scattered[..., 0] * weighted[..., 0], axis=1)
            rows, both = weighted[..., 1:], ([0, 1], [0, 1])
            weights[part.settings] = rows[..., rows.shape[-1] - weighed :]
            shot_noise += np.tensordot(rows, part.shot_noise[..., None] * rows, both)
            scatter += np.tensordot(rows, scattered[..., 1:], both)
        return Judged(expected, penalty, shot_noise, scatter, weights)


def _covariance(part: _Part) -> Array:
    return np.asarray(part.scatter + part.shot_noise[..., None] * np.eye(part.scatter.shape[-1]))
