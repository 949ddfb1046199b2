"""Linear inversion of the bucket sums, on a chip that is taken as perfect.

It is unbiased, but its result need not be a physical state. `linear` gives the schedule's
observables, and `LinearOverlaps` gives the overlaps with a pure target.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labctl.errors import InputError
from labctl.physics import visible
from labctl.physics.fock import Array, dagger
from labctl.physics.linear_algebra import row_space
from labctl.physics.pure_target import FIDELITY, PureTarget
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Estimate, Overlaps
from labctl.reconstruct.fitting.family_model import require_values_determined
from labctl.schedules import Schedule
from labctl.schedules.certify import DESIGN_FIDELITY
from labctl.schedules.reduced import outcome_rows

# The settings determine a figure if the residual of its row has at most this norm. The search for a
# certify schedule may leave up to half of this.
_MAX_RESIDUAL = 2e-3
# The ridge solution minimises variance + (this * |residual|)^2. More gives less bias, more noise.
_BIAS_PENALTY = 100
# Weights without bias are preferred, unless they have over this many times the ridge's variance.
_MAX_VARIANCE_RATIO = 1.5
# Singular values under this fraction of the largest are taken as rounding error.
_NEGLIGIBLE = 1e-9
# The largest design matrix for a schedule other than certify: about 100 MB.
_MAX_ELEMENTS = 12_000_000


def can_invert_response(data: Data) -> bool:
    """Whether the buckets can record every outcome, so that their response has an inverse."""
    return bool(np.linalg.cond(data.response) < 1e12)


def linear(data: Data, options: Options) -> Estimate:
    """The observables from the schedule's parity formula, or else by least squares.

    The replicas are a parametric bootstrap: multinomial draws of the counts, centred on the values.
    """
    if data.schedule.goal == "state":
        # It has no observables. `certifying` inverts the counts for the target's figures.
        return Estimate(np.zeros(0), replicas=np.zeros((options.samples, 0)))
    if empty := data.empty_configurations():
        raise InputError(
            f"this estimator needs every configuration, but {empty}. counts-mle can analyse an "
            "unfinished run that determines the state"
        )
    if not can_invert_response(data):
        raise InputError(
            "these buckets cannot record every outcome (fewer click detectors than photons, or a "
            "lower top reading), so their counts cannot be corrected; counts-mle needs no "
            "correction"
        )
    if _formula_of(data.schedule) is None:
        require_values_determined(data)
    values, replicas = _from_counts(data, data.counts[None])[0], None
    if options.samples:
        # Half an event on each outcome, so that one never seen still has an error.
        chances = (data.counts + 0.5) / (data.counts + 0.5).sum(axis=1, keepdims=True)
        rng, shape = np.random.default_rng(options.seed), (options.samples, len(chances))
        events = np.ceil(data.totals)
        drawn = _from_counts(data, rng.multinomial(events.astype(int), chances, shape))
        mean = _from_counts(data, (chances * events[:, None])[None])
        replicas = values + drawn - mean
    return Estimate(values, replicas=replicas)


def _formula_of(schedule: Schedule) -> Callable[[Schedule, Array], Array] | None:
    """The schedule's parity formula, if any. None holds for settings that undo input losses."""
    return None if schedule.undoes_losses else schedule.kind.parity_formula


def _from_counts(data: Data, counts: Array) -> Array:
    """The values (batch, K) for `counts` (batch, configurations, outcomes).

    The frequencies are f = R^-1 (counts - false counts), normalised, for the detectors' response R.
    A parity formula takes sum (-1)^n_b f(n_b). Otherwise each family has x = slopes^+ (f - base),
    with the pseudo-inverse of its model in `Reduced`.
    """
    schedule = data.schedule
    corrected = (counts - data.false_counts) @ np.linalg.inv(data.response).T
    frequencies = corrected / corrected.sum(axis=-1, keepdims=True)
    if formula := _formula_of(schedule):
        return formula(schedule, frequencies @ (-1.0) ** np.arange(schedule.photons + 1))
    reduced = data.reduced
    families, size = len(reduced.base), reduced.slopes.shape[-1]
    excess = reduced.grouped(frequencies.transpose(1, 2, 0)) - reduced.base[..., None]
    inverse = np.linalg.pinv(reduced.slopes.reshape(families, -1, size))
    return reduced.values((inverse @ excess.reshape(families, -1, len(counts))).transpose(2, 0, 1))


