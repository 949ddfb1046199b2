"""Replaying a file of `labctl check --record` to the installed drivers, as a regression test."""

import json
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import ConfigError
from drivers.interfaces.detector import Exposure
from drivers.interfaces.device import Device
from drivers.registry import find_driver
from drivers.transcript import CALLS, FORMAT, bytes_of, links_of, outcome_of

# A record is parsed whole in memory, so a larger file is refused.
_MAX_MB = 256


def replay(file: str | Path) -> dict[str, list[dict[str, Any]]]:
    """Make the recorded calls again, with the recorded replies in place of the instruments.

    No port is opened. A driver must send the same bytes as it did, and return the same values.
    A call that had failed may now succeed, and the replay of that device then ends there.

    Args:
        file: What `labctl check --record` wrote.

    Returns:
        For each device, its calls: each has `call`, and `returns` or else `raises` and `message`.

    Raises:
        AssertionError: A driver sent or returned something other than in the record.
    """
    path = Path(file)
    try:
        with path.open("rb") as opened:
            if len(content := opened.read(_MAX_MB * 2**20 + 1)) > _MAX_MB * 2**20:
                raise ValueError(f"it is past the limit of {_MAX_MB} MB")
        recorded = json.loads(content)
        if recorded["format"] != FORMAT:
            raise ValueError(f"it has format {recorded['format']}, and this labctl reads {FORMAT}")
        return {name: _replay(name, each) for name, each in recorded["devices"].items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ConfigError(f"{path}: not a usable record of `labctl check`: {error!r}") from error


def _replay(name: str, recorded: dict[str, Any]) -> list[dict[str, Any]]:
    driver = find_driver(recorded["driver"], Device)  # type: ignore[type-abstract]
    device = driver(driver.config_model.model_validate(recorded["settings"]))
    player = _Player()
    if not (links := links_of(device)):
        raise ValueError(f"{name} has no serial or VISA link that could be stood in for")
    for link in links:
        link._wrap_connect = player.connect
    outcomes = []
    for number, entry in enumerate(recorded["calls"], start=1):
        if entry["call"] not in CALLS:
            raise ValueError(f"{entry['call']} is no call to a driver")
        player.start(entry["exchange"])
        call, arguments = getattr(device, entry["call"]), map(_argument, entry["arguments"])
        _, outcome = outcome_of(entry["call"], call, arguments)
        outcomes.append({"call": entry["call"], **outcome})
        if "raises" in entry and player.has_gone_past_the_record(outcome):
            break
        difference = player.difference() or _outcome_difference(entry, outcome)
        if difference:
            raise AssertionError(f"{name}, call {number} ({entry['call']}): {difference}")
    return outcomes


def _argument(value: Any) -> Any:
    if isinstance(value, dict):
        return replace(Exposure(**value), seed=tuple(value["seed"]))
    return np.array(value) if isinstance(value, list) else value


def _outcome_difference(entry: dict[str, Any], outcome: dict[str, Any]) -> str:
    was = {key: entry[key] for key in ("returns", "raises") if key in entry}
    now = {key: outcome[key] for key in ("returns", "raises") if key in outcome}
    return "" if was == now else f"it was {was}, and is now {outcome}"


class _Player:
    """A stand-in for a port or a VISA resource, which gives the recorded reply to each command."""

    def __init__(self) -> None:
        self.start([])

    def start(self, exchange: list[dict[str, Any]]) -> None:
        self._events = deque((event["is"], bytes_of(event)) for event in exchange)
        self._unexpected: bytes | None = None

    def has_gone_past_the_record(self, outcome: dict[str, Any]) -> bool:
        return not self._unsent() and ("returns" in outcome or self._unexpected is not None)

    def difference(self) -> str:
        expected = repr(self._unsent()[0]) if self._unsent() else "nothing more"
        if self._unexpected is not None:
            return f"it sent {self._unexpected!r}, where the record has {expected}"
        return f"it did not send {expected}" if self._unsent() else ""

    def _unsent(self) -> list[bytes]:
        return [data for kind, data in self._events if kind == "sent"]

    def connect(self, _real: Callable[[], Any]) -> "_Player":
        self._raise_recorded_failure()
        return self

    def _raise_recorded_failure(self) -> None:
        if self._events and self._events[0][0] == "failed":
            raise OSError(self._events.popleft()[1].decode())

    @property
    def in_waiting(self) -> int:
        return 0

    def write(self, data: bytes) -> None:
        if self._unsent()[:1] != [data]:
            self._unexpected = self._unexpected or data
            raise OSError("this command is not in the record")
        self._events.remove(("sent", data))

    write_raw = write

    def read(self, size: int) -> bytes:
        self._raise_recorded_failure()
        if not (self._events and self._events[0][0] == "received"):
            time.sleep(0.002)
            return b""
        _, data = self._events.popleft()
        if len(data) > size:
            self._events.appendleft(("received", data[size:]))
        return data[:size]

    def read_raw(self) -> bytes:
        if data := self.read(1 << 30):
            return data
        raise TimeoutError("the record has no further reply")

    def close(self) -> None:
        """There is nothing to close."""
