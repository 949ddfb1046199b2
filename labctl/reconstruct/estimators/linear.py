"""Linear inversion. Unbiased, but the result need not be a physical state."""

from collections.abc import Callable

import numpy as np

from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Estimate
from labctl.reconstruct.estimators.linear_overlaps import can_invert_response
from labctl.reconstruct.fitting.family_model import FamilyModel
from labctl.schedules import Schedule
from labctl.schedules.compact import compact_values
from labctl.schedules.standard import standard_values

# The observables (..., K) from the parity of each configuration, where a schedule has a formula.
_FORMULAS: dict[str, Callable[[Schedule, Array], Array]] = {
    "standard": standard_values,
    "compact": compact_values,
}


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
    return None if schedule.undoes_losses else _FORMULAS.get(schedule.name)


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
