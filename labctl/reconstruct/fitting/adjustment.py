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
from labctl.physics.linear_algebra import Whitening, gram_of, narrowed, triangular_inverse_root
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.fitting.bench_slopes import BenchSlopes
from labctl.reconstruct.fitting.count_model import Prior
from labctl.reconstruct.fitting.scoring import Optimum
from labctl.reconstruct.fitting.visible_model import VisibleModel

# The phases cannot move every outcome, and with enough counts the others would pass for exact.
# So each count also has a relative error of its own, this many times the phases' in radians.
COUNT_SCATTER_PER_RAD = 0.5
# The bench's slopes are kept for the second pass if they are at most this many numbers (250 MB).
_MAX_KEPT = 31_000_000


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

    def gains(self, rows: Array) -> Array:
        """V `rows`^T, for linear functions (any, parameters) of the model's parameters."""
        return np.asarray(self.root @ (rows @ self.root[: rows.shape[1]]).T)


class Propagated(NamedTuple):
    """The counts after the adjustment, and the errors that the counts give the reported rows.

    Attributes:
        expected: The fitted counts (settings, outcomes), with the bench's fitted errors.
        penalty: (settings,), each one's share of the chi-squared from the priors of those errors.
        shot_noise, scatter, unmodelled: (rows, rows), the covariances from those parts of C.
        open_terms: (any, rows), the changes that each term of the chip makes through the open part.
        weights: (settings, outcomes, last rows), the derivatives of those rows by the counts.
    """

    expected: Array
    penalty: Array
    shot_noise: Array
    scatter: Array
    unmodelled: Array
    open_terms: Array
    weights: Array


class _Chunk(NamedTuple):
    """Some `settings`: the bench's slopes, the three `factors` of C, and its diagonal `scatter`."""

    settings: slice
    columns: Array
    factors: tuple[Array, Array, Array]
    scatter: Array
    whitening: Whitening


