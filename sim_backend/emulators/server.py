"""Serving an emulator on a socket or a pseudo-terminal, with faults in its replies if asked."""

import os
import re
import select
import socket
import sys
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from drivers import ConfigError

KINDS = ("late", "cut", "garbled", "missing", "disconnect", "trip")


class Faults:
    """Decides which replies are spoiled: at random, or as `inject` has arranged.

    Args:
        rates: For each of `KINDS`, the chance that it spoils a reply.
        seed: The seed of the random draws.
        late_s: How long a late reply is held up.
    """

    def __init__(self, rates: Mapping[str, float], seed: int, late_s: float) -> None:
        if not all(kind in KINDS and 0 <= rate <= 1 for kind, rate in rates.items()):
            raise ConfigError(f"a fault is KIND=CHANCE, with KIND one of {', '.join(KINDS)}")
        self.rates, self.late_s = dict(rates), late_s
        self.happened: Counter[str] = Counter()
        self._rng = np.random.default_rng([6, seed])
        self._arranged: list[tuple[str, bytes]] = []

    def inject(self, kind: str, on: bytes = b"") -> None:
        """Spoil the reply to the next command that contains `on`."""
        self._arranged.append((kind, on))

    def draw(self, command: bytes) -> str | None:
        """The kind of fault, if any, that spoils the reply to `command`."""
        kind = next((kind for kind, rate in self.rates.items() if self._rng.random() < rate), None)
        if self._arranged and self._arranged[0][1] in command:
            kind = self._arranged.pop(0)[0]
        if kind:
            self.happened[kind] += 1
        return kind

    def cut(self, reply: bytes) -> bytes:
        """`reply`, cut off at a random place."""
        return reply[: self._rng.integers(1, max(len(reply) - 1, 2))]

    def garble(self, reply: bytes) -> bytes:
        """`reply` with four bytes overwritten by line noise."""
        start = int(self._rng.integers(max(len(reply) - 4, 1)))
        noise = bytes(self._rng.integers(128, 256, 4, dtype=np.uint8))
        return reply[:start] + noise + reply[start + 4 :]


class Emulator(ABC):
    """An instrument's protocol: how bytes split into commands, and the reply to each."""

    separators = rb"[\r\n]"

    def take(self, buffer: bytes) -> tuple[bytes, bytes] | None:
        """The first whole command in `buffer`, and what follows it."""
        parts = re.split(self.separators, buffer, maxsplit=1)
        return (parts[0].strip(), parts[1]) if len(parts) == 2 else None

    @abstractmethod
    def answer(self, command: bytes) -> Iterator[bytes]:
        """Carry out a command. A reply that streams comes in several pieces."""

    def trip(self) -> bytes:
        """Switch an output off as an overload would, and return the instrument's error message."""
        return b""


class Server:
    """Serves `emulator` to one client at a time, from its own thread, with those `faults`.

    It listens on 127.0.0.1, or with `pty` on a pseudo-terminal.

    Attributes:
        port: Its address for pyserial.
        resource: Its address for VISA. A pseudo-terminal has none.
    """

    def __init__(self, emulator: Emulator, faults: Faults, pty: bool = False) -> None:
        self.emulator, self.faults = emulator, faults
        self._stop = threading.Event()
        # A byte sent from the first to the second wakes the thread when it is to stop.
        self._alarm, self._alarm_heard = socket.socketpair()
        if pty:
            self._master, self._slave, self.port = _open_pty()
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
            number = self._listener.getsockname()[1]
            self.port = f"socket://127.0.0.1:{number}"
            self.resource = f"TCPIP::127.0.0.1::{number}::SOCKET"
        self._thread = threading.Thread(
            target=self._on_pty if pty else self._on_socket, daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        """Stop serving."""
        if self._stop.is_set():
            return
        self._stop.set()
        self._alarm.send(b"!")
        self._thread.join(timeout=5)
        self._alarm.close()
        self._alarm_heard.close()

    def _on_socket(self) -> None:
        with self._listener:
            while self._readable(self._listener):
                with suppress(OSError), self._listener.accept()[0] as client:
                    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    client.settimeout(10)
                    self._converse(client, client.recv, client.sendall)

    def _on_pty(self) -> None:
        def send(data: bytes) -> None:
            while data and select.select([], [self._master], [], 1)[1]:
                data = data[os.write(self._master, data[:1024]) :]

        # A pseudo-terminal cannot be unplugged, so a disconnect only drops what was under way.
        while not self._stop.is_set():
            self._converse(self._master, lambda size: os.read(self._master, size), send)
        os.close(self._master)
        os.close(self._slave)

    def _readable(self, handle: socket.socket | int) -> bool:
        if not self._stop.is_set():
            select.select([handle, self._alarm_heard], [], [])
        return not self._stop.is_set()

    def _converse(
        self,
        handle: socket.socket | int,
        receive: Callable[[int], bytes],
        send: Callable[[bytes], None],
    ) -> None:
        unanswered: bytes | None = b""
        while unanswered is not None and self._readable(handle) and (data := receive(4096)):
            unanswered = self.answer_all(unanswered[-4096:] + data, send, self._stop.wait)

    def answer_all(
        self, buffer: bytes, send: Callable[[bytes], None], delay: Callable[[float], object]
    ) -> bytes | None:
        """Answer each whole command, and return the bytes left over, or None to disconnect.

        Args:
            buffer: The bytes that have come from the client.
            send: Takes each piece of a reply.
            delay: Holds up a late reply for that many seconds.
        """
        while taken := self.emulator.take(buffer):
            command, buffer = taken
            if command and not self._reply(command, send, delay):
                return None
        return buffer

    def _reply(
        self, command: bytes, send: Callable[[bytes], None], delay: Callable[[float], object]
    ) -> bool:
        """Send the reply, and return whether to stay connected. A fault hits its first piece."""
        fault = None
        for number, piece in enumerate(self.emulator.answer(command)):
            if number == 0:
                fault = self.faults.draw(command)
            if fault == "disconnect":
                return False
            if fault == "missing":
                break
            if fault == "cut":
                send(self.faults.cut(piece))
                break
            if fault == "late":
                delay(self.faults.late_s)
            elif fault == "garbled":
                piece = self.faults.garble(piece)
            elif fault == "trip":
                piece = self.emulator.trip() + piece
            send(piece)
            fault = None
        return True


def _open_pty() -> tuple[int, int, str]:
    if sys.platform == "win32":
        raise ConfigError("Windows has no pseudo-terminals; leave out --pty")
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    return master, slave, os.ttyname(slave)
