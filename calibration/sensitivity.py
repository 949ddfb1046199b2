"""What the errors of a calibration do to the transfer matrices of a run."""

import numpy as np

from calibration.chip.aims import balanced
from calibration.chip.error_terms import ErrorSizes, ErrorTerms, field_slopes
from calibration.chip.model import ChipModel
from calibration.mesh.propagation import heater_name
from calibration.record import Uncertainty
from drivers.interfaces.device import Array, Wiring


class Sensitivity:
    """Terms and parts are those of `ErrorTerms`. Without an `uncertainty`, every size is zero."""

    def __init__(self, model: ChipModel, uncertainty: Uncertainty | None, wiring: Wiring) -> None:
        self._model, self._terms = model, ErrorTerms(model)
        self._circuit = balanced(model, wiring)
        self.is_assessed = uncertainty is not None
        both = [uncertainty.fitted, uncertainty.unexplained] if uncertainty else [ErrorSizes()] * 2
        self.shared_sizes = np.array([self._terms.sizes(sizes) for sizes in both])
        self.scatter_rad = np.array([sizes.scatter_rad for sizes in both])
        self.parts = self._terms.parts
        self.heaters = [
            f"channel {channel}, {heater_name(model.modes, heater)}"
            for heater, channel in enumerate(model.channels)
        ]

    def factors(self, power_mw: Array) -> Array:
        """How much of each term acts on its part: (settings, terms)."""
        return self._terms.factors(power_mw)

    def matrices(self, power_mw: Array) -> Array:
        """The matrices (settings, outputs, inputs) of the whole chip."""
        return self._circuit.propagate(self._model.phases(power_mw), np.eye(self._model.modes))

    def slopes(self, power_mw: Array, transfers: Array) -> Array:
        """The derivatives (settings, parts, outputs, M) of `transfers` (settings, outputs, M).

        A stored matrix may start at a prepared state. So the light that it stands for is found by
        running the chip backwards.
        """
        light = np.linalg.solve(self.matrices(power_mw), transfers)
        return field_slopes(self._circuit, self._model.phases(power_mw), light)
