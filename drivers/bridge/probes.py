"""Power meters and switches that have a driver in QCoDeS or PyMeasure."""

from typing import Literal

import numpy as np
from pydantic import Field

from drivers.bridge.instrument import BridgeConfig, Bridged, Name
from drivers.bridge.values import Value, is_same
from drivers.errors import InstrumentFault
from drivers.interfaces.device import Array
from drivers.interfaces.probes import PowerMeter, Switch

# No chip carries a kilowatt, so such a reading is the meter's code for over-range.
_OVER_RANGE_W = 1e3


class BridgedMeterConfig(BridgeConfig):
    """An optical power meter that has a driver in QCoDeS or PyMeasure.

    Attributes:
        power: The parameter that gives the power, for each port.
        unit: The unit in which the library gives the power.
    """

    power: list[Name] = Field(min_length=1)
    unit: Literal["W", "mW", "dBm"] = "W"


class BridgedMeter(Bridged, PowerMeter):
    """A power meter. Its `settings` are made on opening, and confirmed at each reading."""

    config_model = BridgedMeterConfig
    config: BridgedMeterConfig

    def opened(self) -> None:
        self.make_settings(self.config.settings)
        for name in self.config.power:
            self.require(name, self.config.unit, to_read=True)

    @property
    def ports(self) -> int:
        return len(self.config.power)

    def read_w(self) -> Array:
        read = np.array([self.number(name) for name in self.config.power])
        self.confirm_settings(self.config.settings)
        if self.config.unit == "dBm":
            watts = 1e-3 * 10 ** (np.minimum(read, 300) / 10)
        else:
            watts = read * (1e-3 if self.config.unit == "mW" else 1)
        if not np.all(np.abs(watts) < _OVER_RANGE_W):
            raise InstrumentFault(f"{self.address}: over range ({read}); lower the laser's power")
        return np.asarray(watts)


class BridgedSwitchConfig(BridgeConfig):
    """An optical switch that has a driver in QCoDeS or PyMeasure.

    Attributes:
        position: The parameter that selects a position. It is read back after each move.
        park: The value of that parameter at which no light passes.
        settle_s: The wait after each move.
    """

    position: Name
    park: Value
    settle_s: float = Field(default=0.05, ge=0, le=60)


class BridgedSwitch(Bridged, Switch):
    """An optical switch. Each move is confirmed by reading the position back."""

    config_model = BridgedSwitchConfig
    config: BridgedSwitchConfig

    def opened(self) -> None:
        self.make_settings(self.config.settings)
        self.require(self.config.position, to_read=True, to_set=True)

    def select(self, position: int) -> None:
        self._move(position)

    def park(self) -> None:
        self._move(self.config.park)

    def _move(self, position: Value) -> None:
        name = self.config.position
        self.set(name, position)
        self.wait(self.config.settle_s)
        if not is_same(found := self.get(name), position):
            raise InstrumentFault(f"{self.address}: {name} is {found!r}, not {position!r}")
