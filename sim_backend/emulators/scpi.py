"""What the instruments that speak SCPI have in common."""

import re
from abc import abstractmethod
from collections.abc import Iterator

from sim_backend.emulators.server import Emulator
from sim_backend.emulators.table import OpticalTable

_OPTIONAL_NODES = ("DC", "SCAL", "NEXT", "IMM", "VAL")


class ScpiEmulator(Emulator):
    """Takes several commands to a line, in long or short form, and keeps an error queue."""

    identity: str

    def __init__(self, table: OpticalTable) -> None:
        self.table = table
        self._errors: list[str] = []

    def answer(self, command: bytes) -> Iterator[bytes]:
        parts = [short_form(part) for part in command.decode("latin-1").split(";")]
        replies = [self._common(part) for part in parts if part]
        replies = [reply for reply in replies if reply]
        if replies:
            yield f"{';'.join(replies)}\n".encode()

    def _common(self, command: str) -> str:
        if command == "SYST:ERR?":
            return self._errors.pop(0) if self._errors else '+0,"No error"'
        if command == "*CLS":
            self._errors.clear()
            return ""
        try:
            reply = {"*IDN?": self.identity, "*OPC?": "1"}.get(command) or self._own(command)
        except ValueError:
            self._errors.append('-222,"Data out of range"')
            return ""
        if reply is None:
            self._errors.append('-113,"Undefined header"')
        return reply or ""

    @abstractmethod
    def _own(self, command: str) -> str | None:
        """The reply to a command in short form. It is empty for a setting, and None if unknown.

        A value that the instrument does not take is a `ValueError`.
        """


def short_form(command: str) -> str:
    """`command` in capitals, with short keywords and without those that may be left out."""
    header, space, value = command.upper().strip(": ").partition(" ")
    nodes = re.sub(r"[A-Z]{5,}", _shortened, header.removesuffix("?")).split(":")
    kept = ":".join(node for node in nodes if node not in _OPTIONAL_NODES)
    if header.endswith("?"):
        kept += "?"
    return kept + space + value.strip()


def _shortened(keyword: re.Match[str]) -> str:
    """SCPI's short form: the first four letters, or three if the fourth is a vowel."""
    return keyword[0][:3] if keyword[0][3] in "AEIOU" else keyword[0][:4]


def is_on(value: str) -> bool:
    """Parse a SCPI boolean. Anything else is a `ValueError`."""
    return ("0", "OFF", "1", "ON").index(value) >= 2
