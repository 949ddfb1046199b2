"""The visible state from any settings, with the figures that they determine and those they do not.

The fit is that of a `CountModel`, with a Gaussian prior of variance 1 on each coordinate y of the
state, which no state exceeds. It only fills what the counts leave open. Every figure is a ratio

    f = tr(rho A) / tr(rho B).

B is the identity for a figure of the whole state, and the projector on a sector for one within it.
With the gradient g of f and the posterior covariance C, the prior biases f by -(C g) . y. That is
tr(rho Delta) for a known operator Delta, so Delta's eigenvalues bound it for every state. The
counts determine f if that bound is small.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock, visible
from labctl.physics.detection import groups_of
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import gram_of, triangular_inverse_root
from labctl.physics.operators import Operators, Products, Tensors
from labctl.progress import StageProgress
from labctl.reconstruct.counts.clicks import Clicks, tally
from labctl.reconstruct.counts.levels import by_setting, sort_events
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Prediction
from labctl.reconstruct.fitting import visible_rows
from labctl.reconstruct.fitting.count_model import CountModel, Prior
from labctl.reconstruct.fitting.scoring import maximise
from labctl.reconstruct.fitting.visible_size import MAX_PARAMETERS, can_fit_whole

# The fit stops at this gain in deviance. One error bar is a gain of 1.
_TOLERANCE = 1e-4
# Up to this many coordinates, fitting them all is quicker than finding the span of the outcomes.
_FEW_COORDINATES = 400
# The most coordinates of an outcome, as for a pure target; and of all outcomes together (800 MB).
_MAX_COORDINATES, _MAX_NUMBERS = 10_000, 100_000_000
# The most outcomes as `Products`, whose rows then take 3 GB.
_MAX_PRODUCTS = 100_000
# A bias under this is far below any error bar, and not worth diagonalising its operator for.
_NEGLIGIBLE_BIAS = 1e-5


class Figures(NamedTuple):
    """Estimates `values` (figures,), their `gradients` g and `gains` C g (figures, coordinates)."""

    values: Array
    gradients: Array
    gains: Array

    def combined(self, factors: Array) -> "Figures":
        """The sums of the figures with those `factors` (any, figures)."""
        return Figures(*(factors @ each for each in self))

    @property
    def shot_covariance(self) -> Array:
        """The posterior's covariance g C g, less the part that the prior gives it."""
        return np.asarray(self.gradients @ self.gains.T - self.gains @ self.gains.T)


