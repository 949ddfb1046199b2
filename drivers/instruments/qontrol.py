"""Qontrol Q8iv, Q8b and their kin, alone or in a chain."""

import re
import struct

import numpy as np

from drivers.errors import ConfigError, InstrumentFault
from drivers.instruments.linked import Linked
from drivers.interfaces.device import Array
from drivers.interfaces.heaters import HeaterSource, HeaterSourceConfig
from drivers.links.transport import SerialConfig, SerialLink

# The command indices of the binary protocol.
_V, _I, _VMAX, _IMAX = range(4)
# The header bytes of a binary write to one channel, and to several.
_WRITE, _VECTOR_WRITE = 0x81, 0x82
# Every Q8 module has eight.
_OUTPUTS_PER_MODULE = 8
# Reply lines come in bursts with gaps of up to 32 ms.
_QUIET_S = 0.08
_ID = r"Q8[a-z]+-[0-9A-Fa-f*]{4}"
_ERROR = re.compile(r"E(\d\d):\w\w")
# The codes in `_ERRORS` with which a firmware may reject a command that it lacks.
_NOT_UNDERSTOOD = (10, 11, 12)
_ERRORS = {
    1: "over-voltage",
    2: "over-current",
    3: "power fault",
    4: "calibration fault",
    5: "output fault",
    10: "unknown command",
    11: "bad parameter",
    12: "bad channel",
    13: "forbidden",
    14: "buffer overflow",
    15: "serial fault",
    30: "further errors suppressed",
    90: "a module has restarted",
}


class QontrolConfig(SerialConfig, HeaterSourceConfig):
    """A chain of Qontrol Q8iv or Q8b modules, as a heater source. A Q8b needs voltage drive."""


def vector_frame(command: int, first: int, codes: list[int]) -> bytes:
    """The binary frame of `command` that writes 16-bit `codes` to the channels from `first` on."""
    return struct.pack(f">BBBHH{len(codes)}H", _VECTOR_WRITE, command, 0, first, len(codes), *codes)


def single_frame(command: int, channel: int, code: int) -> bytes:
    """The binary frame of `command` that writes one 16-bit `code` to `channel`."""
    return struct.pack(">BBBHH", _WRITE, command, 0, channel, code)


class _NotUnderstood(InstrumentFault):
    """The firmware does not know a command."""


