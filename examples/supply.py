"""A heater source for a made-up eight-output supply. See docs/how-to/driver.md."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from drivers import ConfigError, HeaterSource, HeaterSourceConfig, SerialConfig, SerialLink


class Supply(HeaterSource):
    class Config(SerialConfig, HeaterSourceConfig):
        drive: Literal["voltage"] = "voltage"

    config_model = Config
    outputs, full_scale = 8, (10.0, 50.0)  # V, mA

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.link = SerialLink(config, baud=9600)

    @property
    def address(self) -> str:
        return self.link.address

    def open(self) -> None:
        self.link.open()
        self.identity = self.link.synchronise("ID?", r"SUPPLY \d+")

    def close(self) -> None:
        self.link.close()

    def identify(self) -> str:
        return self.identity

    def write(self, outputs: NDArray, values: NDArray) -> None:
        if values.min() < 0:
            raise ConfigError(f"{self.address} cannot give a negative voltage")
        for output, volts in zip(outputs, values, strict=True):
            self.link.expect("OK", self.link.query(f"MV {output} {int(1000 * volts)}"))

    def set_limits(self, outputs: NDArray, voltage_v: NDArray, current_ma: NDArray) -> None:
        for output, most in zip(outputs, current_ma, strict=True):
            self.link.expect("OK", self.link.query(f"UA {output} {int(1000 * most)}"))

    def read(self, outputs: NDArray) -> tuple[NDArray, NDArray]:
        ask = self.link.query
        found = [[self.link.number(ask(f"{q}? {output}")) for output in outputs] for q in "VI"]
        return np.array(found[0]), np.array(found[1])

    def check(self) -> None:
        self.link.expect("OK", self.link.query("STATUS?"))
