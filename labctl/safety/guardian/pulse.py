"""What a holder and its guardian share: the orders, and a few numbers in mapped memory.

Writing the numbers never waits, whatever has become of the other process.
"""

import mmap
import shutil
import struct
import time
from enum import IntEnum
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from drivers.interfaces.device import Array
from labctl.bench.bench import BenchFile
from labctl.safety.claims import Claim


class RunLocation(BaseModel, frozen=True):
    """Where a run is stored, or is about to be."""

    database: Path
    uuid: str


class Orders(BaseModel, frozen=True):
    """All that a guardian needs. The bench file itself may change while it watches."""

    holder: Claim
    name: str
    bench: BenchFile
    devices: list[str]
    run: RunLocation | None


class Stage(IntEnum):
    """The holder's stage. `GIVEN_UP` means that it could not confirm the safe state."""

    STARTING = 0
    DRIVING = 1
    GIVEN_UP = 2
    SAFE = 3


# `silent_s` while the holder is in the user's own code, not in a call to the bench.
IDLE = -1.0
_FLOAT = struct.Struct("d")
# A second in all, to outlast a brief reader such as a virus scanner.
_REMOVAL_TRIES, _REMOVAL_WAIT_S = 10, 0.1


class _SharedFloat:
    def __init__(self, index: int) -> None:
        self._offset = index * _FLOAT.size

    def __get__(self, pulse: "Pulse", _: object) -> float:
        return float(_FLOAT.unpack_from(pulse.memory, self._offset)[0])

    def __set__(self, pulse: "Pulse", value: float) -> None:
        _FLOAT.pack_into(pulse.memory, self._offset, value)


class Pulse:
    """The heartbeat: numbers that the holder and the guardian share in a memory-mapped file.

    Attributes:
        stage: A `Stage`.
        guardian: The guardian's process id, once it is ready.
        beats: Counts up while the holder's threads run at all.
        steps: Counts up whenever a call to the bench makes progress.
        silent_s: How long that call may take until its next step, or `IDLE`.
        looks: Counts up whenever the guardian has polled the holder.
        sent: The drive last sent to each heater.
    """

    stage, guardian, beats, steps, silent_s, looks = (_SharedFloat(index) for index in range(6))
    _SENT_OFFSET = 6 * _FLOAT.size

    def __init__(self, path: Path) -> None:
        with path.open("r+b") as file:
            self.memory = mmap.mmap(file.fileno(), 0)

    @classmethod
    def create(cls, path: Path, heaters: int) -> "Pulse":
        """A new file, for that many heaters."""
        path.write_bytes(bytes(cls._SENT_OFFSET) + np.full(heaters, np.nan).tobytes())
        return cls(path)

    @property
    def sent(self) -> Array:
        return np.frombuffer(self.memory[self._SENT_OFFSET :], dtype=float)

    def note_sent(self, values: Array) -> None:
        """Set `sent`."""
        self.memory[self._SENT_OFFSET :] = values.astype(float).tobytes()


def remove_folder(folder: Path) -> None:
    """Remove the orders and the pulse. Windows refuses while, say, a virus scanner reads them."""
    for _ in range(_REMOVAL_TRIES):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(_REMOVAL_WAIT_S)
