"""A new chip, as one module: it takes whole unitaries, and has neither cells nor heaters."""

import numpy as np

from drivers import Chip, ChipConfig
from sim_backend.chip.optics import Optics


class ToyChip(Optics, Chip):
    """`Optics` lets the simulated detectors see its light. A real chip is only a `Chip`."""

    class Settings(ChipConfig):
        modes: int

    config_model = Settings

    def __init__(self, config):
        super().__init__(config)
        self.make_safe()

    @property
    def modes(self):
        return self.config.modes

    waveguides = modes

    def identify(self):
        return "toy processor"

    def compile_unitaries(self, targets, wiring):
        return targets

    def apply(self, setting):
        self._unitary = setting.unitary

    def make_safe(self):
        self._unitary = np.eye(self.modes)

    def transfer(self, light, seed):
        return self._unitary @ light
