"""The Nicslab XPOW."""

import re
from collections.abc import Iterator

from sim_backend.emulators.heaters import I, SourceEmulator, V
from sim_backend.emulators.table import OpticalTable

# The time that a real XPOW takes to read one channel, until MEASCONF changes it.
_READING_S = 0.393


class XpowEmulator(SourceEmulator):
    """An XPOW. With `dac_codes`, it answers like the models that take DAC codes instead of volts.

    `reading_s` is the time that one channel's reading takes, which MEASCONF changes.
    """

    def __init__(self, table: OpticalTable, dac_codes: bool = False) -> None:
        super().__init__(table, max(40, table.source_outputs))
        self.dac_codes, self.reading_s = dac_codes, _READING_S

    def answer(self, command: bytes) -> Iterator[bytes]:
        if reply := self._reply(command.decode("latin-1")):
            yield f"{reply}\r\n".encode()

    def _reply(self, line: str) -> str | None:
        outputs = self.ceilings.shape[1]
        if line == "*IDN?":
            return f"*IDN?\t>> XPOW-{outputs}AX-CCvCV-U, Nicslab Ops, Inc."
        if found := re.fullmatch(r"MEASCONF:(\d+):(\d+):(\d+)", line):
            voltage_us, current_us, averages = map(int, found.groups())
            self.reading_s = 1e-6 * (voltage_us + current_us) * averages
            return f"{line}\t>> OK!"
        found = re.fullmatch(r"CH:(\d+):(?:VAL\?|(VOLT|CUR):(\d+\.?\d*))", line)
        if not found or not 1 <= int(found[1]) <= outputs:
            return None
        channel = int(found[1])
        if found[2]:
            row = I if found[2] == "CUR" else V
            self.ceilings[row, channel - 1] = float(found[3])
            self._settle()
            return f"<{line}:OK>"
        self.table.take_time(self.reading_s)
        volts, milliamperes = self.measured()[:, channel - 1]
        if self.dac_codes:
            return f"{line}\t>> Channel {channel} = {volts:.3f}V, {milliamperes:.3f}mA"
        return f"<val:{channel}:{volts:.3f}:{milliamperes:.3f}>"
