"""The state as the coordinates of `schedules.reduced`, for a chip that is perfect.

A family is a set of configurations that share an eigenbasis. Each has its own coordinates x.
"""

import numpy as np

from labctl.errors import InputError, first_few
from labctl.physics.fock import Array
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.count_model import CountModel
from labctl.schedules.undoing import norm_weights


def family_model(data: Data) -> CountModel:
    """The counts (families, configurations, outcomes), through the detectors' response."""
    reduced, response = data.reduced, data.response
    counts, false = reduced.grouped(data.counts), reduced.grouped(data.false_counts)
    return CountModel(counts, false, reduced.base @ response.T, response @ reduced.slopes)


def _undetermined_at(data: Data, model: CountModel, x: Array) -> Array:
    """Whether each observable can change near `x` without any change in the counts."""
    wanted = data.reduced.value_slopes.swapaxes(0, 1)
    slopes = model.slopes(model.at(x)) / np.maximum(model.signal, 1e-300)[..., None]
    rows = slopes.reshape(len(x), -1, x.shape[1])
    eigenvalues, axes = np.linalg.eigh(rows.swapaxes(1, 2) @ rows)
    unseen = eigenvalues < 1e-13 * max(eigenvalues.max(), 1e-3)
    moved = np.abs(wanted @ axes) * unseen[:, None]
    return np.asarray(moved.max(axis=(0, 2), initial=0) > 1e-5)


def require_values_determined(data: Data) -> None:
    """Refuse counts that leave an observable undetermined, and say what is missing."""
    schedule, model = data.schedule, family_model(data)
    undetermined = _undetermined_at(data, model, model.origin)
    loses_outcomes = data.is_merged and not data.response.any(axis=1).all()
    if loses_outcomes:
        # Lost outcomes can leave the values' scale undetermined. That does not show at the origin,
        # where all values are 0, so a random point near it is tested too.
        nearby = np.random.default_rng(0).normal(model.origin, 0.01)
        undetermined |= _undetermined_at(data, model, nearby)
    if schedule.has_norm and not data.totals[norm_weights(schedule)[0]]:
        undetermined |= np.arange(len(undetermined)) >= schedule.gives_operators
    undetermined |= ~data.reduced.reachable
    if not undetermined.any():
        return
    names = first_few([schedule.observable_names[i] for i in np.flatnonzero(undetermined)])
    cause = f"The {schedule.name} schedule cannot fix them with these detectors"
    if empty := data.empty_configurations():
        cause = empty
    elif loses_outcomes:
        cause += (
            f". A bucket with fewer than {schedule.photons} click detectors, or with a top reading "
            f"under {schedule.photons}, never counts all {schedule.photons} photons, and the other "
            f"events do not tell how often it gets them. Give each bucket {schedule.photons} or "
            "more, or one that resolves that number"
        )
    elif all(bucket.detectors is None for bucket in data.buckets):
        cause = "These configurations cannot fix them"
    raise InputError(f"the state is not determined: {names} are missing. {cause}")
