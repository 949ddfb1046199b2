"""What the process that holds a bench tells other processes, and what they ask of it.

Each holder has these files in the folder `holders` of the state folder:

    NAME.json    its `Holder`, replaced whenever that changes, and every `BEAT_S`
    NAME.lock    locked for as long as it lives
    NAME.stop    exists once it has been asked to stop
    NAME.pause   exists while it is asked to pause, and contains the request's name
"""

import os
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal
from uuid import uuid4

from pydantic import BaseModel, Field, ValidationError

from labctl.files.locks import is_locked, retry_despite_readers, state_folder
from labctl.status.instrument_files import InstrumentFiles, Zero, read_text_or_empty

HolderRequest = Literal["stop", "pause"]

# The heartbeat interval. A longer one would delay noticing a frozen holder (`account.STALE_S`).
BEAT_S = 0.4


class Trend(BaseModel, frozen=True):
    """A rate during alignment, in Hz.

    Attributes:
        now: Its value in the latest reading.
        best: Its highest value in any one reading so far, which includes shot noise.
        history: Its values in the latest readings, the oldest first.
    """

    now: float
    best: float
    history: list[float]


class ChannelRates(BaseModel, frozen=True):
    """The rates of one detector during alignment.

    Attributes:
        name: The detector's channel, or its bucket if the driver tells no channels apart.
        singles: The rate of its clicks.
        coincidences: The rate of those clicks that came together with another click.
    """

    name: str
    singles: Trend
    coincidences: Trend


class Alignment(BaseModel, frozen=True):
    """What `labctl align` shows after a reading.

    Attributes:
        preset: Where the chip sends the light: "straight", "hom", "spread" or "off".
        kind: Whether the bench is "measured" or "simulated".
        readings: The number of readings so far.
        singles, coincidences: The rates of all the channels together.
        channels: The rates of each channel.
        visibility, visibility_std: The uncorrected Hong-Ou-Mandel visibility over the last seconds,
            and its standard deviation. Only the preset "hom" has one.
        no_visibility: Why that preset has no visibility, if it has none.
    """

    preset: str
    kind: str
    readings: int
    singles: Trend
    coincidences: Trend
    channels: list[ChannelRates]
    visibility: float | None = None
    visibility_std: float | None = None
    no_visibility: str | None = None


class CalibrationProgress(BaseModel, frozen=True):
    """How far a calibration has come. It measures until it meets its target, so its end is open.

    Attributes:
        sweep: The number under which its readings are stored.
        light, stage: What it is measuring with, and what for.
        settings: Those that are stored so far.
        usual_settings, most_settings: Their number at the end, as is usual and if it gives up.
        left_s: The usual time that it still measures for. None if that is not known, or is over.
        left_range_s: The least and the most of that time. Neither includes the fits.
        computed_s: The time that it has spent between its readings, which goes into the fits.
        computing_since: When the last reading was stored, unless the next has begun.
    """

    sweep: int
    light: str
    stage: str
    started_at: float
    settings: int
    usual_settings: int
    most_settings: int
    left_s: float | None
    left_range_s: tuple[float, float]
    computed_s: float
    computing_since: float | None

    def computing_s(self) -> float:
        """The time since the last reading, or 0 during one."""
        return 0.0 if self.computing_since is None else max(time.time() - self.computing_since, 0)


