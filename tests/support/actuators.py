"""The manual's two stages with instruments behind them, and a driver that notes each call."""

import re
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from types import ModuleType

from drivers import Actuator, ActuatorConfig
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.emulators.server import Emulator, Faults, Server
from sim_backend.presets import preset
from tests.support.bridged import block_in_the_manual
from tests.support.builders import ROOT, register


def bench_with(**tables):
    """`sim:ideal` with those actuators in place of its own."""
    return build_bench(Document("test", preset("ideal") | {"actuators": tables}), "test")


class Motor(Emulator):
    """It arrives only after it has been asked `polls` times whether it has."""

    def __init__(self):
        self.position, self.targets, self.polls = 5.0, [], 2
        self._polls_left = 0

    def go(self, target):
        self.targets.append(float(target))
        self._polls_left = self.polls

    def is_moving(self):
        self._polls_left -= 1
        if self._polls_left < 0 and self.targets:
            self.position = self.targets[-1]
        return self._polls_left >= 0


class ExampleMotor(Motor):
    def answer(self, command):
        name, *numbers = command.decode().split()
        reply = {"ID?": "STAGE 7", "GOTO": "OK", "WHERE?": self.position}.get(name)
        if name == "GOTO":
            self.go(numbers[0])
        yield f"{int(self.is_moving()) if reply is None else reply}\n".encode()


class Esp300(Motor):
    """The first axis of a Newport ESP300, as PyMeasure addresses it. The unit 2 is mm."""

    unit = 2

    def answer(self, command):
        text = command.decode()
        if text.startswith("1PA"):
            self.go(text[3:])
        elif re.fullmatch(r"1SN\d+", text):
            self.unit = int(text[3:])
        elif text == "1MD?":
            yield f"{int(not self.is_moving())}\n".encode()
        elif text:
            replies = {"*IDN?": "ESP300 emulated", "1TP": self.position, "1SN?": self.unit}
            yield f"{replies[text]}\n".encode()


@contextmanager
def example_stage(monkeypatch):
    """Install the manual's example, and yield its table with its instrument."""
    page = (ROOT / "docs/reference/driver-interfaces.md").read_text(encoding="utf-8")
    source = re.findall(r"```py\n(.*?)```", page.split("## Actuators")[1], re.DOTALL)[0]
    module = ModuleType("stage")
    monkeypatch.setitem(sys.modules, "stage", module)
    exec(source, vars(module))
    register(monkeypatch, "labctl.drivers", {"stage": "stage:Stage"})
    motor = ExampleMotor()
    with closing(Server(motor, Faults({}, 0, 0))) as server:
        yield {"driver": "stage", "port": server.port, "limits": [0, 10], "unit": "mm"}, motor


@contextmanager
def served_stage(monkeypatch):
    """The table of the stage in docs/reference/bridge.md, and its instrument."""
    factories = {"our-stage": "pymeasure.instruments.newport:ESP300"}
    register(monkeypatch, "labctl.instruments", factories)
    motor = Esp300()
    with closing(Server(motor, Faults({}, 0, 0))) as server:
        table = block_in_the_manual("our-stage")["actuators"]["delay"]
        yield table | {"resource": server.resource, "library": "@py"}, motor


def calls():
    """The calls that any process has made to a `Noted`."""
    path = Path("actuator.log")
    return path.read_text().split() if path.exists() else []


class Noted(Actuator):
    class Settings(ActuatorConfig):
        port: str | None = None

    config_model = Settings

    @property
    def address(self):
        return self.config.port

    def _note(self, call):
        with Path("actuator.log").open("a") as file:
            file.write(call + "\n")

    def open(self):
        self._note("open")

    def close(self):
        self._note("close")

    def move(self, value):
        self._note("move")

    def position(self):
        self._note("position")
        return 1.5
