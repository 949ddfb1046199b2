"""The ways in which a chip may differ from its model, and what each does to the light."""

from typing import Annotated

import numpy as np
from pydantic import Field

from calibration.chip.model import ChipModel
from calibration.mesh.propagation import Circuit
from drivers import Config
from drivers.interfaces.device import Array

NEPER_PER_DB = np.log(10) / 20
# The mean and the rms spread of a heater's drive in a calibration, in turns of its phase.
_USUAL_TURNS = 0.55
_TURNS_SPREAD = 0.32
_OF_HEATERS = ("offset_rad", "gain_rad", "curvature_rad", "heat_rad")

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
    """The errors that all settings share. Each changes one part of the chip, by a factor.

    The parts are the heaters' phases, the couplers, and the losses of the cells, the inputs and
    the outputs. `kinds` names each term's field of `ErrorSizes`, and `parts` is its part.
    """

    def __init__(self, model: ChipModel) -> None:
        self._model = model
        self.heaters = heaters = len(model.channels)
        passive = {
            "coupler_rad": heaters,
            "cell_loss_db": heaters // 2,
            "port_loss_db": 2 * model.modes,
        }
        counts = dict.fromkeys(_OF_HEATERS, heaters) | passive
        self.kinds = np.repeat(list(counts), list(counts.values()))
        own = np.tile(np.arange(heaters), len(_OF_HEATERS))
        self.parts = np.append(own, heaters + np.arange(sum(passive.values())))

    def sizes(self, sizes: ErrorSizes) -> Array:
        """The rms of each term."""
        return np.array([getattr(sizes, kind) for kind in self.kinds])

    def factors(self, power_mw: Array) -> Array:
        """How much of each term acts on its part: (settings, terms)."""
        drives = (power_mw / self._model.power_2pi_mw - _USUAL_TURNS) / _TURNS_SPREAD
        ones = np.ones_like(drives)
        # For evenly spread drives, the first three have an rms of 1 and are not correlated.
        own = [ones, drives, (drives**2 - 1) / np.sqrt(0.8), ones * drives.mean(axis=1)[:, None]]
        passive = len(self.parts) - len(own) * self.heaters
        return np.hstack([*own, np.ones((len(drives), passive))])


def field_slopes(circuit: Circuit, phases: Array, light: Array) -> Array:
    """The derivatives (settings, parts, outputs, beams) of the output fields, per rad or dB.

    `light` is (settings, inputs, beams).
    """
    trace, modes = circuit.trace(phases, light), len(circuit.inputs)

    def carried(onward: Array, inside: Array) -> Array:
        return np.asarray(onward[..., None] * inside[..., None, :])

    upper = carried(trace.from_upper, trace.upper)
    couplers = carried(trace.from_upper, trace.lower) + carried(trace.from_lower, trace.upper)
    cells = upper[:, 1::2] + carried(trace.from_lower[:, 1::2], trace.lower[:, 1::2])
    inputs = carried(circuit.propagate(phases, np.eye(modes)).swapaxes(1, 2), light)
    outputs = carried(np.eye(modes), trace.out)
    losses = np.concatenate([cells, inputs, outputs], axis=1)
    return np.concatenate([1j * upper, 1j * couplers, -NEPER_PER_DB * losses], axis=1)
