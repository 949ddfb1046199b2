"""A heater source, a switch and a meter on a simulated specimen, without any wire protocol."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field, ValidationError

from drivers import (
    Config,
    ConfigError,
    Device,
    HeaterSource,
    HeaterSourceConfig,
    PowerMeter,
    Switch,
)
from drivers.interfaces.device import Array
from sim_backend.chip.laser import METER_NOISE, laser_light, metered
from sim_backend.chip.optics import Optics, find_optics
from sim_backend.chip.specimen import Specimen, SpecimenConfig

# The rms noise of a reading, in V and in mA: about 1e-4 of full scale.
_READBACK_NOISE = 1e-3


class HeatersConfig(HeaterSourceConfig):
    """A simulated heater source, with the simulated chip that it heats.

    Attributes:
        bits: The resolution of the drive, over the full scale.
        full_scale_v, full_scale_ma: The most that an output can give.
        chip: The true chip, which only the simulation sees.
    """

    bits: int = Field(default=16, ge=4, le=32)
    full_scale_v: float = Field(default=12.0, gt=0)
    full_scale_ma: float = Field(default=24.0, gt=0)
    chip: SpecimenConfig = Field(default_factory=SpecimenConfig)


class SimulatedHeaters(Optics, HeaterSource):
    """A heater source that drives the heaters of a simulated chip. Other outputs are open circuits.

    `_ceilings` (2, outputs) has each output's voltage in V and current in mA. One row is the drive,
    and the other the compliance limit. Whichever is reached first applies.
    """

    config_model = HeatersConfig
    config: HeatersConfig

    def __init__(self, config: HeatersConfig) -> None:
        super().__init__(config)
        self._driven_row = int(config.drive == "current")
        self._rng = np.random.default_rng([4, config.chip.specimen])
        self._wire()

    def _wire(self) -> None:
        """Connect an output to each heater, with every drive at zero."""
        self._wired = self.config.chip.source_outputs(self.config.first_channel)
        self._ceilings = np.outer(self.full_scale, np.ones(self.outputs))
        self._ceilings[self._driven_row] = 0

    def attach(self, peers: Mapping[str, Device]) -> None:
        """A specimen that states no layout takes that of the bench's [chip], with its modes."""
        own, declared = self.config.chip, _declared_layout(peers)
        if not declared or "layout" in own.model_fields_set:
            return
        try:
            chip = SpecimenConfig.model_validate(declared | own.model_dump(exclude_unset=True))
        except ValidationError as error:
            problem = error.errors()[0]
            keys = "".join(f"{key}: " for key in problem["loc"])
            cause = keys + problem["msg"].removeprefix("Value error, ")
            raise ConfigError(f"sim-heaters cannot take the layout of [chip]: {cause}") from error
        self.config = self.config.model_copy(update={"chip": chip})
        self._wire()

    @cached_property
    def specimen(self) -> Specimen:
        """The true chip. It is made when first needed, so after `attach` has settled its layout."""
        return Specimen(self.config.chip)

    def identify(self) -> str:
        return f"simulated heaters, specimen {self.config.chip.specimen}"

    @property
    def waveguides(self) -> int:
        return self.config.chip.modes

    @property
    def outputs(self) -> int:
        return int(self._wired.max()) + 1

    @property
    def full_scale(self) -> tuple[float, float]:
        return self.config.full_scale_v, self.config.full_scale_ma

    def write(self, outputs: Array, values: Array) -> None:
        step = self.full_scale[self._driven_row] / (2**self.config.bits - 1)
        self._ceilings[self._driven_row, outputs] = np.floor(values / step) * step
        supplied = self.specimen.electrical(*self._ceilings[:, self._wired])
        self.specimen.heat(self.specimen.dissipated_mw(*supplied), self.now())

    def read(self, outputs: Array) -> tuple[Array, Array]:
        noise = _READBACK_NOISE * self._rng.normal(size=self._ceilings.shape)
        most_v, most_ma = self._ceilings
        # An open circuit rises to its voltage ceiling, if any current is allowed.
        found = np.array([most_v * (most_ma > 0), np.zeros_like(most_ma)])
        found[:, self._wired] = self.specimen.electrical(*self._ceilings[:, self._wired])
        volts, milliamperes = (found + noise)[:, outputs]
        return volts, milliamperes

    def set_limits(self, outputs: Array, voltage_v: Array, current_ma: Array) -> None:
        self._ceilings[1 - self._driven_row, outputs] = (
            voltage_v if self._driven_row else current_ma
        )

    def check(self) -> None:
        """This source never faults."""

    def transfer(self, light: Array, seed: tuple[int, ...]) -> Array:
        return self.specimen.transfer(light, self.now())

    def laser_transfer(self, light: Array) -> Array:
        return self.specimen.transfer(light, self.now(), is_laser=True)


