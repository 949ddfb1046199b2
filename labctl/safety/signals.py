"""Ctrl-C and similar signals: each requests a stop, and none can interrupt the shutdown."""

import os
import signal
import socket
import threading
import time
import weakref
from contextlib import suppress
from types import FrameType
from typing import Any, Self

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
# A second signal within this time raises nothing, since the first exception is still unwinding.
_UNWINDING_S = 1.0


class StopSignals:
    """In a `with` block, a signal that asks the process to end raises KeyboardInterrupt.

    The exception can be lost, as in a `__del__`, or wait for a call that blocks. So `arrived`
    tells any thread of the signal too. Outside the main thread, Python allows no handler.

    Attributes:
        noted: Whether a signal has come.
        shielded: While it is set, a signal raises nothing, and sets `unanswered` instead.
    """

    def __init__(self) -> None:
        self.shielded = self.unanswered = False
        self.noted = False
        self._raised_at = -_UNWINDING_S
        self._previous: dict[int, Any] = {}
        self._wakeup: tuple[socket.socket, socket.socket] | None = None
        self._finished = False

    def __enter__(self) -> Self:
        if threading.current_thread() is not threading.main_thread():
            return self
        for name in _NAMES:
            number = getattr(signal, name, None)
            # Under nohup, a closed terminal must not end the run.
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                self._previous[number] = signal.signal(number, self._handle) or signal.SIG_DFL
        self._listen()
        if hasattr(os, "register_at_fork"):
            # A signal to a forked worker is not meant for this process.
            alive = weakref.ref(self)
            os.register_at_fork(after_in_child=lambda: (own := alive()) and own.restore())
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()

    def _listen(self) -> None:
        """Have the interpreter write each signal's number to a socket, unless asyncio has."""
        reader, writer = socket.socketpair()
        reader.setblocking(False)
        writer.setblocking(False)
        self._wakeup = reader, writer
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        if earlier != -1:
            signal.set_wakeup_fd(earlier)

    def arrived(self) -> bool:
        """Whether a signal has come, even if the main thread has not yet handled it."""
        if wakeup := self._wakeup:
            with suppress(OSError):
                if any(number in self._previous for number in wakeup[0].recv(256)):
                    self.noted = True
        return self.noted

    def _handle(self, number: int, _: FrameType | None) -> None:
        if self._finished:
            # `restore` was called in another thread, which could not remove this handler.
            self.restore()
            signal.raise_signal(number)
            return
        self.noted = True
        if self.shielded:
            self.unanswered = True
        elif time.monotonic() > self._raised_at + _UNWINDING_S:
            self._raised_at = time.monotonic()
            raise KeyboardInterrupt

    def restore(self) -> None:
        """Put back the earlier handlers. From another thread, the next signal does that."""
        self._finished = True
        if threading.current_thread() is not threading.main_thread():
            return
        for number, handler in self._previous.items():
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)
        if self._wakeup is not None:
            (reader, writer), self._wakeup = self._wakeup, None
            current = signal.set_wakeup_fd(-1)
            if current not in (-1, writer.fileno()):
                signal.set_wakeup_fd(current)
            reader.close()
            writer.close()