class Adjustment:
    """The normal equations for the model's parameters together with the errors of the `bench`.

    They are linearised about `fit`. A setting with the expected counts m has the covariance

        C = diag(m) + scatter_rad^2 (H H^T + diag(count_scatter m)^2) + U U^T + O O^T.

    H holds the derivatives by the heaters' phases, and the bench's `scatter_rad` is the rms error
    of each phase that is independent in every setting. U is the model's `unmodelled` part. O is
    what the chip's terms do to the state's open part. As that is only a guess, it counts as noise.

    `nulling` is for settings that are designed to leave outcomes dark. In the second diagonal, such
    an outcome then has the setting's mean count, so that the model is not trusted more for it.
    """

    def __init__(
        self,
        model: VisibleModel,
        fit: Optimum,
        bench: BenchSlopes,
        nulling: bool = False,
        progress: StageProgress = no_progress,
        count_scatter: float = COUNT_SCATTER_PER_RAD,
    ) -> None:
        self._count_scatter = count_scatter
        self._model, self._fit, self.bench, self._progress = model, fit, bench, progress
        self._scatter_rad, self._nulling = np.hypot(*bench.scatter_rad), nulling
        self._size, self._residuals = len(fit.parameters), fit.model.counts - fit.at.counts
        self._kept: dict[int, _Chunk] = {}
        # [J r]^T C^-1 [J r]
        self._normal_matrix = gram_of(map(self._whitened, self._chunks("fitting the bench")))

    def _whitened(self, part: _Chunk) -> Array:
        slopes = self._fit.model.slopes(self._fit.at, part.settings)
        blocks = [slopes, part.columns, self._residuals[part.settings, :, None]]
        rows = part.whitening.whitened(np.concatenate(blocks, axis=-1, dtype=slopes.dtype))
        return rows.reshape(-1, rows.shape[-1])

    def _chunks(self, stage: str) -> Iterator[_Chunk]:
        for part in self._fit.model.parts(self._size + self.bench.width):
            self._progress(stage, part.start, len(self._residuals))
            chunk = self._kept.get(part.start) or self._chunk(part)
            if self._residuals.size * self.bench.width <= _MAX_KEPT:
                self._kept[part.start] = chunk
            yield chunk

    def _chunk(self, part: slice) -> _Chunk:
        at = self._fit.at
        columns, by_phase, open_terms = self.bench.of(part)
        sizes = at.counts[part]
        if self._nulling:
            sizes = np.maximum(sizes, sizes.mean(axis=1, keepdims=True))
        scatter = (self._count_scatter * self._scatter_rad * sizes) ** 2
        unmodelled = by_phase[..., :0]
        if self._model.unmodelled is not None:
            unmodelled = at.of_weights(self._model.unmodelled[part], part)
        factors = (self._scatter_rad * by_phase, unmodelled, open_terms)
        whitening = Whitening(at.variance[part] + scatter, np.dstack(factors))
        return _Chunk(part, columns.astype(self._fit.model.rows.dtype), factors, scatter, whitening)

    def solve(self, priors: Mapping[str, Array], any_state: bool = False) -> Posterior:
        """The posterior, with the prior widths that `priors` gives for each named block of columns.

        Other columns are held at zero. With `any_state`, the model's prior is replaced by the
        variance 1 in every direction, which no state can exceed.
        """
        size, prior = self._size, self._model.prior
        if any_state:
            prior = Prior(np.ones(size), np.zeros((0, size)))
        widths = np.zeros(self.bench.width)
        for name, sizes in priors.items():
            widths[self.bench.columns[name]] = sizes
        columns = np.flatnonzero(widths > 0)
        free = self._free_indices(columns)
        information = self._normal_matrix.T[np.ix_(free, free)]
        prior.add_to(information)
        information[range(size, len(free)), range(size, len(free))] += widths[columns] ** -2
        root = triangular_inverse_root(information)
        score = self._normal_matrix[free, -1]
        score[:size] -= prior.times(self._fit.parameters)
        return Posterior(root @ (score @ root), root, columns, widths[columns])

    def _free_indices(self, columns: Array) -> Array:
        return np.append(np.arange(self._size), self._size + columns)

    def score_and_information(self, posterior: Posterior, columns: Array) -> tuple[Array, Array]:
        """The score and the Fisher information of the bench's `columns` B, were they freed too.

        score = B^T C^-1 (r - J p), and information = B^T C^-1 B - A^T V A with A = J^T C^-1 B. The
        second term is the part that the parameters which are already free can imitate.
        """
        own = self._size + columns
        across = self._normal_matrix[np.ix_(self._free_indices(posterior.columns), own)]
        followed = posterior.root.T @ across
        score = self._normal_matrix[own, -1] - posterior.step @ across
        return score, self._normal_matrix[np.ix_(own, own)] - followed.T @ followed

    def response(self, posterior: Posterior, gains: Array) -> Array:
        """-B^T C^-1 J `gains`: how rows with those gains move for each column held at 1."""
        across = self._normal_matrix.T[self._free_indices(posterior.columns), self._size : -1]
        return np.asarray(-across.T @ gains)

    def imitation(self, block: str) -> Array:
        """The changes (columns, parameters) of the state that imitate the columns of `block`."""
        posterior = self.solve({}, any_state=True)
        across = self._normal_matrix[: self._size, self._size : -1][:, self.bench.columns[block]]
        return np.asarray(across.T @ posterior.root @ posterior.root.T)

    def judge(self, posterior: Posterior, gains: Array, weighed: int = 0) -> Propagated:
        """The adjusted counts, and the errors that the counts give some linear functions of p.

        The derivatives of those functions by the counts are W = C^-1 J gains. Each part C_i of C
        gives them the covariance W^T C_i W.

        Args:
            posterior: The solution.
            gains: V R^T (free parameters, rows), where the rows of R are the functions.
            weighed: How many of the last rows have their W returned.
        """
        model, at, size, count = self._fit.model, self._fit.at, self._size, gains.shape[1]
        shared = np.sum((posterior.step[size:] / posterior.sizes) ** 2)
        expected, penalty = model.counts.copy(), np.full(len(at.counts), shared / len(at.counts))
        shot_noise, scatter, unmodelled = np.zeros((3, count, count))
        open_terms, weights = np.zeros(()), np.empty((*expected.shape, weighed))
        vectors = np.zeros((size + self.bench.width, 1 + count))
        vectors[self._free_indices(posterior.columns)] = np.column_stack([posterior.step, gains])
        for part in self._chunks("propagating errors"):
            these = part.settings
            moved = model.moved(at, vectors[:size], these)
            moved += part.columns @ vectors[size:].astype(part.columns.dtype)
            moved[..., 0] = self._residuals[these] - moved[..., 0]
            weighted = part.whitening.solved(moved)
            from_shots = at.variance[these] * weighted[..., 0]
            expected[these] -= from_shots
            penalty[these] += np.sum((moved[..., 0] - from_shots) * weighted[..., 0], axis=1)
            rows = weighted[..., 1:]
            weights[these] = rows[..., count - weighed :]
            shot_noise += _squared(np.sqrt(at.variance[these])[..., None] * rows)
            scatter += _squared(np.sqrt(part.scatter)[..., None] * rows)
            scatter += _squared(narrowed(part.factors[0]).swapaxes(1, 2) @ rows)
            unmodelled += _squared(part.factors[1].swapaxes(1, 2) @ rows)
            open_terms = open_terms + np.tensordot(part.factors[2], rows, ([0, 1], [0, 1]))
        return Propagated(expected, penalty, shot_noise, scatter, unmodelled, open_terms, weights)


def _squared(changes: Array) -> Array:
    """The covariance from independent `changes` (settings, any, rows)."""
    flat = changes.reshape(len(changes) * changes.shape[1], changes.shape[2])
    return np.asarray(flat.T @ flat)
