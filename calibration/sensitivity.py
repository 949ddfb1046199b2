"""What the errors of a calibration do to the transfer matrices of a run."""

import numpy as np

from calibration.aims import balanced
from calibration.error_terms import ErrorSizes, ErrorTerms, field_slopes
from calibration.model import ChipModel
from calibration.optics import heater_name
from calibration.record import Uncertainty
from drivers.device import Array, Wiring


class Sensitivity:
    """Terms and parts are those of `ErrorTerms`. Without an `uncertainty`, every size is zero."""

    def __init__(self, model: ChipModel, uncertainty: Uncertainty | None, wiring: Wiring) -> None:
        self._model, self._terms = model, ErrorTerms(model)
        self._circuit = balanced(model, wiring)
        self.is_assessed = uncertainty is not None
        self._uncertainty = uncertainty or Uncertainty(
            fitted=ErrorSizes(), unexplained=ErrorSizes()
        )
        self.parts = self._terms.parts
        self.heaters = [
            f"channel {channel}, {heater_name(model.modes, heater)}"
            for heater, channel in enumerate(model.channels)
        ]

    def factors(self, power_mw: Array) -> Array:
        """How much of each term acts on its part: (settings, terms)."""
        return self._terms.factors(power_mw)

    def shared_sizes(self, power_mw: Array) -> Array:
        """The rms (2, terms) from the fit's noise and from what is unexplained, in these settings.

        A run's settings are cooler than a calibration's. So part of the error that the other
        heaters cause is the same in all of them, and joins each heater's offset.
        """
        common = float(np.mean(self._terms.drives(power_mw)))
        is_offset = self._terms.kinds == "offset_rad"
        both = (self._uncertainty.fitted, self._uncertainty.unexplained)
        return np.array(
            [np.hypot(self._terms.sizes(s), is_offset * common * s.scatter_rad) for s in both]
        )

    def scatter_rad(self) -> Array:
        """The same two for the error that each heater's phase has anew in every setting."""
        return np.array(
            [self._uncertainty.fitted.scatter_rad, self._uncertainty.unexplained.scatter_rad]
        )

    def slopes(self, power_mw: Array, transfers: Array) -> Array:
        """The derivatives (settings, parts, outputs, M) of `transfers` (settings, outputs, M).

        A stored matrix may start at a prepared state. So the light that it stands for is found by
        running the chip backwards.
        """
        phases = self._model.phases(power_mw)
        chip = self._circuit.propagate(phases, np.eye(self._model.modes))
        return field_slopes(self._circuit, phases, np.linalg.solve(chip, transfers))
