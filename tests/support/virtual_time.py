"""A clock that skips every wait, shared by the emulators and by the drivers in this process.

The drivers' own code runs unchanged, with its ramps, settling times and time-outs. Their serial
ports are joined straight to the emulators, so a read knows that nothing more is on its way, and
need not wait to find out. Other processes, and VISA links, still reach the emulators by socket.
"""

import threading
import time
from collections import deque
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import serial
from serial.urlhandler import protocol_socket

from drivers.instruments import tdc1
from drivers.interfaces import device
from drivers.links import transport
from sim_backend.emulators import tagger
from sim_backend.emulators.table import Clock


class VirtualClock(Clock):
    """Real time, plus all the waits that have been skipped."""

    def __init__(self):
        self._skipped_s = 0.0
        self._own = threading.local()
        self._lock = threading.Lock()

    def now(self):
        return time.perf_counter() + self._skipped_s

    def now_in_this_thread(self):
        """For a link's time-outs, which the waits of another thread must not use up."""
        return time.perf_counter() + getattr(self._own, "skipped_s", 0.0)

    def sleep(self, seconds):
        with self._lock:
            self._skipped_s += seconds
        self._own.skipped_s = getattr(self._own, "skipped_s", 0.0) + seconds


CLOCK = VirtualClock()


class WaitingClock(Clock):
    """Its waits are real. It shows the time of `CLOCK`, so a bench can change between the two."""

    def now(self):
        return CLOCK.now()


class DirectPort:
    """The part of a pyserial port that labctl uses. The emulator answers within `write`."""

    def __init__(self, server, timeout):
        self._server, self._timeout_s = server, timeout
        # None once the emulator has hung up.
        self._unanswered = b""
        # Pieces of replies, and the seconds of silence before those that are late.
        self._coming = deque()

    def write(self, data):
        if self._unanswered is not None:
            add = self._coming.append
            self._unanswered = self._server.answer_all(self._unanswered + data, add, add)

    @property
    def in_waiting(self):
        return len(self._coming[0]) if self._has_bytes() else 0

    def _has_bytes(self):
        return bool(self._coming) and isinstance(self._coming[0], bytes)

    def read(self, size):
        """At most one piece, so that a stream arrives in parts as it does on a wire."""
        if self._has_bytes():
            piece = self._coming.popleft()
            if len(piece) > size:
                self._coming.appendleft(piece[size:])
            return piece[:size]
        if self._coming:
            self._coming[0] -= self._timeout_s
            if self._coming[0] <= 0:
                self._coming.popleft()
        elif self._unanswered is None:
            raise serial.SerialException("socket disconnected")
        CLOCK.sleep(self._timeout_s)
        return b""

    def close(self):
        pass


@contextmanager
def virtual_time(bench):
    """Put the drivers and an emulated bench on `CLOCK`, and join them with `DirectPort`s.

    No other process may be driving the bench meanwhile, since it cannot share the clock.
    """
    by_port = {server.port: server for server in bench.servers.values()}
    connect = serial.serial_for_url

    def connect_directly(port, **settings):
        if port in by_port:
            return DirectPort(by_port[port], settings["timeout"])
        return connect(port, **settings)

    shared = SimpleNamespace(perf_counter=CLOCK.now, sleep=CLOCK.sleep)
    own = SimpleNamespace(perf_counter=CLOCK.now_in_this_thread, monotonic=CLOCK.now_in_this_thread)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(bench.table, "clock", CLOCK)
        patched.setattr(serial, "serial_for_url", connect_directly)
        patched.setattr(device, "time", shared)
        for module in (transport, tdc1, tagger):
            patched.setattr(module, "time", own)
        yield


@contextmanager
def quick_reconnections():
    """pyserial sleeps for 0.3 s after closing a socket, which the emulators do not need."""
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(protocol_socket, "time", SimpleNamespace(sleep=lambda _: None))
        yield
