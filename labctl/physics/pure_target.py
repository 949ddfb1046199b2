"""A pure target, and the figures that compare a visible state with it.

Each figure is linear in the visible state, so it holds for photons that are not identical.

A pure state as two parties see it, each holding some of the modes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock, visible
from labctl.physics.fock import Array
from labctl.physics.state import State

# The modes of the first party, and those of the second.
Parties = Sequence[Sequence[int]]

# A unitary is typed to 7 decimals, so weights that are this close count as equal.
_NEGLIGIBLE = 1e-6
# The places of the figures in `PureTarget.rows`.
FIDELITY, SECTOR_OVERLAP, SECTOR_WEIGHT = range(3)
MAX_COORDINATES = 10_000
# With more, in three modes or more, the search for settings takes many minutes.
_MAX_PHOTONS = 5


@dataclass(frozen=True)
class Sector:
    """The part of a state in which the parties hold these numbers of `photons`.

    `schmidt_weights` are its squared Schmidt coefficients, largest first. They add up to the
    sector's weight in the state.
    """

    photons: tuple[int, int]
    schmidt_weights: Array

    @property
    def weight(self) -> float:
        """The chance of finding those photon numbers."""
        return float(self.schmidt_weights.sum())


def sectors_of(vector: Array, modes: int, photons: int, parties: Parties) -> list[Sector]:
    """The sectors of a Fock `vector`, from that in which the first party has no photon."""
    patterns = fock.patterns(modes, photons)
    with_first = patterns[:, list(parties[0])].sum(axis=1)
    sectors = []
    for held in range(photons + 1):
        inside = with_first == held
        rows, columns = (
            np.unique(patterns[inside][:, list(party)], axis=0, return_inverse=True)[1].ravel()
            for party in parties
        )
        amplitudes = np.zeros((rows.max() + 1, columns.max() + 1), dtype=complex)
        amplitudes[rows, columns] = vector[inside]
        weights = np.linalg.svd(amplitudes, compute_uv=False) ** 2
        sectors.append(Sector((held, photons - held), weights))
    return sectors


def main_sector(sectors: Sequence[Sector]) -> Sector:
    """The heaviest sector. Of equals, the most entangled; and of those, the first."""
    most = max(sector.weight for sector in sectors)
    heaviest = [sector for sector in sectors if sector.weight > most - _NEGLIGIBLE]
    least = min(sector.schmidt_weights[0] for sector in heaviest)
    return next(sector for sector in heaviest if sector.schmidt_weights[0] < least + _NEGLIGIBLE)


def thresholds_of(schmidt_weights: Array) -> list[float]:
    """Entry r - 1 is the highest fidelity that a state of Schmidt number r has with this one.

    The list ends before the fidelity 1, so it is empty for a product state.
    """
    sums = np.cumsum(np.sort(schmidt_weights)[::-1]) / schmidt_weights.sum()
    return [float(each) for each in sums if each < 1 - _NEGLIGIBLE]


def sector_wave_function(tensor: Array, modes: int, parties: Parties, sector: Sector) -> Array:
    """The normalised part of `tensor` (modes**photons,) whose first photons are the first party's.

    It is symmetric within each party, but not between them.
    """
    inside = np.ones(1, dtype=bool)
    for party, held in zip(parties, sector.photons, strict=True):
        for _ in range(held):
            inside = np.outer(inside, np.isin(np.arange(modes), party)).ravel()
    return np.asarray(tensor * inside / np.linalg.norm(tensor * inside))


def ways_to_share(sector: Sector) -> int:
    """The number of ways to choose which of the photons the first party holds."""
    return math.comb(sum(sector.photons), sector.photons[0])


def require_size(modes: int, photons: int) -> None:
    """Refuse a system whose visible state is too large to work with."""
    if (size := visible.dimension(modes, photons)) > MAX_COORDINATES:
        raise InputError(
            f"a state can be certified up to {MAX_COORDINATES:,} parameters, but {photons} photons "
            f"in {modes} modes have {size:,}"
        )
    if modes > 2 and photons > _MAX_PHOTONS:
        raise InputError(f"in {modes} modes, a state can be certified up to {_MAX_PHOTONS} photons")


@dataclass(frozen=True, eq=False)
class PureTarget:
    """The Fock `vector` of a target, and the `parties` that share it, if there are any."""

    modes: int
    photons: int
    vector: Array
    parties: Parties | None = None

    @classmethod
    def of(cls, state: State | None, parties: Parties | None = None) -> "PureTarget | None":
        """None unless `state` is pure, and within the size limit."""
        if state is None or state.white > 1e-12:
            return None
        if visible.dimension(state.modes, state.photons) > MAX_COORDINATES:
            return None
        _, sizes, vectors = np.linalg.svd(state.vectors, full_matrices=False)
        if np.sum(sizes[1:] ** 2) > 1e-12:
            return None
        return cls(state.modes, state.photons, vectors[0], parties)

    @cached_property
    def tensor(self) -> Array:
        """The symmetric wave function (modes**photons,)."""
        return fock.to_tensor(self.vector, self.modes, self.photons)

    @property
    def depends_on_input_phases(self) -> bool:
        """Whether it has more than one pattern."""
        return bool(np.abs(self.vector).max() < 1 - 1e-9)

    @cached_property
    def sectors(self) -> list[Sector]:
        """Its parts by the parties' photon numbers."""
        assert self.parties is not None
        return sectors_of(self.vector, self.modes, self.photons, self.parties)

    @cached_property
    def main_sector(self) -> Sector:
        """The heaviest of `sectors`."""
        return main_sector(self.sectors)

    @property
    def mode_thresholds(self) -> list[float]:
        """The fidelities above which the Schmidt number exceeds 1, 2 and so on."""
        return thresholds_of(np.concatenate([sector.schmidt_weights for sector in self.sectors]))

    @property
    def sector_thresholds(self) -> list[float]:
        """The same within the main sector. Empty without parties."""
        return thresholds_of(self.main_sector.schmidt_weights) if self.parties else []

    @cached_property
    def rows(self) -> Array:
        """Rows (1 or 3, coordinates) whose products with a visible state are these figures:

        - the fidelity;
        - the overlap of the parties' state with the target's main sector, if that is entangled;
        - the weight of that sector, by which the overlap is divided to give a fidelity.

        The fidelity asks that all photons be identical. The overlap asks that only of those that
        one party holds.
        """
        fidelity = visible.pure_state(self.tensor, self.modes, self.photons)
        if not self.sector_thresholds:
            return fidelity[None]
        return np.array([fidelity, *self.sector_rows(self.main_sector)])

    def sector_rows(self, sector: Sector) -> tuple[Array, Array]:
        """The rows of the overlap with one of its sectors, and of that sector's weight."""
        modes, photons, parties = self.modes, self.photons, self.parties
        assert parties is not None
        shared = sector_wave_function(self.tensor, modes, parties, sector)
        held = np.array([np.diag(np.isin(np.arange(modes), party)) for party in parties])
        return (
            ways_to_share(sector) * visible.pure_state(shared, modes, photons),
            visible.arrival_rows(held.astype(float), photons)[sector.photons[1]],
        )

    def fidelity_of(self, state: State) -> float:
        """That of a state of identical photons."""
        overlaps = np.abs(state.vectors @ self.vector.conj()) ** 2
        return float(overlaps.sum() + state.white / len(self.vector))

    def through_losses(self, passed: Array | None) -> "PureTarget":
        """What to project on behind inputs that pass those powers (M,), to project on this one."""
        if passed is None:
            return self
        vector = self.vector * np.prod(passed ** (-fock.patterns(self.modes, self.photons) / 2), 1)
        return replace(self, vector=vector / np.linalg.norm(vector))

    def with_noise(self, fidelity: float) -> Array:
        """The visible state of the target, mixed with about 1 - `fidelity` of white noise."""
        mixed = visible.maximally_mixed(self.modes, self.photons)
        return np.asarray(fidelity * self.rows[FIDELITY] + (1 - fidelity) * mixed)
