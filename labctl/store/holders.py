"""What the process that holds a bench tells other processes, and what they ask of it.

Each holder has these files in the folder `holders` of the state folder:

    NAME.json    its `Holder`, replaced whenever that changes
    NAME.lock    locked for as long as it lives
    NAME.stop    there once it has been asked to stop
    NAME.pause   there for as long as it is asked to pause
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from labctl.files.locks import is_locked, state_folder

Request = Literal["stop", "pause"]


class Trend(BaseModel, frozen=True):
    """A rate in Hz: now, at its best, and over the latest readings."""

    now: float
    best: float
    history: list[float]


class ChannelRates(BaseModel, frozen=True):
    """A detector's clicks, and those of them that came together with another click."""

    name: str
    singles: Trend
    coincidences: Trend


class Alignment(BaseModel, frozen=True):
    """What `labctl align` shows after a reading.

    `singles` and `coincidences` are those of all `channels` together. `visibility` is the raw
    Hong-Ou-Mandel visibility over the last seconds; only the preset "hom" has one.
    """

    preset: str
    kind: str
    readings: int
    singles: Trend
    coincidences: Trend
    channels: list[ChannelRates]
    visibility: float | None = None
    visibility_std: float | None = None


class Holder(BaseModel, frozen=True):
    """A process that holds a bench, or was the last to hold it.

    Attributes:
        name: The stem of its files.
        activity: What it is doing, as in "measuring".
        power_mw: The heaters' total, by the drive that was last sent.
        click_rate_hz, event_rate_hz: From the latest exposure.
        powered_marks: Files that exist until the heaters are confirmed to be at zero.
    """

    name: str
    process: int
    purpose: str
    bench: str
    kind: str
    database: str | None = None
    since: float
    activity: str = "connecting"
    is_queue: bool = False
    paused: bool = False
    power_mw: float | None = None
    power_limit_mw: float | None = None
    click_rate_hz: float | None = None
    event_rate_hz: float | None = None
    alignment: Alignment | None = None
    powered_marks: list[str] = []

    def path(self, suffix: str) -> Path:
        """One of its files."""
        return state_folder("holders") / f"{self.name}.{suffix}"

    @property
    def is_live(self) -> bool:
        """Whether it still holds the bench."""
        return is_locked(self.path("lock"))

    @property
    def may_be_powered(self) -> bool:
        """Whether heaters were driven, and nobody has confirmed the safe state since."""
        return any(os.path.lexists(mark) for mark in self.powered_marks)

    def ask(self, request: Request) -> None:
        """Ask it to stop, or to pause."""
        self.path(request).touch()

    def take_back(self, request: Request) -> None:
        """Withdraw that request."""
        self.path(request).unlink(missing_ok=True)

    def is_asked(self, request: Request) -> bool:
        """Whether that request stands."""
        return os.path.lexists(self.path(request))

    def publish(self) -> None:
        """Replace its record in one step."""
        scratch = self.path("new")
        scratch.write_text(self.model_dump_json(), encoding="utf-8")
        scratch.replace(self.path("json"))

    def remove(self, keep_record: bool = False) -> None:
        """Delete its files."""
        for suffix in ("stop", "pause", "new", "lock", *["json"] * (not keep_record)):
            with suppress(OSError):
                self.path(suffix).unlink()


def holders() -> list[Holder]:
    """The live holders and the last one of each real bench, oldest first."""
    found = (_read(path) for path in state_folder("holders").glob("*.json"))
    return sorted(filter(None, found), key=lambda holder: holder.since)


def live_holders() -> list[Holder]:
    """Those that hold a bench now."""
    return [holder for holder in holders() if holder.is_live]


def _read(path: Path) -> Holder | None:
    # Windows refuses to open a file for the instant in which it is replaced.
    for _ in range(3):
        with suppress(OSError, ValidationError):
            return Holder.model_validate_json(path.read_bytes())
    return None
