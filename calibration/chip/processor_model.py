"""The model of a vendor's processor: its ports, around a mesh that is taken as perfect.

labctl cannot know the processor's own mesh. It describes how far the processor misses by errors of
the parts of a stand-in: Clements' rectangle, at the angles that were asked for. So the code that
propagates a heater chip's errors serves here too, with those angles in place of the heaters'
powers. The stand-in is neither stored nor shown.
"""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import SerializerFunctionWrapHandler, model_serializer, model_validator

from calibration.chip.aims import predicted_transfers
from calibration.chip.model import ChipModel, Reals, Sight, rectangle_for
from calibration.chip.targets import targets_for
from calibration.mesh.rectangle import cell_places
from drivers import Chip, ConfigError, Setting, Wiring
from drivers.interfaces.device import Array

_STORED = (
    "processor",
    "modes",
    "input_loss_db",
    "output_loss_db",
    "input_phase_rad",
    "input_phases_known",
    "seen",
)


def angles_of(theta: Array, phi: Array) -> Array:
    """Clements' angles (..., cells) in the form (..., 2 cells) that a `ProcessorModel` takes."""
    return np.concatenate([theta, phi], axis=-1)


class ProcessorModel(ChipModel):
    """A processor that gives T = diag(outputs) U diag(inputs) when it is asked for U.

    `outputs` and `inputs` are the amplitude transmissions of the ports, and an input also has its
    `input_phase_rad`. Those phases are zero unless `input_phases_known`. `seen` has the ports that
    photons have measured, and is None after a calibration with a laser. It refuses no run, since a
    processor sets its other ports without labctl's help.
    """

    processor: Literal[True] = True
    input_phase_rad: Reals
    seen: Sight | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_stand_in(cls, stored: Any) -> Any:
        """Add the perfect rectangle. Like static phases, its shifters have no channels."""
        layout = rectangle_for(stored)
        shifters = np.arange(len(layout.shifters))
        zeros, ones = np.zeros(len(shifters)), np.ones(len(shifters))
        defaults = {"offset_rad": zeros, "coupler_rad": zeros}
        fixed = {"layout": layout, "channels": (-1 - shifters).tolist(), "held": shifters.tolist()}
        unused = {"resistance_ohm": ones, "rise_per_mw": zeros, "rad_per_mw": ones}
        return defaults | stored | fixed | unused if isinstance(stored, dict) else stored

    @model_validator(mode="after")
    def _has_each_input(self) -> Self:
        if np.shape(self.input_phase_rad) != (self.modes,):
            raise ValueError(f"input_phase_rad must have {self.modes} values")
        return self

    @model_serializer(mode="wrap")
    def _without_stand_in(self, dump: SerializerFunctionWrapHandler) -> Any:
        return {name: value for name, value in dump(self).items() if name in _STORED}

    @classmethod
    def perfect(cls, modes: int) -> "ProcessorModel":
        """A processor with that many `modes`, whose ports are all alike."""
        ports = dict.fromkeys(("input_loss_db", "output_loss_db", "input_phase_rad"), [0] * modes)
        return cls.model_validate({"modes": modes, "input_phases_known": False, **ports})

    def changed(self, **values: Any) -> "ProcessorModel":
        own = {name: getattr(self, name) for name in ProcessorModel.model_fields}
        return ProcessorModel(**own | values)

    def phases(self, power_mw: Array) -> Array:
        """The stand-in's phases (..., shifters), for the `angles_of` its cells.

        An MZI is Clements' cell times exp(-i theta). That common phase is carried forward, as c on
        each waveguide:  inner = pi - 2 theta,  outer = phi - pi - c_upper + c_lower.
        """
        theta, phi = np.split(power_mw, 2, axis=-1)
        phases, carried = np.empty(power_mw.shape), np.zeros((*theta.shape[:-1], self.modes))
        phases[..., 1::2] = np.pi - 2 * theta
        for cell, (_, upper) in enumerate(cell_places(self.modes)):
            difference = carried[..., upper + 1] - carried[..., upper]
            phases[..., 2 * cell] = phi[..., cell] - np.pi + difference
            carried[..., upper : upper + 2] = (carried[..., upper + 1] - theta[..., cell])[
                ..., None
            ]
        return np.asarray(phases + self.offset_rad)

    def compile_for(self, chip: Chip, targets: list[Setting], wiring: Wiring) -> list[Setting]:
        """`chip.compile_unitaries(targets, wiring)`, with each setting's predicted `transfer`.

        The chip is asked for U diag(exp(-i input_phase_rad)), so that the light meets U.
        """
        if chip.modes != self.modes:
            raise ConfigError(
                f"the processor was calibrated with {self.modes} modes, but has {chip.modes}. "
                "Calibrate again, or give it a `name` of its own under [chip]"
            )
        phasors = np.exp(1j * self.input_phase_rad)
        if self.input_phase_rad.any():
            targets = targets_for(np.array([target.unitary for target in targets]) / phasors)
        asked = np.array([angles_of(target.theta, target.phi) for target in targets])
        transfers = predicted_transfers(self, wiring, asked) * phasors[list(wiring.inputs)]
        settings = zip(chip.compile_unitaries(targets, wiring), transfers, strict=True)
        return [replace(setting, transfer=transfer) for setting, transfer in settings]
