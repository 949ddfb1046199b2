"""One simulated heater chip, with the fabrication errors that calibration has to find.

It is richer than the fitted model: every cell has its own loss, every pair of heaters its own
crosstalk, phase is not quite linear in power, and there are static phases on both waveguides. It
may also have crosstalk that follows from a floor plan, a resistance in the common ground, a slow
thermal tail, and photons at another wavelength than the laser's.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from calibration.mesh.named import rectangular
from calibration.mesh.rectangle import propagate
from drivers import Config
from drivers.interfaces.device import Array

# The floor plan, for `crosstalk_onto = "layout"`, is a plausible chip and not a measured one.
# Waveguides are at the standard pitch of a fibre array.
_PITCH_UM = 127.0
# The length of a column of cells: room for two heaters and two couplers.
_COLUMN_UM = 900.0
# Where the outer and the inner heater begin within their column.
_HEATER_STARTS_UM = np.array([40.0, 420.0])
_HEATER_LENGTH_UM = 260.0  # leaves room for a coupler after each heater
# Between its two couplers, each arm of a cell bends outwards by this much.
_ARM_BEND_UM = 14.0
_SUBSTRATE_UM = 350.0  # a thicker substrate spreads the heat further
_CORE_DEPTH_UM = 12.0  # below the heaters; it keeps the temperature under a heater finite
_MARGIN_UM = 250.0  # from the outer waveguides to the chip's edges, which reflect heat
# Points along a heater, in the sum for its heat. The cost grows with their square.
_HEATER_POINTS = 5

# Without a floor plan, the pitch in units of the step between heaters along the chip. It makes a
# heater's nearest neighbours along and across the chip equally far away.
_PITCH_IN_STEPS = 0.5
_LASER_NM = 1550.0  # the telecom C band
# The mean change of a coupler's splitting ratio with wavelength: 3 points for the labs' 15 nm.
_COUPLING_PER_NM = 0.002
# Steps of the fixed-point iteration in `electrical`. Each shrinks the error by about the relative
# rise of the resistance, which is some percent by default.
_ELECTRICAL_ITERATIONS = 12


def heater_count(modes: int) -> int:
    """The number of heaters."""
    return len(rectangular(modes).heaters)


def heater_places(modes: int) -> Array:
    """The step and waveguide of each heater."""
    return np.array(rectangular(modes).heaters)


def _temperature_on_layout(modes: int) -> Array:
    """The temperature rise (steps, waveguides, heaters) from each heater, in arbitrary units.

    Steady heat flow, by the method of images. A heater is a row of point sources on a substrate
    whose underside is held cold. At a distance d in the chip's plane, one of them gives

        1 / sqrt(d^2 + core_depth^2) - 1 / sqrt(d^2 + (2 substrate)^2)

    where the second term is its image below the cold face. Each insulating edge of the chip adds a
    mirror image of both. The result is summed along a heater's length of the waveguide.
    """
    steps, guides = np.mgrid[: 2 * modes, :modes]
    along = steps // 2 * _COLUMN_UM + _HEATER_STARTS_UM[steps % 2]
    across = guides * _PITCH_UM
    step, guide = heater_places(modes).T
    across[step, guide] -= _ARM_BEND_UM * (step % 2)
    across[step, guide + 1] += _ARM_BEND_UM * (step % 2)

    own = across[step, guide]
    far_edge = (modes - 1) * _PITCH_UM + _MARGIN_UM
    pieces = np.linspace(0, _HEATER_LENGTH_UM, _HEATER_POINTS)
    temperature = np.zeros((*along.shape, len(step)))
    for source in (own, -2 * _MARGIN_UM - own, 2 * far_edge - own):
        for shift in np.subtract.outer(pieces, pieces).ravel():
            distance = np.hypot(
                along[..., None] - along[step, guide] + shift, across[..., None] - source
            )
            temperature += 1 / np.hypot(distance, _CORE_DEPTH_UM) - 1 / np.hypot(
                distance, 2 * _SUBSTRATE_UM
            )
    return temperature


class SpecimenConfig(Config):
    """The chip's imperfections. A `_spread` is an rms, and is relative unless it has a unit."""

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


