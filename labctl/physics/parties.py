"""A pure state as two parties see it, each holding some of the modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.physics import fock
from labctl.physics.fock import Array

# The modes of the first party, and those of the second.
Parties = Sequence[Sequence[int]]

# A unitary is typed to 7 decimals, so weights that are this close count as equal.
_NEGLIGIBLE = 1e-6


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
