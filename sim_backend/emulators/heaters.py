"""Qontrol Q8iv chains and the Nicslab XPOW."""

import re
import struct
import time
from collections.abc import Iterator

import numpy as np

from calibration.optics import heater_count
from drivers.device import Array
from sim_backend.emulators.server import Emulator
from sim_backend.emulators.table import OpticalTable

V, I, VMAX, IMAX = range(4)


class _Source(Emulator):
    """Outputs with a voltage and a current ceiling. It keeps the extremes that it was driven to.

    `fastest_v_per_s` is the steepest change of any output, from one of its changes to the next.
    `powered_until` is the `time.monotonic` at which the last output went to zero.
    """

    def __init__(self, table: OpticalTable, outputs: int) -> None:
        self.table = table
        self.ceilings = np.zeros((2, outputs))
        self.highest = np.zeros((2, outputs))
        self.highest_total_mw = 0.0
        self.largest_step_v = 0.0
        self.fastest_v_per_s = 0.0
        self.powered_until = -np.inf
        self.writes = 0
        self._supplied = True
        self._changed_at = np.full(outputs, -np.inf)
        self._heaters = heater_count(table.specimen.modes)
        self._volts = np.zeros(outputs)

    def measured(self) -> Array:
        """V and mA (2, outputs). Outputs past the last heater are open."""
        found = np.array([self.ceilings[V], np.zeros(self.ceilings.shape[1])])
        found[:, : self._heaters] = self.table.specimen.electrical(
            *self.ceilings[:, : self._heaters]
        )
        return np.asarray(found * self._supplied)

    def supply(self, on: bool) -> None:
        """Cut or restore the power of the outputs. The link answers all the same."""
        self._supplied = on
        self._settle(commanded=False)

    def change_heater(self, heater: int, resistance_ohm: float) -> None:
        """Let a heater burn open, or short."""
        self.table.specimen.resistance_ohm[heater] = resistance_ohm
        self._settle(commanded=False)

    def _settle(self, commanded: bool = True) -> None:
        found = self.measured()
        self.table.heat(self.table.specimen.dissipated_mw(*found[:, : self._heaters]))
        self.highest = np.maximum(self.highest, found)
        self.highest_total_mw = max(self.highest_total_mw, found.prod(axis=0).sum())
        now, steps = time.monotonic(), np.abs(found[V] - self._volts)
        if commanded:
            self.writes += 1
            self.largest_step_v = max(self.largest_step_v, steps.max())
            slews = steps / np.maximum(now - self._changed_at, 1e-9)
            self.fastest_v_per_s = max(self.fastest_v_per_s, slews.max())
        self._changed_at[steps > 0] = now
        if found[V].any():
            self.powered_until = np.inf
        elif self._volts.any():
            self.powered_until = now
        self._volts = found[V]


