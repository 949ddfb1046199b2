"""Optical switches. Every move is confirmed by reading the position back."""

import re

from pydantic import Field

from drivers.errors import ConfigError
from drivers.instruments.linked import Linked
from drivers.interfaces.probes import Switch
from drivers.links.transport import SerialConfig, SerialLink, VisaConfig, VisaLink

_POLATIS_ID = r"(?i)[ -~]*polatis[ -~]*?-(\d+)x(\d+)-[ -~]*"
_DICON_ECHO = re.compile(rb"(PK|I1 \d+|I1\?|ID\?|CF\?)\r")


class DiconConfig(SerialConfig):
    """A DiCon MEMS 1xN optical switch. Its positions count from 1.

    Attributes:
        settle_s: The wait after each move.
    """

    settle_s: float = Field(default=0.05, ge=0, le=60)


class _DiconLink(SerialLink):
    """No manual says whether the unit repeats commands, so any repeats are dropped."""

    def _raw_line(self) -> bytes:
        return _DICON_ECHO.sub(b"", super()._raw_line())


class Dicon(Linked, Switch):
    """DiCon MEMS 1xN, with positions from 1."""

    config_model = DiconConfig
    config: DiconConfig
    link: SerialLink

    def __init__(self, config: DiconConfig) -> None:
        super().__init__(config)
        self.link = _DiconLink(config, terminator="\r")
        self._positions = 0

    def open(self) -> None:
        self.link.open()
        self._positions = int(self.link.synchronise("CF?", r"\b\d+, ?\d+\s*$").split(",")[1])
        self.link.read_until_quiet(0.05)
        self.identity = self._query("ID?")

    @property
    def moving_time_s(self) -> float:
        return self.config.settle_s

    def select(self, position: int) -> None:
        if not 1 <= position <= self._positions:
            raise ConfigError(
                f"{self.address} has positions 1 to {self._positions}, not {position}"
            )
        self._move(f"I1 {position}", position)

    def park(self) -> None:
        self._move("PK", 0)

    def _move(self, command: str, position: int) -> None:
        # One write: two would cost 40 ms through a serial-to-network adapter.
        self.link.write(f"{command}\rI1?\r".encode())
        self.link.expect(str(position), self._reply())
        self.wait(self.config.settle_s)

    def _query(self, command: str) -> str:
        self.link.send(command)
        return self._reply()

    def _reply(self) -> str:
        # A reply starts with a line feed, and a prompt may be left over before it.
        for _ in range(6):
            if line := self.link.read_line().lstrip("> "):
                return line
        raise self.link.fault("an empty reply")


class PolatisConfig(VisaConfig):
    """One port of a Polatis matrix switch. Links between its other ports are left alone.

    Attributes:
        common: The fixed port. The positions are the numbers of the ports on the other side of the
            matrix.
        settle_s: The wait after each move.
    """

    common: int = Field(ge=1)
    settle_s: float = Field(default=0.05, ge=0, le=60)


class Polatis(Linked, Switch):
    """One port of a Polatis matrix switch. Links between other ports are left alone."""

    config_model = PolatisConfig
    config: PolatisConfig

    def __init__(self, config: PolatisConfig) -> None:
        super().__init__(config)
        self.link = VisaLink(config, terminator="\r\n")
        self._positions = range(0)

    def open(self) -> None:
        self.link.open()
        self.identity = self.link.synchronise("*IDN?", _POLATIS_ID)
        inputs, outputs = map(int, self.link.expect(_POLATIS_ID, self.identity).groups())
        if self.config.common > inputs + outputs:
            raise ConfigError(f"{self.address} has no port {self.config.common}")
        if self.config.common <= inputs:
            self._positions = range(inputs + 1, inputs + outputs + 1)
        else:
            self._positions = range(1, inputs + 1)

    @property
    def moving_time_s(self) -> float:
        return self.config.settle_s

    def select(self, position: int) -> None:
        if position not in self._positions:
            span = f"{self._positions[0]} to {self._positions[-1]}"
            raise ConfigError(f"{self.address} joins port {self.config.common} to {span} only")
        self._join({(min(position, self.config.common), max(position, self.config.common))})

    def park(self) -> None:
        self._join(set())

    def _join(self, wanted: set[tuple[int, int]]) -> None:
        present = self._links()
        edits = [f":oxc:swit:conn:sub (@{a}),(@{b});" for a, b in present - wanted]
        edits += [f":oxc:swit:conn:add (@{a}),(@{b});" for a, b in wanted - present]
        self.link.expect("1", self.link.query("".join(edits) + "*opc?"))
        if (found := self._links()) != wanted:
            raise self.link.fault(f"asked for links {sorted(wanted)} but it has {sorted(found)}")
        self.wait(self.config.settle_s)

    def _links(self) -> set[tuple[int, int]]:
        reply = self.link.query(":oxc:swit:conn:stat?")
        lists = self.link.expect(r"\(@([\d,]*)\), ?\(@([\d,]*)\)", reply).groups()
        ins, outs = ([int(port) for port in text.split(",") if port] for text in lists)
        return {link for link in zip(ins, outs, strict=False) if self.config.common in link}
