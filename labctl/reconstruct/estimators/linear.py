"""Linear inversion. Unbiased, but the result need not be a physical state.

A target's figures by linear inversion of the bucket sums, on a chip that is taken as perfect.

The weights depend on how many events each configuration has, but not on their outcomes. So the
estimate is unbiased at any number of events.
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
from labctl.reconstruct.fitting.family_model import FamilyModel
from labctl.schedules import Schedule
from labctl.schedules.certify import DESIGN_FIDELITY
from labctl.schedules.reduced import outcome_rows

# The settings determine a figure if they leave less than this of its row.
_MOST_LEFT = 2e-3
# In choosing weights, what they leave of a row counts as if it were this many times as long.
_DISLIKE_OF_BIAS = 100
# Weights that leave nothing are preferred, unless they cost this many times the variance.
_PRICE_OF_EXACT = 1.5
_NEGLIGIBLE = 1e-9
_MAX_ELEMENTS = 12_000_000


def can_invert_response(data: Data) -> bool:
    """Whether the buckets can record every outcome."""
    return bool(np.linalg.cond(data.response) < 1e12)


@dataclass(frozen=True)
class LinearOverlaps:
    """`scores` (configurations, outcomes, figures) have mean values that add up to the figures.

    `left` (figures, coordinates) is what they leave of each figure's row.
    """

    scores: Array
    left: Array

    @classmethod
    def of(cls, data: Data, target: PureTarget) -> "LinearOverlaps | None":
        """The scores of least variance near the target. None if its fidelity is not determined."""
        schedule, taken = data.schedule, np.flatnonzero(data.totals)
        if not (len(taken) and can_invert_response(data) and _may_determine(schedule, target)):
            return None
        rows, near = outcome_rows(schedule, taken), target.with_noise(DESIGN_FIDELITY)
        trace, chances = rows[0].sum(axis=0), rows @ near
        scale = np.sqrt(data.totals[taken, None] / np.maximum(chances, 1e-9))
        whitened = ((rows - chances[..., None] * trace) * scale[..., None]).reshape(-1, len(near))
        wanted = target.rows - np.outer(target.rows @ near, trace)
        weights = _least_weights(whitened, wanted)
        left = wanted - weights.T @ whitened
        if np.linalg.norm(left[FIDELITY]) > _MOST_LEFT:
            return None
        found = weights.reshape(*chances.shape, -1) * scale[..., None]
        found -= np.sum(found * chances[..., None], axis=1, keepdims=True)
        scores = np.zeros((*data.counts.shape, len(wanted)))
        scores[taken] = found + target.rows @ near / len(taken)
        return cls(scores, left)

    def measured(self, data: Data) -> Overlaps:
        """The figures of a run that has events in the same configurations."""
        inverse = np.linalg.inv(data.response)
        arrived = (data.counts - data.false_counts) @ inverse.T
        least = np.maximum(data.totals[:, None] / 20, 1e-300)
        totals = np.maximum(arrived.sum(axis=1, keepdims=True), least)[..., None]
        means = np.sum(self.scores * arrived[..., None], axis=1, keepdims=True) / totals
        known = np.linalg.norm(self.left, axis=1) <= _MOST_LEFT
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
    return bool(np.linalg.norm(row - row @ seen.T @ seen) <= _MOST_LEFT)


def _least_weights(rows: Array, wanted: Array) -> Array:
    """The shortest weights (rows, figures) that combine `rows` into each of those `wanted`."""
    # With the wanted rows appended, one QR factorisation gives all in a basis of few coordinates.
    few = np.transpose(np.linalg.qr(np.vstack([rows, wanted]).T, mode="r"))
    left, sizes, right = np.linalg.svd(few[: len(rows)], full_matrices=False)
    along = right @ few[len(rows) :].T
    exact, tolerant = (
        along * (sizes / (sizes**2 + ridge**2))[:, None]
        for ridge in (_NEGLIGIBLE * sizes[0], max(1 / _DISLIKE_OF_BIAS, _NEGLIGIBLE * sizes[0]))
    )
    is_cheap = np.sum(exact**2) <= _PRICE_OF_EXACT * np.sum(tolerant**2)
    return np.asarray(left @ (exact if is_cheap else tolerant))


def linear(data: Data, options: Options) -> Estimate:
    """The observables from the schedule's own formula, or else by least squares."""
    if data.schedule.goal == "state":
        # It has no observables. `certifying` inverts the counts for the target's figures.
        return Estimate(np.zeros(0), replicas=np.zeros((options.samples, 0)))
    data.require_complete("this estimator")
    if not can_invert_response(data):
        raise InputError(
            "these buckets cannot record every outcome (fewer click detectors than photons), "
            "so their counts cannot be corrected; counts-mle needs no correction"
        )
    if _formula_of(data.schedule) is None:
        FamilyModel(data).require_determined()
    values, replicas = _from_counts(data, data.counts[None])[0], None
    if options.samples:
        # Half an event on each outcome, so that one never seen still has an error.
        chances = (data.counts + 0.5) / (data.counts + 0.5).sum(axis=1, keepdims=True)
        rng, shape = np.random.default_rng(options.seed), (options.samples, len(chances))
        drawn = _from_counts(
            data, rng.multinomial(np.ceil(data.totals).astype(int), chances, shape)
        )
        replicas = (
            values + drawn - _from_counts(data, (chances * np.ceil(data.totals)[:, None])[None])
        )
    return Estimate(values, replicas=replicas)


def _formula_of(schedule: Schedule) -> Callable[[Schedule, Array], Array] | None:
    """The formulas are for the settings of a chip with equal inputs."""
    return None if schedule.undoes_losses else schedule.kind.parity_formula


def _from_counts(data: Data, counts: Array) -> Array:
    schedule, corrected = (
        data.schedule,
        (counts - data.false_counts) @ np.linalg.inv(data.response).T,
    )
    frequencies = corrected / corrected.sum(axis=-1, keepdims=True)
    if formula := _formula_of(schedule):
        return formula(schedule, frequencies @ (-1.0) ** np.arange(schedule.photons + 1))
    reduced = data.reduced
    families, size = len(reduced.base), reduced.slopes.shape[-1]
    excess = reduced.grouped(frequencies.transpose(1, 2, 0)) - reduced.base[..., None]
    inverse = np.linalg.pinv(reduced.slopes.reshape(families, -1, size))
    return reduced.values((inverse @ excess.reshape(families, -1, len(counts))).transpose(2, 0, 1))
