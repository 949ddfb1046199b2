"""A schedule as a small linear model.

All the outcomes of a family are linear in one distribution of occupation patterns, whether or not
the photons are identical, and so is each observable of the family. Only the projection of that
distribution q on what the outcomes depend on is kept. With the family's `Schedule.design` P,

    base = the mean of P over the patterns,   x = V q,   slopes = (P - base) V^T

where the orthonormal rows of V span those of P - base. The uniform distribution has x = 0.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.detection import effects_of
from labctl.physics.fock import Array, dagger
from labctl.physics.linear_algebra import principal_axes, row_space
from labctl.schedules.schedule import Schedule

# The design is computed for this many configurations at once, which bounds the temporary arrays.
_CHUNK = 16


@dataclass(frozen=True)
class Reduced:
    """The linear model of each family. Families are padded with zeros to one size.

    Attributes:
        members: (families, size) configurations, with -1 for padding.
        base, slopes: (families, size, outcomes) and (..., x): P = base + slopes x.
        value_base, value_slopes: (K,) and (K, families, x), the same for the observables.
        reachable: (K,) whether the whole schedule determines each observable.
    """

    members: Array
    base: Array
    slopes: Array
    value_base: Array
    value_slopes: Array
    reachable: Array

    def grouped(self, rows: Array) -> Array:
        """`rows` (configurations, ...) arranged by family, with zeros as padding."""
        return np.asarray(np.concatenate([rows, np.zeros_like(rows[:1])])[self.members])

    def ungrouped(self, grouped: Array) -> Array:
        """The inverse of `grouped`."""
        there = self.members >= 0
        return np.asarray(grouped[there][self.members[there].argsort()])

    def values(self, x: Array) -> Array:
        """The observables (..., K) at coordinates (..., families, x)."""
        return np.asarray(self.value_base + np.tensordot(x, self.value_slopes, ([-2, -1], [1, 2])))


@lru_cache(maxsize=8)
def reduce(schedule: Schedule) -> Reduced:
    """The model of `schedule`. Each observable is read from the first family that determines it.

    An observable that is diagonal in a family's basis, with the eigenvalues u_m, has the value
    prod_m u_m^n_m on the pattern n. The family determines it if that vector, less its mean, lies in
    the span of V.
    """
    if schedule.goal == "state":
        return _as_one_family(schedule)
    occupied = fock.photon_modes(schedule.modes, schedule.photons)
    observables = schedule.observables
    reachable = np.zeros(len(observables), dtype=bool)
    members, bases, slopes, values = [], [], [], []
    modelled = np.zeros(0)
    for family, basis in enumerate(schedule.bases):
        members.append(np.flatnonzero(schedule.family == family))
        twins, places = np.unique(schedule.twins[members[-1]], return_inverse=True)
        if not np.array_equal(twins, modelled):
            modelled, (base, span, slope) = twins, _model_of(schedule, twins)
        bases.append(base[places])
        slopes.append(slope[places])
        eigenvalues = np.diagonal(dagger(basis) @ observables @ basis, axis1=1, axis2=2)
        # A unitary is diagonal exactly if all its diagonal entries have the modulus 1.
        diagonal = np.flatnonzero((np.abs(eigenvalues).min(axis=1) > 1 - 1e-6) & ~reachable)
        on_patterns = eigenvalues[diagonal][:, occupied].prod(axis=-1)
        on_patterns -= on_patterns.mean(axis=1, keepdims=True)
        projected = on_patterns @ span.T
        determined = np.abs(projected @ span - on_patterns).max(axis=1) < 1e-5
        reachable[diagonal[determined]] = True
        values.append(np.zeros((len(observables), len(span)), dtype=complex))
        values[-1][diagonal[determined]] = projected[determined]
    return Reduced(
        members=_padded([rows + 1 for rows in members]) - 1,
        base=_padded(bases),
        slopes=_padded(slopes),
        value_base=fock.lifted_trace(observables, schedule.photons) / len(occupied),
        value_slopes=_padded(values).swapaxes(0, 1),
        reachable=reachable,
    )


def _model_of(schedule: Schedule, configurations: Array) -> tuple[Array, Array, Array]:
    """The base, V (x, patterns) and the slopes of `configurations`, which share a family."""
    size = fock.dimension(schedule.modes, schedule.photons)
    design = np.empty((len(configurations), len(schedule.outcomes), size))
    for start in range(0, len(design), _CHUNK):
        design[start : start + _CHUNK] = schedule.design(configurations[start : start + _CHUNK])
    base = design.mean(axis=-1)
    design -= base[..., None]
    span = row_space(design.reshape(-1, size))
    return base, span, design @ span.T


def outcome_rows(schedule: Schedule, configurations: Array) -> Array:
    """Rows R (configurations, outcomes, coordinates) with P = R x, for a visible state x."""
    transfers = schedule.unitaries()[configurations, :, : schedule.modes]
    return visible.arrival_rows(effects_of(transfers, schedule.ports), schedule.photons)


def _as_one_family(schedule: Schedule) -> Reduced:
    """The model of settings without a common basis, whose shared unknown is the visible state.

    base is P for the maximally mixed state. The coordinates are the principal axes of R - base tr,
    where tr is the row that gives a state's trace.
    """
    members = np.arange(len(schedule))
    rows = outcome_rows(schedule, members)
    base = rows @ visible.maximally_mixed(schedule.modes, schedule.photons)
    rows -= base[..., None] * rows[0].sum(axis=0)
    eigenvalues, axes = principal_axes(rows.reshape(-1, rows.shape[-1]))
    slopes = rows @ axes[eigenvalues > 1e-10 * eigenvalues.max()].T
    none = np.zeros((0, 1, slopes.shape[-1]))
    return Reduced(members[None], base[None], slopes[None], np.zeros(0), none, np.ones(0, bool))


def _padded(arrays: list[Array]) -> Array:
    """`arrays` stacked, after padding each with zeros to the largest shape."""
    shape = np.maximum(np.max([array.shape for array in arrays], axis=0), 1)
    stacked = np.zeros((len(arrays), *shape), dtype=arrays[0].dtype)
    for place, array in zip(stacked, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stacked
