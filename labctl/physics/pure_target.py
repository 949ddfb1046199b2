"""A pure target state, and the figures of merit that compare a visible state with it.

The figures are the fidelity and, if two parties each hold some of the modes, those that test their
entanglement. Each is linear in the visible state, so it holds for photons that are not identical.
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

# The indices of the figures in `PureTarget.rows`.
FIDELITY, SECTOR_OVERLAP, SECTOR_WEIGHT = range(3)

# A unitary is typed to 7 decimals, so weights that are this close count as equal.
_WEIGHT_TOLERANCE = 1e-6
# Bounds time and memory, since each outcome of each setting has a row of this length.
_MAX_TARGET_COORDINATES = 10_000
# With more photons, in three modes or more, the search for settings takes many minutes.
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
        """The probability of finding those photon numbers."""
        return float(self.schmidt_weights.sum())


def sectors_of(vector: Array, modes: int, photons: int, parties: Parties) -> list[Sector]:
    """The Schmidt decomposition of each sector, by an SVD of its amplitudes.

    Args:
        vector: A pure state (d,) in the Fock basis.
        modes, photons: M and N.
        parties: The modes of each party. The first holds n photons in entry n of the result.
    """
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
    """The sector with the largest weight. Ties go to the most entangled, and then to the first."""
    most = max(sector.weight for sector in sectors)
    heaviest = [sector for sector in sectors if sector.weight > most - _WEIGHT_TOLERANCE]
    least = min(sector.schmidt_weights[0] for sector in heaviest)
    return next(
        sector for sector in heaviest if sector.schmidt_weights[0] < least + _WEIGHT_TOLERANCE
    )


def thresholds_of(schmidt_weights: Array) -> list[float]:
    """The highest fidelities with this state that states of Schmidt number 1, 2, ... can reach.

    Entry r - 1 is the sum of the r largest normalised Schmidt weights. The list ends before the
    fidelity 1, so it is empty for a product state.
    """
    sums = np.cumsum(np.sort(schmidt_weights)[::-1]) / schmidt_weights.sum()
    return [float(each) for each in sums if each < 1 - _WEIGHT_TOLERANCE]


def sector_wave_function(tensor: Array, modes: int, parties: Parties, sector: Sector) -> Array:
    """The normalised wave function of one `sector`, with the first party's photons first.

    It is the part of `tensor` (`modes`**photons,) in which each photon is in a mode of its own one
    of the `parties`. So it is symmetric within each party, but not between them.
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
    size = visible.dimension(modes, photons)
    if size > _MAX_TARGET_COORDINATES:
        raise InputError(
            f"a state can be certified up to {_MAX_TARGET_COORDINATES:,} parameters, but {photons} "
            f"photons in {modes} modes have {size:,}"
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
        """The target for `state`, or None if that is missing, mixed or past the size limit."""
        if state is None or state.white > 1e-12:
            return None
        if visible.dimension(state.modes, state.photons) > _MAX_TARGET_COORDINATES:
            return None
        _, singular_values, vectors = np.linalg.svd(state.vectors, full_matrices=False)
        if np.sum(singular_values[1:] ** 2) > 1e-12:
            return None
        return cls(state.modes, state.photons, vectors[0], parties)

    @cached_property
    def tensor(self) -> Array:
        """The symmetric wave function (modes**photons,)."""
        return fock.to_tensor(self.vector, self.modes, self.photons)

    @property
    def depends_on_input_phases(self) -> bool:
        """Whether the target is a superposition of patterns, which input phases would change."""
        return bool(np.abs(self.vector).max() < 1 - 1e-9)

    @cached_property
    def sectors(self) -> list[Sector]:
        """The target's parts, one for each split of the photons between the parties."""
        assert self.parties is not None
        return sectors_of(self.vector, self.modes, self.photons, self.parties)

    @cached_property
    def main_sector(self) -> Sector:
        """The sector with the largest weight."""
        return main_sector(self.sectors)

    @property
    def mode_thresholds(self) -> list[float]:
        """The fidelities above which the Schmidt number exceeds 1, 2 and so on."""
        return thresholds_of(np.concatenate([sector.schmidt_weights for sector in self.sectors]))

    @property
    def sector_thresholds(self) -> list[float]:
        """As `mode_thresholds`, but within the main sector. Empty without parties."""
        return thresholds_of(self.main_sector.schmidt_weights) if self.parties else []

    @cached_property
    def rows(self) -> Array:
        """Rows (1 or 3, coordinates) whose dot products with a visible state give the figures.

        - The fidelity <psi| rho |psi>.
        - The overlap of the parties' state with the target's main sector, if that is entangled.
        - The weight of that sector. The overlap divided by the weight is the sector's fidelity.

        The fidelity reaches 1 only if all photons are identical. The overlap needs only the photons
        within each party to be identical.
        """
        fidelity = visible.pure_state(self.tensor, self.modes, self.photons)
        if not self.sector_thresholds:
            return fidelity[None]
        return np.array([fidelity, *self.sector_rows(self.main_sector)])

    def sector_rows(self, sector: Sector) -> tuple[Array, Array]:
        """The row for the overlap with one of the target's sectors, and the row for its weight."""
        modes, photons, parties = self.modes, self.photons, self.parties
        assert parties is not None
        shared = sector_wave_function(self.tensor, modes, parties, sector)
        held = np.array([np.diag(np.isin(np.arange(modes), party)) for party in parties])
        return (
            ways_to_share(sector) * visible.pure_state(shared, modes, photons),
            visible.arrival_rows(held.astype(float), photons)[sector.photons[1]],
        )

    def fidelity_of(self, state: State) -> float:
        """The fidelity <psi| rho |psi> of a `state` of identical photons with the target."""
        overlaps = np.abs(state.vectors @ self.vector.conj()) ** 2
        return float(overlaps.sum() + state.white / len(self.vector))

    def through_losses(self, passed: Array | None) -> "PureTarget":
        """The state to project on behind lossy inputs, in order to project on this one before them.

        With the power transmissions `passed` (M,), the amplitude of pattern n is multiplied by
        prod(passed_m^(-n_m / 2)), and the result is normalised.
        """
        if passed is None:
            return self
        vector = self.vector * np.prod(passed ** (-fock.patterns(self.modes, self.photons) / 2), 1)
        return replace(self, vector=vector / np.linalg.norm(vector))

    def with_noise(self, fidelity: float) -> Array:
        """The visible state f target + (1 - f) maximally mixed, whose fidelity is about f."""
        mixed = visible.maximally_mixed(self.modes, self.photons)
        return np.asarray(fidelity * self.rows[FIDELITY] + (1 - fidelity) * mixed)
