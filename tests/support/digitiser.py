"""The example driver of docs/reference/driver-interfaces.md, and an instrument for it."""

import re
import sys
import tomllib
from contextlib import closing, contextmanager
from types import ModuleType

from sim_backend.emulators.server import Emulator, Faults, Server
from tests.support.builders import ROOT, register

# With the example's thresholds these read (2, 0), (1, 1), (0, 0), (0, 1) and (0, 3).
LINES = ("200 3", "100 110", "- -", "-4 55", "- 9000")


class MockDigitiser(Emulator):
    """It has a trigger every 2 ms, and gives `LINES` in turn."""

    def __init__(self):
        self.lost, self._lines = 0, iter(())

    def answer(self, command):
        name, *numbers = command.decode().split()
        if name == "RECORD":
            self._lines = (LINES[i % len(LINES)] for i in range(int(numbers[0]) // 2))
        replies = {"ID?": "DIGITISER 4", "RECORD": "OK", "LOST?": self.lost}
        yield f"{replies[name] if name in replies else next(self._lines, 'END')}\n".encode()


@contextmanager
def example_digitiser(monkeypatch):
    """Install the example, and yield its [detector] table with the instrument behind it."""
    page = (ROOT / "docs/reference/driver-interfaces.md").read_text(encoding="utf-8")
    section = page.split("## Pulse values")[1]
    table, source = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    module = ModuleType("digitiser")
    monkeypatch.setitem(sys.modules, "digitiser", module)
    exec(source, vars(module))
    register(monkeypatch, "labctl.drivers", {"digitiser": "digitiser:Digitiser"})
    instrument = MockDigitiser()
    with closing(Server(instrument, Faults({}, 0, 0))) as server:
        yield tomllib.loads(table)["detector"] | {"port": server.port}, instrument
