"""A record of each call to a driver, with the bytes that it sent and received."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, is_dataclass
from time import perf_counter
from typing import Any

import numpy as np

from drivers.interfaces.detector import Counts
from drivers.interfaces.device import Device
from drivers.links.transport import Link
from drivers.tags.detector import TagDetector

# The version of the file's layout. A replay refuses any other.
FORMAT = 1
CALLS = (
    *("open", "close", "identify", "check", "read", "write", "set_limits"),
    *("read_w", "select", "park", "tags", "count"),
)


def links_of(device: Device) -> list[Link]:
    """The serial and VISA links that a driver holds."""
    return [each for each in vars(device).values() if isinstance(each, Link)]


def outcome_of(call: Callable[..., Any], arguments: Any) -> tuple[Any, dict[str, Any]]:
    """Make a call. Return its result or its exception, and a description of that for JSON.

    Time tags are described by their count on each channel.
    """
    try:
        result = call(*arguments)
        if not isinstance(result, Iterator):
            return result, {"returns": _as_json(result)}
        chunks = list(result)
    except Exception as error:
        return error, {"raises": type(error).__name__, "message": str(error)}
    tags = Counter(channel for _, channels in chunks for channel in channels.tolist())
    return iter(chunks), {"returns": sorted(map(list, tags.items()))}


def _as_json(value: Any) -> Any:
    if isinstance(value, Counts):
        return sorted([*outcome, events] for outcome, events in value.histogram.items())
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        return _as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [_as_json(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def as_text(data: bytes) -> dict[str, str]:
    """Bytes for JSON: as `text` where people can read them, and otherwise as `hex`."""
    is_text = data.isascii() and data.translate(None, b"\0\x06\t\r\n").decode().isprintable()
    return {"text": data.decode()} if is_text else {"hex": data.hex()}


def bytes_of(event: dict[str, Any]) -> bytes:
    """The inverse of `as_text`."""
    return str(event["text"]).encode() if "text" in event else bytes.fromhex(event["hex"])


class Transcript:
    """Records in `calls` each call to `device`, except those that the device makes to itself."""

    def __init__(self, device: Device) -> None:
        self.calls: list[dict[str, Any]] = []
        self._events: list[dict[str, Any]] | None = None
        self._started = perf_counter()
        for link in links_of(device):
            link._wrap_connect = self._connect
        for name in CALLS:
            # A tagger's counts are made from its tags by labctl itself.
            if hasattr(device, name) and not (name == "count" and isinstance(device, TagDetector)):
                setattr(device, name, self._recorded(name, getattr(device, name)))

    def _recorded(self, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **named: Any) -> Any:
            if self._events is not None or named:
                return method(*arguments, **named)
            self._events = []
            entry = {"call": name, "arguments": _as_json(arguments), "exchange": self._events}
            try:
                result, outcome = outcome_of(method, arguments)
            finally:
                self._events = None
            if name != "tags" or "raises" in outcome or not self._last_gate_succeeded():
                self.calls.append(entry | outcome)
            if "raises" in outcome:
                raise result
            return result

        return call

    def _last_gate_succeeded(self) -> bool:
        """Gates of time tags are large, so of successful ones in a row only the first is kept."""
        gates = [entry for entry in self.calls if entry["call"] == "tags"]
        return bool(gates) and "returns" in gates[-1]

    def note(self, kind: str, **what: str) -> None:
        """Add an event (sent, received or failed) to the record of the call that is under way."""
        if self._events is not None:
            self._events.append({"s": round(perf_counter() - self._started, 4), "is": kind, **what})

    def received(self, data: bytes) -> None:
        """Record received bytes. A line of text that comes in pieces is kept together."""
        last = self._events[-1] if self._events else {}
        text = as_text(data).get("text")
        if text and last.get("is") == "received" and not last.get("text", "\n").endswith("\n"):
            last["text"] += text
        else:
            self.note("received", **as_text(data))

    def watching(self, action: Callable[[], Any]) -> Any:
        """Return the result of `action`. If it raises, record the failure first."""
        try:
            return action()
        except Exception as error:
            self.note("failed", text=str(error))
            raise

    def _connect(self, connect: Callable[[], Any]) -> "_RecordingHandle":
        return _RecordingHandle(self.watching(connect), self)


class _RecordingHandle:
    """Wraps a port of pyserial or a resource of PyVISA, and records its traffic."""

    def __init__(self, handle: Any, transcript: Transcript) -> None:
        self._handle, self._transcript = handle, transcript

    @property
    def in_waiting(self) -> int:
        return int(self._transcript.watching(lambda: self._handle.in_waiting))

    def write(self, data: bytes) -> None:
        self._send(self._handle.write, data)

    def write_raw(self, data: bytes) -> None:
        self._send(self._handle.write_raw, data)

    def read(self, size: int) -> bytes:
        return self._receive(lambda: self._handle.read(size))

    def read_raw(self) -> bytes:
        return self._receive(self._handle.read_raw)

    def close(self) -> None:
        self._handle.close()

    def _send(self, write: Callable[[bytes], Any], data: bytes) -> None:
        self._transcript.note("sent", **as_text(data))
        self._transcript.watching(lambda: write(data))

    def _receive(self, read: Callable[[], bytes]) -> bytes:
        if data := bytes(self._transcript.watching(read)):
            self._transcript.received(data)
        return data
