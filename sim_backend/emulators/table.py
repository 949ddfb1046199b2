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
    """A simulated chip with its photon source, laser and switches.

    Args:
        specimen: The chip.
        setup: The photons' state, and the ports that they use.
        seed: The seed of the noise of every instrument on the table.
        clock: Gives the time to the chip's thermal response and to the instruments.

    Attributes:
        source_on: Clear it to darken the photon source.
        instant: If set, heater sources and meters answer without the time that real ones take.
        positions: Where the "laser" and the "meter" switch stand; 0 is parked.
    """

    def __init__(self, specimen: Specimen, setup: Setup, seed: int, clock: Clock) -> None:
        self.specimen, self.setup, self.seed = specimen, setup, seed
        self.clock = clock
        self.source_on = True
        self.instant = False
        self.positions = {"laser": 0, "meter": 0}
        self._lock = threading.Lock()
        self._started = clock.now()
        self._rng = np.random.default_rng([7, seed])

    @property
    def source_outputs(self) -> int:
        """How many outputs a heater source needs, to reach the highest channel of the chip."""
        return int(self.specimen.config.source_outputs().max()) + 1

    def take_time(self, seconds: float) -> None:
        """Let an instrument be busy for that long."""
        if not self.instant:
            self.clock.sleep(seconds)

    def heat(self, power_mw: Array) -> None:
        """Change what the heaters dissipate."""
        with self._lock:
            self.specimen.heat(power_mw, self.clock.now() - self._started)

    def transfer(self, light: Array, is_laser: bool = False) -> Array:
        """The present output fields (outputs, beams) for the input fields `light`."""
        with self._lock:
            return self.specimen.transfer(light, self.clock.now() - self._started, is_laser)

    def photon_transfer(self) -> Array:
        """The photons' transfer matrix (outputs, M). It is zero if the source is off or blocked."""
        modes = self.specimen.modes
        light = np.eye(modes)[:, self.setup.wiring.inputs]
        # The laser switch lets the source through at position modes + 2.
        if not (self.source_on and self.positions["laser"] == modes + 2):
            light = np.zeros_like(light)
        return self.transfer(light)

    def power_w(self, output: int) -> float:
        """A meter's noisy reading of the laser on an output; 0 if the chip has no such output."""
        modes = self.specimen.modes
        fields = self.transfer(laser_light(self.positions["laser"], modes), is_laser=True)[:, 0]
        return float(metered(fields, self._rng)[output]) if 0 <= output < modes else 0.0
