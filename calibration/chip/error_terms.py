"""The ways in which a chip may differ from its model."""

from typing import Annotated

import numpy as np
from pydantic import Field

from calibration.chip.model import ChipModel
from drivers import Config
from drivers.interfaces.device import Array

# The mean and standard deviation of a calibration's random drives, in turns (2 pi) of phase. They
# are uniform from 0 to 1.1 turns.
_MEAN_TURNS, _STD_TURNS = 0.55, 0.32
_HEATER_KINDS = ("offset_rad", "gain_rad", "curvature_rad", "heat_rad")

Size = Annotated[float, Field(ge=0)]


class ErrorSizes(Config):
    """The rms error of each kind of part. Every part of the chip errs independently.

    A heater's phase has a constant error, one that is linear in its drive and one that is
    quadratic, each given as its rms over a calibration's drives. `heat_rad` is the error when the
    whole chip is driven a third of a turn cooler, as a run is. `scatter_rad` is what else depends
    on the other heaters, and so differs from setting to setting.
    """

    offset_rad: Size = 0.0
    gain_rad: Size = 0.0
    curvature_rad: Size = 0.0
    heat_rad: Size = 0.0
    coupler_rad: Size = 0.0
    cell_loss_db: Size = 0.0
    port_loss_db: Size = 0.0
    scatter_rad: Size = 0.0


class ErrorTerms:
    """The systematic errors of a chip, which are the same in all settings.

    A part is a heater's phase, a coupler's angle, or the loss of a cell, an input or an output. A
    term is one unknown number, which changes one part by (term * its factor in that setting).
    `kinds` has each term's field of `ErrorSizes`, and `parts` the index of its part.
    """

    def __init__(self, model: ChipModel) -> None:
        self._model = model
        self.heaters = heaters = len(model.channels)
        couplers, cells, inputs, outputs = model.layout.passive_counts
        passive = {"coupler_rad": couplers, "cell_loss_db": cells, "port_loss_db": inputs + outputs}
        counts = dict.fromkeys(_HEATER_KINDS, heaters) | passive
        self.kinds = np.repeat(list(counts), list(counts.values()))
        per_heater = np.tile(np.arange(heaters), len(_HEATER_KINDS))
        self.parts = np.append(per_heater, heaters + np.arange(sum(passive.values())))

    def sizes(self, sizes: ErrorSizes) -> Array:
        """The rms of each term."""
        return np.array([getattr(sizes, kind) for kind in self.kinds])

    def factors(self, power_mw: Array) -> Array:
        """The factor (settings, terms) with which each term acts on its part.

        With the standardised drive x = (P / power_2pi - 0.55) / 0.32, it is 1 for an offset, x for
        a gain, (x^2 - 1) / sqrt(0.8) for a curvature, the mean of x over all heaters for the heat,
        and 1 for a passive part.
        """
        drives = (power_mw / self._model.power_2pi_mw - _MEAN_TURNS) / _STD_TURNS
        ones = np.ones_like(drives)
        # For evenly spread drives, the first three have an rms of 1 and are not correlated.
        per_heater = [
            ones,
            drives,
            (drives**2 - 1) / np.sqrt(0.8),
            ones * drives.mean(axis=1)[:, None],
        ]
        passive = len(self.parts) - len(per_heater) * self.heaters
        return np.hstack([*per_heater, np.ones((len(drives), passive))])
