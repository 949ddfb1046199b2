"""One detector for each mode, and one configuration for each family."""

from dataclasses import replace

import numpy as np

from labctl.physics import fock
from labctl.schedules.families import generators, hw_schedule
from labctl.schedules.kind import ScheduleKind
from labctl.schedules.schedule import Schedule

# Every Fock pattern is an outcome, so a family's model has d^2 entries. This bounds d.
MAX_DIMENSION = 500


def direct(modes: int, photons: int) -> Schedule:
    """Detector m counts the photons in the m-th eigenvector of L(k, l)."""
    fock.require_dimension(modes, photons, MAX_DIMENSION, "the direct schedule")
    labels = np.array(generators(modes))
    schedule = hw_schedule("direct", photons, "kl", labels, np.zeros((len(labels), modes)))
    return replace(schedule, buckets=modes)


DIRECT = ScheduleKind(
    name="direct",
    build=lambda request: direct(request.modes, request.photons),
    bucket_per_mode=True,
    compared_for=("hw", "fock"),
    column_rank=lambda table: 2 if table.has("n_0") else None,
)
