"""Power meters and switches."""

import re
from abc import abstractmethod
from collections.abc import Iterator

from sim_backend.emulators.server import Emulator
from sim_backend.emulators.table import OpticalTable


class _Scpi(Emulator):
    """Several commands to a line, and an error queue."""

    identity: str

    def __init__(self, table: OpticalTable) -> None:
        self.table = table
        self._errors: list[str] = []

    def answer(self, command: bytes) -> Iterator[bytes]:
        parts = (part.strip(": ") for part in command.decode("latin-1").upper().split(";"))
        if replies := [reply for part in parts if (reply := self._common(part))]:
            yield f"{';'.join(replies)}\n".encode()

    def _common(self, command: str) -> str:
        if command == "SYST:ERR?":
            return self._errors.pop(0) if self._errors else '+0,"No error"'
        if command == "*CLS":
            self._errors.clear()
            return ""
        reply = {"*IDN?": self.identity, "*OPC?": "1"}.get(command) or self._own(command)
        if reply is None:
            self._errors.append('-113,"Undefined header"')
        return reply or ""

    @abstractmethod
    def _own(self, command: str) -> str | None:
        """The reply, which is empty for a setting; None for an unknown command."""


class Pm100dEmulator(_Scpi):
    """It stands behind the meter switch, whose position p shows it output p - 1."""

    identity = "Thorlabs,PM100D,EMULATED,2.7.0"

    def _own(self, command: str) -> str | None:
        if command in ("MEAS:POW?", "READ?"):
            return f"{self.table.power_w(self.table.positions['meter'] - 1):.8E}"
        if command == "SYST:SENS:IDN?":
            return "S154C,EMULATED,01-JAN-2026,1,18,289"
        known = r"SENS:(POW:UNIT W|CORR:WAV [\d.]+|POW:RANG:AUTO [01]|AVER:COUN \d+)"
        return "" if re.fullmatch(known, command) else None


class N774xEmulator(_Scpi):
    """Port p is on output `first` + p - 1."""

    identity = "Keysight Technologies,N7745C,EMULATED,V1.0"

    def __init__(self, table: OpticalTable, first: int = 0) -> None:
        super().__init__(table)
        self._first = first

    def _own(self, command: str) -> str | None:
        if found := re.fullmatch(r"READ([1-8]):POW\?", command):
            return f"{self.table.power_w(self._first + int(found[1]) - 1):+.8E}"
        setting = r"UNIT 1|WAV [\d.]+ NM|RANG:AUTO [01]|ATIME [\d.E-]+ S"
        return (
            "" if re.fullmatch(rf"SENS[1-8]:POW:({setting})|INIT[1-8]:CONT OFF", command) else None
        )


class PolatisEmulator(_Scpi):
    """A 32 x 32 matrix. Input 1 is the common port, and output 32 + p is position p of `role`."""

    identity = "Polatis,N-VST-32x32-LU1-MMHNS-300,EMULATED,6.5"
    SIZE = 32

    def __init__(self, table: OpticalTable, role: str) -> None:
        super().__init__(table)
        self.links: dict[int, int] = {}
        self._role = role

    def _own(self, command: str) -> str | None:
        if command == "OXC:SWIT:CONN:STAT?":
            sides = (self.links.keys(), self.links.values())
            return ",".join(f"(@{','.join(map(str, side))})" for side in sides)
        found = re.fullmatch(r"OXC:SWIT:CONN:(ADD|SUB|ONLY) \(@(\d+)\),\(@(\d+)\)", command)
        if command == "OXC:SWIT:DISC:ALL" or (found and found[1] == "ONLY"):
            self.links.clear()
        elif not found:
            return None
        if found and found[1] == "SUB":
            self.links.pop(int(found[2]), None)
        elif found:
            self.links[int(found[2])] = int(found[3])
        self.table.positions[self._role] = self.links.get(1, self.SIZE) - self.SIZE
        return ""


class DiconEmulator(Emulator):
    """A 1 x 32 switch in the place `role`."""

    def __init__(self, table: OpticalTable, role: str) -> None:
        self.table, self._role = table, role

    def answer(self, command: bytes) -> Iterator[bytes]:
        position = self.table.positions[self._role]
        replies = {
            b"ID?": "DiCon Fiberoptics Inc,MS1x32,EMULATED",
            b"CF?": "1,32",
            b"I1?": position,
        }
        if command in replies:
            yield f"\n{replies[command]}\r\n>".encode()
        elif (found := re.fullmatch(rb"PK|I1 (\d+)", command)) and int(found[1] or 0) <= 32:
            self.table.positions[self._role] = int(found[1] or 0)