class OpenFit:
    """The fit of a run's `data`, which locates the schedule's observables and any `target_rows`.

    An operator A is located as a row [tr(A) / M^N, its coordinates], whose product with [1, y] is
    tr(rho A).

    Attributes:
        has_common_rate: Whether all settings share one rate of events. If not, each is normalised
            by its own events.
        observables: The located real and then imaginary parts of the schedule's observables.
        target: The located `target_rows`, or None if there are none or the run is too large.
        trace, accepted: The located identity, and the sum of all the outcomes that were watched.
        is_lit: (M,), whether each mode can hold photons; see `_lit_modes`. The located operators
            are confined to those modes.
        unwatched: The outcomes (any, detectors) that could occur, and that no setting lists.
    """

    def __init__(self, data: Data, target_rows: Array | None, options: Options) -> None:
        schedule = data.schedule
        self._data, self._seed = data, options.seed
        self._clicks = clicks = _clicks_of(data)
        watched = _watched(data, clicks)
        self.unwatched = clicks.outcomes[~watched.any(axis=0)]
        self._outcomes = clicks.in_buckets if options.buckets_only else clicks.outcomes
        self._watched, self._merging = watched, None
        if options.buckets_only and clicks.by_group:
            self._outcomes, inverse = np.unique(clicks.in_buckets, axis=0, return_inverse=True)
            self._merging = np.eye(len(self._outcomes))[:, inverse.ravel()]

        # A setting with events in only one outcome says nothing once it is normalised by itself.
        has_one_outcome = np.count_nonzero(clicks.counts, axis=1).max() == 1
        self.has_common_rate = schedule.seconds is not None or bool(has_one_outcome)
        self._exposures = np.ones(len(clicks.counts))
        if schedule.seconds is not None:
            self._exposures = schedule.seconds[clicks.configurations]

        self.is_lit = _lit_modes(data, clicks)
        between_lit = np.outer(self.is_lit, self.is_lit)
        observables = Products.of(schedule.observables * between_lit, schedule.photons)
        if target_rows is not None:
            factors = fock.photon_modes(schedule.modes**2, schedule.photons)
            target_rows = target_rows * between_lit.ravel()[factors].all(axis=1)
        rows, has_target = _rows_of(clicks, observables, target_rows, options.progress)
        self._basis = rows.basis
        self._model = self._model_of(rows)
        self._fit(options.progress)

        model, shape = self._model, (schedule.modes, schedule.photons)
        self.observables, self.target = self._located(observables), None
        if target_rows is not None and has_target:
            self.target = self._located(Tensors(*shape, target_rows))
        # The first of the L(k, l) is the identity.
        self.trace = self.observables[0]
        self.accepted = np.append(model.base.sum(), model.rows.sum(axis=(0, 1), dtype=float))

    def _located(self, operators: Operators) -> Array:
        basis = self._basis
        return np.column_stack([basis.at_centre(operators), basis.coordinates(operators)])

    def _arranged(self, cells: Array, factors: Array | float = 1.0) -> Array:
        """`cells` (settings, outcomes, ...) times `factors`, as the model's rows of outcomes.

        Outcomes that were not watched become 0. With a common rate, all settings form one row.
        """
        scale = (self._watched * factors).astype(cells.dtype)
        cells = cells * scale.reshape(scale.shape + (1,) * (cells.ndim - 2))
        if self._merging is not None:
            cells = np.einsum("mo,so...->sm...", self._merging.astype(cells.dtype), cells)
        return np.asarray(cells.reshape(1, -1, *cells.shape[2:]) if self.has_common_rate else cells)

    def _model_of(self, rows: visible_rows.Rows) -> CountModel:
        clicks, exposures = self._clicks, self._exposures[:, None]
        light = np.sum(rows.base * self._watched * exposures, axis=1, keepdims=True)
        is_dark = light[:, 0] <= 1e-12 * light.max()
        for dark in clicks.configurations[is_dark & clicks.counts.any(axis=1)][:1]:
            raise InputError(
                f"{self._data.schedule.describe(dark)} has events, but by its matrix no state can "
                "give the outcomes that the table lists. Check the rows of the matrices"
            )
        # The weights' scale is arbitrary, and heavy losses would otherwise make it minute.
        sums = light.sum() if self.has_common_rate else np.where(is_dark[:, None], np.inf, light)
        self._factors = exposures / sums
        return CountModel(
            self._arranged(clicks.counts),
            self._arranged(clicks.false),
            self._arranged(rows.base, self._factors),
            self._arranged(rows.rows, self._factors),
        )

    def _fit(self, progress: StageProgress) -> None:
        """Fit, and find the exact covariance, which `maximise` may only approximate."""
        model, size = self._model, self._model.rows.shape[-1]
        prior = Prior(np.ones(size), np.zeros((0, size)))
        fit = maximise(model, prior, _TOLERANCE, progress=progress)

        def whitened() -> Iterator[Array]:
            for part in model.parts(size):
                slopes = model.slopes(fit.at, part) / np.sqrt(fit.at.variance[part, :, None])
                yield slopes.reshape(-1, size)

        information = gram_of(whitened())
        prior.add_to(information)
        self._optimum = replace(fit, root=triangular_inverse_root(information))

    @property
    def converged(self) -> bool:
        """Whether the fit reached its optimum."""
        return self._optimum.converged

    def mean_of(self, located: Array) -> Array:
        """tr(rho A) at the fitted state, for `located` operators A."""
        return np.asarray(located @ np.append(1, self._optimum.parameters))

    def ratios(self, numerators: Array, denominator: Array) -> Figures:
        """The figures tr(rho A) / tr(rho B), for located `numerators` A and `denominator` B."""
        norm, root = self.mean_of(denominator), self._optimum.root
        values = self.mean_of(numerators) / norm
        gradients = (numerators - np.outer(values, denominator))[:, 1:] / norm
        return Figures(values, gradients, gradients @ root @ root.T)

    def largest_biases(self, figures: Figures) -> Array:
        """For each of the `figures`, the most that any state's open part can change it by.

        That is the largest eigenvalue of its Delta; or for a state too large to diagonalise, the
        Hilbert-Schmidt norm, which is more.
        """
        biases = np.linalg.norm(figures.gains, axis=1)
        if not isinstance(self._basis.identity, Tensors):
            return np.asarray(biases)
        for i in np.flatnonzero(biases > _NEGLIGIBLE_BIAS):
            delta = self._basis.operators(figures.gains[i, None]).tensors()
            matrix = visible.as_operator(delta.coordinates[0], delta.modes, delta.photons)
            biases[i] = np.abs(np.linalg.eigvalsh(matrix)).max()
        return np.asarray(biases)

    def by_counts(self, figures: Figures) -> tuple[Array, Array]:
        """The derivatives (rows, outcomes, figures) of the `figures` by the counts, and those."""
        at = self._optimum.at
        return self._model.moved(at, figures.gains.T) / at.variance[..., None], self._model.counts

    def refitted(self, figures: Figures, changed: Data) -> Array:
        """The `figures` with the detectors and false events of `changed`, to first order."""
        at = self._optimum.at
        moved = self._expected(_clicks_of(changed)) - self._expected(self._clicks)
        return np.asarray(
            figures.values - figures.gains @ self._model.pulled(at, moved / at.variance)
        )

    @cached_property
    def _arrivals(self) -> Array:
        return self._basis.state(self._optimum.parameters).arrivals(self._clicks.effects)

    def _expected(self, clicks: Clicks) -> Array:
        """The counts that the fitted state gives with the response and background of `clicks`."""
        weights = self._arranged(clicks.recorded(self._arrivals)[..., 0], self._factors)
        model = replace(self._model, false=self._arranged(clicks.false))
        return model.with_weights(weights, self._optimum.parameters).counts

    def prediction(self) -> Prediction:
        """The fitted counts, with a row for each setting.

        Pearson's test takes each row's total as fixed, which removes m^2 / total from the variance
        of a count m. With a common rate only the whole run's is, so the difference is given back.
        """
        clicks, fit = self._clicks, self._optimum
        variance = fit.fitted_variance(np.random.default_rng(self._seed))
        parts = (self._model.counts, fit.at.counts, variance)
        seen, expected, variance = (each.reshape(len(clicks.counts), -1) for each in parts)
        if self.has_common_rate:
            totals = np.maximum(seen.sum(axis=1, keepdims=True), 1)
            variance = variance + np.maximum(expected, 0) ** 2 * (1 / seen.sum() - 1 / totals)
        in_buckets = clicks.in_buckets if self._merging is None else self._outcomes
        by_bucket = np.zeros(self._data.counts.shape)
        places = fock.index_of_patterns(in_buckets)
        np.add.at(by_bucket, (clicks.configurations[:, None], places), expected)
        return Prediction(seen, expected, variance, 0.0, clicks.configurations, by_bucket)


