"""A schedule as a small linear model.

All the outcomes of a family are linear in one distribution of occupation patterns, whether or not
the photons are identical, and so is each observable of the family. Only the part of that
distribution which the outcomes see is kept, as coordinates x that are zero for the uniform one.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.detection import effects_of
from labctl.physics.fock import Array, dagger
from labctl.physics.linear_algebra import principal_axes, row_space
from labctl.schedules.schedule import Schedule

_CHUNK = 16


@dataclass(frozen=True)
class Reduced:
    """Families are padded to one size.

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
    """The model of `schedule`. Each observable is read from the first family that fixes it."""
    if schedule.goal == "state":
        return _as_one_family(schedule)
    placed = fock.photon_modes(schedule.modes, schedule.photons)
    observables = schedule.observables
    reachable = np.zeros(len(observables), dtype=bool)
    members, bases, slopes, values = [], [], [], []
    modelled = np.zeros(0)
    for family, basis in enumerate(schedule.bases):
        members.append(np.flatnonzero(schedule.family == family))
        twins, places = np.unique(schedule.twins[members[-1]], return_inverse=True)
        if not np.array_equal(twins, modelled):
            modelled, (base, seen, slope) = twins, _model_of(schedule, twins)
        bases.append(base[places])
        slopes.append(slope[places])
        eigenvalues = np.diagonal(dagger(basis) @ observables @ basis, axis1=1, axis2=2)
        own = np.flatnonzero((np.abs(eigenvalues).min(axis=1) > 1 - 1e-6) & ~reachable)
        on_patterns = eigenvalues[own][:, placed].prod(axis=-1)
        on_patterns -= on_patterns.mean(axis=1, keepdims=True)
        found = on_patterns @ seen.T
        fixed = np.abs(found @ seen - on_patterns).max(axis=1) < 1e-5
        reachable[own[fixed]] = True
        values.append(np.zeros((len(observables), len(seen)), dtype=complex))
        values[-1][own[fixed]] = found[fixed]
    return Reduced(
        members=_padded([rows + 1 for rows in members]) - 1,
        base=_padded(bases),
        slopes=_padded(slopes),
        value_base=fock.lifted_trace(observables, schedule.photons) / len(placed),
        value_slopes=_padded(values).swapaxes(0, 1),
        reachable=reachable,
    )


def _model_of(schedule: Schedule, configurations: Array) -> tuple[Array, Array, Array]:
    """The base, the rows that span what those configurations see, and the slopes along them."""
    size = fock.dimension(schedule.modes, schedule.photons)
    design = np.empty((len(configurations), len(schedule.outcomes), size))
    for start in range(0, len(design), _CHUNK):
        design[start : start + _CHUNK] = schedule.design(configurations[start : start + _CHUNK])
    base = design.mean(axis=-1)
    design -= base[..., None]
    seen = row_space(design.reshape(-1, size))
    return base, seen, design @ seen.T


def outcome_rows(schedule: Schedule, configurations: Array) -> Array:
    """Rows (configurations, outcomes, coordinates) that give the chances of a visible state."""
    transfers = schedule.unitaries()[configurations, :, : schedule.modes]
    return visible.arrival_rows(effects_of(transfers, schedule.ports), schedule.photons)


def _as_one_family(schedule: Schedule) -> Reduced:
    """Settings without a common basis are tied by the visible state, as far as they see it."""
    members = np.arange(len(schedule))
    rows = outcome_rows(schedule, members)
    base = rows @ visible.maximally_mixed(schedule.modes, schedule.photons)
    rows -= base[..., None] * rows[0].sum(axis=0)
    strengths, axes = principal_axes(rows.reshape(-1, rows.shape[-1]))
    slopes = rows @ axes[strengths > 1e-10 * strengths.max()].T
    none = np.zeros((0, 1, slopes.shape[-1]))
    return Reduced(members[None], base[None], slopes[None], np.zeros(0), none, np.ones(0, bool))


def _padded(arrays: list[Array]) -> Array:
    shape = np.maximum(np.max([array.shape for array in arrays], axis=0), 1)
    stacked = np.zeros((len(arrays), *shape), dtype=arrays[0].dtype)
    for place, array in zip(stacked, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stacked