def _declared_layout(peers: Mapping[str, Device]) -> dict[str, Any]:
    """The keys `layout` and `modes` of the bench's [chip], unless that is a rectangle."""
    if "chip" not in peers:
        return {}
    config = peers["chip"].config
    field = type(config).model_fields.get("layout")
    # A lab's own driver may have a key of this name with another meaning.
    if field is None or field.annotation != SpecimenConfig.model_fields["layout"].annotation:
        return {}
    return {} if config.layout == "rectangular" else config.model_dump(include={"layout", "modes"})


class SwitchConfig(Config):
    """A simulated optical switch, for the laser or for a meter.

    For n modes, the laser's position m + 1 lights input m, position n + 1 is the phase reference,
    and position n + 2 lets the photons through.

    Attributes:
        path_loss_db: The laser's hidden loss on its way to each input. The photons do not have this
            loss.
        reference_error_rad: For each input, how far the reference's true phase is from the declared
            one.
    """

    path_loss_db: list[float] = Field(default_factory=list)
    reference_error_rad: list[float] = Field(default_factory=list)


class SimulatedSwitch(Switch):
    """An optical switch. As a bench's laser switch, it has the positions listed in `laser.py`."""

    config_model = SwitchConfig
    config: SwitchConfig
    simulated = True
    position = 0

    def identify(self) -> str:
        return "simulated switch"

    def select(self, position: int) -> None:
        self.position = position

    def park(self) -> None:
        self.position = 0

    def light(self, modes: int) -> Array:
        """The laser's field (modes, 1) at the chip's inputs, in sqrt(W).

        The path to each input multiplies the field by 10^(-loss_db / 20) exp(i error_rad).
        """
        loss_db, error_rad = np.zeros((2, modes))
        for values, given in (
            (loss_db, self.config.path_loss_db),
            (error_rad, self.config.reference_error_rad),
        ):
            values[: len(given)] = given[:modes]
        paths = 10 ** (-loss_db / 20) * np.exp(1j * error_rad)
        return np.asarray(paths[:, None] * laser_light(self.position, modes))


def switch_position(peers: Mapping[str, Device], name: str) -> int | None:
    """The position of the bench's simulated switch called `name`, or None if it has none."""
    switch = peers.get(name)
    return switch.position if isinstance(switch, SimulatedSwitch) else None


class SimulatedMeterConfig(Config):
    """A simulated power meter, with a port on each output or one port behind a meter switch.

    Attributes:
        noise: The relative rms noise of a reading.
        reading_s: The time of a reading, on the virtual clock.
        seed: The seed of the noise.
    """

    noise: float = Field(default=METER_NOISE, ge=0, le=1)
    reading_s: float = Field(default=0.01, ge=0)
    seed: int = Field(default=0, ge=0)


class SimulatedMeter(PowerMeter):
    """A power meter with a port on each output, or with one port behind a meter switch.

    That switch has output m at position m + 1, and is dark at position 0.
    """

    config_model = SimulatedMeterConfig
    config: SimulatedMeterConfig
    simulated = True

    def identify(self) -> str:
        return "simulated meter"

    def attach(self, peers: Mapping[str, Device]) -> None:
        self._peers = peers
        self._optics = find_optics(peers)
        self._rng = np.random.default_rng([5, self.config.seed])

    @property
    def ports(self) -> int:
        return 1 if "meter_switch" in self._peers else self._optics.waveguides

    @property
    def reading_time_s(self) -> float:
        return self.config.reading_s

    def read_w(self) -> Array:
        switch = self._peers.get("laser_switch")
        modes = self._optics.waveguides
        light = switch.light(modes) if isinstance(switch, SimulatedSwitch) else np.zeros((modes, 1))
        fields = self._optics.laser_transfer(light)[:, 0]
        self._optics.wait(self.config.reading_s)
        if (position := switch_position(self._peers, "meter_switch")) is not None:
            fields = np.append(0, fields)[position, None]
        return metered(fields, self._rng, self.config.noise)
