"""Classical light through the chip: a laser behind a switch, and power meters."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from drivers import Config, ConfigError, PowerMeter, Switch
from drivers.interfaces.device import Array

# Stands for the coherent reference in a list of input ports. No port has a negative number.
REFERENCE = -1


class Reference(Config):
    """The `reference` of [probe] is laser light that enters all inputs at once, with known phases.

    Only a state from outside the chip needs it.

    Attributes:
        position: The position of the laser switch that lights all inputs coherently.
        phases_rad: The phase of that light at each input, as you have measured it.
        amplitudes: Its relative amplitude at each input. Without it, all are equal.
        phases_std_rad: The rms error of `phases_rad`, compared with the photons' path. Without it,
            that error is left out of the error bars.
    """

    position: int
    phases_rad: list[float]
    amplitudes: list[PositiveFloat] | None = None
    phases_std_rad: float | None = Field(default=None, ge=0, le=0.5)

    def field(self) -> Array:
        """The field at each input, with a total power of 1."""
        field = np.array(self.amplitudes or 1.0) * np.exp(1j * np.array(self.phases_rad))
        return np.asarray(field / np.linalg.norm(field))


class ProbeConfig(Config):
    """The [probe] table says how the calibrating laser and the power meters are connected.

    Attributes:
        inputs: The position of the laser switch for each input of the chip, from input 0 on.
        outputs: The position of the meter switch for each output of the chip. Without it, the
            positions count from 1.
        source_position: The position of the laser switch that lets the photon source through. Runs
            select it before they count.
        reference: Light in all inputs at once, which reveals the input phases.
        loss_std_db: How far the laser's loss on its way to an input may differ from the photons',
            as an rms over the inputs. It matters for a state from outside the chip. Without it,
            that error is left out of the error bars.
        random_settings: The number of random settings from which the first model is found. Without
            it, there are 30 and one more for each heater, up to 220.
        detector_events, detector_s: On a bench without `inputs` under [source], the detectors are
            compared until there are this many events or this time has passed. A quarter more is
            spent on checking the photons' wavelength.
        min_fidelity: The mean amplitude fidelity between model and chip that a calibration must
            reach on fresh settings. It must meet `pass_error` too. For a vendor's processor the
            mark is 0.95, unless this key is given.
    """

    inputs: list[int] = Field(min_length=2)
    outputs: list[int] | None = None
    source_position: int | None = None
    reference: Reference | None = None
    loss_std_db: float | None = Field(default=None, ge=0, le=3)
    random_settings: int | None = Field(default=None, ge=10, le=50_000)
    detector_events: int = Field(default=400_000, ge=4000)
    detector_s: float = Field(default=120.0, ge=0.1, le=86400)
    min_fidelity: float = Field(default=0.99, gt=0, le=1)

    @model_validator(mode="after")
    def _one_for_each_port(self) -> Self:
        reference = self.reference
        lists: list[Sequence[float] | None] = [self.outputs]
        positions = [*self.inputs, self.source_position]
        if reference:
            lists += [reference.phases_rad, reference.amplitudes]
            positions.append(reference.position)
        if any(given is not None and len(given) != len(self.inputs) for given in lists):
            raise ValueError("outputs and the reference need one value for each of inputs")
        if len(set(positions)) < len(positions):
            raise ValueError("a position of the laser switch is used twice")
        return self


class Probe:
    """Reads the power at every output, with light in one input or in the `REFERENCE`.

    Args:
        config, modes: The [probe] table, and the chip's number of waveguides.
        laser_switch: Sends the laser to an input.
        meters, meter_switch: The power meters, and any switch that shares one among the outputs.
    """

    def __init__(
        self,
        config: ProbeConfig,
        modes: int,
        laser_switch: Switch,
        meters: Sequence[PowerMeter],
        meter_switch: Switch | None,
    ) -> None:
        self.config = config
        self._laser_switch, self._meters, self._meter_switch = laser_switch, meters, meter_switch
        self._positions: dict[Switch, int] = {}
        ports = sum(meter.ports for meter in meters)
        if len(config.inputs) != modes:
            raise ConfigError(f"probe.inputs has {len(config.inputs)} positions for {modes} ports")
        if ports != (1 if meter_switch else modes):
            raise ConfigError(
                f"[[meters]] have {ports} ports; calibration needs {modes}, one for each output, "
                "or a single one behind a [meter_switch]"
            )

    def forget_positions(self) -> None:
        """Forget where the switches stand, after a fault or after other code has used them."""
        self._positions.clear()

    def _select(self, switch: Switch, position: int) -> None:
        if self._positions.get(switch) != position:
            switch.select(position)
            self._positions[switch] = position

    def admit_source(self) -> None:
        """Let the photon source through."""
        if self.config.source_position is not None:
            self._select(self._laser_switch, self.config.source_position)

    def read_each_w(self, lights: Sequence[int]) -> Array:
        """The power (lights, outputs) in W, for each of `lights`: an input port or `REFERENCE`.

        Each switch is read first at the position where it stands, which saves a move.
        """
        reference, inputs = self.config.reference, self.config.inputs
        lit = [reference.position if reference and x == REFERENCE else inputs[x] for x in lights]
        return self._at_each(self._laser_switch, lit, self._read_outputs_w)

    def _read_outputs_w(self) -> Array:
        if self._meter_switch is None:
            return np.concatenate([meter.read_w() for meter in self._meters])
        outputs = self.config.outputs or range(1, len(self.config.inputs) + 1)
        return self._at_each(self._meter_switch, list(outputs), self._meters[0].read_w).ravel()

    def _at_each(self, switch: Switch, positions: list[int], read: Callable[[], Array]) -> Array:
        found = {}
        for position in sorted(positions, key=lambda each: each != self._positions.get(switch)):
            self._select(switch, position)
            found[position] = read()
        return np.array([found[position] for position in positions])
