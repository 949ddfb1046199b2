"""A target in its own modes, where the search for settings is smaller."""

import itertools
from dataclasses import dataclass

import numpy as np

from labctl.physics import fock, hw
from labctl.physics.fock import Array, dagger
from labctl.physics.pure_target import Parties, PureTarget
from labctl.physics.state import State
from labctl.schedules.families import generators

_EMPTY = 1e-10


@dataclass(frozen=True)
class OwnModes:
    """The modes that the target occupies, and for each party one that stands for all its others.

    Attributes:
        basis: (M, M), the own modes as columns.
        stands_for: (M,), the reduced mode of each column.
        blocks: The sets of reduced modes that a setting may mix.
        target: The target in the reduced modes.
    """

    basis: Array
    stands_for: Array
    blocks: list[list[int]]
    target: PureTarget

    @classmethod
    def of(cls, target: PureTarget, parties: Parties | None) -> "OwnModes":
        """With `parties`, no setting mixes the modes of one with those of the other."""
        modes, photons = target.modes, target.photons
        one_photon = target.tensor.reshape(modes, -1)
        stands_for: list[int] = []
        columns, blocks, reduced_parties = [], [], []
        for party in map(list, parties or [range(modes)]):
            vectors, sizes, _ = np.linalg.svd(one_photon[party])
            occupied, first = int(np.sum(sizes > _EMPTY)), len(set(stands_for))
            columns.append(np.eye(modes)[:, party] @ vectors)
            own = [first + min(i, occupied) for i in range(len(party))]
            stands_for += own
            blocks += [block for block in (own[:occupied], own[occupied:][:1]) if block]
            reduced_parties.append(sorted(set(own)))
        basis, size = np.hstack(columns), len(set(stands_for))
        kept = [stands_for.index(mode) for mode in range(size)]
        turned = State(modes, photons, target.vector[None]).transformed(dagger(basis))[0]
        vector = turned[fock.index_of(np.array(kept)[fock.photon_modes(size, photons)], modes)]
        reduced = PureTarget(size, photons, vector, reduced_parties if parties else None)
        return cls(basis, np.array(stands_for), blocks, reduced)

    @property
    def mixable(self) -> Array:
        """Which entries of a setting's matrix (reduced modes, reduced modes) may be non-zero."""
        allowed = np.zeros((self.target.modes,) * 2, dtype=bool)
        for block in self.blocks:
            allowed[np.ix_(block, block)] = True
        return allowed

    def in_all_modes(self, matrices: Array) -> Array:
        """Matrices of the reduced modes as (..., M, M) of the real ones."""
        stands_for = self.stands_for
        apart = (stands_for[:, None] != stands_for) | np.eye(len(stands_for), dtype=bool)
        spread = matrices[..., stands_for, :][..., stands_for] * apart
        return np.asarray(self.basis @ spread @ dagger(self.basis))

    def candidates(self, count: int, rng: np.random.Generator) -> Array:
        """Settings (count, reduced modes, reduced modes) that send some modes wholly to B.

        A setting is E_A - E_B. Half lie in structured bases, as far as those give different ones,
        and the others in random bases.
        """
        structured = {}
        for _ in range(count // 2):
            setting = self._sharp([_structured_basis(len(b), rng) for b in self.blocks], rng)
            structured[(setting.round(6) + 0j).tobytes()] = setting
        settings = list(structured.values())
        while len(settings) < count:
            settings.append(self._sharp([_random_basis(len(b), rng) for b in self.blocks], rng))
        return np.array(settings)

    def _sharp(self, bases: list[Array], rng: np.random.Generator) -> Array:
        size = self.target.modes
        signs = np.where(rng.permutation(size) < rng.integers(1, size), 1, -1)
        setting = np.zeros((size, size), dtype=complex)
        for block, basis in zip(self.blocks, bases, strict=True):
            setting[np.ix_(block, block)] = basis * signs[block] @ dagger(basis)
        return setting


def _structured_basis(size: int, rng: np.random.Generator) -> Array:
    """The own modes themselves, two of them on a splitter, or the eigenbasis of a family."""
    kind, basis = rng.integers(3), np.eye(size, dtype=complex)
    if size == 1 or kind == 0:
        return basis
    if kind == 1:
        pair = rng.choice(list(itertools.combinations(range(size), 2)))
        phase = 1j ** rng.integers(2)
        basis[np.ix_(pair, pair)] = np.array([[1, 1], [phase, -phase]]) / np.sqrt(2)
        return basis
    return hw.eigenbasis(size, *rng.choice(generators(size)))


def _random_basis(size: int, rng: np.random.Generator) -> Array:
    return np.asarray(np.linalg.qr(rng.normal(size=(size, size, 2)) @ [1, 1j])[0])
