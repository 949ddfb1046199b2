"""Optical switches."""

import re
from collections.abc import Iterator

from sim_backend.emulators.scpi import ScpiEmulator
from sim_backend.emulators.server import Emulator
from sim_backend.emulators.table import OpticalTable


class PolatisEmulator(ScpiEmulator):
    """A 32 x 32 matrix that serves as the table's "laser" or "meter" switch, by `role`.

    Input 1 is the common port. Joining it to output 32 + p selects position p.
    """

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
    """A 1 x 32 switch that serves as the table's "laser" or "meter" switch, by `role`.

    If `echo` is set, it repeats each command.
    """

    def __init__(self, table: OpticalTable, role: str) -> None:
        self.table, self._role = table, role
        self.echo = False

    def answer(self, command: bytes) -> Iterator[bytes]:
        position = self.table.positions[self._role]
        replies = {
            b"ID?": "DiCon Fiberoptics Inc,MS1x32,EMULATED",
            b"CF?": "1,32",
            b"I1?": position,
        }
        if self.echo:
            yield command + b"\r"
        if command in replies:
            yield f"\n{replies[command]}\r\n>".encode()
        elif found := re.fullmatch(rb"PK|I1 (\d+)", command):
            # PK parks the switch, at position 0.
            wanted = int(found[1] or 0)
            if wanted <= 32:
                self.table.positions[self._role] = wanted