class QontrolEmulator(_Source):
    """An output that meets its limit is switched off, with an unprompted error line."""

    FULL_SCALE = (12.0, 24.0)
    _NAMES = ("V", "I", "VMAX", "IMAX")

    def __init__(self, table: OpticalTable) -> None:
        self.modules = -(-heater_count(table.specimen.modes) // 8)
        super().__init__(table, 8 * self.modules)
        self.limits = np.outer(self.FULL_SCALE, np.ones(8 * self.modules))
        self.over_limit = 0

    def take(self, buffer: bytes) -> tuple[bytes, bytes] | None:
        if not buffer or buffer[0] < 0x80:
            return super().take(buffer)
        size = 7 + 2 * int.from_bytes(buffer[5:7]) * bool(buffer[0] & 0x02)
        return (buffer[:size], buffer[size:]) if len(buffer) >= size else None

    def answer(self, command: bytes) -> Iterator[bytes]:
        binary = command[0] >= 0x80
        lines = self._binary(command) if binary else self._text(command.decode("latin-1").upper())
        yield "".join(f"{line}\n" for line in lines).encode()

    def trip(self) -> bytes:
        channel = int(np.argmax(self.measured()[I]))
        self.ceilings[:, channel] = 0
        self._settle(commanded=False)
        return f"E02:{channel % 8:02d}\n".encode()

    def _binary(self, frame: bytes) -> list[str]:
        header, command, _, first = struct.unpack(">BBBH", frame[:5])
        if command > IMAX or header not in (0x81, 0x82, 0x88, 0xA9):
            return ["E10:00"]
        if header & 0x08:
            return self._read(command, None if header == 0xA9 else first)
        codes = np.frombuffer(frame[7 if header == 0x82 else 5 :], dtype=">u2")
        return self._set(command, first, codes / 65535 * self.FULL_SCALE[command % 2])

    def _text(self, line: str) -> list[str]:
        if len(line) > 80:
            return ["E14:00", "E15:00"]
        found = re.fullmatch(r"([A-Z]+?)(ALL|\d+)?([?=])(.*)", line)
        if not found:
            return ["E10:01"]
        name, where, action, value = found.groups()
        if name == "NUP" and action == "=":
            return ["\x06OK" if value else "E11:03"]
        if name not in self._NAMES:
            return self._about(name, where) if action == "?" else ["E10:02"]
        if where is None:
            return ["E12:00"]
        first = None if where == "ALL" else int(where)
        if action == "?":
            return self._read(self._NAMES.index(name), first)
        if not re.fullmatch(r"\d+\.?\d*", value):
            return ["E11:03"]
        values = np.full(8 * self.modules if first is None else 1, float(value))
        return self._set(self._NAMES.index(name), first or 0, values)

    def _about(self, name: str, where: str | None) -> list[str]:
        names = ["Q8iv-0001"] + ["Q8iv-****"] * (self.modules - 1)
        fixed = {"VFULL": "+12.0000 V", "IFULL": "+24.0000 mA", "NCHAN": "8", "FIRMWARE": "v2.4.1"}
        replies = {key: [text] * self.modules for key, text in fixed.items()}
        replies |= {"ID": names, "NUP": [f"{module}: {i}" for i, module in enumerate(names)]}
        if name not in replies:
            return ["E10:02"]
        if where == "ALL":
            return replies[name]
        return replies[name][int(where or 0) // 8 :][:1] or ["E12:00"]

    def _read(self, what: int, channel: int | None) -> list[str]:
        # Real idle outputs have been seen to read 0.2 V.
        values = np.vstack([np.maximum(self.measured(), [[0.2], [0.0]]), self.limits])[what]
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
            self.ceilings[what, where], self.ceilings[1 - what, where] = values, 1e6
        for kind, channel in np.argwhere(self.measured() > self.limits + 1e-3):
            self.ceilings[:, channel] = 0
            self.over_limit += 1
            errors.append(f"E0{kind + 1}:{channel % 8:02d}")
        self._settle()
        return errors + ["OK"] * len(set(where // 8))


class XpowEmulator(_Source):
    """With `dac_codes` it answers as the units do that take DAC codes."""

    def __init__(self, table: OpticalTable, dac_codes: bool = False) -> None:
        super().__init__(table, max(40, heater_count(table.specimen.modes)))
        self.dac_codes = dac_codes

    def answer(self, command: bytes) -> Iterator[bytes]:
        line, outputs = command.decode("latin-1"), self.ceilings.shape[1]
        found = re.fullmatch(r"CH:(\d+):(?:VAL\?|(VOLT|CUR):(\d+\.?\d*))", line)
        if line == "*IDN?":
            yield f"*IDN?  >> XPOW-{outputs}AX-CCvCV-U, Nicslab Ops, Inc.\r\n".encode()
        elif not found or not 1 <= int(found[1]) <= outputs:
            return
        elif found[2]:
            self.ceilings[int(found[2] == "CUR"), int(found[1]) - 1] = float(found[3])
            self._settle()
            yield f"<{line}:OK>\r\n".encode()
        else:
            volts, milliamperes = self.measured()[:, int(found[1]) - 1]
            form = "Channel {} = {:.3f}V, {:.3f}mA" if self.dac_codes else "<val:{}:{:.3f}:{:.3f}>"
            yield f"{form.format(found[1], volts, milliamperes)}\r\n".encode()
