"""How far a model lies from a set of readings. Each kind of light has its own subclass."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Self

import numpy as np

from calibration.chip.model import ChipModel
from drivers.interfaces.device import Array

# Fitted numbers, by their kind.
Values = Mapping[str, Array]


class Misfit(ABC):
    """The light has unknowns of its own, such as its brightness. They are called nuisances.

    Attributes:
        power_mw: (settings, heaters).
        beams: (inputs, beams), the fields that enter the chip. They do not interfere.
        watched: (groups, outputs), 1 where a meter or a group of detectors sees an output.
        blocks: For each residual of a setting, the number of the block whose noise it shares.
        telling: A mask of the residuals that are most like what a run measures.
        least_noise: The rms residual that a perfect model would leave at the least.
        nuisances: For each kind, the width of each value's prior around zero.
    """

    power_mw: Array
    beams: Array
    watched: Array
    blocks: Array
    telling: Array
    least_noise: float
    nuisances: dict[str, Array]

    def __len__(self) -> int:
        return len(self.power_mw)

    @abstractmethod
    def part(self, settings: slice | Array) -> Self:
        """The same for some of the settings."""

    def thinned(self, count: int) -> Self:
        """The same for at most that many settings, evenly spaced."""
        return self.part(np.unique(np.linspace(0, len(self) - 1, count).round().astype(int)))

    def fields(self, model: ChipModel) -> Array:
        """The fields (settings, outputs, beams) that `model` predicts."""
        return model.circuit.propagate(model.phases(self.power_mw), self.beams)

    def residuals(self, model: ChipModel, values: Values) -> Array:
        """(settings, residuals)."""
        return self.residuals_of(self.fields(model), values)

    @abstractmethod
    def residuals_of(self, fields: Array, values: Values) -> Array:
        """The residuals (..., settings, residuals) of `fields` (..., settings, outputs, beams)."""

    @abstractmethod
    def slopes(self, model: ChipModel, values: Values) -> tuple[Array, dict[str, Array]]:
        """Derivatives (settings, any, residuals): by the chip's parts, and by each nuisance.

        The parts are those of `field_slopes`.
        """

    @abstractmethod
    def first_values(self, model: ChipModel) -> dict[str, Array]:
        """Rough nuisances, for a model that is roughly right."""

    @abstractmethod
    def error(self, residuals: Array) -> float:
        """The rms error of the amplitudes, relative to their own rms, without any shot noise."""

    @abstractmethod
    def intensities(self) -> tuple[Array, Array]:
        """What single photons show: their states (lights, n, n), and (groups, lights, settings)."""

    @abstractmethod
    def noise_sources(self) -> dict[str, Array]:
        """The covariance (settings, residuals, residuals) of each noise whose size is unknown."""
