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


class RunPlace(BaseModel, frozen=True):
    """Where a run is stored, or is about to be."""

    database: Path
    uuid: str


class Orders(BaseModel, frozen=True):
    """All that a guardian needs. The bench file itself may change while it watches."""

    holder: Claim
    name: str
    bench: BenchFile
    devices: list[str]
    run: RunPlace | None


class Stage(IntEnum):
    """How far the holder has got."""

    STARTING = 0
    DRIVING = 1
    GIVEN_UP = 2
    SAFE = 3


# `silent_s` while the holder is in the user's own code, not in a call to the bench.
IDLE = -1.0
_NUMBER = struct.Struct("d")
_REMOVAL_TRIES, _REMOVAL_WAIT_S = 10, 0.1


class _Number:
    def __init__(self, place: int) -> None:
        self._offset = place * _NUMBER.size

    def __get__(self, pulse: "Pulse", _: object) -> float:
        return float(_NUMBER.unpack_from(pulse.memory, self._offset)[0])

    def __set__(self, pulse: "Pulse", value: float) -> None:
        _NUMBER.pack_into(pulse.memory, self._offset, value)


class Pulse:
    """The shared numbers.

    Attributes:
        stage: A `Stage`.
        guardian: The guardian's process id, once it is ready.
        beats: Counts up while the holder's threads run at all.
        steps: Counts up whenever a call to the bench gets on.
        silent_s: How long that call may take until its next step, or `IDLE`.
        looks: Counts up whenever the guardian has looked at the holder.
        sent: The drive last sent to each heater.
    """

    stage, guardian, beats, steps, silent_s, looks = (_Number(place) for place in range(6))
    _SENT_AT = 6 * _NUMBER.size

    def __init__(self, path: Path) -> None:
        with path.open("r+b") as file:
            self.memory = mmap.mmap(file.fileno(), 0)

    @classmethod
    def create(cls, path: Path, heaters: int) -> "Pulse":
        """A new file, for that many heaters."""
        path.write_bytes(bytes(cls._SENT_AT) + np.full(heaters, np.nan).tobytes())
        return cls(path)

    @property
    def sent(self) -> Array:
        return np.frombuffer(self.memory[self._SENT_AT :], dtype=float)

    def note_sent(self, values: Array) -> None:
        """Set `sent`."""
        self.memory[self._SENT_AT :] = values.astype(float).tobytes()


def remove_folder(folder: Path) -> None:
    """Remove the orders and the pulse. Windows refuses while, say, a virus scanner reads them."""
    for _ in range(_REMOVAL_TRIES):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(_REMOVAL_WAIT_S)
