"""Identifying the process that holds an instrument, timing its stalls, and killing it."""

import os
import time
from contextlib import suppress
from typing import Literal

import psutil
from pydantic import BaseModel, ValidationError

from labctl.status.instrument_files import InstrumentFiles

Role = Literal[".holder", ".guardian"]

# A process that has been killed is gone at once, unless the kernel is waiting for a device.
_GONE_WITHIN_S = 5.0
# Short, because the ramp to zero waits until the killed process is gone.
_POLL_S = 0.01
# At most this much of the time between two polls counts as a stall. A longer gap means that the PC
# was asleep, and the watched process with it.
MAX_POLL_GAP_S = 1.0
# Start times that agree within half of Linux's 10 ms clock tick are equal.
_START_TOLERANCE_S = 0.005


def is_running(process: psutil.Process) -> bool:
    """Whether `process` is alive. A zombie, which only waits for its parent, is not."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def kill_and_wait(process: psutil.Process) -> bool:
    """Kill `process`, and return whether it has gone within `_GONE_WITHIN_S`."""
    with suppress(psutil.Error):
        process.kill()
    deadline = time.monotonic() + _GONE_WITHIN_S
    while is_running(process) and time.monotonic() < deadline:
        time.sleep(_POLL_S)
    return not is_running(process)


class Claim(BaseModel, frozen=True):
    """The identity of a process: its id, and its start time, since ids are reused.

    `may_be_ended` says whether `labctl safe` may kill it.
    """

    process: int
    started_s: float
    may_be_ended: bool = True

    @classmethod
    def own(cls, may_be_ended: bool = True) -> "Claim":
        """The claim of this process."""
        started_s = _start_s(psutil.Process())
        return cls(process=os.getpid(), started_s=started_s, may_be_ended=may_be_ended)

    def find(self) -> psutil.Process | None:
        """The process, if it still lives."""
        with suppress(psutil.Error):
            process = psutil.Process(self.process)
            if abs(_start_s(process) - self.started_s) < _START_TOLERANCE_S and is_running(process):
                return process
        return None


def _start_s(process: psutil.Process) -> float:
    """The start time. On Linux it is taken from the boot, so that setting the clock keeps it."""
    return process.create_time() - (psutil.boot_time() if psutil.LINUX else 0.0)


def show_progress(files: InstrumentFiles, role: Role) -> None:
    """Touch this process's claim files, which resets any `StallTimer` that watches them."""
    for path in files.paths(role):
        with suppress(OSError):
            os.utime(path)


class StallTimer:
    """Times how long the process in `role` has not called `show_progress`."""

    def __init__(self, files: InstrumentFiles, role: Role) -> None:
        self._files, self._role = files, role
        self._seen, self._polled_at = self._modified_times(), time.monotonic()
        self._stalled_s = 0.0

    def stalled_s(self) -> float:
        """The time since the last progress. Call this several times a second."""
        times, now = self._modified_times(), time.monotonic()
        passed_s = min(now - self._polled_at, MAX_POLL_GAP_S)
        self._stalled_s = self._stalled_s + passed_s if times == self._seen else 0.0
        self._seen, self._polled_at = times, now
        return self._stalled_s

    def _modified_times(self) -> list[int]:
        times = []
        for path in self._files.paths(self._role):
            with suppress(OSError):
                times.append(path.stat().st_mtime_ns)
        return times

    def kill_process(self) -> int | None:
        """Kill the process if its claim allows that, and return its id, or else None."""
        for text in self._files.read(self._role):
            with suppress(ValidationError):
                claim = Claim.model_validate_json(text)
                is_allowed = claim.may_be_ended and claim.process != os.getpid()
                if is_allowed and (process := claim.find()) and kill_and_wait(process):
                    self._stalled_s = 0.0
                    return claim.process
        return None
