"""A lab's drivers for a real processor, written against the released interface."""

import numpy as np

from drivers import Chip, ChipConfig, ConfigError, Setting
from sim_backend.chip.mesh import SimulatedMesh


class Untouchable(Chip):
    """It takes Clements' angles up to `max_phi`. Any use of its hardware fails the test."""

    class Settings(ChipConfig):
        max_phi: float = 7.0

    config_model = Settings
    modes = 6

    def compile(self, theta, phi, wiring):
        if phi.max() > self.config.max_phi:
            raise ConfigError("a phase is out of the vendor's range")
        return super().compile(theta, phi, wiring)

    def _touched(self, *_):
        raise AssertionError("the real processor was touched")

    identify = open = apply = make_safe = _touched


class Reversing(SimulatedMesh):
    """A driver with a bug: it sets the angles in the reverse order."""

    def apply(self, setting):
        super().apply(Setting(setting.theta[::-1], setting.phi[::-1]))


class Correcting(SimulatedMesh):
    """Its hardware adds 1 rad to each phi, which `compile` takes off."""

    def compile(self, theta, phi, wiring):
        return super().compile(theta, (phi - 1) % (2 * np.pi), wiring)

    def apply(self, setting):
        super().apply(Setting(setting.theta, setting.phi + 1))
