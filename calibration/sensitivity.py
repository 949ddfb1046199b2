"""What the errors of a calibration do to the transfer matrices of a run."""

import numpy as np

from calibration.chip.aims import without_port_losses
from calibration.chip.error_terms import ErrorSizes, ErrorTerms
from calibration.chip.model import ChipModel
from calibration.record import Uncertainty
from drivers.interfaces.device import Array, Wiring


class Sensitivity:
    """The first-order response of a run's transfer matrices to the terms of `ErrorTerms`.

    `model` and `uncertainty` come from the calibration, and `wiring` from the run.

    Attributes:
        is_assessed: Whether the calibration has an `uncertainty`. If not, every size is zero.
        shared_sizes: The rms (2, terms) of each term: the fitted error, then the unexplained one.
        scatter_rad: The rms (2,) of the phase errors that differ between settings, likewise.
        parts: The index of the part that each term changes.
        heaters: The name of each heater.
    """

    def __init__(self, model: ChipModel, uncertainty: Uncertainty | None, wiring: Wiring) -> None:
        self._model = model
        self._terms = ErrorTerms(model)
        self._circuit = without_port_losses(model, wiring)
        self.is_assessed = uncertainty is not None
        both = [uncertainty.fitted, uncertainty.unexplained] if uncertainty else [ErrorSizes()] * 2
        self.shared_sizes = np.array([self._terms.sizes(sizes) for sizes in both])
        self.scatter_rad = np.array([sizes.scatter_rad for sizes in both])
        self.parts = self._terms.parts
        self.heaters = [
            f"channel {channel}, {model.layout.shifter_name(heater)}"
            if channel >= 0
            else model.layout.shifter_name(heater)
            for heater, channel in enumerate(model.channels)
        ]

    def factors(self, power_mw: Array) -> Array:
        """The factor (settings, terms) with which each term acts on its part."""
        return self._terms.factors(power_mw)

    def matrices(self, power_mw: Array) -> Array:
        """The matrices (settings, outputs, inputs) of the whole chip."""
        return self._circuit.propagate(self._model.phases(power_mw), np.eye(self._model.modes))

    def slopes(self, power_mw: Array, transfers: Array) -> Array:
        """The derivatives (settings, parts, outputs, M) of `transfers` (settings, outputs, M).

        A stored transfer matrix T may start at a prepared state, not at the chip's inputs. So the
        input fields are found as chip^-1 T, where chip is the matrix of the whole chip.
        """
        light = np.linalg.solve(self.matrices(power_mw), transfers)
        return self._circuit.slopes(self._model.phases(power_mw), light)
