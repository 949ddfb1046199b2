"""A fabricated chip, with all that it hides from the software that drives it.

It is richer than the fitted model: every cell has its own loss, every pair of heaters its own
crosstalk, phase is not quite linear in power, and there are static phases on both waveguides.
It may also have a floor plan, a common ground, a slow tail and two wavelengths.

Where a heater's warmth goes on a chip that has a real floor plan. Lengths are in micrometres.

A heater is a strip on a substrate whose underside is held cold. Each piece of the strip is a point
source with an image below that face, and another beyond each edge of the chip. A waveguide's phase
follows its mean temperature over the length of a heater.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from calibration.mesh.layout import propagate
from calibration.mesh.propagation import heater_count, heater_places
from drivers import Config
from drivers.interfaces.device import Array

_PITCH = 127.0
_COLUMN = 900.0
# Where the outer and the inner heater begin within their column.
_STARTS = np.array([40.0, 420.0])
_HEATER_LENGTH = 260.0
# Between its two couplers, a cell's arms bend away from each other.
_BULGE = 14.0
_SUBSTRATE = 350.0
_CORE_DEPTH = 12.0
_MARGIN = 250.0
_PIECES = 5
_WAVEGUIDE_PITCH = 0.5
_LASER_NM = 1550.0
_COUPLING_PER_NM = 0.002


def warmth_on_layout(modes: int) -> Array:
    """The warmth (steps, waveguides, heaters) of each piece of waveguide, in arbitrary units."""
    steps, guides = np.mgrid[: 2 * modes, :modes]
    along = steps // 2 * _COLUMN + _STARTS[steps % 2]
    across = guides * _PITCH
    step, guide = heater_places(modes).T
    across[step, guide] -= _BULGE * (step % 2)
    across[step, guide + 1] += _BULGE * (step % 2)

    own, far_edge = across[step, guide], (modes - 1) * _PITCH + _MARGIN
    pieces = np.linspace(0, _HEATER_LENGTH, _PIECES)
    warmth = np.zeros((*along.shape, len(step)))
    for source in (own, -2 * _MARGIN - own, 2 * far_edge - own):
        for shift in np.subtract.outer(pieces, pieces).ravel():
            apart = np.hypot(
                along[..., None] - along[step, guide] + shift, across[..., None] - source
            )
            warmth += 1 / np.hypot(apart, _CORE_DEPTH) - 1 / np.hypot(apart, 2 * _SUBSTRATE)
    return warmth


class SpecimenConfig(Config):
    """Each imperfection. A `_spread` is an rms, relative unless it has a unit."""

    modes: int = Field(default=6, ge=2, le=26)
    specimen: int = Field(default=0, ge=0)
    resistance_ohm: float = Field(default=1000.0, gt=0)
    resistance_spread: float = Field(default=0.1, ge=0, le=0.25)
    resistance_rise_per_mw: float = Field(default=1e-3, ge=0)
    power_2pi_mw: float = Field(default=50.0, gt=0)
    power_2pi_spread: float = Field(default=0.1, ge=0, le=0.25)
    nonlinearity: float = Field(default=0.002, ge=0, le=0.1)
    coupling: float = Field(default=0.5, gt=0, lt=1)
    coupling_rms: float = Field(default=0.02, ge=0, le=0.1)
    crosstalk: float = Field(default=0.02, ge=0, le=0.3)
    crosstalk_onto: Literal["heaters", "arms", "layout"] = "heaters"
    crosstalk_falloff: float = Field(default=2.0, ge=1, le=6)
    crosstalk_spread: float = Field(default=0.1, ge=0, le=1)
    cell_loss_db: float = Field(default=0.2, ge=0)
    cell_loss_spread: float = Field(default=0.1, ge=0, le=0.25)
    port_loss_db: float = Field(default=1.5, ge=0)
    port_loss_spread_db: float = Field(default=0.5, ge=0)
    input_loss_spread_db: float | None = Field(default=None, ge=0)
    input_phases: bool = True
    thermal_time_s: float = Field(default=0.002, gt=0)
    tail_share: float = Field(default=0.0, ge=0, le=1)
    tail_time_s: float = Field(default=0.2, gt=0)
    ground_ohm: float = Field(default=0.0, ge=0, le=10)
    photon_offset_nm: float = Field(default=0.0, ge=-100, le=100)
    drift_rad_per_hour: float = Field(default=0.0, ge=0)
    age_hours: float = Field(default=0.0, ge=0)
    dead_heaters: list[int] = Field(default_factory=list)
    dead_as: Literal["open", "cold"] = "open"


# What a heater table describes in full: offsets, and a spread of resistance and power.
PLAIN = dict.fromkeys(
    (
        "resistance_rise_per_mw",
        "nonlinearity",
        "coupling_rms",
        "crosstalk",
        "cell_loss_db",
        "port_loss_db",
        "port_loss_spread_db",
        "input_phases",
    ),
    0,
)


class Specimen:
    """Heaters as in `calibration.mesh.propagation`. Call `heat` as the drive changes."""

    def __init__(self, config: SpecimenConfig) -> None:
        self.config, self.modes = config, config.modes
        heaters = heater_count(config.modes)
        rng = np.random.default_rng([3, config.modes, config.specimen])

        def scattered(mean: float, spread: float, *shape: int) -> Array:
            return np.asarray(mean * np.maximum(1 + spread * rng.normal(size=shape), 0.2))

        self.resistance_ohm = scattered(config.resistance_ohm, config.resistance_spread, heaters)
        self.rise_per_mw = scattered(config.resistance_rise_per_mw, 0.1, heaters)
        self.power_2pi_mw = scattered(config.power_2pi_mw, config.power_2pi_spread, heaters)
        self.offset_rad = rng.uniform(0, 2 * np.pi, heaters)
        self._lower_rad = rng.uniform(0, 2 * np.pi, heaters) * config.input_phases
        self._coupling = (config.coupling + config.coupling_rms * rng.normal(size=heaters)).clip(
            0, 1
        )
        places = heater_places(config.modes) * [1, _WAVEGUIDE_PITCH]
        distance2 = np.sum((places[:, None] - places) ** 2, axis=-1) + np.eye(heaters)
        self._spill = scattered(config.crosstalk, config.crosstalk_spread, heaters, heaters)
        self._spill /= distance2 ** (config.crosstalk_falloff / 2)
        np.fill_diagonal(self._spill, 1)
        cell_db = scattered(config.cell_loss_db, config.cell_loss_spread, heaters // 2)
        self._cells = 10 ** (-cell_db / 20)
        spread_db = np.full((2, 1), config.port_loss_spread_db)
        if config.input_loss_spread_db is not None:
            spread_db[0] = config.input_loss_spread_db
        port_db = config.port_loss_db + spread_db * rng.normal(size=(2, self.modes))
        turns = np.exp(2j * np.pi * rng.random((2, self.modes)) * config.input_phases)
        self.inputs, self.outputs = 10 ** (-np.maximum(port_db, 0) / 20) * turns
        self._drift = config.drift_rad_per_hour * rng.normal(size=heaters)
        self._works = ~np.isin(np.arange(heaters), config.dead_heaters)
        if config.dead_as == "open":
            self.resistance_ohm[~self._works] = 1e12
        self._lower_spill = np.zeros((heaters, heaters))
        if config.crosstalk_onto == "arms":
            lower2 = np.sum((places[:, None] + [0, _WAVEGUIDE_PITCH] - places) ** 2, axis=-1)
            shares = scattered(config.crosstalk, config.crosstalk_spread, heaters, heaters)
            self._lower_spill = shares / lower2 ** (config.crosstalk_falloff / 2)
        elif config.crosstalk_onto == "layout":
            unevenness = scattered(1, config.crosstalk_spread, 2 * self.modes, self.modes, heaters)
            self._spill, self._lower_spill = self._spill_on_layout(unevenness)
        self._coupling_per_nm = scattered(_COUPLING_PER_NM, 0.2, heaters)
        # The warmth near the heaters, and that of the substrate.
        self._from, self._to = np.zeros((2, heaters)), np.zeros(heaters)
        self._since_s = 0.0

    def _spill_on_layout(self, unevenness: Array) -> tuple[Array, Array]:
        """The turns on each upper and lower arm, for one turn of each heater's own cell.

        What spills is in proportion to the power. The nearest other heater gets `crosstalk`.
        """
        step, guide = heater_places(self.modes).T
        heaters = np.arange(len(step))
        warmth = warmth_on_layout(self.modes)
        warmth[step, guide, heaters] = 0
        warmth *= self.config.crosstalk / np.median(warmth[step, guide].max(axis=0))
        warmth *= unevenness * self.power_2pi_mw / self.config.power_2pi_mw
        warmth[step, guide, heaters] = 1 + warmth[step, guide + 1, heaters]
        # A waveguide that passes a column by carries its phase on to the next cell.
        in_a_cell = np.zeros(warmth.shape[:2], dtype=bool)
        in_a_cell[step, guide] = in_a_cell[step, guide + 1] = True
        for each in range(len(warmth) - 1):
            warmth[each + 1, ~in_a_cell[each]] += warmth[each, ~in_a_cell[each]]
        return warmth[step, guide], warmth[step, guide + 1]

    def electrical(self, volts: Array, milliamperes: Array) -> tuple[Array, Array]:
        """The V and mA at each output of a source with those two ceilings.

        An output that lies below the common ground takes current back.
        """
        ohm, ground_ohm, ground_v = self.resistance_ohm, self.config.ground_ohm, 0.0
        for _ in range(12):
            across = np.minimum(volts - ground_v, 1e-3 * milliamperes * ohm)
            through = 1e3 * across / ohm
            ohm = self.resistance_ohm * (1 + self.rise_per_mw * across * through)
            if ground_ohm:
                mismatch = 1e-3 * ground_ohm * through.sum() - ground_v
                ground_v += mismatch / (1 + ground_ohm * np.sum(1 / ohm))
        return across + ground_v, through

    def dissipated_mw(self, volts: Array, milliamperes: Array) -> Array:
        """What the heaters get of that which the source gives."""
        ground_v = 1e-3 * self.config.ground_ohm * milliamperes.sum()
        return np.asarray((volts - ground_v) * milliamperes)

    def heat(self, power_mw: Array, now_s: float) -> None:
        """From `now_s` on, the heaters dissipate `power_mw`."""
        self._from, self._to, self._since_s = self._warmth(now_s), power_mw * self._works, now_s

    def _warmth(self, now_s: float) -> Array:
        times_s = np.array([[self.config.thermal_time_s], [self.config.tail_time_s]])
        left = np.exp(-max(now_s - self._since_s, 0) / times_s)
        return np.asarray(self._to + (self._from - self._to) * left)

    def transfer(self, light: Array, now_s: float, is_laser: bool = False) -> Array:
        """The output fields for `light` (inputs, beams), of the photons or of the laser."""
        config = self.config
        near, substrate = self._warmth(now_s)
        driven = (near + config.tail_share * (substrate - near)) / self.power_2pi_mw
        turns = np.stack([self._spill @ driven, self._lower_spill @ driven], axis=1)
        heated = 2 * np.pi * turns * (1 + config.nonlinearity * turns)
        drifted = self._drift * (config.age_hours + now_s / 3600)
        offset_nm = 0.0 if is_laser else config.photon_offset_nm
        phases = np.stack([self.offset_rad + drifted, self._lower_rad], axis=1) + heated
        phases *= _LASER_NM / (_LASER_NM + offset_nm)
        coupling = (self._coupling + offset_nm * self._coupling_per_nm).clip(0, 1)
        through, across = np.sqrt(1 - coupling), 1j * np.sqrt(coupling)
        stages = np.array([[through, across], [across, through]]).transpose(2, 0, 1)
        stages = stages * np.exp(1j * phases)[:, None, :]
        cells = self._cells[:, None, None] * (stages[1::2] @ stages[::2])
        return np.asarray(self.outputs[:, None] * propagate(cells, self.inputs[:, None] * light))
