"""Losses between the source and the chip."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from labctl.physics.fock import Array, dagger


@dataclass(frozen=True)
class Losses:
    """The amplitudes sqrt(`mean`) R that reach the chip, where R (M, M) is `relative`."""

    mean: float
    relative: Array

    @classmethod
    def of(cls, transmissions: Array, inputs: Array, unitary: Array) -> Self:
        """The losses of some `inputs` with those `transmissions`, ahead of `unitary` (M, M).

        The other inputs get the geometric mean. N photons with that all arrive as often as N
        with the N `transmissions`.
        """
        if np.ptp(transmissions) == 0:
            return cls(float(transmissions[0]), np.eye(len(unitary)))
        mean = float(np.exp(np.log(transmissions).mean()))
        amplitudes = np.ones(len(unitary))
        amplitudes[inputs] = np.sqrt(transmissions / mean)
        return cls(mean, unitary * amplitudes @ np.linalg.inv(unitary))

    @property
    def even(self) -> Self:
        """The mean loss on every input."""
        return type(self)(self.mean, np.eye(len(self.relative)))

    def attenuate(self, effects: Array) -> Array:
        """The `effects` (..., M, M) as the source sees them: mean R^dagger E R."""
        return np.asarray(self.mean * (dagger(self.relative) @ effects @ self.relative))

    def attenuate_all(self, effects: Array) -> Array:
        """`attenuate` for `effects` (batch, K, M, M) whose last one is loss, and gains the rest."""
        found = self.attenuate(effects)
        identity = np.eye(len(self.relative))
        found[:, -1] += identity - self.attenuate(identity)
        return found
