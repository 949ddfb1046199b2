"""Nicslab XPOW, in the dialect that takes volts and milliamperes."""

import math
import re

import numpy as np
from pydantic import Field, PositiveInt

from drivers.errors import ConfigError
from drivers.instruments.linked import Linked
from drivers.interfaces.device import Array
from drivers.interfaces.heaters import HeaterSource, HeaterSourceConfig
from drivers.links.transport import SerialConfig, SerialLink

_ID = r"XPOW-(\d+)[ -~]*"
_NUMBER = r"(-?\d+(?:\.\d+)?)"


class XpowConfig(SerialConfig, HeaterSourceConfig):
    """A Nicslab XPOW, as a heater source.

    Attributes:
        first_channel: The bench's channel number for the source's first output. The XPOW's front
            panel counts from 1.
        measconf: Shortens a reading from 393 ms for each channel. It lists the conversion time of
            the voltage and that of the current, both in microseconds, and the number of averages.
            Take the values from your unit's manual.
    """

    first_channel: int = Field(default=1, ge=0)
    measconf: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None


class Xpow(Linked, HeaterSource):
    """An XPOW source. VOLT and CUR are both ceilings: one is the drive, and the other the limit."""

    config_model = XpowConfig
    config: XpowConfig
    link: SerialLink
    reads_one_by_one = True

    def __init__(self, config: XpowConfig) -> None:
        super().__init__(config)
        self.link = SerialLink(config)
        self._outputs = 0

    def open(self) -> None:
        self._outputs = 0
        self.link.open()
        self.identity = self.link.synchronise("*IDN?", _ID)
        self.link.read_until_quiet(0.05)
        probe = self.link.query("CH:1:VAL?")
        if re.search(r"= *[\d.]+ *V", probe):
            raise ConfigError(
                f"{self.address} answers {probe!r}: this XPOW takes DAC codes, not volts, "
                "and labctl will not write to it"
            )
        self.link.expect(r"<val:.*", probe)
        if self.config.measconf is not None:
            command = "MEASCONF:{}:{}:{}".format(*self.config.measconf)
            self.link.expect(rf"{command}\s*>> OK!", self.link.query(command))
        self._outputs = int(self.link.expect(_ID, self.identity)[1])

    @property
    def outputs(self) -> int:
        return self._outputs

    @property
    def full_scale(self) -> tuple[float, float]:
        return 34.0, 300.0

    def write(self, outputs: Array, values: Array) -> None:
        self._set("VOLT" if self.config.drive == "voltage" else "CUR", outputs, values)

    def set_limits(self, outputs: Array, voltage_v: Array, current_ma: Array) -> None:
        if self.config.drive == "voltage":
            self._set("CUR", outputs, current_ma)
        else:
            self._set("VOLT", outputs, voltage_v)

    def read(self, outputs: Array) -> tuple[Array, Array]:
        found = []
        for channel in outputs + 1:
            self.checkpoint()
            reply = self.link.query(f"CH:{channel}:VAL?")
            found.append(self.link.expect(f"<val:{channel}:{_NUMBER}:{_NUMBER}>", reply).groups())
        volts, milliamperes = np.array(found, dtype=float).T
        return volts, milliamperes

    def check(self) -> None:
        self.link.expect(f".*{_ID}", self.link.query("*IDN?"))

    def _set(self, name: str, outputs: Array, values: Array) -> None:
        if not self._outputs:
            raise self.link.fault("the dialect is not confirmed, so nothing is written")
        if not np.all((values >= 0) & (values <= self.full_scale[name == "CUR"])):
            raise ConfigError(f"{self.address}: a value is outside the source's range")
        for channel, value in zip(outputs + 1, values, strict=True):
            reply = self.link.query(f"CH:{channel}:{name}:{math.floor(value * 1000) / 1000:.3f}")
            echo = self.link.expect(f"<CH:{channel}:{name}:{_NUMBER}:OK>", reply)
            if abs(float(echo[1]) - value) > 0.011:
                raise self.link.fault(f"sent {value:.3f} but the source confirms {reply!r}")
