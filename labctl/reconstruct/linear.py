"""Linear inversion of the parities. Unbiased, but the result need not be a physical state."""

import numpy as np

from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.reconstruct.data import Data, Estimate, Options
from labctl.schedules.standard import standard_weights


def linear(data: Data, options: Options) -> Estimate:
    """The observables from the schedule's own formula."""
    data.require_complete("this estimator")
    return Estimate(_from_counts(data, data.counts))


def corrected_frequencies(data: Data, counts: Array) -> Array:
    """The frequencies that ideal buckets would have shown."""
    if np.linalg.cond(data.response) > 1e12:
        raise InputError(
            "these buckets cannot record every outcome (fewer click detectors than photons), "
            "so their counts cannot be corrected to a parity"
        )
    corrected = counts @ np.linalg.inv(data.response).T
    return np.asarray(corrected / corrected.sum(axis=-1, keepdims=True))


def _from_counts(data: Data, counts: Array) -> Array:
    schedule = data.schedule
    parity = corrected_frequencies(data, counts) @ (-1.0) ** np.arange(schedule.photons + 1)
    terms = (parity * standard_weights(schedule)).reshape(-1, 2 * schedule.modes)
    return np.concatenate([[1], terms.sum(axis=1)])
