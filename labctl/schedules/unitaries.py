"""The user's own matrices, each applied to the chip as it is."""

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock
from labctl.physics.fock import Array, dagger
from labctl.schedules.schedule import Schedule

MAX_UNITARIES = 1000
MAX_PHOTONS = 4
MAX_PATTERNS = 200_000


def unitaries(matrices: Array, photons: int, buckets: int = 2) -> Schedule:
    """A configuration for each of `matrices` (unitaries, M, M), without the rounding of entries."""
    count, modes = matrices.shape[:2]
    left, _, right = np.linalg.svd(matrices)
    return Schedule(
        name="unitaries",
        modes=modes,
        photons=photons,
        buckets=buckets,
        goal="patterns",
        label_names=("unitary",),
        labels=np.arange(count)[:, None],
        family=np.arange(count),
        phases=np.zeros((count, modes)),
        share=np.ones(count),
        bases=dagger(left @ right),
        frames=np.tile(np.eye(modes), (count, 1, 1)),
        observables=np.zeros((0, modes, modes), dtype=complex),
        observable_names=(),
    )


def require_size(schedule: Schedule, groups: int) -> None:
    """Refuse more patterns than a result can hold, on that many `groups` of detectors."""
    patterns = fock.dimension(groups, schedule.photons)
    if patterns > fock.MAX_DIMENSION or len(schedule) * patterns > MAX_PATTERNS:
        raise InputError(
            f"{len(schedule)} unitaries with {patterns:,} patterns each are too many; the limits "
            f"are {fock.MAX_DIMENSION:,} patterns for each, and {MAX_PATTERNS:,} in all"
        )
