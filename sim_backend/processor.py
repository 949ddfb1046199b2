"""A vendor's processor: it takes whole unitaries, sets a mesh of its own, and misses a little."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple
from zlib import crc32

import numpy as np
from pydantic import Field, ValidationError

from calibration.mesh.clements import decompose
from drivers import Chip, ChipConfig, ConfigError, Setting, Setup, Wiring
from drivers.interfaces.device import Array
from drivers.registry import find_driver
from sim_backend.chip.optics import Optics

_DEFAULT_MODES = 6
# Of the variance of a fixed error, this share follows the phase that is set, as a wrong gain does.
_GAIN_SHARE = 0.25
# Unitaries that agree to this many decimals get the same erratic errors.
_DECIMALS = 8
# Smaller entries are rounding noise, which the triangle does not rotate away.
_ZERO = 1e-12
_FLIP = np.diag([1.0, -1.0])


class ProcessorConfig(ChipConfig):
    """A simulated vendor's processor. labctl is told none of its errors, nor its inner mesh.

    Attributes:
        modes: The number of waveguides. Without this key, it is that of the rehearsed processor, or
            else 6.
        specimen: The seed of the hidden errors.
        inner: The mesh that it has inside.
        phase_error_rad: The rms error of each phase shifter. A cell has one before it and one on
            each inner arm, and each input has one.
        errors: With `fixed`, each shifter keeps its error, and a quarter of the variance follows
            its phase. With `erratic`, the errors are drawn for each unitary, and are the same
            whenever that is repeated. With `fresh`, they are drawn in each exposure.
        coupler_error_rad: The rms error of each coupler's angle.
        cell_loss_db, port_loss_db: The mean losses. Each part has from 0.5 to 1.5 times that.
        input_phases_rad: The phase of the way to each input, of which the processor does not know.
        max_total_phase_rad: Its own limit. It refuses a unitary whose cells need more phase in all.
        rehearses: The `[chip]` table of a real processor, which gives the size, the time to settle
            and the limits. That driver compiles each setting, but is never opened.
    """

    modes: int | None = Field(default=None, ge=2, le=64)
    specimen: int = Field(default=0, ge=0)
    inner: Literal["rectangular", "triangular"] = "rectangular"
    phase_error_rad: float = Field(default=0.03, ge=0, le=1)
    errors: Literal["fixed", "erratic", "fresh"] = "fixed"
    coupler_error_rad: float = Field(default=0.005, ge=0, le=0.5)
    cell_loss_db: float = Field(default=0.05, ge=0, le=3)
    port_loss_db: float = Field(default=1.0, ge=0, le=20)
    input_phases_rad: list[float] = Field(default_factory=list)
    max_total_phase_rad: float | None = Field(default=None, gt=0)
    rehearses: dict[str, Any] | None = None


class _Cells(NamedTuple):
    """A mesh's setting: Clements' cells, each on one of `guides` and the next waveguide."""

    guides: list[int]
    theta: Array
    phi: Array


def _rectangular(unitary: Array) -> _Cells:
    mesh = decompose(unitary)
    return _Cells(mesh.cell_modes, mesh.theta, mesh.phi)


def _triangular(unitary: Array) -> _Cells:
    """Reck's triangle: each row of U, from the last, is nulled by mixing neighbouring columns."""
    left, cells = unitary.astype(complex), []
    for row in reversed(range(1, len(left))):
        for guide in range(row):
            entry, pivot = left[row, guide : guide + 2]
            theta = np.arctan2(abs(entry), abs(pivot)) if abs(entry) > _ZERO else 0.0
            phi = np.angle(entry / pivot) if min(abs(entry), abs(pivot)) > _ZERO else 0.0
            cos, sin, phasor = np.cos(theta), np.sin(theta), np.exp(-1j * phi)
            left[:, guide : guide + 2] @= np.array([[phasor * cos, phasor * sin], [-sin, cos]])
            cells.append((guide, theta, phi % (2 * np.pi)))
    guides, thetas, phis = zip(*cells, strict=True)
    return _Cells(list(guides), np.array(thetas), np.array(phis))


_MESHES: dict[str, Callable[[Array], _Cells]] = {
    "rectangular": _rectangular,
    "triangular": _triangular,
}


def _couplers(error_rad: Array) -> Array:
    """The matrices (cells, 2, 2) of directional couplers with those errors of their angle pi/4."""
    cos, sin = np.cos(np.pi / 4 + error_rad), 1j * np.sin(np.pi / 4 + error_rad)
    return np.array([[cos, sin], [sin, cos]]).transpose(2, 0, 1)


def _rehearsed_chip(table: dict[str, Any]) -> Chip:
    """The driver that `table` describes. Constructing a driver touches no hardware."""
    if "driver" not in table:
        raise ConfigError("rehearses.driver: this key is required")
    driver = find_driver(str(table["driver"]).lower(), Chip)  # type: ignore[type-abstract]
    if not driver.keeps_own_limits:
        raise ConfigError('rehearses: a heater chip is rehearsed with driver = "sim-heaters"')
    try:
        config = driver.config_model.model_validate({k: table[k] for k in table if k != "driver"})
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(["rehearses", *map(str, first["loc"])])
        raise ConfigError(f"{place}: {first['msg']}") from error
    return driver(config)


