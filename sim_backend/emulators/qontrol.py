"""A chain of Qontrol Q8iv modules, with the replies and times of the vendor's captures."""

import math
import re
import struct
from collections.abc import Iterator

import numpy as np

from drivers.interfaces.device import Array
from sim_backend.emulators.heaters import I, SourceEmulator, V
from sim_backend.emulators.table import OpticalTable

# The binary commands for the limits. Those for the outputs are V and I.
VMAX, IMAX = 2, 3
_NAMES = ("V", "I", "VMAX", "IMAX")
# The first byte of a binary frame. Its top bit tells it from text, and bit 1 marks a vector.
_WRITE, _WRITE_VECTOR, _READ, _READ_ALL = 0x81, 0x82, 0x88, 0xA9
# The time of a one-line reply.
_REPLY_S = 0.004
# The lines of a long reply come in bursts, this far apart.
_BURST_S = 0.016
# The time for each line of a listing of all channels.
_TEXT_LINE_S, _BINARY_LINE_S, _VIP_LINE_S = 0.0019, 0.011, 0.023


class QontrolEmulator(SourceEmulator):
    """Enough modules for the chip. An output past its limit trips: it is off, with an error line.

    Attributes:
        idle_v: The least that an output reads. Real chains have shown 0.2 and 0.0004.
        tripped_v: What a tripped output reads until it is set again: 2.0 or 0.2 on real chains.
        knows_all: Whether queries about every module, such as `nupall?`, are understood.
        over_limit: How often an output has been driven past its limit.
        unseen_frames: How many vector writes had a range of channels that is neither in the
            vendor's client nor in its captures, so that real firmware might refuse it.
    """

    FULL_SCALE = (12.0, 24.0)  # V and mA

    def __init__(self, table: OpticalTable) -> None:
        self.modules = math.ceil(table.source_outputs / 8)
        super().__init__(table, 8 * self.modules)
        self.limits = np.outer(self.FULL_SCALE, np.ones(8 * self.modules))
        self.idle_v = 0.2
        self.tripped_v = 2.0
        self.knows_all = True
        self.over_limit = self.unseen_frames = 0
        self._tripped = np.zeros(8 * self.modules, dtype=bool)

    def take(self, buffer: bytes) -> tuple[bytes, bytes] | None:
        if not buffer or buffer[0] < 0x80:
            return super().take(buffer)
        size = 7
        if buffer[0] & 0x02:
            # In a vector, the last two of these bytes count the 16-bit values that follow.
            size += 2 * int.from_bytes(buffer[5:7])
        return (buffer[:size], buffer[size:]) if len(buffer) >= size else None

    def answer(self, command: bytes) -> Iterator[bytes]:
        if command[0] >= 0x80:
            lines = self._binary(command)
            line_s = _BINARY_LINE_S if command[0] == _READ_ALL else _REPLY_S
        else:
            lines = self._text(command.decode("latin-1").upper())
            line_s = _VIP_LINE_S if command.upper() == b"VIPALL?" else _TEXT_LINE_S
        in_burst = max(round(_BURST_S / line_s), 1)
        for start in range(0, len(lines), in_burst):
            burst = lines[start : start + in_burst]
            self.table.take_time(max(len(burst) * line_s, _REPLY_S))
            yield "".join(f"{line}\n" for line in burst).encode()

    def trip(self) -> bytes:
        channel = int(np.argmax(self.measured()[I]))
        self._switch_off(channel)
        self._settle(commanded=False)
        return f"E02:{channel % 8:02d}\n".encode()

    def _switch_off(self, channel: int) -> None:
        self.ceilings[:, channel] = 0
        self._tripped[channel] = True

    def _binary(self, frame: bytes) -> list[str]:
        header, command, _, first = struct.unpack(">BBBH", frame[:5])
        if command > IMAX or header not in (_WRITE, _WRITE_VECTOR, _READ, _READ_ALL):
            return ["E10:00"]
        if header in (_READ, _READ_ALL):
            return self._read(command, None if header == _READ_ALL else first)
        codes = np.frombuffer(frame[7 if header == _WRITE_VECTOR else 5 :], dtype=">u2")
        if header == _WRITE_VECTOR:
            is_one_module = first % 8 == 0 and len(codes) == 8
            if not is_one_module and (first, len(codes)) != (0, 16):
                self.unseen_frames += 1
        return self._set(command, first, codes / 65535 * self.FULL_SCALE[command % 2])

    def _text(self, line: str) -> list[str]:
        if len(line) > 80:
            return ["E14:00", "E15:00"]
        found = re.fullmatch(r"([A-Z]+?)(VEC)?(ALL|\d+)?([?=])(.*)", line)
        if not found:
            return ["E10:01"]
        name, is_vector, where, action, value = found.groups()
        if name == "NUP" and action == "=":
            return ["\x06OK" if value else "E11:03"]
        if line == "VIPALL?":
            both = enumerate(zip(self._read(V, None), self._read(I, None), strict=True))
            return [f"{i // 8},{i % 8}: {volts}, {current}" for i, (volts, current) in both]
        if name not in _NAMES:
            return self._about(name, where) if action == "?" else ["E10:02"]
        if where is None:
            return ["E12:00"]
        first = None if where == "ALL" else int(where)
        if action == "?":
            return self._read(_NAMES.index(name), first)
        given = value.split(",") if is_vector else [value]
        if not all(re.fullmatch(r"\d+\.?\d*", each) for each in given):
            return ["E11:03"]
        values = np.array(given, dtype=float).repeat(8 * self.modules if first is None else 1)
        return self._set(_NAMES.index(name), first or 0, values)

    def _about(self, name: str, where: str | None) -> list[str]:
        names = ["Q8iv-0001"] + ["Q8iv-****"] * (self.modules - 1)
        fixed = {"VFULL": "+12.0000 V", "IFULL": "+24.0000 mA", "NCHAN": "8", "FIRMWARE": "v2.4.1"}
        replies = {key: [text] * self.modules for key, text in fixed.items()}
        # The vendor's client expects NUL bytes before any line of the chain's list.
        chain = ["\0" * (i % 2) + f"{module}: {i}" for i, module in enumerate(names)]
        replies |= {"ID": names, "NUP": chain}
        if name not in replies or (where == "ALL" and not self.knows_all):
            return ["E10:02"]
        if where == "ALL":
            return replies[name]
        return replies[name][int(where or 0) // 8 :][:1] or ["E12:00"]

    def _read(self, what: int, channel: int | None) -> list[str]:
        volts, milliamperes = self.measured()
        volts = np.where(self._tripped, self.tripped_v, np.maximum(volts, self.idle_v))
        values = np.vstack([volts, milliamperes, self.limits])[what]
        picked = values if channel is None else values[channel : channel + 1]
        return [f"{value:+.4f} {'mA' if what % 2 else 'V'}" for value in picked] or ["E12:00"]

    def _set(self, what: int, first: int, values: Array) -> list[str]:
        where = np.arange(first, first + len(values))
        if not len(where) or where[-1] >= 8 * self.modules:
            return ["E12:00"]
        errors = []
        if what in (VMAX, IMAX):
            self.limits[what - VMAX, where] = values
        else:
            self.ceilings[what, where] = values
            # Only the quantity that was set last is regulated.
            self.ceilings[1 - what, where] = 1e6
            self._tripped[where] = False
        for kind, channel in np.argwhere(self.measured() > self.limits + 1e-3):
            self._switch_off(channel)
            self.over_limit += 1
            errors.append(f"E0{kind + 1}:{channel % 8:02d}")
        self._settle()
        return errors + ["OK"] * len(set(where // 8))
