"""Power meters. Each starts as its last user may have left it: in dBm and in relative mode."""

import math
import re
from dataclasses import dataclass

from sim_backend.emulators.scpi import ScpiEmulator, is_on
from sim_backend.emulators.table import OpticalTable

# 0 dBm. In relative mode the PM100D also subtracts this power from its reading.
_REFERENCE_W = 1e-3
_WAVELENGTHS_NM = {"MIN": 800.0, "MAX": 1700.0}


@dataclass
class _Sensor:
    """The settings of one input."""

    averaging_s: float
    in_watts: bool = False
    is_relative: bool = True
    wavelength_nm: float = 1310.0

    def tune(self, wavelength_nm: float) -> None:
        if not _WAVELENGTHS_NM["MIN"] <= wavelength_nm <= _WAVELENGTHS_NM["MAX"]:
            raise ValueError(wavelength_nm)
        self.wavelength_nm = wavelength_nm


def _dbm(power_w: float) -> float:
    """10 log10(P / 1 mW), with a floor because noise can make a reading negative."""
    return 10 * math.log10(max(power_w, 1e-14) / _REFERENCE_W)


class Pm100dEmulator(ScpiEmulator):
    """A Thorlabs meter behind the meter switch. At position p, it sees the chip's output p - 1."""

    def __init__(self, table: OpticalTable, model: str = "PM100D") -> None:
        super().__init__(table)
        self.identity = f"Thorlabs,{model},EMULATED,2.7.0"
        self._sample_s = 0.001 if model == "PM100D2" else 0.003
        self.sensor = _Sensor(self._sample_s)
        self._latest = self._format_reading(0.0)

    def _own(self, command: str) -> str | None:
        if command in ("MEAS:POW?", "MEAS?", "READ?", "INIT", "MEAS:POW"):
            self.table.take_time(self.sensor.averaging_s)
            self._latest = self._format_reading(
                self.table.power_w(self.table.positions["meter"] - 1)
            )
            return self._latest if command.endswith("?") else ""
        name, _, value = command.removeprefix("SENS:").partition(" ")
        return self._query(name, value) if name.endswith("?") else self._set(name, value)

    def _format_reading(self, power_w: float) -> str:
        if not self.sensor.in_watts:
            return f"{_dbm(power_w):.8E}"
        if self.sensor.is_relative:
            power_w -= _REFERENCE_W
        return f"{power_w:.8E}"

    def _query(self, name: str, value: str) -> str | None:
        sensor = self.sensor
        return {
            "FETC?": self._latest,
            "SYST:SENS:IDN?": "S154C,EMULATED,01-JAN-2026,1,18,289",
            "CORR:WAV?": f"{_WAVELENGTHS_NM.get(value[:3], sensor.wavelength_nm):.6E}",
            "POW:UNIT?": "W" if sensor.in_watts else "DBM",
            "POW:REF:STAT?": str(int(sensor.is_relative)),
            "POW:RANG:AUTO?": "1",
            "AVER:COUN?": str(round(sensor.averaging_s / self._sample_s)),
        }.get(name)

    def _set(self, name: str, value: str) -> str | None:
        if name == "POW:UNIT":
            self.sensor.in_watts = bool(("DBM", "W").index(value))
        elif name == "POW:REF:STAT":
            self.sensor.is_relative = is_on(value)
        elif name == "CORR:WAV":
            self.sensor.tune(float(value))
        elif name == "AVER:COUN":
            self.sensor.averaging_s = int(value) * self._sample_s
        elif name not in ("POW:RANG:AUTO", "CONF:POW"):
            return None
        return ""


class N774xEmulator(ScpiEmulator):
    """A Keysight meter with eight ports. Port p sees the chip's output `first` + p - 1."""

    identity = "Keysight Technologies,N7745C,EMULATED,V1.0"

    def __init__(self, table: OpticalTable, first: int = 0) -> None:
        super().__init__(table)
        self._first = first
        self.sensors = [_Sensor(averaging_s=0.1) for _ in range(8)]

    def _own(self, command: str) -> str | None:
        found = re.fullmatch(r"(READ|SENS|INIT)([1-8]):(\S+) ?(.*)", command)
        if not found:
            return None
        port = int(found[2]) - 1
        name, value = f"{found[1]}:{found[3]}", found[4]
        sensor = self.sensors[port]
        if name == "READ:POW?":
            self.table.take_time(sensor.averaging_s)
            power_w = self.table.power_w(self._first + port)
            is_linear = sensor.in_watts and not sensor.is_relative
            return f"{power_w if is_linear else _dbm(power_w):+.8E}"
        if name == "SENS:POW:WAV?":
            return f"{sensor.wavelength_nm * 1e-9:+.8E}"
        if name == "SENS:POW:UNIT":
            sensor.in_watts = is_on(value)
        elif name == "SENS:POW:REF:STAT":
            sensor.is_relative = is_on(value)
        elif name == "SENS:POW:WAV":
            sensor.tune(float(value[:-2]) if value.endswith("NM") else 1e9 * float(value))
        elif name == "SENS:POW:ATIM":
            sensor.averaging_s = float(value.removesuffix("S"))
        elif name not in ("SENS:POW:RANG:AUTO", "INIT:CONT"):
            return None
        return ""
