"""The optical table to which all the emulators are wired, and its clock."""

import threading
import time

import numpy as np

from drivers import Setup
from drivers.interfaces.device import Array
from sim_backend.chip.laser import laser_light, metered
from sim_backend.chip.specimen import Specimen


class Clock:
    """Real time. A subclass may skip the waits, if the drivers are on the same clock."""

    def now(self) -> float:
        """The time in seconds."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        """Let that much time pass."""
        time.sleep(seconds)

    def sleep_until(self, due_s: float) -> None:
        """Return once `now` has reached `due_s`."""
        self.sleep(max(due_s - self.now(), 0))


class OpticalTable:
    """A specimen with its source, laser and switches. Clear `source_on` to darken the source.

    With `instant`, heater sources and meters answer without the time that real ones take.
    """

    def __init__(self, specimen: Specimen, setup: Setup, seed: int, clock: Clock) -> None:
        self.specimen, self.setup, self.seed = specimen, setup, seed
        self.clock = clock
        self.source_on, self.instant = True, False
        self.positions = {"laser": 0, "meter": 0}
        self._lock = threading.Lock()
        self._started = clock.now()
        self._rng = np.random.default_rng([7, seed])

    def take_time(self, seconds: float) -> None:
        """Let an instrument be busy for that long."""
        if not self.instant:
            self.clock.sleep(seconds)

    def heat(self, power_mw: Array) -> None:
        """Change what the heaters dissipate."""
        with self._lock:
            self.specimen.heat(power_mw, self.clock.now() - self._started)

    def transfer(self, light: Array, is_laser: bool = False) -> Array:
        """The output fields for `light` (inputs, beams), now."""
        with self._lock:
            return self.specimen.transfer(light, self.clock.now() - self._started, is_laser)

    def photon_transfer(self) -> Array:
        """The matrix (outputs, M) that the source's photons meet; zero while it is shut out."""
        modes = self.specimen.modes
        shines = self.source_on and self.positions["laser"] == modes + 2
        return self.transfer(np.eye(modes)[:, self.setup.wiring.inputs] * shines)

    def power_w(self, output: int) -> float:
        """A meter's reading on an output, or in the dark if the chip has no such output."""
        modes = self.specimen.modes
        fields = self.transfer(laser_light(self.positions["laser"], modes), is_laser=True)[:, 0]
        return float(metered(fields, self._rng)[output]) if 0 <= output < modes else 0.0
