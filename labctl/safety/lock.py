"""One process holds an instrument at a time, whichever bench file or database it uses."""

import hashlib
import logging
import os
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from filelock import Timeout

from drivers import BenchError, Device
from labctl.bench.bench import powering_devices
from labctl.files.locks import HeldLock, retry_despite_readers, state_folder
from labctl.safety.claims import Claim, Role, StallTimer, show_progress
from labctl.status.instrument_files import InstrumentFiles, Zero, read_text_or_empty

log = logging.getLogger(__name__)

# A guardian shows a sign of life twice a second, and at each step of its ramp.
GUARDIAN_TIMEOUT_S = 10.0
# Testing whether a lock is held takes that lock for an instant, so a brief wait is needed.
_LOCK_TIMEOUT_S = 0.2
# How often a guardian's lock is polled: short beside the ramp that is being waited for.
_POLL_S = 0.05


class BenchInUse(BenchError):
    """Another process holds one of the bench's instruments."""


class BenchLock:
    """The locks of `devices`. The name of their `bench` stands for a driver without an address.

    Attributes:
        folder: Where the locks are kept. It stays the same if the working folder changes.
        files: The lock and status files of all the addresses.
        sources: Those of the devices whose outputs would stay on if this process died.
    """

    def __init__(self, devices: Iterable[Device], bench: str, folder: Path | None = None) -> None:
        self.folder, self._bench = folder or state_folder(), bench
        self._held: dict[Path, HeldLock] = {}
        self._role: Role = ".holder"
        self._claim, self._who = "", ""
        self._claimed = InstrumentFiles([])
        self._changing = threading.RLock()
        self._set_addresses(devices)

    def _set_addresses(self, devices: Iterable[Device]) -> None:
        listed = list(devices)
        powering = {device.address or self._bench for device in powering_devices(listed)}
        addresses = powering | {device.address for device in listed if device.address}
        self._addresses = {_hash(address): address for address in sorted(addresses)}
        self.files = InstrumentFiles(self.folder / name for name in self._addresses)
        self.sources = InstrumentFiles(self.folder / _hash(each) for each in sorted(powering))

    def acquire(self, purpose: str, may_be_ended: bool = False) -> None:
        """Hold every address, once any guardian has done its work, or raise `BenchInUse`.

        Args:
            purpose: What the bench is held for, as shown to other processes.
            may_be_ended: Whether `labctl safe` may kill this process, if it does not let go.
        """
        self._claim = Claim.own(may_be_ended).model_dump_json()
        self._who = _describe_process(purpose)
        try:
            self._take_all()
        except BaseException:
            self.release()
            raise

    def move_to(self, devices: Iterable[Device]) -> None:
        """Hold the addresses of `devices` from now on. Those in common are never let go."""
        with self._changing:
            before = self.files
            self._set_addresses(devices)
            if self.files.stems == before.stems:
                return
            self._take_all()
            left = InstrumentFiles(set(before.stems) - set(self.files.stems))
            self._remove_claim(left)
            self._unlock(left.paths(".lock"))

    def _take_all(self) -> None:
        for path in self.files.paths(".lock"):
            try:
                self._take(path, _LOCK_TIMEOUT_S)
            except Timeout:
                raise self._in_use(path) from None
        self.wait_for_guardian()
        self._write_claim()
        self.stop_asking()

    def _take(self, path: Path, timeout_s: float) -> None:
        try:
            if path not in self._held:
                self._held[path] = HeldLock(path, timeout_s)
        except Timeout:
            raise
        except OSError:
            if not self.files.is_copy(path):
                raise

    def require_free(self) -> None:
        """Raise `BenchInUse` if a process holds or guards an address. This writes nothing."""
        for path in (*self.files.locked(".lock"), *self.files.locked(".guard")):
            raise self._in_use(path)

    def _in_use(self, path: Path) -> BenchInUse:
        who = read_text_or_empty(path.with_suffix("")) or "another process"
        return BenchInUse(f"the bench is in use: {self._addresses[path.stem]} is held by {who}")

    def retake_lost(self) -> bool:
        """Retake each deleted lock. Return whether any was in the state folder, not just a copy."""
        with self._changing:
            lost = [path for path, lock in self._held.items() if lock.is_lost]
            self._unlock(lost)
            with suppress(OSError):
                for path in lost:
                    self._take(path, _LOCK_TIMEOUT_S)
                if lost:
                    self._write_claim()
            return any(not self.files.is_copy(path) for path in lost)

    def release(self) -> None:
        """Release every lock, from any thread."""
        with self._changing:
            self._remove_claim(self._claimed)
            self._claimed = InstrumentFiles([])
            self._unlock(list(self._held))

    def _unlock(self, paths: list[Path]) -> None:
        for path in paths:
            if (lock := self._held.pop(path, None)) is not None:
                lock.release()

    def _write_claim(self) -> None:
        self._claimed = self.files
        self.files.write(self._role, self._claim)
        if self._who:
            self.files.write("", self._who)

    def _remove_claim(self, files: InstrumentFiles) -> None:
        files.remove(self._role)
        if self._who:
            files.remove("")

    def guard(self) -> None:
        """Become the guardian of these addresses: later holders wait until this process is done."""
        self._role, self._claim = ".guardian", Claim.own().model_dump_json()
        for path in self.files.paths(".guard"):
            self._take(path, GUARDIAN_TIMEOUT_S)
        self._write_claim()

    def set_purpose(self, purpose: str) -> None:
        """Tell other processes that this one has taken over the instruments, and what for."""
        self._who = _describe_process(purpose)
        with suppress(OSError):
            self._write_claim()

    def show_progress(self) -> None:
        """Show the processes that wait for the instruments that this one is making progress."""
        show_progress(self.files, self._role)

    def wait_for_guardian(self) -> None:
        """Return once no guardian is at work, or raise `BenchInUse` if one hangs."""
        timer, announce_at = StallTimer(self.files, ".guardian"), time.monotonic() + 1
        while self.files.locked(".guard"):
            if timer.stalled_s() > GUARDIAN_TIMEOUT_S:
                raise BenchInUse(
                    f"Run `labctl safe --bench {self._bench}`. HEATERS MAY BE ON: the guardian of "
                    "the bench's last holder does not answer"
                )
            if time.monotonic() > announce_at:
                announce_at = float("inf")
                who = max(self.files.read(""), default="a guardian")
                log.warning("waiting for %s to make the bench safe", who)
            time.sleep(_POLL_S)

    def mark_powered(self) -> None:
        """Record on disk that heaters may be on, until `mark_zero` is called."""
        self.sources.mark_powered(self._who)

    def mark_zero(self, is_measured: bool, is_final: bool = False) -> None:
        """Record that the heaters are at zero. The arguments are as in `Zero`."""
        self.sources.mark_zero(Zero(at=time.time(), is_measured=is_measured, is_final=is_final))

    def ask_to_stop(self) -> None:
        """Ask the holder to make the bench safe and let go."""
        for path in self.files.paths(".stop"):
            with suppress(OSError):
                path.touch()

    @property
    def asked_to_stop(self) -> bool:
        """Whether some process has called `ask_to_stop`."""
        return self.files.exist(".stop")

    def stop_asking(self) -> None:
        """Withdraw the request of `ask_to_stop`."""
        self.files.remove(".stop")

    def cancel_starts(self) -> None:
        """Keep every command that has been started by now from taking the bench."""
        for path in self._cancel_files():
            with suppress(OSError):
                scratch = path.with_suffix(f".{os.getpid()}")
                scratch.write_text(repr(time.time()), encoding="utf-8")
                retry_despite_readers(partial(scratch.replace, path))

    def is_cancelled(self, started_at: float) -> bool:
        """Whether `cancel_starts` has been called since `started_at`, in seconds since 1970."""
        for path in self._cancel_files():
            with suppress(ValueError):
                # A time in the future was written before the clock was set back.
                if started_at < float(read_text_or_empty(path)) <= time.time():
                    return True
        return False

    def _cancel_files(self) -> list[Path]:
        # A simulated bench has no address, and a bench file may have got another since a start.
        by_name = self.folder / f"{_hash(self._bench)}.cancel"
        return list(dict.fromkeys([*self.files.paths(".cancel"), by_name]))


def _describe_process(purpose: str) -> str:
    return f"process {os.getpid()} ({purpose}, since {time.strftime('%Y-%m-%d %H:%M:%S')})"


def canonical_address(address: str) -> str:
    """The same text for all the names that one port can have."""
    if address.startswith("/"):
        return os.path.realpath(address)
    return address.lower().removeprefix("\\\\.\\")


def _hash(address: str) -> str:
    return hashlib.sha256(os.fsencode(canonical_address(address))).hexdigest()[:16]
