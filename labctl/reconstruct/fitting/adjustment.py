"""A fit of the visible state, adjusted for the errors of the bench by generalised least squares.

Those errors are small, so near the fit the residuals are linear in them: r = J p + noise. The
vector p holds the change of the model's parameters, and then the errors that all settings share,
which have Gaussian priors. Errors that are independent in each setting join shot noise in that
setting's covariance C. With P the priors' inverse covariance and p0 their mean, the posterior has

    V = (J^T C^-1 J + P)^-1,    p = V (J^T C^-1 r + P p0).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.fitting.likelihood import VARIANCE_FLOOR
from labctl.reconstruct.fitting.visible_model import VisibleFit, VisibleModel
from labctl.reconstruct.fitting.visible_slopes import BenchSlopes

# Numbers in a temporary array (24 MB). More need more memory, and fewer take longer.
_CHUNK = 3_000_000
# The phases cannot move every outcome, and with enough counts the others would pass for exact.
# So each count also has a relative error of its own, this many times the phases' in radians.
_COUNT_SCATTER_PER_RAD = 0.5


@dataclass(frozen=True)
class Posterior:
    """The posterior's mean p, as a `step` from the fit, and its covariance V = `root` `root`^T.

    Both run over the model's parameters, and then over those `columns` of the bench that were free.
    `sizes` are the widths of those columns' priors.
    """

    step: Array
    root: Array
    columns: Array
    sizes: Array


class Propagated(NamedTuple):
    """The counts after the adjustment, and the errors that the counts give the reported rows.

    Attributes:
        expected: The fitted counts (settings, outcomes), with the bench's fitted errors.
        penalty: (settings,), each one's share of the chi-squared from the priors of those errors.
        shot_noise, scatter: (rows, rows), the covariances from the two parts of C.
        weights: (settings, outcomes, last rows), the derivatives of those rows by the counts.
    """

    expected: Array
    penalty: Array
    shot_noise: Array
    scatter: Array
    weights: Array


class _Chunk(NamedTuple):
    settings: slice
    slopes: Array
    residuals: Array
    shot_noise: Array
    scatter: Array


class Adjustment:
    """The normal equations for the model's parameters together with the errors of the `bench`.

    They are linearised about `fit`. A setting with the expected counts m, whose derivatives by the
    heaters' phases are H, has the covariance

        C = diag(m) + scatter_rad^2 (H H^T + diag(_COUNT_SCATTER_PER_RAD m)^2).

    `scatter_rad` is the rms error of each phase that is independent in every setting. `nulling` is
    for settings that are designed to leave outcomes dark. In the last term, such an outcome then
    has the setting's mean count, so that the model is not trusted more for it.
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

        self._model, self._fit, self.bench = model, fit, bench
        self._scatter_rad, self._nulling = scatter_rad, nulling
        self._size = len(fit.parameters)
        width = self._size + bench.width + 1
        # [J r]^T C^-1 [J r]. BLAS fills in only the upper triangle, which is mirrored below.
        products = np.zeros((width, width), order="F")
        self._only_chunk: _Chunk | None = None
        for part in self._chunks():
            if len(part.residuals) == len(fit.expected):
                self._only_chunk = part
            whitening = np.linalg.inv(np.linalg.cholesky(_covariance(part)))
            rows = whitening @ np.dstack([part.slopes, part.residuals])
            flat = rows.reshape(-1, width).T
            products = blas.dsyrk(1.0, flat, beta=1.0, c=products, overwrite_c=True)
        for row in range(width):
            products[row, :row] = products[:row, row]
        self._normal_matrix = products

    def _chunks(self) -> Iterator[_Chunk]:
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
            scatter += (_COUNT_SCATTER_PER_RAD * sizes[..., None]) ** 2 * np.eye(outcomes)
            yield _Chunk(
                settings=part,
                slopes=np.dstack([model.slopes(fit.parameters, part), columns]),
                residuals=model.clicks.counts[part] - expected,
                shot_noise=np.maximum(expected, VARIANCE_FLOOR),
                scatter=self._scatter_rad**2 * scatter,
            )

    def solve(self, priors: Mapping[str, Array], any_state: bool = False) -> Posterior:
        """The posterior, with the prior widths that `priors` gives for each named block of columns.

        Other columns are held at zero. With `any_state`, the model's prior is replaced by the
        variance 1 in every direction, which no state can exceed.
        """
        from scipy.linalg import cholesky, solve_triangular

        size = self._size
        widths = np.zeros(self.bench.width)
        for name, sizes in priors.items():
            widths[self.bench.columns[name]] = sizes
        columns = np.flatnonzero(widths > 0)
        free = self._free_indices(columns)
        information = self._normal_matrix[np.ix_(free, free)].T
        offset = self._fit.parameters - self._model.centre
        if any_state:
            information[range(size), range(size)] += 1
        else:
            information[:size, :size] += self._model.prior
        information[range(size, len(free)), range(size, len(free))] += widths[columns] ** -2
        factor = cholesky(information, overwrite_a=True)
        root = solve_triangular(factor, np.eye(len(free), order="F"), overwrite_b=True)
        root[:size] = self._model.keeping_trace(root[:size].T).T
        score = self._normal_matrix[free, -1]
        score[:size] -= offset if any_state else self._model.prior @ offset
        return Posterior(root @ (score @ root), root, columns, widths[columns])

    def _free_indices(self, columns: Array) -> Array:
        return np.append(np.arange(self._size), self._size + columns)

    def score_and_information(self, posterior: Posterior) -> tuple[Array, Array]:
        """The score and the Fisher information of all the bench's columns B, were they freed too.

        score = B^T C^-1 (r - J p), and information = B^T C^-1 B - A^T V A with A = J^T C^-1 B. The
        second term is the part that the parameters which are already free can imitate.
        """
        bench = slice(self._size, -1)
        free = self._free_indices(posterior.columns)
        across = self._normal_matrix[free, bench]
        followed = posterior.root.T @ across
        score = self._normal_matrix[bench, -1] - posterior.step @ across
        return score, self._normal_matrix[bench, bench] - followed.T @ followed

    def response(self, posterior: Posterior, block: str) -> Array:
        """`moved_by` for a unit of each column in the named `block`: (columns, parameters)."""
        columns = np.arange(self.bench.width)[self.bench.columns[block]]
        across = self._normal_matrix[
            np.ix_(self._size + columns, self._free_indices(posterior.columns))
        ]
        return np.asarray(-(across @ posterior.root) @ posterior.root[: self._size].T)

    def moved_by(self, posterior: Posterior, columns: Array, amounts: Array) -> Array:
        """The change (..., parameters) of the model's fitted parameters, -V J^T C^-1 B a.

        Args:
            posterior: The solution whose free parameters follow.
            columns: The indices of the bench's columns B.
            amounts: a (..., columns), the values at which they are held.
        """
        across = self._normal_matrix[
            np.ix_(self._size + columns, self._free_indices(posterior.columns))
        ]
        return np.asarray(-(amounts @ across @ posterior.root) @ posterior.root[: self._size].T)

    def judge(self, posterior: Posterior, gains: Array, weighed: int = 0) -> Propagated:
        """The adjusted counts, and the errors that the counts give some linear functions of p.

        The derivatives of those functions by the counts are W = C^-1 J gains. Each part C_i of C
        gives them the covariance W^T C_i W.

        Args:
            posterior: The solution.
            gains: V R^T (free parameters, rows), where the rows of R are the functions.
            weighed: How many of the last rows have their W returned.
        """
        free = self._free_indices(posterior.columns)
        expected = self._fit.expected.copy()
        shared = np.sum((posterior.step[self._size :] / posterior.sizes) ** 2)
        penalty = np.full(len(expected), shared / len(expected))
        shot_noise, scatter = np.zeros((2, gains.shape[1], gains.shape[1]))
        vectors = np.zeros((self._size + self.bench.width, 1 + gains.shape[1]))
        weights = np.empty((*expected.shape, weighed))
        vectors[free] = np.column_stack([posterior.step, gains])
        chunks = [self._only_chunk] if self._only_chunk else self._chunks()
        for part in chunks:
            moved = part.slopes @ vectors
            expected[part.settings] += moved[..., 0]
            moved[..., 0] = part.residuals - moved[..., 0]
            weighted = np.linalg.solve(_covariance(part), moved)
            scattered = part.scatter @ weighted
            expected[part.settings] += scattered[..., 0]
            penalty[part.settings] += np.sum(scattered[..., 0] * weighted[..., 0], axis=1)
            rows = weighted[..., 1:]
            count_axes = ([0, 1], [0, 1])
            weights[part.settings] = rows[..., rows.shape[-1] - weighed :]
            shot_noise += np.tensordot(rows, part.shot_noise[..., None] * rows, count_axes)
            scatter += np.tensordot(rows, scattered[..., 1:], count_axes)
        return Propagated(expected, penalty, shot_noise, scatter, weights)


def _covariance(part: _Chunk) -> Array:
    return np.asarray(part.scatter + part.shot_noise[..., None] * np.eye(part.scatter.shape[-1]))
