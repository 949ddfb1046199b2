"""What a simulated detector or meter sees of a simulated chip."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from drivers import ConfigError, Device
from drivers.interfaces.device import Array


class Optics(Device):
    """A simulated device that knows the chip's true transfer matrix, on a virtual clock."""

    simulated = True

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self._time_s = 0.0

    def now(self) -> float:
        return self._time_s

    def wait(self, seconds: float) -> None:
        self._time_s += max(seconds, 0.0)

    @abstractmethod
    def transfer(self, light: Array, seed: tuple[int, ...]) -> Array:
        """The fields (outputs, beams) for `light` (inputs, beams), as the chip stands now."""

    def laser_transfer(self, light: Array) -> Array:
        """The output fields for `light` at the wavelength of the probe laser."""
        return self.transfer(light, (0,))

    @property
    @abstractmethod
    def waveguides(self) -> int:
        """The number of the chip's waveguides."""


def find_optics(peers: Mapping[str, Device]) -> Optics:
    """The simulated chip among a bench's devices."""
    for peer in peers.values():
        if isinstance(peer, Optics):
            return peer
    raise ConfigError(
        "a simulated detector or meter needs a simulated chip in the same bench. To rehearse a "
        'real processor, give [chip] driver = "sim-processor", and move its own table to '
        "[chip.rehearses]"
    )
