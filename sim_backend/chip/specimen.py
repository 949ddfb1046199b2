"""One simulated heater chip, with the fabrication errors that calibration has to find.

It is richer than the fitted model: every cell has its own loss, every pair of heaters its own
crosstalk, phase is not quite linear in power, and every piece of waveguide has a static phase.
It may also have crosstalk that follows from a floor plan, a resistance in the common ground, a slow
thermal tail, and photons at another wavelength than the laser's.
"""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from calibration.mesh.table import HasLayout, channels_of, layout_of
from drivers import ConfigError
from drivers.interfaces.device import Array
from sim_backend.chip.crosstalk import by_heat_flow, onto_bare_arms, onto_heaters
from sim_backend.chip.floor_plan import FloorPlan
from sim_backend.chip.network import Network

_LASER_NM = 1550.0  # the telecom C band
# The mean change of a coupler's splitting ratio with wavelength: 3 points for the labs' 15 nm.
_COUPLING_PER_NM = 0.002
# Steps of the fixed-point iteration in `electrical`. Each shrinks the error by about the relative
# rise of the resistance, which is some percent by default.
_ELECTRICAL_ITERATIONS = 12
# The most slots x waveguides x heaters of a heat flow, which then takes about 0.5 GB. The largest
# named layout, a triangle of 26 modes, has 1.7 million.
_MAX_HEAT_FLOW = 8_000_000
# The most outputs of a simulated source. Every reading draws noise for each of them.
_MAX_OUTPUTS = 10_000