def _clicks_of(data: Data) -> Clicks:
    groups, by_pattern = (
        groups_of(data.buckets, data.ports),
        data.has_patterns and not data.is_merged,
    )
    clicks = tally(data.records, groups, data.buckets, data.schedule.photons, by_pattern)
    if not clicks.counts.any():
        raise InputError(
            f"these detectors cannot record any of the run's {data.schedule.photons}-photon events"
        )
    return clicks if data.false_events is None else data.false_events.added_to(clicks)


def _lit_modes(data: Data, clicks: Clicks) -> Array:
    """All modes (M,) but those that no matrix sees and that the run's preparation leaves empty.

    A run of the unitaries schedule stores zeros for its inputs without light.
    """
    is_seen, prepared = clicks.transfers.any(axis=(0, 1)), data.systematics.prepared_modes
    return np.asarray(is_seen | (True if prepared is None else prepared.any(axis=1)))


def _watched(data: Data, clicks: Clicks) -> Array:
    """Which outcomes (settings, outcomes) were watched: those that any setting lists.

    If every setting lists just one, they were projectors that were counted one at a time, and each
    watched only its own.
    """
    listing = [
        each._replace(
            histogram=dict.fromkeys(each.histogram, 1),
            patterns=dict.fromkeys(each.patterns or (), 1),
        )
        for each in by_setting(data.records)
    ]
    (listed,), _ = sort_events(
        listing, clicks.groups if clicks.by_group else None, [clicks.outcomes]
    )
    if np.count_nonzero(listed, axis=1).max() == 1:
        return np.asarray(listed > 0)
    return np.broadcast_to(listed.any(axis=0), listed.shape)


def _rows_of(
    clicks: Clicks, observables: Products, target_rows: Array | None, progress: StageProgress
) -> tuple[visible_rows.Rows, bool]:
    """The outcomes in a basis that also spans the `observables`; and whether it has the target."""
    shape = observables.modes, observables.photons
    size, cells = visible.dimension(*shape), clicks.counts.size
    if size <= max(cells, _FEW_COORDINATES) and can_fit_whole(*shape, *clicks.counts.shape):
        return visible_rows.whole_rows(clicks, progress), True
    if size <= _MAX_COORDINATES and cells <= MAX_PARAMETERS and size * cells <= _MAX_NUMBERS:
        spanned: Operators = observables.tensors()
        if target_rows is not None:
            spanned = spanned.joined(Tensors(*shape, target_rows))
        return visible_rows.tensor_rows(clicks, spanned, progress), True
    if len(clicks.counts) * clicks.response.shape[1] <= _MAX_PRODUCTS:
        rows = visible_rows.product_rows(clicks, observables, clicks.effects, 1.0, progress)
        if rows.rows.shape[-1] < MAX_PARAMETERS:
            return rows, False
    raise InputError(
        f"{cells:,} outcomes of a state of {size:,} parameters are too many to fit: at most "
        f"{MAX_PARAMETERS:,} may be independent. Import fewer settings, or sum the outputs into "
        "two buckets"
    )