class Holder(BaseModel, frozen=True):
    """A process that holds a bench, or was the last to hold it.

    Its times are in seconds since 1970.

    Attributes:
        name: The file name, without suffix, of its files in `folder`.
        activity: What it is doing, as in "measuring".
        beat_at: When this record was written: its latest heartbeat.
        is_driving: Whether it has the instruments open, and may move the heaters.
        is_stopping: Whether it is on its way to the safe state, or past it.
        paused: Whether it is waiting because of the request `paused_for`.
        rest: While it is paused with the instruments open, how the heaters got to zero.
        fault: An instrument's fault, from which it has not yet recovered.
        spoiled: Why exposures are being retaken, for as long as they are.
        overdue_s: By how much an instrument's answer is late.
        lacks_guardian: Whether its guardian has ended or hangs, and is not yet replaced.
        waits_for_database: Whether another program keeps its database locked.
        failure: Why it ended, if that was an error.
        power_mw: The heaters' total, by the drive that was last sent.
        click_rate_hz, event_rate_hz: From the latest exposure, which ended at `counted_at`,
            `count_interval_s` after the one before.
        powered_marks: The `.powered` files of its heater sources.
    """

    name: str
    folder: Path = Field(default_factory=Path, exclude=True)
    process: int
    purpose: str
    bench: str
    kind: str
    database: str | None = None
    since: float
    activity: str = "connecting"
    beat_at: float | None = None
    is_queue: bool = False
    is_driving: bool = False
    is_stopping: bool = False
    paused: bool = False
    paused_for: str | None = None
    rest: Zero | None = None
    fault: str | None = None
    spoiled: str | None = None
    overdue_s: int = 0
    lacks_guardian: bool = False
    waits_for_database: bool = False
    failure: str | None = None
    power_mw: float | None = None
    power_limit_mw: float | None = None
    click_rate_hz: float | None = None
    event_rate_hz: float | None = None
    counted_at: float | None = None
    count_interval_s: float = 0.0
    alignment: Alignment | None = None
    calibration: CalibrationProgress | None = None
    powered_marks: list[str] = []

    def path(self, suffix: str) -> Path:
        """The holder's file with that suffix."""
        return self.folder / f"{self.name}.{suffix}"

    @property
    def is_live(self) -> bool:
        """Whether the process still holds the bench."""
        return is_locked(self.path("lock"))

    @property
    def command(self) -> str:
        """The short form of `purpose`, as in "labctl queue"."""
        return self.purpose.partition(" into ")[0]

    @property
    def sources(self) -> InstrumentFiles:
        """The files of its heater sources. A simulated bench has none."""
        return InstrumentFiles(Path(mark).with_suffix("") for mark in self.powered_marks)

    def latest(self) -> "Holder":
        """This record read again from its file, or unchanged if the file is gone."""
        return _read(self.path("json")) or self

    def silent_s(self) -> float:
        """The age of this record. The absolute value allows for a clock that was set back."""
        return 0.0 if self.beat_at is None else abs(time.time() - self.beat_at)

    def ask(self, request: HolderRequest) -> None:
        """Ask the holder to stop, or to pause."""
        if not self.is_asked(request):
            scratch = self.path(f"{request}-{os.getpid()}")
            scratch.write_text(uuid4().hex, encoding="utf-8")
            scratch.replace(self.path(request))

    def pause_request(self) -> str | None:
        """The name of the pending request to pause, if there is one.

        The holder repeats the name in `paused_for`, so its answer to an earlier request is never
        mistaken for an answer to this one.
        """
        return read_text_or_empty(self.path("pause")) if self.is_asked("pause") else None

    def withdraw_request(self, request: HolderRequest) -> None:
        """Withdraw a request to stop or to pause."""
        retry_despite_readers(partial(self.path(request).unlink, missing_ok=True))

    def is_asked(self, request: HolderRequest) -> bool:
        """Whether a request of that kind is pending."""
        return os.path.lexists(self.path(request))

    def publish(self) -> None:
        """Replace the holder's record file atomically."""
        scratch = self.path("new")
        scratch.write_text(self.model_dump_json(), encoding="utf-8")
        retry_despite_readers(partial(scratch.replace, self.path("json")))

    def remove(self, keep_record: bool = False) -> None:
        """Delete the holder's files."""
        suffixes = ["stop", "pause", "new", "lock"]
        if not keep_record:
            suffixes.append("json")
        for suffix in suffixes:
            with suppress(OSError):
                retry_despite_readers(self.path(suffix).unlink)


def holders() -> list[Holder]:
    """The live holders and the last one of each real bench, oldest first."""
    found = (_read(path) for path in state_folder("holders").glob("*.json"))
    return sorted(filter(None, found), key=lambda holder: holder.since)


def live_holders() -> list[Holder]:
    """The processes that hold a bench now."""
    return [holder for holder in holders() if holder.is_live]


def _read(path: Path) -> Holder | None:
    # Windows refuses to open a file for the instant in which it is replaced.
    for _ in range(3):
        with suppress(OSError, ValidationError):
            holder = Holder.model_validate_json(path.read_bytes())
            return holder.model_copy(update={"folder": path.parent})
    return None
