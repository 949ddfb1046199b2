"""N-photon states, held without a matrix of the Fock dimension squared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.physics import fock, hw
from labctl.physics.fock import Array


@dataclass(frozen=True)
class State:
    """The sum of |v><v| over the rows of `vectors`, plus `white` times the maximally mixed state.

    `vectors` (components, dimension) carry their weights in their norms.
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
        """rho in the Fock basis."""
        size = self.vectors.shape[1]
        return np.asarray(self.vectors.T @ self.vectors.conj() + self.white * np.eye(size) / size)

    def transformed(self, matrix: Array) -> Array:
        """G(matrix) applied to each component: shape (components, dimension)."""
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
        """The reduced density matrix, summed over orbits; None where it is not defined."""
        if not hw.has_reduced_state(self.modes, self.photons):
            return None
        placed = fock.photon_modes(self.modes, self.photons)
        first = placed[placed.sum(axis=1) % self.modes == 0]
        shifted = (first + np.arange(self.modes)[:, None, None]) % self.modes
        orbits = self.vectors[:, fock.index_of(shifted, self.modes)]
        pure = np.einsum("cao,cbo->ab", orbits, orbits.conj())
        return np.asarray(pure + self.white * np.eye(self.modes) / self.modes)
