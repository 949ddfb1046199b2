"""Drivers as a lab would write them. The instruments' state is in files, and outlives them."""

import ctypes
import json
import sys
import threading
import time
from pathlib import Path

import numpy as np

from drivers import (
    BucketResponse,
    Chip,
    Config,
    Counts,
    Detector,
    HeaterSource,
    HeaterSourceConfig,
    InstrumentFault,
)


def history():
    """Each state that the supply has had, as (time, volts)."""
    path = Path("supply.log")
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines] or [[0, [0.0] * FileSupply.outputs]]


def volts():
    return np.array(history()[-1][1])


def set_volts(values):
    with Path("supply.log").open("a") as file:
        file.write(json.dumps([time.monotonic(), list(values)]) + "\n")


def sleep_holding_the_interpreter(seconds):
    """As a vendor's library does that never releases the GIL."""
    if sys.platform == "win32":
        ctypes.PyDLL("kernel32").Sleep(round(1000 * seconds))
    else:
        ctypes.PyDLL(None).usleep(round(1e6 * seconds))


class FileSupply(HeaterSource):
    """Four outputs on 1 kilohm, and no address. It is unplugged or stuck while that file exists."""

    class Settings(HeaterSourceConfig):
        measures: bool = True

    config_model = Settings
    outputs, full_scale = 4, (12.0, 24.0)

    def identify(self):
        return "file supply"

    def open(self):
        self.check()

    def write(self, outputs, values):
        self.check()
        now = volts()
        now[outputs] = values
        set_volts(now)

    def read(self, outputs):
        self.check()
        return (volts()[outputs], volts()[outputs]) if self.config.measures else None

    def set_limits(self, outputs, voltage_v, current_ma):
        self.check()

    def check(self):
        while Path("stuck").exists():
            time.sleep(0.02)
        if Path("unplugged").exists():
            raise InstrumentFault("no reply")


class OwnChip(Chip):
    modes = 2

    def identify(self):
        return "own chip"

    def apply(self, setting):
        set_volts([1.0] * FileSupply.outputs)

    def make_safe(self):
        set_volts([0.0] * FileSupply.outputs)


class BlockingDetector(Detector):
    """It counts in one call, with no checkpoint."""

    class Settings(Config):
        waits: str = "asleep"

    config_model = Settings
    response = (BucketResponse(), BucketResponse())

    def identify(self):
        return "blocking detector"

    def count(self, exposure):
        Path("counting").touch()
        if self.config.waits == "for ever":
            threading.Event().wait()
        wait = time.sleep if self.config.waits == "asleep" else sleep_holding_the_interpreter
        wait(exposure.seconds)
        return Counts({(1, 0): 50, (0, 1): 50}, exposure.seconds)