class SpecimenConfig(HasLayout):
    """The true properties of a simulated heater chip, which a calibration has to find.

    A key with `spread` in its name is an rms, and is relative unless the name has a unit.

    Attributes:
        layout: The chip's true layout, as a name or a table. Without this key, it is that of
            `[chip]`.
        modes: The number of waveguides. If the chip takes a layout other than the rectangle from
            `[chip]`, it takes the default of this key from there too.
        specimen: The seed of the hidden errors. Another number is another chip of the same make.
        resistance_ohm, resistance_spread: The heaters' mean resistance when cold, and its spread.
        resistance_rise_per_mw: The relative rise of a heater's resistance with its own power.
        power_2pi_mw, power_2pi_spread: The mean power that turns a phase by 2 pi, and its spread.
            With `crosstalk_onto = "layout"` that is the phase between the two arms, and otherwise
            the phase of the heater's own arm.
        nonlinearity: Heat that would give x turns of phase gives x (1 + `nonlinearity` x).
        coupling, coupling_rms: The couplers' mean splitting ratio, and the rms of its error.
        crosstalk: The share of a heater's phase that the nearest other heater gets on a rectangular
            mesh. It describes how the chip is made, so a layout with closer heaters suffers more at
            the same value.
        crosstalk_onto: What a heater warms: the other `heaters`, both `arms` of each cell, or by
            heat flow every piece of waveguide in the `layout`.
        crosstalk_falloff: For `heaters` and `arms`, crosstalk falls as the distance to this power.
        crosstalk_spread: The spread of the crosstalk from pair to pair.
        cell_loss_db, cell_loss_spread: The mean loss of a cell, and its spread. A coupler outside
            any cell has half of it.
        port_loss_db, port_loss_spread_db: The mean loss of an input or output, and its spread.
        input_loss_spread_db: The spread at the inputs, in place of `port_loss_spread_db`.
        input_phases: Whether the ports, and the pieces of waveguide without a heater, have random
            static phases.
        thermal_time_s: The time constant with which the heat follows the power, on the virtual
            clock.
        tail_share, tail_time_s: The share of the heat that follows slowly, and its time constant.
        ground_ohm: The resistance of the common ground, through which all currents return.
        photon_offset_nm: The photons' wavelength less the laser's, which is 1550 nm. Each nm adds
            0.002 to a coupler's splitting ratio, with a spread of a fifth of that. All phases scale
            inversely with the wavelength.
        drift_rad_per_hour: The rms rate at which the heaters' offsets drift. Each has a steady rate
            of its own.
        age_hours: How long the chip has already drifted when the virtual clock starts.
        dead_heaters: The heaters that move no phase, by their order in the layout, from 0.
        dead_as: Whether a dead heater is an `open` circuit, or draws its current and stays `cold`.
    """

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

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        plan = self.floor_plan()
        heaters = len(plan.heaters)
        if self.crosstalk_onto == "layout" and plan.piece_at.size * heaters > _MAX_HEAT_FLOW:
            raise ValueError(
                f"layout: it is too large to simulate the heat flow of its {heaters} heaters. Give "
                'the elements that lie side by side the same step, or set crosstalk_onto = "arms"'
            )
        return self

    def floor_plan(self) -> FloorPlan:
        """Where the chip's parts lie."""
        layout = layout_of(self.layout, self.modes)
        return FloorPlan(self.modes, layout.heaters, layout.couplers)

    def source_outputs(self, first_channel: int = 0) -> Array:
        """The output that drives each heater, on a source whose channels start at `first_channel`.

        The layout's table gives the channels. Without one, the heaters take the outputs in order.
        """
        channels = channels_of(self.layout)
        if channels is None:
            return np.arange(len(layout_of(self.layout, self.modes).heaters))
        last_channel = first_channel + _MAX_OUTPUTS - 1
        for channel in channels:
            if not first_channel <= channel <= last_channel:
                raise ConfigError(
                    f"the layout has a heater on channel {channel}, but the simulated source has "
                    f"the channels {first_channel} to {last_channel}"
                )
        return np.array([channel - first_channel for channel in channels])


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

    Heaters are in the order of the layout. Call `heat` when the drive changes. The order of the
    random draws is part of each released preset.
    """

    def __init__(self, config: SpecimenConfig) -> None:
        self.config = config
        self.modes = config.modes
        self.plan = plan = config.floor_plan()
        heaters = len(plan.heaters)
        couplers = len(plan.couplers)
        rng = np.random.default_rng([3, config.modes, config.specimen])

        def scattered(mean: float, spread: float, *shape: int) -> Array:
            return np.asarray(mean * np.maximum(1 + spread * rng.normal(size=shape), 0.2))

        self.resistance_ohm = scattered(config.resistance_ohm, config.resistance_spread, heaters)
        self.rise_per_mw = scattered(config.resistance_rise_per_mw, 0.1, heaters)
        self.power_2pi_mw = scattered(config.power_2pi_mw, config.power_2pi_spread, heaters)
        self.offset_rad = rng.uniform(0, 2 * np.pi, heaters)
        bare_rad = rng.uniform(0, 2 * np.pi, len(plan.bare)) * config.input_phases
        self._bare_rad = plan.summed(plan.bare, bare_rad)
        coupling = (config.coupling + config.coupling_rms * rng.normal(size=couplers)).clip(0, 1)
        between_heaters = scattered(1, config.crosstalk_spread, heaters, heaters)
        cell_db = scattered(config.cell_loss_db, config.cell_loss_spread, len(plan.cells))
        # Each coupler has half of a cell's loss, so a lone one loses half as much as a cell.
        amplitudes = np.zeros(couplers)
        for cell, loss_db in zip(plan.cells, cell_db, strict=True):
            amplitudes[cell] = 10 ** (-loss_db / 40)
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
        if config.crosstalk_onto == "layout":
            factors = scattered(1, config.crosstalk_spread, plan.slots, self.modes, heaters)
            # A heater that needs more power for its 2 pi also warms the others more.
            factors *= self.power_2pi_mw / config.power_2pi_mw
            self.crosstalk = by_heat_flow(plan, config.crosstalk, factors)
        else:
            law = config.crosstalk, config.crosstalk_falloff
            self.crosstalk = onto_heaters(plan, *law, between_heaters)
            if config.crosstalk_onto == "arms":
                unevenness = scattered(1, config.crosstalk_spread, len(plan.bare), heaters)
                self.crosstalk += onto_bare_arms(plan, *law, unevenness)
        shifted = coupling + config.photon_offset_nm * scattered(_COUPLING_PER_NM, 0.2, couplers)
        self._for_laser = Network(plan, coupling, amplitudes)
        self._for_photons = Network(plan, shifted.clip(0, 1), amplitudes)
        # The state of `_lagged_power_mw`.
        self._start_mw = np.zeros((2, heaters))
        self._target_mw = np.zeros(heaters)
        self._since_s = 0.0
        # What `_turns` has worked out since the last `heat`.
        self._turns_of_terms: Array | None = None
        # The last values that `electrical` was given, and its result.
        self._solved: tuple[bytes, Array] = b"", np.zeros(0)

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
        self._turns_of_terms = None

    def _lagged_power_mw(self, now_s: float) -> Array:
        """The power (2, heaters) after a first-order thermal lag: near the heater, and substrate.

        P(t) = P_target + (P_start - P_target) exp(-t / tau), with t since the last `heat`.
        """
        left = self._left(now_s)[:, None]
        return np.asarray(self._target_mw + (self._start_mw - self._target_mw) * left)

    def _left(self, now_s: float) -> Array:
        """The share (2,) of the last change that is yet to come: near the heater, and substrate."""
        times_s = np.array([self.config.thermal_time_s, self.config.tail_time_s])
        return np.asarray(np.exp(-max(now_s - self._since_s, 0) / times_s))

    def _turns(self, now_s: float) -> Array:
        """The heat on each piece, in turns of 2 pi. With the matrix C = `crosstalk`, it is

            x = C ((1 - tail_share) P_near + tail_share P_substrate) / P_2pi.

        That is a constant and two decaying terms. A setting is read many times, so C is applied to
        each term only once.
        """
        if self._turns_of_terms is None:
            terms_mw = np.vstack([self._target_mw, self._start_mw - self._target_mw])
            self._turns_of_terms = np.array(
                [self.crosstalk @ t for t in terms_mw / self.power_2pi_mw]
            )
        near, substrate = self._left(now_s)
        tail = self.config.tail_share
        return np.asarray(np.array([1, (1 - tail) * near, tail * substrate]) @ self._turns_of_terms)

    def transfer(self, light: Array, now_s: float, is_laser: bool = False) -> Array:
        """The output fields (outputs, beams) for `light` (inputs, beams) at the time `now_s`.

        The photons are dl = `photon_offset_nm` from the laser's wavelength l; with `is_laser`, dl =
        0. A piece of waveguide with the heat x has

            phase = (offset + drift t + 2 pi x (1 + nonlinearity x)) l / (l + dl).

        Only the pieces with heaters drift. A coupler's ratio is linear in dl. Each cell has a loss,
        and each port a loss and a phase.
        """
        config, plan = self.config, self.plan
        turns = self._turns(now_s)
        drifted = self._drift_rad_per_hour * (config.age_hours + now_s / 3600)
        phases = self._bare_rad + plan.summed(plan.heated, self.offset_rad + drifted)
        phases += 2 * np.pi * turns * (1 + config.nonlinearity * turns)
        if not is_laser:
            phases *= _LASER_NM / (_LASER_NM + config.photon_offset_nm)
        network = self._for_laser if is_laser else self._for_photons
        fields = network.propagate(phases, self.inputs[:, None] * light)
        return np.asarray(self.outputs[:, None] * fields)
