"""One process holds an instrument at a time, whichever bench file or database it uses.

Each address has these files in the state folder, all named by its hash:

    (no suffix)  who holds it, in words
    .lock        locked by the holder
    .guard       locked by the holder's guardian, which a later holder waits for
    .powered     for a heater source: there from its first drive until the safe state is confirmed
    .stop        there while `labctl safe` asks the holder to let go
"""

import hashlib
import logging
import os
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from drivers import BenchError, Device
from labctl.acquire.bench import powering_devices
from labctl.files.locks import is_locked, state_folder

log = logging.getLogger(__name__)

# Whoever asks whether a lock is held has it for an instant.
_GLANCE_S = 0.2
_POLL_S = 0.05


class BenchInUse(BenchError):
    """Another process holds one of the bench's instruments."""


class BenchLock:
    """The files of `devices`. The name of their `bench` stands for a driver without an address."""

    def __init__(self, devices: Iterable[Device], bench: str) -> None:
        folder, listed = state_folder(), list(devices)
        powering = {device.address or bench for device in powering_devices(listed)}
        addresses = powering | {device.address for device in listed if device.address}
        self._stems = {address: folder / _hash(address) for address in sorted(addresses)}
        self.powered_marks = [self._stems[address].with_suffix(".powered") for address in powering]
        self._held = ExitStack()

    def _paths(self, suffix: str) -> list[Path]:
        return list(dict.fromkeys(stem.with_suffix(suffix) for stem in self._stems.values()))

    def acquire(self, purpose: str) -> None:
        """Hold every address, once any guardian has done its work, or raise `BenchInUse`."""
        with ExitStack() as held:
            for path in self._paths(".lock"):
                try:
                    held.enter_context(file_lock(path, _GLANCE_S))
                except Timeout:
                    raise self._in_use(path.with_suffix("")) from None
            self.wait_for_guardian()
            self.sign(purpose)
            held.callback(_remove, self._paths(""))
            self.stop_asking()
            self._held = held.pop_all()

    def require_free(self) -> None:
        """Raise `BenchInUse` if a process holds an address. This writes nothing."""
        for path in self._paths(".lock"):
            if is_locked(path):
                raise self._in_use(path.with_suffix(""))

    def _in_use(self, stem: Path) -> BenchInUse:
        address = next(address for address, own in self._stems.items() if own == stem)
        who = _read(stem) or "another process"
        return BenchInUse(f"the bench is in use: {address} is held by {who}")

    def release(self) -> None:
        """Let go. Any thread may do that."""
        self._held.close()

    def sign(self, purpose: str) -> None:
        """Tell other processes that this one has the instruments, and what for."""
        since = time.strftime("%Y-%m-%d %H:%M:%S")
        for path in self._paths(""):
            _write(path, f"process {os.getpid()} ({purpose}, since {since})")

    def guard(self) -> None:
        """Keep later holders waiting until this process ends."""
        for path in self._paths(".guard"):
            self._held.enter_context(file_lock(path, timeout_s=10))

    @property
    def guarded(self) -> bool:
        """Whether a guardian lives."""
        return any(is_locked(path) for path in self._paths(".guard"))

    def wait_for_guardian(self) -> None:
        """Return once no guardian is at work."""
        announce_at = time.monotonic() + 1
        while self.guarded:
            if time.monotonic() > announce_at:
                announce_at = float("inf")
                who = max(map(_read, self._paths(""))) or "a guardian"
                log.warning("waiting for %s to make the bench safe", who)
            time.sleep(_POLL_S)

    def mark_powered(self) -> None:
        """Leave word that heaters may be on, in case this process never says otherwise."""
        for path in self.powered_marks:
            _write(path, _read(path.with_suffix("")))

    def mark_safe(self) -> None:
        """Take that word back."""
        _remove(self.powered_marks)

    def left_powered_by(self) -> list[str]:
        """The processes that drove these instruments and never confirmed the safe state."""
        marks = [path for path in self.powered_marks if os.path.lexists(path)]
        return sorted({_read(path) or "a process" for path in marks})

    def ask_to_stop(self) -> None:
        """Ask the holder to make the bench safe and let go."""
        for path in self._paths(".stop"):
            with suppress(OSError):
                path.touch()

    @property
    def asked_to_stop(self) -> bool:
        """Whether another process has asked that."""
        return any(os.path.lexists(path) for path in self._paths(".stop"))

    def stop_asking(self) -> None:
        """Take that request back."""
        _remove(self._paths(".stop"))


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


def one_name(address: str) -> str:
    """The same text for all the names that one port can have."""
    if address.startswith("/"):
        return os.path.realpath(address)
    return address.lower().removeprefix("\\\\.\\")


def _hash(address: str) -> str:
    return hashlib.sha256(os.fsencode(one_name(address))).hexdigest()[:16]


def file_lock(path: Path, timeout_s: float) -> FileLock:
    """A lock that every account can take which may write to its folder."""
    mode = path.parent.stat().st_mode & 0o666 | 0o600
    return FileLock(path, timeout=timeout_s, mode=mode, thread_local=False)


def _write(path: Path, text: str) -> None:
    # The file may be another account's, which can be replaced but not written.
    path.unlink(missing_ok=True)
    path.write_text(text, encoding="utf-8", errors="replace")


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")
    return ""
