"""States of N identical photons, stored as weighted vectors to avoid a d x d matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.physics import fock, hw
from labctl.physics.fock import Array


@dataclass(frozen=True)
class State:
    """A mixed state: rho = sum over the rows v of `vectors` of |v><v|, plus `white` * identity / d.

    `vectors` is (components, d) in the Fock basis. The squared norm of a row is its weight.
    """

    modes: int
    photons: int
    vectors: Array
    white: float = 0.0

    @cached_property
    def tensors(self) -> Array:
        """The components as symmetric wave functions (components, modes**photons)."""
        return fock.to_tensor(self.vectors, self.modes, self.photons)

    def density_matrix(self) -> Array:
        """The density matrix (d, d) in the Fock basis."""
        size = self.vectors.shape[1]
        return np.asarray(self.vectors.T @ self.vectors.conj() + self.white * np.eye(size) / size)

    def transformed(self, matrix: Array) -> Array:
        """G(matrix) v for each component v: shape (components, d).

        The matrix is applied to each photon's index of the wave function, so G is never formed.
        """
        moved = self.tensors
        for _ in range(self.photons):
            moved = moved.reshape(len(moved), self.modes, -1).swapaxes(1, 2) @ matrix.T
        placed = fock.photon_modes(self.modes, self.photons)
        picked = np.ravel_multi_index(tuple(placed.T), (self.modes,) * self.photons)
        scale = np.sqrt(fock.orderings(self.modes, self.photons))
        return np.asarray(moved.reshape(len(moved), -1)[:, picked] * scale)

    def expectation(self, matrix: Array) -> complex:
        """<A> = tr(rho G(A))."""
        mixed = fock.lifted_trace(matrix, self.photons) / self.vectors.shape[1]
        return complex(np.vdot(self.vectors, self.transformed(matrix)) + self.white * mixed)

    def occupation(self, basis: Array) -> Array:
        """The probability of each pattern of the modes that are the columns of `basis`."""
        pure = np.sum(np.abs(self.transformed(fock.dagger(basis))) ** 2, axis=0)
        return np.asarray(pure + self.white / len(pure))

    def rho_hw(self) -> Array | None:
        """The reduced density matrix as defined in `hw`, or None unless gcd(N, M) = 1."""
        if not hw.has_reduced_state(self.modes, self.photons):
            return None
        placed = fock.photon_modes(self.modes, self.photons)
        first = placed[placed.sum(axis=1) % self.modes == 0]
        shifted = (first + np.arange(self.modes)[:, None, None]) % self.modes
        orbits = self.vectors[:, fock.index_of(shifted, self.modes)]
        pure = np.einsum("cao,cbo->ab", orbits, orbits.conj())
        return np.asarray(pure + self.white * np.eye(self.modes) / self.modes)
