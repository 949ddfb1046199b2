"""The whole Fock-space state: in each of many random bases, half the modes go to B."""

import math

import numpy as np

from labctl.physics import fock
from labctl.schedules.families import hw_observables
from labctl.schedules.kind import ScheduleKind
from labctl.schedules.schedule import Schedule

# The state has d^2 parameters, and the schedule more configurations than that. This bounds d.
MAX_DIMENSION = 45
# Configurations for each parameter of the state. The excess over 1 keeps the inversion well
# conditioned. Count tables depend on this value.
_OVERSAMPLING = 1.3


def full(modes: int, photons: int) -> Schedule:
    """1.3 d^2 random bases, for the Fock dimension d. Each depends only on M and its number."""
    size = fock.require_dimension(modes, photons, MAX_DIMENSION, "the full schedule")
    count = math.ceil(_OVERSAMPLING * size**2)
    # A count table names a basis by its number, and only RandomState's stream is frozen.
    draws = np.random.RandomState(modes).normal(size=(count, modes, modes, 2)) @ [1, 1j]
    return Schedule(
        name="full",
        modes=modes,
        photons=photons,
        buckets=2,
        goal="fock",
        label_names=("basis",),
        labels=np.arange(count)[:, None],
        family=np.arange(count),
        phases=np.tile(np.pi * (np.arange(modes) < modes // 2), (count, 1)),
        share=np.ones(count),
        bases=np.linalg.qr(draws)[0],
        frames=np.tile(np.eye(modes), (count, 1, 1)),
        **hw_observables(modes),
    )


FULL = ScheduleKind(
    name="full",
    build=lambda request: full(request.modes, request.photons),
    compared_for=("hw", "fock", "state"),
    column_rank=lambda table: 1 if table.has("basis") else None,
)
