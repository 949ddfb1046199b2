"""The reconfigurable interferometer."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from pydantic import Field

from drivers.interfaces.device import Array, Config, Device, Wiring


@dataclass(frozen=True)
class Setting:
    """One configuration of a chip.

    `theta` and `phi` (cells,) are Clements' angles, in the order in which light meets the cells.
    A heater chip adds its `drive` and `power_mw` (heaters,), the `transfer` matrix that its model
    predicts (all outputs, wired inputs), and that matrix's `error`.
    """

    theta: Array
    phi: Array
    drive: Array | None = None
    power_mw: Array | None = None
    transfer: Array | None = None
    error: float | None = None


class ChipConfig(Config):
    """Settings of any chip."""

    settle_s: float = Field(default=0.0, ge=0, le=3600)


class Chip(Device):
    """A rectangular mesh of Mach-Zehnder cells."""

    config_model: ClassVar[type[Config]] = ChipConfig
    config: ChipConfig

    @property
    @abstractmethod
    def modes(self) -> int:
        """The number of waveguides."""

    def compile(self, theta: Array, phi: Array, wiring: Wiring) -> list[Setting]:
        """Turn cell angles (configurations, cells) into settings, moving nothing.

        The whole schedule passes through here before the first `apply`, so this is the place
        to raise `ConfigError` for a configuration that the chip cannot take.
        """
        return [Setting(*angles) for angles in zip(theta, phi, strict=True)]

    def moving_time_s(self, settings: list[Setting]) -> float:
        """Time spent reconfiguring and settling, over `settings` taken in order."""
        return len(settings) * self.config.settle_s

    @abstractmethod
    def apply(self, setting: Setting) -> None:
        """Set every cell."""

    def settle(self) -> None:
        """Return once the last setting has taken effect."""
        self.wait(self.config.settle_s)

    def verify(self) -> None:
        """Raise `InstrumentFault` if the last setting may not have held. Called after counting."""

    @abstractmethod
    def make_safe(self) -> None:
        """Go to a state that can be left unattended, or raise if that cannot be confirmed."""
