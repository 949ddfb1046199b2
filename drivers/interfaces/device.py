"""What every instrument has in common."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

Array = NDArray[Any]

# A wait looks for a request to stop this often, so a stop feels immediate.
_WAIT_SLICE_S = 0.1


class Config(BaseModel):
    """Base of every table of a bench file. A misspelt key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Wiring:
    """The chip's input port for each mode of the state, and the output ports of each bucket."""

    inputs: tuple[int, ...]
    buckets: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Setup:
    """What is about to be measured. `state` is the experiment's [state] table, if it has one."""

    wiring: Wiring
    photons: int
    state: Mapping[str, Any] | None = None


class Device(ABC):
    """An instrument. Constructing one touches no hardware; `open` does.

    A driver names its settings in `config_model`, and is registered in the entry-point
    group `labctl.drivers`.
    """

    config_model: ClassVar[type[Config]] = Config
    simulated: ClassVar[bool] = False
    # Called by `checkpoint`. It is set by the connection that holds the bench.
    on_checkpoint: Callable[[float | None], None] | None = None

    def __init__(self, config: Any) -> None:
        self.config = config

    @property
    def address(self) -> str | None:
        """Where the instrument is. Only one process at a time may hold an address."""
        return None

    @abstractmethod
    def identify(self) -> str:
        """Model and serial number, as the open instrument gives them."""

    def attach(self, peers: Mapping[str, "Device"]) -> None:  # noqa: B027
        """Receive the bench's other devices, by table name, before any is opened."""

    def prepare(self, setup: Setup) -> None:  # noqa: B027
        """Check, before anything is opened, that this device can serve `setup`."""

    def open(self) -> None:  # noqa: B027
        """Connect without changing any output. Also called after `close`, to recover."""

    def close(self) -> None:  # noqa: B027
        """Disconnect. Harmless on a closed device."""

    def now(self) -> float:
        """Seconds on this device's clock, which a simulator may make virtual."""
        # On Windows before Python 3.13, time.monotonic ticks only every 15.6 ms.
        return time.perf_counter()

    def wait(self, seconds: float) -> None:
        """Wait for `seconds` on this device's clock. A request to stop ends the wait."""
        end = time.perf_counter() + seconds
        while (left := end - time.perf_counter()) > 0:
            self.checkpoint()
            time.sleep(min(left, _WAIT_SLICE_S))

    def checkpoint(self, silent_s: float | None = None) -> None:
        """Show that this driver is alive, and let a request to stop interrupt it here.

        Call it between the steps of anything slow. A stop arrives as a `KeyboardInterrupt`.

        Args:
            silent_s: How long the driver may take between checkpoints, for the rest of this call.
        """
        if self.on_checkpoint is not None:
            self.on_checkpoint(silent_s)
