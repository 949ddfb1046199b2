"""The outcomes that a state gives on a chip whose only flaws are the losses that are undone."""

from dataclasses import replace

import numpy as np

from labctl.physics import fock
from labctl.physics.detection import Bucket, joint_response
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.reconstruct.forecast.state import Forecast
from labctl.schedules import Schedule


def target_chances(schedule: Schedule, state: State, buckets: tuple[Bucket, ...]) -> Array:
    """The chances (configurations, outcomes) of the accepted events, for merged `buckets`."""
    if not schedule.has_norm:
        return np.asarray(Forecast(schedule, state, buckets).chances)
    cosines, bases = np.linalg.eigh(schedule.asked_of_chip(slice(None)))
    arriving = [
        fock.split_probabilities((1 - each) / 2, schedule.photons)
        @ _occupation_behind(schedule.passed, state, basis)
        for each, basis in zip(cosines, bases, strict=True)
    ]
    recorded = arriving @ joint_response(buckets, schedule.outcomes, schedule.outcomes).T
    return np.asarray(recorded / recorded.sum(axis=1, keepdims=True))


def _occupation_behind(passed: Array, state: State, basis: Array) -> Array:
    """`State.occupation` behind inputs that pass those powers (M,), of the photons that all pass.

    The maximally mixed part is right to first order in the differences between the inputs.
    """
    filtered = np.sqrt(passed)[:, None] * basis
    by_mode = np.sum(np.abs(filtered) ** 2, axis=0)
    mixed = np.prod(by_mode ** fock.patterns(state.modes, state.photons), axis=1)
    pure = replace(state, white=0.0).occupation(filtered)
    return np.asarray(pure + state.white * mixed / len(mixed))
