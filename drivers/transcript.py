"""A record of each call to a driver, with the bytes that it sent and received."""

import zlib
from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, is_dataclass
from time import perf_counter
from typing import Any

import numpy as np

from drivers.interfaces.actuator import Actuator
from drivers.interfaces.detector import Counts
from drivers.interfaces.device import Device
from drivers.interfaces.gates import GatedDetector
from drivers.links.transport import Link

# The version of the file's layout. A replay refuses any other.
FORMAT = 1
CALLS = (
    *("open", "close", "identify", "check", "read", "write", "set_limits"),
    *("read_w", "select", "park", "tags", "pulses", "count", "position"),
)
# The calls that yield one gate, in chunks.
_GATES = ("tags", "pulses")


def links_of(device: Device) -> list[Link]:
    """The serial and VISA links that a driver holds."""
    return [each for each in vars(device).values() if isinstance(each, Link)]


def outcome_of(name: str, call: Callable[..., Any], arguments: Any) -> tuple[Any, dict[str, Any]]:
    """Make the call `name`. Return its result or exception, and a description of that for JSON.

    Time tags are described by their count on each channel, and pulse values by a checksum.
    """
    try:
        result = call(*arguments)
        if name not in _GATES:
            return result, {"returns": _as_json(result)}
        # A driver may fill the same buffer for each chunk.
        chunks = [deepcopy(chunk) for chunk in result]
    except Exception as error:
        return error, {"raises": type(error).__name__, "message": str(error)}
    if name == "pulses":
        return iter(chunks), {"returns": _checksum(chunks)}
    tags = Counter(channel for _, channels in chunks for channel in channels.tolist())
    return iter(chunks), {"returns": sorted(map(list, tags.items()))}


def _checksum(chunks: list[Any]) -> dict[str, int] | None:
    """The number of pulse values and their CRC-32, however they are cut into `chunks`.

    It is None if they are no numbers, which the detector goes on to refuse.
    """
    try:
        values = np.concatenate([[], *(np.asarray(chunk, dtype=float).ravel() for chunk in chunks)])
    except (TypeError, ValueError):
        return None
    # The bytes of a NaN differ between processors.
    values[np.isnan(values)] = np.nan
    return {"values": len(values), "crc32": zlib.crc32(values.astype("<f8").tobytes())}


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
            # Counts are made from tags or pulse values by labctl itself.
            is_own = name == "count" and isinstance(device, GatedDetector)
            # Another kind of driver may have an attribute of this name.
            is_other = name == "position" and not isinstance(device, Actuator)
            if not (is_own or is_other) and hasattr(device, name):
                setattr(device, name, self._recorded(name, getattr(device, name)))

    def _recorded(self, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **named: Any) -> Any:
            if self._events is not None or named:
                return method(*arguments, **named)
            self._events = []
            entry = {"call": name, "arguments": _as_json(arguments), "exchange": self._events}
            try:
                result, outcome = outcome_of(name, method, arguments)
            finally:
                self._events = None
            if name not in _GATES or "raises" in outcome or not self._last_gate_succeeded():
                self.calls.append(entry | outcome)
            if "raises" in outcome:
                raise result
            return result

        return call

    def _last_gate_succeeded(self) -> bool:
        """Gates are large, so of successful ones in a row only the first is kept."""
        gates = [entry for entry in self.calls if entry["call"] in _GATES]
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