@dataclass(frozen=True)
class LinearOverlaps:
    """An unbiased linear estimator of a pure target's figures, such as its fidelity.

    figure = sum over configurations c and outcomes o of scores[c, o] frequency[c, o]

    The scores depend on how many events each configuration has, but not on their outcomes. So they
    add no bias at any number of events.

    Attributes:
        scores: (configurations, outcomes, figures).
        left: (figures, coordinates), the residual of each figure's row that the scores do not give.
    """

    scores: Array
    left: Array

    @classmethod
    def of(cls, data: Data, target: PureTarget) -> "LinearOverlaps | None":
        """The scores of least variance near the target. None if its fidelity is not determined.

        This is generalised least squares, with the multinomial covariance of a reference state: the
        target with white noise, at a fidelity of `DESIGN_FIDELITY`.
        """
        schedule, taken = data.schedule, np.flatnonzero(data.totals)
        if not (len(taken) and can_invert_response(data) and _may_determine(schedule, target)):
            return None
        rows, reference = outcome_rows(schedule, taken), target.with_noise(DESIGN_FIDELITY)
        trace, chances = rows[0].sum(axis=0), rows @ reference
        scale = np.sqrt(data.totals[taken, None] / np.maximum(chances, 1e-9))
        whitened = ((rows - chances[..., None] * trace) * scale[..., None]).reshape(
            -1, len(reference)
        )
        wanted = target.rows - np.outer(target.rows @ reference, trace)
        weights = _least_norm_weights(whitened, wanted)
        left = wanted - weights.T @ whitened
        if np.linalg.norm(left[FIDELITY]) > _MAX_RESIDUAL:
            return None
        found = weights.reshape(*chances.shape, -1) * scale[..., None]
        found -= np.sum(found * chances[..., None], axis=1, keepdims=True)
        scores = np.zeros((*data.counts.shape, len(wanted)))
        scores[taken] = found + target.rows @ reference / len(taken)
        return cls(scores, left)

    def measured(self, data: Data) -> Overlaps:
        """The figures of `data`, which must have its events in the same configurations."""
        inverse = np.linalg.inv(data.response)
        arrived = (data.counts - data.false_counts) @ inverse.T
        # As in `CountModel.signal`, the corrections leave at least a twentieth of the events.
        least = np.maximum(data.totals[:, None] / 20, 1e-300)
        totals = np.maximum(arrived.sum(axis=1, keepdims=True), least)[..., None]
        means = np.sum(self.scores * arrived[..., None], axis=1, keepdims=True) / totals
        known = np.linalg.norm(self.left, axis=1) <= _MAX_RESIDUAL
        return Overlaps(
            values=means.sum(axis=(0, 1)),
            weights=inverse.T @ (self.scores - means) / totals,
            counts=data.counts,
            causes={"schedule": self.left.T} if np.abs(self.left[known]).max() > 1e-6 else {},
            known=known,
        )


def _may_determine(schedule: Schedule, target: PureTarget) -> bool:
    """False for a model that is too large, or if even a detector on each mode would not do."""
    modes, photons = schedule.modes, schedule.photons
    if schedule.goal == "state":
        return True
    size, outcomes = visible.dimension(modes, photons), len(schedule) * len(schedule.outcomes)
    if size * outcomes > _MAX_ELEMENTS:
        return False
    if len(schedule.bases) * len(target.vector) > outcomes:
        return True
    columns = schedule.bases.swapaxes(1, 2)[..., None]
    seen = row_space(visible.arrival_rows(columns @ dagger(columns), photons).reshape(-1, size))
    row = target.rows[FIDELITY]
    return bool(np.linalg.norm(row - row @ seen.T @ seen) <= _MAX_RESIDUAL)


def _least_norm_weights(rows: Array, wanted: Array) -> Array:
    """The weights w (rows, figures) of least norm with w^T `rows` = `wanted`, by ridge regression.

    With the SVD rows = U diag(s) V^T, w = U diag(s / (s^2 + ridge^2)) V^T wanted^T. The ridge is
    negligible, unless a larger one saves enough variance, which is |w|^2.
    """
    # A QR factorisation puts all the rows in a basis of their span, which may be far smaller.
    compressed = np.transpose(np.linalg.qr(np.vstack([rows, wanted]).T, mode="r"))
    left, singular, right = np.linalg.svd(compressed[: len(rows)], full_matrices=False)
    along = right @ compressed[len(rows) :].T
    exact, regularised = (
        along * (singular / (singular**2 + ridge**2))[:, None]
        for ridge in (_NEGLIGIBLE * singular[0], max(1 / _BIAS_PENALTY, _NEGLIGIBLE * singular[0]))
    )
    is_cheap = np.sum(exact**2) <= _MAX_VARIANCE_RATIO * np.sum(regularised**2)
    return np.asarray(left @ (exact if is_cheap else regularised))
