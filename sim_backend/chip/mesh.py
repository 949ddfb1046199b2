"""A chip that multiplies out the cell angles that it was sent, with Gaussian errors on them."""

import time
from typing import Any, Literal

import numpy as np
from pydantic import Field

from calibration.mesh.rectangle import cell_matrices, cell_places, propagate
from drivers import Chip, ChipConfig, ConfigError, Setting, Setup
from drivers.interfaces.chip import CalibrationHooks
from drivers.interfaces.device import Array
from sim_backend.chip.optics import Optics


class MeshConfig(ChipConfig):
    """A simulated mesh without heaters or losses, which is perfect unless it is given noise.

    Attributes:
        modes: The number of waveguides. Without this key, the mesh is as large as the experiment
            needs.
        theta_noise_rad, phi_noise_rad: The standard deviation of a Gaussian error on that angle of
            every cell.
        noise_drawn: Whether the errors are drawn anew for each configuration, or once for the chip.
        specimen: The seed of the errors.
        real_time: Whether `settle_s` passes in real time too, so that a run is slow enough to
            watch.
    """

    modes: int | None = Field(default=None, ge=2, le=64)
    theta_noise_rad: float = Field(default=0.0, ge=0)
    phi_noise_rad: float = Field(default=0.0, ge=0)
    noise_drawn: Literal["per-configuration", "once"] = "per-configuration"
    specimen: int = Field(default=0, ge=0)
    real_time: bool = False


def noisy_cells(
    theta: Array,
    phi: Array,
    theta_rad: float,
    phi_rad: float,
    rng: np.random.Generator,
    once: bool = False,
) -> Array:
    """The cell matrices (..., cells, 2, 2) with independent Gaussian errors on their angles.

    Args:
        theta, phi: The intended angles (..., cells), in rad.
        theta_rad, phi_rad: The standard deviations of their errors.
        rng: Draws the errors.
        once: Whether the whole batch shares one set of errors.
    """
    shape = theta.shape[-1:] if once else theta.shape
    errors = rng.normal(size=(2, *shape))
    return cell_matrices(theta + theta_rad * errors[0], phi + phi_rad * errors[1])


class _CalibratedSize(CalibrationHooks):
    """A mesh without a size of its own keeps the one with which it was calibrated."""

    modes: int | None = None

    def use(self, model: Any) -> None:
        self.modes = model.modes


class SimulatedMesh(Optics, Chip):
    """Driver `sim-mesh`."""

    config_model = MeshConfig
    config: MeshConfig

    def __init__(self, config: MeshConfig) -> None:
        super().__init__(config)
        self._needed_modes = 0
        self._setting: Setting | None = None
        self.calibration_hooks = self._calibrated = _CalibratedSize()

    @property
    def modes(self) -> int:
        return self.config.modes or self._calibrated.modes or self._needed_modes

    @property
    def waveguides(self) -> int:
        return self.modes

    def identify(self) -> str:
        return f"simulated mesh, specimen {self.config.specimen}"

    def prepare(self, setup: Setup) -> None:
        ports = [*setup.wiring.inputs, *(port for b in setup.wiring.buckets for port in b)]
        self._needed_modes = max(ports) + 1

    def apply(self, setting: Setting) -> None:
        if setting.theta.shape != (len(cell_places(self.modes)),):
            raise ConfigError(f"the setting is not for a mesh of {self.modes} modes")
        self._setting = setting

    def settle(self) -> None:
        super().settle()
        if self.config.real_time:
            time.sleep(self.config.settle_s)

    def make_safe(self) -> None:
        self._setting = None

    def transfer(self, light: Array, seed: tuple[int, ...]) -> Array:
        rest = np.zeros(len(cell_places(self.modes)))
        setting = self._setting or Setting(rest, rest)
        config = self.config
        if not (config.theta_noise_rad or config.phi_noise_rad):
            return propagate(cell_matrices(setting.theta, setting.phi), light)
        varying = seed if config.noise_drawn == "per-configuration" else ()
        rng = np.random.default_rng([1, config.specimen, *varying])
        noise = (config.theta_noise_rad, config.phi_noise_rad)
        return propagate(noisy_cells(setting.theta, setting.phi, *noise, rng), light)