class SimulatedProcessor(Optics, Chip):
    """Driver `sim-processor`. Its cells are MZIs that are driven on both arms:

    cell = Z B Z diag(exp(i theta), exp(-i theta)) B diag(exp(i phi), 1),    Z = diag(1, -1)

    With perfect couplers B and no errors of the three phases, that is Clements' cell.
    """

    config_model = ProcessorConfig
    config: ProcessorConfig

    def __init__(self, config: ProcessorConfig) -> None:
        super().__init__(config)
        self._real = None if config.rehearses is None else _rehearsed_chip(config.rehearses)
        if self._real is not None:
            if config.modes not in (None, self._real.modes):
                raise ConfigError(f"modes: the rehearsed processor has {self._real.modes}")
            settle_s = max(config.settle_s, self._real.config.settle_s)
            self.config = config.model_copy(update={"settle_s": settle_s})
        if len(config.input_phases_rad) not in (0, self.modes):
            raise ConfigError(f"input_phases_rad needs {self.modes} values, one for each input")
        self._unitary: Array = np.eye(self.modes)
        self._cells: _Cells | None = None
        self._applied = 0

    @property
    def modes(self) -> int:
        return self._real.modes if self._real else self.config.modes or _DEFAULT_MODES

    @property
    def waveguides(self) -> int:
        return self.modes

    def identify(self) -> str:
        return f"simulated processor, specimen {self.config.specimen}"

    def prepare(self, setup: Setup) -> None:
        if self._real is not None:
            self._real.prepare(setup)

    def compile_unitaries(self, targets: list[Setting], wiring: Wiring) -> list[Setting]:
        if self._real is not None:
            self._real.compile_unitaries(targets, wiring)
        if (most := self.config.max_total_phase_rad) is not None:
            for target in targets:
                assert target.unitary is not None
                cells = _MESHES[self.config.inner](target.unitary)
                if (total := np.sum(2 * np.abs(cells.theta) + cells.phi)) > most:
                    raise ConfigError(
                        f"the processor refuses a unitary that needs {total:.1f} rad in all, over "
                        f"max_total_phase_rad = {most:g}"
                    )
        return targets

    def apply(self, setting: Setting) -> None:
        if setting.unitary is None or setting.unitary.shape != (self.modes, self.modes):
            raise ConfigError(f"the setting has no unitary of {self.modes} modes")
        self._unitary, self._cells = setting.unitary, None
        self._applied += 1

    def make_safe(self) -> None:
        self._unitary, self._cells = np.eye(self.modes), None

    def laser_transfer(self, light: Array) -> Array:
        return self.transfer(light, (self._applied,))

    def transfer(self, light: Array, seed: tuple[int, ...]) -> Array:
        config, modes = self.config, self.modes
        cells = self._cells = self._cells or _MESHES[config.inner](self._unitary)
        made = np.random.default_rng([20, config.specimen])
        count = len(cells.guides)
        first, second = map(_couplers, config.coupler_error_rad * made.normal(size=(2, count)))
        passed = 10 ** (-config.cell_loss_db * made.uniform(0.5, 1.5, count) / 20)
        inputs, outputs = 10 ** (-config.port_loss_db * made.uniform(0.5, 1.5, (2, modes)) / 20)

        phases = np.concatenate([cells.phi, cells.theta, -cells.theta, np.zeros(modes)])
        phasors = np.exp(1j * (phases + self._phase_errors(phases, seed)))
        outer, upper, lower, at_inputs = np.split(phasors, count * np.arange(1, 4))
        arms = np.stack([upper, lower], axis=1)[..., None]
        blocks = passed[:, None, None] * (_FLIP @ second @ _FLIP) @ (arms * first)
        blocks[:, :, 0] *= outer[:, None]

        fibres = np.exp(1j * np.array(config.input_phases_rad or 0.0))
        field = (inputs * fibres * at_inputs)[:, None] * light
        for guide, block in zip(cells.guides, blocks, strict=True):
            field[guide : guide + 2] = block @ field[guide : guide + 2]
        return np.asarray(outputs[:, None] * field)

    def _phase_errors(self, phases: Array, seed: tuple[int, ...]) -> Array:
        """The error of each shifter at those `phases`, in the exposure with that `seed`."""
        config = self.config
        # Adding 0 turns -0.0 into 0.0, which has other bytes.
        rounded = np.round(self._unitary.astype(complex), _DECIMALS) + 0
        varying = {"fixed": (), "erratic": (crc32(rounded.tobytes()),), "fresh": seed}
        rng = np.random.default_rng([21, config.specimen, *varying[config.errors]])
        offset, along, across = rng.normal(size=(3, len(phases)))
        following = along * np.cos(phases) + across * np.sin(phases)
        errors = np.sqrt(1 - _GAIN_SHARE) * offset + np.sqrt(_GAIN_SHARE) * following
        return np.asarray(config.phase_error_rad * errors)
