"""A motorised delay line in the path of one of the source's photons."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import Field

from drivers import ActuatorConfig, ConfigError, Device, Setup
from sim_backend.actuators.clocked import SimulatedActuator
from sim_backend.source.wave_packets import Delays, Shape, WavePacket

# A specimen's paths are equal at a position within this of 0.
_LARGEST_CENTRE_PS = 0.5


class DelayConfig(ActuatorConfig):
    """A simulated delay stage in one photon's path. Only the simulation sees its own keys.

    It is a mirror on a lead screw, which the light passes twice.

    Attributes:
        unit: The stage works in picoseconds.
        photon: The delayed photon of a `fock` state, counted from 0 in the order of the modes.
            Photons that share its input are delayed with it. For any other state, it is the delayed
            input.
        packet: The shape of the photons' wave packet, which gives the shape of the dip.
        coherence_time_ps: The integral of the squared overlap of two photons over the delay. The
            dip is 0.69 to 0.94 times this wide at half depth, depending on `packet`.
        centre_ps: The position at which the paths are equal. Without this key, it follows from
            `specimen`, and lies within 0.5 ps of zero.
        specimen: The seed of the stage's hidden centre.
        step_ps: The motor's step.
        screw_error_ps: The amplitude of the lead screw's periodic error.
        screw_pitch_ps: The period of that error. A pitch of 0.5 mm, passed twice, gives 3.336 ps.
        backlash_ps: The carriage's play. With any, the position depends on the direction of the
            last move, so a resumed scan may give other counts.
        encoder_ps: The resolution of the position that is read back. That reading sees the screw's
            error and the backlash.
        speed_ps_per_s: The carriage's speed.
    """

    unit: Literal["ps"] = "ps"
    photon: int = Field(default=1, ge=0)
    packet: Shape = "gaussian"
    coherence_time_ps: float = Field(default=1.9, ge=1e-6)
    centre_ps: float | None = None
    specimen: int = Field(default=0, ge=0)
    step_ps: float = Field(default=0.001, ge=1e-9)
    screw_error_ps: float = Field(default=0.003, ge=0)
    screw_pitch_ps: float = Field(default=3.336, ge=1e-6)
    backlash_ps: float = Field(default=0.0, ge=0)
    encoder_ps: float = Field(default=0.0002, ge=1e-9)
    speed_ps_per_s: float = Field(default=10.0, ge=1e-6)


class SimulatedDelay(SimulatedActuator):
    """Driver `sim-delay`. Before any move it stands exactly at `true_centre`, and delays nothing.

    Attributes:
        true_centre: The position in ps at which the paths are equal: the centre of the dip.
        true_fwhm: The full width at half depth of the two-photon dip, in ps.
    """

    config_model = DelayConfig
    config: DelayConfig

    def __init__(self, config: DelayConfig) -> None:
        super().__init__(config)
        rng = np.random.default_rng([17, config.specimen])
        drawn_ps = rng.uniform(-_LARGEST_CENTRE_PS, _LARGEST_CENTRE_PS)
        self._screw_phase_rad = rng.uniform(0, 2 * math.pi)
        self.packet = WavePacket(config.packet, config.coherence_time_ps)
        self.true_centre = drawn_ps if config.centre_ps is None else config.centre_ps
        self.true_fwhm = self.packet.dip_fwhm_ps
        self._carriage_ps = self.true_centre
        self._setup: Setup | None = None

    def identify(self) -> str:
        return f"simulated delay stage, specimen {self.config.specimen}"

    def attach(self, peers: Mapping[str, Device]) -> None:
        super().attach(peers)
        if any(stage.packet != self.packet for stage in _stages(peers)):
            raise ConfigError(
                "actuators: every sim-delay acts on photons of one source, so all need the same "
                "packet and coherence_time_ps"
            )

    def prepare(self, setup: Setup) -> None:
        self._setup = setup

    def require_movable(self) -> None:
        if self._setup is None:
            return
        photon, inputs = self.config.photon, _inputs(self._setup)
        numbers = _fock(self._setup)
        if photon >= len(inputs):
            each = "photon" if numbers else "input"
            raise ConfigError(
                f"the simulated stage delays {each} {photon}, counted from 0, but this state has "
                f"only {len(inputs)}"
            )
        if len(set(inputs)) == 1:
            raise ConfigError(
                "the simulated stage delays one input against the others, but all the photons of "
                f"fock = {numbers} are in one input"
            )

    def moving_time_s(self, start: float, end: float) -> float:
        return abs(end - start) / self.config.speed_ps_per_s

    def move(self, value: float) -> None:
        self.require_movable()
        config = self.config
        motor_ps = _rounded(value, config.step_ps)
        turn_rad = 2 * math.pi * motor_ps / config.screw_pitch_ps + self._screw_phase_rad
        nut_ps = motor_ps + config.screw_error_ps * math.sin(turn_rad)
        self.wait(self.moving_time_s(self._carriage_ps, nut_ps))
        # The nut pushes the carriage only once it has crossed the play.
        play_ps = config.backlash_ps / 2
        self._carriage_ps = min(max(self._carriage_ps, nut_ps - play_ps), nut_ps + play_ps)

    def position(self) -> float:
        return _rounded(self._carriage_ps, self.config.encoder_ps)

    @property
    def delay_ps(self) -> float:
        """How much later than the others its photon really is."""
        return self._carriage_ps - self.true_centre


def delays_of(peers: Mapping[str, Device], setup: Setup) -> Delays | None:
    """What the simulated stages among a bench's devices do to `setup`; None if nothing."""
    moved = [stage for stage in _stages(peers) if stage.delay_ps]
    if not moved:
        return None
    inputs = _inputs(setup)
    by_input_ps = [0.0] * len(setup.wiring.inputs)
    for stage in moved:
        # An earlier experiment may have moved a stage through which this one sends no light.
        if stage.config.photon < len(inputs):
            by_input_ps[inputs[stage.config.photon]] += stage.delay_ps
    return Delays(moved[0].packet, tuple(by_input_ps))


def _stages(peers: Mapping[str, Device]) -> list[SimulatedDelay]:
    return [peer for peer in peers.values() if isinstance(peer, SimulatedDelay)]


def _fock(setup: Setup) -> list[int] | None:
    return (setup.state or {}).get("fock")


def _inputs(setup: Setup) -> list[int]:
    """The input of each photon of a Fock state, before its unitary. Otherwise, each input once."""
    numbers = _fock(setup) or [1] * len(setup.wiring.inputs)
    return [mode for mode, photons in enumerate(numbers) for _ in range(photons)]


def _rounded(value: float, step: float) -> float:
    return round(value / step) * step