class Qontrol(Linked, HeaterSource):
    """A chain of Qontrol modules on one serial port.

    An error line may come unprompted at any time. The exchange that reads it then fails.
    """

    config_model = QontrolConfig
    config: QontrolConfig
    link: SerialLink

    def __init__(self, config: QontrolConfig) -> None:
        super().__init__(config)
        self.link = SerialLink(config)
        self._full_scale = np.zeros((2, 0))

    def open(self) -> None:
        self.link.open()
        self.link.synchronise("ID0?", _ID)
        self.link.read_until_quiet(_QUIET_S)
        self._replies_until_quiet("nup=0", "OK")
        try:
            modules, self._full_scale = self._ask_all_modules()
        except _NotUnderstood:
            modules, self._full_scale = self._ask_module_by_module()
        self.identity = ", ".join(modules)
        if not np.all(self._full_scale > 0):
            raise self.link.fault(f"unexpected full scale {self._full_scale.tolist()}")
        # A lost line would renumber nothing, but it would hide the end of the chain.
        self.check()
        if self.config.drive == "current" and not all("i" in name[:5] for name in modules):
            raise ConfigError(f"current drive needs Q8iv or Q8bi modules, not {self.identity}")

    def _ask_all_modules(self) -> tuple[list[str], Array]:
        """The name of each module, and their full scales (2, modules) in V and mA."""
        modules = [found[1] for found in self._replies_until_quiet("nupall?", rf"({_ID}): \d+")]
        scales = (("VFULLALL?", "V"), ("IFULLALL?", "mA"))
        return modules, np.array([self._values(*scale, len(modules)) for scale in scales])

    def _ask_module_by_module(self) -> tuple[list[str], Array]:
        """`_ask_all_modules` for firmware without `nupall?`. `nup?` may name only the first."""
        self.link.read_until_quiet(_QUIET_S)
        modules = [found[1] for found in self._replies_until_quiet("nup?", rf"({_ID}): \d+")]
        outputs = len(self._replies_until_quiet("VALL?", r"[+-][\d.]+ V"))
        for first in range(_OUTPUTS_PER_MODULE * len(modules), outputs, _OUTPUTS_PER_MODULE):
            self.link.send(f"ID{first}?")
            modules.append(self._reply(_ID)[0])
        if len({name.partition("-")[0] for name in modules}) > 1:
            raise ConfigError(
                f"{self.address}: this firmware cannot serve a chain of mixed modules"
            )
        scales = [self._values("vfull?", "V", 1), self._values("ifull?", "mA", 1)]
        return modules, np.tile(scales, len(modules))

    @property
    def outputs(self) -> int:
        return _OUTPUTS_PER_MODULE * int(self._full_scale.shape[1])

    @property
    def full_scale(self) -> tuple[float, float]:
        return float(self._full_scale[0].min()), float(self._full_scale[1].min())

    def write(self, outputs: Array, values: Array) -> None:
        self._write(_V if self.config.drive == "voltage" else _I, outputs, values)

    def read(self, outputs: Array) -> tuple[Array, Array]:
        volts = self._values("VALL?", "V", self.outputs)
        return volts[outputs], self._values("IALL?", "mA", self.outputs)[outputs]

    def set_limits(self, outputs: Array, voltage_v: Array, current_ma: Array) -> None:
        for command, query, unit, limit in (
            (_VMAX, "VMAXALL?", "V", voltage_v),
            (_IMAX, "IMAXALL?", "mA", current_ma),
        ):
            self._write(command, outputs, limit)
            if not np.allclose(self._values(query, unit, self.outputs)[outputs], limit, atol=0.01):
                raise self.link.fault(f"the limits in {unit} did not read back as they were set")

    def check(self) -> None:
        self.link.send("ID0?")
        self._reply(_ID)

    def _write(self, command: int, outputs: Array, values: Array) -> None:
        scale = self._full_scale[command % 2][outputs // _OUTPUTS_PER_MODULE]
        if not np.all((values >= 0) & (values <= scale)):
            raise ConfigError(f"{self.address}: a value is outside the module's range")
        codes = (values / scale * 65535).astype(int)
        # As the vendor's client does, a vector holds exactly one module.
        for module in np.unique(outputs // _OUTPUTS_PER_MODULE):
            chosen = outputs // _OUTPUTS_PER_MODULE == module
            channels, own = outputs[chosen].tolist(), codes[chosen].tolist()
            if len(channels) == _OUTPUTS_PER_MODULE:
                frames = [vector_frame(command, channels[0], own)]
            else:
                frames = [single_frame(command, *each) for each in zip(channels, own, strict=True)]
            for frame in frames:
                self.link.write(frame)
                self._reply("OK")

    def _values(self, query: str, unit: str, lines: int) -> Array:
        self.link.send(query)
        pattern = rf"([+-]\d+\.\d{{4}}) {unit}"
        return np.array([float(self._reply(pattern)[1]) for _ in range(lines)])

    def _replies_until_quiet(self, command: str, pattern: str) -> list[re.Match[str]]:
        """The replies to a command that each module may answer. Nothing marks the last."""
        self.link.send(command)
        first = self._reply(pattern)
        rest = self.link.read_until_quiet(_QUIET_S).decode("latin-1")
        lines = [line.strip("\0\x06 \r") for line in rest.split("\n")]
        return [first, *(self._match(pattern, line) for line in lines if line)]

    def _reply(self, pattern: str) -> re.Match[str]:
        return self._match(pattern, self.link.read_line())

    def _match(self, pattern: str, line: str) -> re.Match[str]:
        if error := _ERROR.fullmatch(line):
            meaning = _ERRORS.get(int(error[1]), "internal error")
            if int(error[1]) in (1, 2):
                meaning += f" on output {line[4:]} of one of the modules"
            kind = _NotUnderstood if int(error[1]) in _NOT_UNDERSTOOD else InstrumentFault
            raise kind(f"{self.address}: the source reports {line} ({meaning})")
        return self.link.expect(pattern, line)
