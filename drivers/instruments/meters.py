"""Optical power meters that speak SCPI."""

from typing import Annotated

import numpy as np
from pydantic import Field

from drivers.errors import ConfigError
from drivers.instruments.linked import Linked
from drivers.interfaces.device import Array
from drivers.interfaces.probes import PowerMeter
from drivers.links.transport import VisaConfig, VisaLink

# SCPI meters send 9.9e37 or infinity for over-range. No real reading comes near this.
_OVER_RANGE = 1e20
# The time of one sample, which turns `averaging_s` into a count. It is not verified on hardware.
_SAMPLE_S, _PM100D2_SAMPLE_S = 0.003, 0.001


class MeterConfig(VisaConfig):
    """A Thorlabs power meter of the PM100 series, or a PM101, PM103 or PM400.

    Attributes:
        wavelength_nm: The laser's wavelength, for which the meter corrects its response.
        averaging_s: The time over which one reading is averaged.
    """

    wavelength_nm: float = Field(gt=100, lt=30000)
    averaging_s: float = Field(default=0.03, ge=1e-4, le=10)


class N774xConfig(MeterConfig):
    """A Keysight N774x power meter, which has several ports.

    Attributes:
        ports: The meter's ports that are used. They are read in the order listed.
    """

    ports: list[Annotated[int, Field(ge=1, le=8)]] = Field(min_length=1)


class _ScpiMeter(Linked, PowerMeter):
    def __init__(self, config: MeterConfig) -> None:
        super().__init__(config)
        self.link = VisaLink(config)
        self.link.timeout_s += 2 * config.averaging_s

    def _connect(self, model: str) -> None:
        self.link.open()
        self.identity = self.link.synchronise("*IDN?", rf"[A-Z][\w ]*, ?{model}[ -~]*")
        self.link.send("*CLS")

    def _configure(self, *commands: str) -> None:
        for command in commands:
            # One message: a write and then a query cost 40 ms on a socket.
            reply = self.link.query(f"{command};:SYST:ERR?")
            if int(self.link.expect(r'([+-]?\d+), ?".*"', reply)[1]):
                raise ConfigError(f"{self.address} refuses {command}: {reply}")

    def _power(self, query: str) -> float:
        self.checkpoint(self.link.timeout_s)
        reply = self.link.query(query)
        if "inf" in reply.lower() or abs(self.link.number(reply)) > _OVER_RANGE:
            raise self.link.fault(f"over range ({reply}); lower the laser's power")
        return float(reply)


class Pm100d(_ScpiMeter):
    """Thorlabs PM100 series, PM101, PM103 and PM400."""

    config_model = MeterConfig
    config: MeterConfig

    def open(self) -> None:
        self._connect("PM(?:10[013]|400)")
        if "no sensor" in self.link.query("SYST:SENS:IDN?").lower():
            raise ConfigError(f"{self.address} has no sensor connected")
        sample_s = _PM100D2_SAMPLE_S if "PM100D2" in self.identity else _SAMPLE_S
        self._configure(
            "SENS:POW:UNIT W",
            "SENS:POW:REF:STAT 0",
            f"SENS:CORR:WAV {self.config.wavelength_nm:g}",
            "SENS:POW:RANG:AUTO 1",
            f"SENS:AVER:COUN {max(1, round(self.config.averaging_s / sample_s))}",
        )

    @property
    def ports(self) -> int:
        return 1

    @property
    def reading_time_s(self) -> float:
        return self.config.averaging_s

    def read_w(self) -> Array:
        return np.array([self._power("MEAS:POW?")])


class N774x(_ScpiMeter):
    """Keysight N7744 and N7745, read port by port."""

    config_model = N774xConfig
    config: N774xConfig

    def open(self) -> None:
        self._connect("N774")
        for port in self.config.ports:
            self._configure(
                f"SENS{port}:POW:REF:STAT 0",
                f"SENS{port}:POW:UNIT 1",
                f"SENS{port}:POW:WAV {self.config.wavelength_nm:g} nm",
                f"SENS{port}:POW:RANG:AUTO 1",
                f"SENS{port}:POW:ATIME {self.config.averaging_s:g} s",
                f"INIT{port}:CONT OFF",
            )

    @property
    def ports(self) -> int:
        return len(self.config.ports)

    @property
    def reading_time_s(self) -> float:
        return self.ports * self.config.averaging_s

    def read_w(self) -> Array:
        return np.array([self._power(f"READ{port}:POW?") for port in self.config.ports])
