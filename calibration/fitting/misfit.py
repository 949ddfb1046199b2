"""How far a model lies from a set of readings. Each kind of light has its own subclass."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from calibration.chip.model import ChipModel
from drivers.interfaces.device import Array

# Fitted numbers, by their kind.
Values = Mapping[str, Array]


class Misfit(ABC):
    """The residuals between a set of readings and a model's prediction, with their derivatives.

    The light has unknowns of its own, such as its brightness: the nuisance parameters.

    Attributes:
        power_mw: The heater powers (settings, heaters).
        beams: The fields (inputs, beams) that enter the chip. Different beams do not interfere.
        watched: (groups, outputs), 1 where a meter or a group of detectors sees an output.
        blocks: The block of each residual of a setting. A block shares one noise level: with
            photons, block 0 has the singles and block 1 the pairs.
        is_run_like: A mask of the residuals that are most like what a run measures.
        least_noise: The smallest rms residual that a perfect model could leave.
        nuisances: For each kind of nuisance parameter, the width of each value's zero-mean prior.
    """

    power_mw: Array
    beams: Array
    watched: Array
    blocks: Array
    is_run_like: Array
    least_noise: float
    nuisances: dict[str, Array]

    def __len__(self) -> int:
        return len(self.power_mw)

    @property
    def is_fully_read(self) -> bool:
        """Whether each setting has a reading for every input and output, as with the laser."""
        return len(self.blocks) >= len(self.beams) ** 2

    @abstractmethod
    def part(self, settings: slice | Array) -> Self:
        """The misfit of some of the settings."""

    def thinned(self, count: int) -> Self:
        """The misfit of at most `count` settings, evenly spaced."""
        return self.part(np.unique(np.linspace(0, len(self) - 1, count).round().astype(int)))

    def batches(self, size: int) -> Iterator[Self]:
        """The misfits of `size` settings after another."""
        size = max(size, 1)
        return (self.part(slice(start, start + size)) for start in range(0, len(self), size))

    def fields(self, model: ChipModel) -> Array:
        """The fields (settings, outputs, beams) that `model` predicts."""
        return model.circuit.propagate(model.phases(self.power_mw), self.beams)

    def residuals(self, model: ChipModel, values: Values) -> Array:
        """The residuals (settings, residuals) of `model`, with nuisance parameters `values`."""
        return self.residuals_of(self.fields(model), values)

    @abstractmethod
    def residuals_of(self, fields: Array, values: Values) -> Array:
        """The residuals (..., settings, residuals) of `fields` (..., settings, outputs, beams)."""

    @abstractmethod
    def slopes(self, model: ChipModel, values: Values) -> tuple[Array, dict[str, Array]]:
        """The Jacobians (settings, parameters, residuals) of the residuals.

        The first is by the chip's parts, as in `Circuit.slopes`. The others are by each kind of
        nuisance parameter.
        """

    def gradient(
        self, model: ChipModel, values: Values, weights: Array
    ) -> tuple[Array, Array, dict[str, Array]]:
        """The residuals r, and the derivatives of sum (`weights` r)^2 / 2.

        Those are (settings, parameters), by the same parts and nuisance parameters as `slopes`.
        """
        residuals = self.residuals(model, values)
        scores = (residuals * weights**2)[..., None]
        by_part, by_nuisance = self.slopes(model, values)
        of_light = {kind: (each @ scores)[..., 0] for kind, each in by_nuisance.items()}
        return residuals, (by_part @ scores)[..., 0], of_light

    @abstractmethod
    def first_values(self, model: ChipModel) -> dict[str, Array]:
        """Starting values of the nuisance parameters, for a model that is roughly right."""

    @abstractmethod
    def error(self, residuals: Array) -> float:
        """The rms error of the amplitudes, relative to their own rms, without any shot noise."""

    @abstractmethod
    def intensities(self) -> tuple[Array, Array]:
        """The single-photon data for the cold start.

        Returns the input density matrices (lights, modes, modes), and the measured intensities
        (groups, lights, settings).
        """

    @abstractmethod
    def noise_sources(self) -> dict[str, Array]:
        """The covariance (settings, residuals, residuals) of each noise whose size is unknown."""
