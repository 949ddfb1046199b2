"""The classical instruments with which a chip is calibrated."""

from abc import abstractmethod

from drivers.interfaces.device import Array, Device


class PowerMeter(Device):
    """An optical power meter with one or more ports."""

    @property
    @abstractmethod
    def ports(self) -> int:
        """The number of values in a reading."""

    @property
    def reading_time_s(self) -> float:
        """About how long `read_w` takes, for forecasts; 0 if the driver cannot say."""
        return 0.0

    @abstractmethod
    def read_w(self) -> Array:
        """A fresh reading of each port in W. Over-range is an `InstrumentFault`."""


class Switch(Device):
    """An optical switch that joins one common port to one of several positions."""

    @property
    def moving_time_s(self) -> float:
        """About how long `select` takes, for forecasts; 0 if the driver cannot say."""
        return 0.0

    @abstractmethod
    def select(self, position: int) -> None:
        """Move to `position`, in the switch's own numbering, confirm it, and let it settle."""

    @abstractmethod
    def park(self) -> None:
        """Pass no light. This is the switch's safe state."""
