"""A source-measure unit or a supply of another library, as a heater source."""

from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat

from drivers.bridge.instrument import BridgeConfig, Bridged, Name, Value
from drivers.device import Array
from drivers.errors import ConfigError, InstrumentFault
from drivers.heaters import HeaterSource, HeaterSourceConfig

_PER_V = {"V": 1.0, "mV": 1e3}
_PER_MA = {"A": 1e-3, "mA": 1.0}
# SCPI instruments send 9.9e37 for a reading that is out of range.
_OVER_RANGE = 1e20


class BridgedHeatersConfig(BridgeConfig, HeaterSourceConfig):
    """Driver `bridge-heaters`. Each parameter is that of one of the `outputs`.

    Attributes:
        outputs: The instrument's channels. Without them, it is itself the only output.
        set: The drive.
        voltage, current: The measurements, if it has them.
        limit: The limit of the current under voltage drive, or else of the voltage.
        enable: The values that switch an output on. They are set after `settings` and the limit.
    """

    outputs: list[Name] | None = Field(default=None, min_length=1)
    set: Name
    voltage: Name | None = None
    current: Name | None = None
    limit: Name | None = None
    enable: dict[Name, Value] = Field(default_factory=dict)
    voltage_unit: Literal["V", "mV"] = "V"
    current_unit: Literal["A", "mA"] = "A"
    full_scale_v: PositiveFloat
    full_scale_ma: PositiveFloat


class BridgedHeaters(Bridged, HeaterSource):
    """An output that is off reads zero. It is switched on once its drive and limit are set."""

    config_model = BridgedHeatersConfig
    config: BridgedHeatersConfig
    reads_one_by_one = True

    def __init__(self, config: BridgedHeatersConfig) -> None:
        super().__init__(config)
        self._prefixes = [f"{name}." for name in config.outputs] if config.outputs else [""]
        if len(set(self._prefixes)) < len(self._prefixes):
            raise ConfigError("outputs names a channel twice")
        self._units = config.voltage_unit, config.current_unit
        self._scales = _PER_V[config.voltage_unit], _PER_MA[config.current_unit]
        self._driven = int(config.drive == "current")

    def open(self) -> None:
        super().open()
        config, units, driven = self.config, self._units, self._driven
        wanted = [
            (config.set, units[driven]),
            (config.limit, units[1 - driven]),
            *zip((config.voltage, config.current), units, strict=True),
            *((name, None) for name in (*config.settings, *config.enable)),
        ]
        for prefix in self._prefixes:
            for name, unit in wanted:
                if name is not None:
                    self.require(prefix + name, unit)

    @property
    def outputs(self) -> int:
        return len(self._prefixes)

    @property
    def full_scale(self) -> tuple[float, float]:
        return self.config.full_scale_v, self.config.full_scale_ma

    def write(self, outputs: Array, values: Array) -> None:
        for output, value in zip(outputs, values.tolist(), strict=True):
            self.set(self._prefixes[output] + self.config.set, value * self._scales[self._driven])

    def read(self, outputs: Array) -> tuple[Array, Array]:
        found = np.full((2, len(outputs)), np.nan)
        for place, output in enumerate(outputs):
            self.checkpoint()
            prefix = self._prefixes[output]
            is_on = self._has_values(prefix, self.config.enable)
            for kind, name in enumerate((self.config.voltage, self.config.current)):
                if name is not None:
                    found[kind, place] = (
                        self.number(prefix + name) / self._scales[kind] if is_on else 0
                    )
        if np.any(np.abs(found) > _OVER_RANGE):
            raise InstrumentFault(f"{self.address}: a reading is over range")
        return found[0], found[1]

    def set_limits(self, outputs: Array, voltage_v: Array, current_ma: Array) -> None:
        config, limited = self.config, 1 - self._driven
        for output, limit in zip(outputs, (voltage_v, current_ma)[limited].tolist(), strict=True):
            prefix = self._prefixes[output]
            is_on = self._has_values(prefix, config.enable)
            if is_on and config.enable and not self._has_values(prefix, config.settings):
                raise ConfigError(
                    f"{self.address}: {prefix[:-1] or 'the output'} is on with other settings than "
                    f"{config.settings}. Switch it off, since changing them could make it jump"
                )
            for name, value in config.settings.items():
                if not self.has_value(prefix + name, value):
                    self.set(prefix + name, value)
            if config.limit is not None:
                self.set(prefix + config.limit, limit * self._scales[limited])
            for name, value in () if is_on else config.enable.items():
                self.set(prefix + name, value)

    def check(self) -> None:
        if (found := self.ask_identity()) != self.identify():
            raise InstrumentFault(f"{self.address} now answers as {found!r}")

    def _has_values(self, prefix: str, values: dict[str, Value]) -> bool:
        return all(self.has_value(prefix + name, value) for name, value in values.items())