# Settings for a chip that a heater table describes in full: only offsets, resistances and 2 pi
# powers vary.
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
    """A chip whose errors are drawn from the seed `config.specimen`.

    Heaters are numbered as in `calibration.mesh.propagation`. Call `heat` when the drive changes.
    """

    def __init__(self, config: SpecimenConfig) -> None:
        self.config = config
        self.modes = config.modes
        heaters = heater_count(config.modes)
        rng = np.random.default_rng([3, config.modes, config.specimen])

        def scattered(mean: float, spread: float, *shape: int) -> Array:
            return np.asarray(mean * np.maximum(1 + spread * rng.normal(size=shape), 0.2))

        self.resistance_ohm = scattered(config.resistance_ohm, config.resistance_spread, heaters)
        self.rise_per_mw = scattered(config.resistance_rise_per_mw, 0.1, heaters)
        self.power_2pi_mw = scattered(config.power_2pi_mw, config.power_2pi_spread, heaters)
        self.offset_rad = rng.uniform(0, 2 * np.pi, heaters)
        self._lower_rad = rng.uniform(0, 2 * np.pi, heaters) * config.input_phases
        coupling = config.coupling + config.coupling_rms * rng.normal(size=heaters)
        self._coupling = coupling.clip(0, 1)
        # Crosstalk at a distance d is crosstalk / d^falloff, with a random factor for each pair.
        places = heater_places(config.modes) * [1, _PITCH_IN_STEPS]
        distance2 = np.sum((places[:, None] - places) ** 2, axis=-1) + np.eye(heaters)
        self._upper_crosstalk = scattered(
            config.crosstalk, config.crosstalk_spread, heaters, heaters
        )
        self._upper_crosstalk /= distance2 ** (config.crosstalk_falloff / 2)
        np.fill_diagonal(self._upper_crosstalk, 1)
        cell_db = scattered(config.cell_loss_db, config.cell_loss_spread, heaters // 2)
        self._cell_amplitudes = 10 ** (-cell_db / 20)
        spread_db = np.full((2, 1), config.port_loss_spread_db)
        if config.input_loss_spread_db is not None:
            spread_db[0] = config.input_loss_spread_db
        port_db = config.port_loss_db + spread_db * rng.normal(size=(2, self.modes))
        port_phases = np.exp(2j * np.pi * rng.random((2, self.modes)) * config.input_phases)
        self.inputs, self.outputs = 10 ** (-np.maximum(port_db, 0) / 20) * port_phases
        self._drift_rad_per_hour = config.drift_rad_per_hour * rng.normal(size=heaters)
        self._works = ~np.isin(np.arange(heaters), config.dead_heaters)
        if config.dead_as == "open":
            self.resistance_ohm[~self._works] = 1e12
        self._lower_crosstalk = np.zeros((heaters, heaters))
        if config.crosstalk_onto == "arms":
            lower2 = np.sum((places[:, None] + [0, _PITCH_IN_STEPS] - places) ** 2, axis=-1)
            shares = scattered(config.crosstalk, config.crosstalk_spread, heaters, heaters)
            self._lower_crosstalk = shares / lower2 ** (config.crosstalk_falloff / 2)
        elif config.crosstalk_onto == "layout":
            unevenness = scattered(1, config.crosstalk_spread, 2 * self.modes, self.modes, heaters)
            self._upper_crosstalk, self._lower_crosstalk = self._crosstalk_on_layout(unevenness)
        self._coupling_per_nm = scattered(_COUPLING_PER_NM, 0.2, heaters)
        # The state of `_lagged_power_mw`.
        self._start_mw = np.zeros((2, heaters))
        self._target_mw = np.zeros(heaters)
        self._since_s = 0.0
        # The last values that `electrical` was given, and its result.
        self._solved: tuple[bytes, Array] = b"", np.zeros(0)

    def _crosstalk_on_layout(self, unevenness: Array) -> tuple[Array, Array]:
        """The crosstalk matrices (heaters, heaters) onto the upper arms and onto the lower arms.

        Entry [i, j] is the phase at heater i, in turns of 2 pi, when heater j adds one turn between
        its own arms. It is proportional to heater j's power. The scale is such that the most
        affected other heater gets `crosstalk`, in the median.
        """
        step, guide = heater_places(self.modes).T
        heaters = np.arange(len(step))
        temperature = _temperature_on_layout(self.modes)
        temperature[step, guide, heaters] = 0
        temperature *= self.config.crosstalk / np.median(temperature[step, guide].max(axis=0))
        temperature *= unevenness * self.power_2pi_mw / self.config.power_2pi_mw
        temperature[step, guide, heaters] = 1 + temperature[step, guide + 1, heaters]
        # A waveguide that is in no cell of a column carries its phase on to the next cell.
        in_a_cell = np.zeros(temperature.shape[:2], dtype=bool)
        in_a_cell[step, guide] = in_a_cell[step, guide + 1] = True
        for each in range(len(temperature) - 1):
            temperature[each + 1, ~in_a_cell[each]] += temperature[each, ~in_a_cell[each]]
        return temperature[step, guide], temperature[step, guide + 1]

    def electrical(self, volts: Array, milliamperes: Array) -> tuple[Array, Array]:
        """The voltage in V and current in mA at each output, for those limits (heaters,) on both.

        A fixed-point iteration, with a Newton step for the ground's voltage V_g, solves

            V = min(volts - V_g, milliamperes R),   I = V / R
            R = R_0 (1 + rise_per_mw V I),          V_g = ground_ohm sum(I)

        An output is at V + V_g. One that is set below V_g has a negative current.
        """
        # A source is read many times between two changes of its drive.
        given = np.array([volts, milliamperes, self.resistance_ohm, self.rise_per_mw]).tobytes()
        solved = self._solved
        if solved[0] != given:
            solved = self._solved = given, np.array(self._solve_circuit(volts, milliamperes))
        output_v, output_ma = solved[1].copy()
        return output_v, output_ma

    def _solve_circuit(self, volts: Array, milliamperes: Array) -> tuple[Array, Array]:
        ohm = self.resistance_ohm
        ground_ohm = self.config.ground_ohm
        ground_v = 0.0
        amperes = 1e-3 * milliamperes
        for _ in range(_ELECTRICAL_ITERATIONS):
            heater_v = np.minimum(volts - ground_v, amperes * ohm)
            heater_ma = 1e3 * heater_v / ohm
            ohm = self.resistance_ohm * (1 + self.rise_per_mw * heater_v * heater_ma)
            if ground_ohm:
                mismatch = 1e-3 * ground_ohm * heater_ma.sum() - ground_v
                ground_v += mismatch / (1 + ground_ohm * (1 / ohm).sum())
        return heater_v + ground_v, heater_ma

    def dissipated_mw(self, volts: Array, milliamperes: Array) -> Array:
        """Each heater's power, (V - V_g) I, from the outputs' V and I and the ground's V_g."""
        ground_v = 1e-3 * self.config.ground_ohm * milliamperes.sum()
        return np.asarray((volts - ground_v) * milliamperes)

    def heat(self, power_mw: Array, now_s: float) -> None:
        """From `now_s` on, the heaters dissipate `power_mw`."""
        self._start_mw = self._lagged_power_mw(now_s)
        self._target_mw = power_mw * self._works
        self._since_s = now_s

    def _lagged_power_mw(self, now_s: float) -> Array:
        """The power (2, heaters) after a first-order thermal lag: near the heater, and substrate.

        P(t) = P_target + (P_start - P_target) exp(-t / tau), with t since the last `heat`.
        """
        times_s = np.array([[self.config.thermal_time_s], [self.config.tail_time_s]])
        left = np.exp(-max(now_s - self._since_s, 0) / times_s)
        return np.asarray(self._target_mw + (self._start_mw - self._target_mw) * left)

    def transfer(self, light: Array, now_s: float, is_laser: bool = False) -> Array:
        """The output fields (outputs, beams) for `light` (inputs, beams) at the time `now_s`.

        The photons are dl = `photon_offset_nm` from the laser's wavelength l; with `is_laser`, dl =
        0. With the crosstalk matrix C of the upper or the lower arms:

            x = C (P_near + tail_share (P_substrate - P_near)) / P_2pi
            phase = (offset + drift t + 2 pi x (1 + nonlinearity x)) l / (l + dl)
            stage = [[sqrt(1 - k), i sqrt(k)], [i sqrt(k), sqrt(1 - k)]] diag(exp(i phase))

        Only the upper arms drift. The coupling k is linear in dl. A cell is two stages and a loss,
        and each port has a loss and a phase.
        """
        config = self.config
        near, substrate = self._lagged_power_mw(now_s)
        driven = (near + config.tail_share * (substrate - near)) / self.power_2pi_mw
        turns = np.stack([self._upper_crosstalk @ driven, self._lower_crosstalk @ driven], axis=1)
        heated = 2 * np.pi * turns * (1 + config.nonlinearity * turns)
        drifted = self._drift_rad_per_hour * (config.age_hours + now_s / 3600)
        offset_nm = 0.0 if is_laser else config.photon_offset_nm
        phases = np.stack([self.offset_rad + drifted, self._lower_rad], axis=1) + heated
        phases *= _LASER_NM / (_LASER_NM + offset_nm)
        coupling = (self._coupling + offset_nm * self._coupling_per_nm).clip(0, 1)
        through, across = np.sqrt(1 - coupling), 1j * np.sqrt(coupling)
        stages = np.array([[through, across], [across, through]]).transpose(2, 0, 1)
        stages = stages * np.exp(1j * phases)[:, None, :]
        cells = self._cell_amplitudes[:, None, None] * (stages[1::2] @ stages[::2])
        return np.asarray(self.outputs[:, None] * propagate(cells, self.inputs[:, None] * light))
