"""Ctrl-C and its kin: the first stops the work, and none can stop the way to the safe state."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@dataclass
class Stop:
    """While `shielded`, a signal is only noted as `requested`."""

    shielded: bool = False
    requested: bool = False

    def handle(self, *_: object) -> None:
        """The signal handler."""
        self.requested = True
        if not self.shielded:
            self.shielded = True
            raise KeyboardInterrupt


@contextmanager
def stop_signals() -> Iterator[Stop]:
    """Turn each signal that asks the process to end into one KeyboardInterrupt."""
    stop = Stop()
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in _STOP_SIGNALS:
            number = getattr(signal, name, None)
            # Under nohup, a closed terminal must not end the run.
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                previous[number] = signal.signal(number, stop.handle)
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
