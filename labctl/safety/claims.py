"""Which process has an instrument, whether it is getting on, and ending one that is not."""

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
_POLL_S = 0.01
# If the PC sleeps, so does the process that is watched, and that time is not held against it.
LONGEST_LOOK_S = 1.0


def is_running(process: psutil.Process) -> bool:
    """Whether it lives. One that has ended, and is only waiting for its parent, does not."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def end(process: psutil.Process) -> bool:
    """Kill it, and return whether it is gone."""
    with suppress(psutil.Error):
        process.kill()
    deadline = time.monotonic() + _GONE_WITHIN_S
    while is_running(process) and time.monotonic() < deadline:
        time.sleep(_POLL_S)
    return not is_running(process)


class Claim(BaseModel, frozen=True):
    """A process. Its start tells it from a later one that has got the same id."""

    process: int
    started_s: float
    may_be_ended: bool = True

    @classmethod
    def own(cls, may_be_ended: bool = True) -> "Claim":
        """That of this process."""
        started_s = _start_s(psutil.Process())
        return cls(process=os.getpid(), started_s=started_s, may_be_ended=may_be_ended)

    def find(self) -> psutil.Process | None:
        """The process, if it still lives."""
        with suppress(psutil.Error):
            process = psutil.Process(self.process)
            if abs(_start_s(process) - self.started_s) < 0.005 and is_running(process):
                return process
        return None


def _start_s(process: psutil.Process) -> float:
    """Linux reckons it from the boot, whose time moves whenever the clock is set."""
    return process.create_time() - (psutil.boot_time() if psutil.LINUX else 0.0)


def show_progress(files: InstrumentFiles, role: Role) -> None:
    """Show those who wait for this process that it is getting on."""
    for path in files.paths(role):
        with suppress(OSError):
            os.utime(path)


class Patience:
    """Times how long the process in some `role` has shown no progress."""

    def __init__(self, files: InstrumentFiles, role: Role) -> None:
        self._files, self._role = files, role
        self._seen, self._looked_at = self._signs(), time.monotonic()
        self._stalled_s = 0.0

    def stalled_s(self) -> float:
        """Look again. Call this several times a second."""
        signs, now = self._signs(), time.monotonic()
        passed_s = min(now - self._looked_at, LONGEST_LOOK_S)
        self._stalled_s = self._stalled_s + passed_s if signs == self._seen else 0.0
        self._seen, self._looked_at = signs, now
        return self._stalled_s

    def _signs(self) -> list[int]:
        signs = []
        for path in self._files.paths(self._role):
            with suppress(OSError):
                signs.append(path.stat().st_mtime_ns)
        return signs

    def end_process(self) -> int | None:
        """End the process if its claim allows that, and return its id."""
        for text in self._files.read(self._role):
            with suppress(ValidationError):
                claim = Claim.model_validate_json(text)
                is_allowed = claim.may_be_ended and claim.process != os.getpid()
                if is_allowed and (process := claim.find()) and end(process):
                    self._stalled_s = 0.0
                    return claim.process
        return None
