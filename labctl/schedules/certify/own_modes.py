"""A target in its own modes, where the search for settings is smaller.

The own modes are the eigenvectors of the target's one-photon density matrix (its natural orbitals),
taken within each party. A party's empty modes are all treated alike, so one represents them all.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from labctl.physics import fock, hw
from labctl.physics.fock import Array, dagger
from labctl.physics.pure_target import Parties, PureTarget
from labctl.physics.state import State
from labctl.schedules.families import generators

# A mode whose singular value is under this is empty, up to rounding error.
_EMPTY_AMPLITUDE = 1e-10


@dataclass(frozen=True)
class OwnModes:
    """The reduced modes: those that the target occupies, and one for each party's empty ones.

    Attributes:
        basis: (M, M), the own modes as columns.
        reduced_mode: (M,), the reduced mode that represents each column.
        blocks: The sets of reduced modes that a setting may mix.
        target: The target in the reduced modes.
    """

    basis: Array
    reduced_mode: Array
    blocks: list[list[int]]
    target: PureTarget

    @classmethod
    def of(cls, target: PureTarget, parties: Parties | None) -> "OwnModes":
        """The left singular vectors of the wave function, as a matrix (M, M^(N - 1)).

        With `parties`, each party's rows are decomposed apart, so that no setting mixes the two.
        """
        modes, photons = target.modes, target.photons
        one_photon = target.tensor.reshape(modes, -1)
        reduced_mode: list[int] = []
        columns, blocks, reduced_parties = [], [], []
        for party in map(list, parties or [range(modes)]):
            vectors, amplitudes, _ = np.linalg.svd(one_photon[party])
            occupied, first = int(np.sum(amplitudes > _EMPTY_AMPLITUDE)), len(set(reduced_mode))
            columns.append(np.eye(modes)[:, party] @ vectors)
            own = [first + min(i, occupied) for i in range(len(party))]
            reduced_mode += own
            blocks += [block for block in (own[:occupied], own[occupied:][:1]) if block]
            reduced_parties.append(sorted(set(own)))
        basis, size = np.hstack(columns), len(set(reduced_mode))
        kept = [reduced_mode.index(mode) for mode in range(size)]
        rotated = State(modes, photons, target.vector[None]).transformed(dagger(basis))[0]
        vector = rotated[fock.index_of(np.array(kept)[fock.photon_modes(size, photons)], modes)]
        reduced = PureTarget(size, photons, vector, reduced_parties if parties else None)
        return cls(basis, np.array(reduced_mode), blocks, reduced)

    @property
    def mixable(self) -> Array:
        """Which entries of a setting's matrix (reduced modes, reduced modes) may be non-zero."""
        allowed = np.zeros((self.target.modes,) * 2, dtype=bool)
        for block in self.blocks:
            allowed[np.ix_(block, block)] = True
        return allowed

    def in_all_modes(self, matrices: Array) -> Array:
        """`matrices` of the reduced modes, as (..., M, M) of the physical modes.

        A reduced mode for several empty ones becomes a multiple of the identity on them.
        """
        reduced_mode = self.reduced_mode
        mask = (reduced_mode[:, None] != reduced_mode) | np.eye(len(reduced_mode), dtype=bool)
        expanded = matrices[..., reduced_mode, :][..., reduced_mode] * mask
        return np.asarray(self.basis @ expanded @ dagger(self.basis))

    def candidates(self, count: int, rng: np.random.Generator) -> Array:
        """Settings (count, reduced modes, reduced modes) that send some modes wholly to B.

        A setting is E_A - E_B. Half lie in structured bases, as far as those give different ones,
        and the others in random bases.
        """
        structured = {}
        for _ in range(count // 2):
            setting = self._sharp_setting(
                [_structured_basis(len(b), rng) for b in self.blocks], rng
            )
            structured[(setting.round(6) + 0j).tobytes()] = setting
        settings = list(structured.values())
        while len(settings) < count:
            settings.append(
                self._sharp_setting([_random_basis(len(b), rng) for b in self.blocks], rng)
            )
        return np.array(settings)

    def _sharp_setting(self, bases: list[Array], rng: np.random.Generator) -> Array:
        """E_A - E_B = Q diag(+-1) Q^dagger, for each block's basis Q. Both signs occur."""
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
    """The Q of a complex Gaussian matrix: Haar-random, up to the phases of its columns."""
    return np.asarray(np.linalg.qr(rng.normal(size=(size, size, 2)) @ [1, 1j])[0])
