"""A source-measure unit or a supply of QCoDeS or PyMeasure, as a heater source."""

from typing import Any

import numpy as np

from drivers.bridge.channel import BridgedHeatersConfig, BridgedOutput
from drivers.bridge.instrument import Bridged
from drivers.bridge.models import Model, source_model
from drivers.errors import ConfigError, InstrumentFault
from drivers.interfaces.device import Array
from drivers.interfaces.heaters import HeaterSource


class BridgedHeaters(Bridged, HeaterSource):
    """A heater source. Each output is set up in `set_limits`, and then checked for changes."""

    config_model = BridgedHeatersConfig
    config: BridgedHeatersConfig
    reads_one_by_one = True

    def __init__(self, config: BridgedHeatersConfig) -> None:
        super().__init__(config)
        self._prefixes = [f"{name}." for name in config.outputs] if config.outputs else [""]
        if len(set(self._prefixes)) < len(self._prefixes):
            raise ConfigError("outputs names a channel twice")
        self._channels: list[BridgedOutput] = []

    def model_of(self, instrument: Any) -> Model:
        return source_model(instrument, self.config.drive)

    def opened(self) -> None:
        self._channels = [BridgedOutput(self, self.config, prefix) for prefix in self._prefixes]

    def _channel(self, output: int) -> BridgedOutput:
        if not self._channels:
            raise InstrumentFault(f"{self.address} is not open")
        return self._channels[output]

    @property
    def outputs(self) -> int:
        return len(self._prefixes)

    @property
    def full_scale(self) -> tuple[float, float]:
        return self.config.full_scale_v, self.config.full_scale_ma

    def write(self, outputs: Array, values: Array) -> None:
        for output, value in zip(outputs, values.tolist(), strict=True):
            self._channel(output).write(value)

    def read(self, outputs: Array) -> tuple[Array, Array]:
        found = np.empty((2, len(outputs)))
        for place, output in enumerate(outputs):
            self.checkpoint()
            found[:, place] = self._channel(output).read()
        return found[0], found[1]

    def set_limits(self, outputs: Array, voltage_v: Array, current_ma: Array) -> None:
        for output, volts, milliamperes in zip(outputs, voltage_v, current_ma, strict=True):
            self._channel(output).set_up({"voltage": float(volts), "current": float(milliamperes)})

    def check(self) -> None:
        if (found := self.ask_identity()) != self.identify():
            raise InstrumentFault(f"{self.address} now answers as {found!r}")
        if error := self.take_errors():
            raise InstrumentFault(f"{self.address} reports {error}")
        for channel in self._channels:
            channel.confirm()
