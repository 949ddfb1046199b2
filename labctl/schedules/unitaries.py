"""The user's own matrices, each applied to the chip as it is."""

import numpy as np

from labctl.errors import InputError
from labctl.formats.table import Table
from labctl.physics import fock
from labctl.physics.fock import Array, dagger
from labctl.schedules.kind import Request, ScheduleKind
from labctl.schedules.schedule import Schedule

# A result holds a measured and a predicted share for every pattern of every matrix. These limits
# bound its size, and the time for the predictions, which grows steeply with the photons.
MAX_UNITARIES = 1000
MAX_PHOTONS = 4
MAX_PATTERNS = 200_000


def unitaries(matrices: Array, photons: int, buckets: int = 2) -> Schedule:
    """A configuration for each of `matrices` (count, M, M), for N `photons` on that many `buckets`.

    Each matrix U s V^dagger is replaced by the nearest unitary U V^dagger, which removes rounding.
    """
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


def _check(request: Request) -> None:
    modes = request.modes
    for place, matrix in enumerate(request.matrices):
        if len(matrix) != modes:
            raise ValueError(f"unitaries.{place} has {len(matrix)} modes, but modes = {modes}")
    if request.photons > MAX_PHOTONS:
        raise ValueError(f"the unitaries schedule takes up to {MAX_PHOTONS} photons")
    if not request.fock or request.white:
        raise ValueError(
            "the unitaries schedule needs the photons in each input, as in [preparation] "
            "fock = [1, 1, 0, 0], without a unitary"
        )
    if request.names_target:
        raise ValueError("the unitaries schedule reconstructs no state, so it takes no target")


def _refuse_table_alone(table: Table) -> None:
    if table.has("unitary"):
        raise InputError(
            f"{table.path}: its unitaries and its photons are not in the table; add --experiment "
            "FILE, and --transfer with the run's .npz export"
        )


UNITARIES = ScheduleKind(
    name="unitaries",
    build=lambda request: unitaries(np.array(request.matrices), request.photons),
    needs_keys=("unitaries",),
    allows_keys=("visibility",),
    check=_check,
    whole_chip=True,
    for_fock_state=True,
    precision_words="on a pattern's share",
    column_rank=_refuse_table_alone,
)
