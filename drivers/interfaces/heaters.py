"""Multi-channel sources that drive heaters. `drivers.heating.bank` guards every call to them."""

from abc import abstractmethod
from typing import ClassVar, Literal

from pydantic import Field

from drivers.interfaces.device import Array, Config, Device

Drive = Literal["voltage", "current"]


class HeaterSourceConfig(Config):
    """Any source that drives heaters.

    Attributes:
        drive: Whether labctl sets the voltage or the current of each heater.
        first_channel: The bench's channel number for the source's first output. It lets several
            `[[heaters]]` drive one chip.
    """

    drive: Drive = "voltage"
    first_channel: int = Field(default=0, ge=0)


class HeaterSource(Device):
    """A voltage or current source with one output for each heater.

    Outputs count from 0. Values are in V under voltage drive, and in mA under current drive.

    Set `reads_one_by_one` if the time that `read` takes grows with the number of outputs. On the
    way to the safe state, an output is then lowered as soon as it has been read.
    """

    reads_one_by_one: ClassVar[bool] = False
    config_model: ClassVar[type[Config]] = HeaterSourceConfig
    config: HeaterSourceConfig

    @property
    @abstractmethod
    def outputs(self) -> int:
        """The number of outputs of the open source."""

    @property
    @abstractmethod
    def full_scale(self) -> tuple[float, float]:
        """The most that an output can give, in V and mA."""

    @abstractmethod
    def write(self, outputs: Array, values: Array) -> None:
        """Set `outputs` (ascending) to `values`, rounded down, and wait for the source to confirm.

        A value is negative only while an output that read negative is ramped to zero. A unipolar
        source refuses it with `ConfigError`, and is then sent zero.
        """

    @abstractmethod
    def read(self, outputs: Array) -> tuple[Array, Array] | None:
        """The measured V and mA of those outputs, or None if the source cannot measure."""

    @abstractmethod
    def set_limits(self, outputs: Array, voltage_v: Array, current_ma: Array) -> None:
        """Program the source's own limits, if any, on `outputs`: `voltage_v` and `current_ma`."""

    @abstractmethod
    def check(self) -> None:
        """Raise `InstrumentFault` if the source is silent or has reported a fault."""
