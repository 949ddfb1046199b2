"""The physical state closest to a Gaussian estimate, in that estimate's own metric."""

from dataclasses import dataclass

import numpy as np

from labctl.physics.density import from_real, nearest_state, to_real
from labctl.physics.fock import Array

_RELAXATION = 1.6


@dataclass(frozen=True)
class Metric:
    """Errors with these `variances` along orthonormal `axes` (rows) of the real coordinates.

    Directions that the axes leave out are not measured at all.
    """

    variances: Array
    axes: Array

    @classmethod
    def from_covariance(cls, covariance: Array) -> "Metric":
        """The metric of a covariance matrix, which may be singular."""
        variances, vectors = np.linalg.eigh(covariance)
        return cls(np.maximum(variances, 0), vectors.T)

    @property
    def moves(self) -> Array:
        """Changes (any, coordinates) whose squares add up to the covariance."""
        return np.asarray(np.sqrt(self.variances)[:, None] * self.axes)

    def noise(self, samples: int, rng: np.random.Generator) -> Array:
        """Random errors (samples, coordinates)."""
        draws = rng.normal(size=(samples, len(self.variances)))
        return np.asarray(draws * np.sqrt(self.variances) @ self.axes)

    def project(
        self, centres: Array, precision: float = 0.01, steps: int = 300
    ) -> tuple[Array, Array]:
        """The closest states to `centres` (batch, coordinates), and the constraint's forces.

        A state is its centre less the covariance times its force. The method is ADMM, and stops
        once a step is under `precision` times the typical error.
        """
        typical = float(np.median(self.variances)) or 1e-30
        held = typical / (typical + self.variances)
        states = to_real(nearest_state(from_real(centres)))
        forces, busy = np.zeros_like(states), np.arange(len(states))
        for _ in range(steps):
            state, force = states[busy], forces[busy]
            pulled = state - force
            pulled -= ((pulled - centres[busy]) @ self.axes.T * held) @ self.axes
            mixed = state + _RELAXATION * (pulled - state) + force
            states[busy] = to_real(nearest_state(from_real(mixed)))
            forces[busy] = mixed - states[busy]
            moved = np.sum((mixed - state - force) ** 2, axis=1)
            if not len(busy := busy[moved > precision**2 * typical]):
                break
        return states, forces / typical
