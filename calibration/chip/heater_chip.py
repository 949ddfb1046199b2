"""The driver of a chip whose phases are set by heaters, using a calibrated `ChipModel`."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeInt,
    model_validator,
)

from calibration.chip.background import HeaterBackgroundCompiler
from calibration.chip.compiler import compile_buckets
from calibration.chip.model import ChipModel
from calibration.chip.reach import OutOfReachError, reasons_out_of_reach
from calibration.chip.undriven import absorb_undriven_input_phases
from calibration.mesh.layout import MAX_MODES, Layout
from calibration.mesh.rectangle import Mesh
from calibration.mesh.table import HasLayout, channels_of, layout_of
from drivers import Chip, ChipConfig, ConfigError, Device, HeaterSource, Setting, Wiring
from drivers.heating.bank import HeaterBank
from drivers.heating.guard import HeaterGuard
from drivers.heating.limits import Limits
from drivers.heating.metering import HeaterMeters
from drivers.interfaces.chip import BackgroundCompiler, CalibrationHooks
from drivers.interfaces.device import Array


class HeaterChipConfig(HasLayout, ChipConfig):
    """A chip whose heaters labctl drives itself, through the sources under [[heaters]].

    Attributes:
        name: The name under which the chip's calibrations are stored. Give another chip another
            name, or it gets this one's calibration.
        modes: The number of the chip's waveguides.
        settle_s: The wait after each change of the heaters, until the light is steady. `labctl
            calibrate` checks that it is long enough.
        channels: The source's channel for each heater, in the order of the layout. Without it, the
            heaters take the source's outputs in order, unless the layout's table gives their
            channels. Write "none" for an input-side heater that the chip lacks.
        limits: The voltage, current, power and rate of change that no drive may pass.
        max_error: How far the setting that the chip can make may be from the one that is wanted. A
            larger error refuses the run. It is the Frobenius distance between the two, over both
            buckets, divided by the square root of the state's modes.
        resistance_tolerance: The share by which a heater's measured resistance may differ from the
            calibration's. Past it, a run does not start, or its exposure is spoiled.
    """

    name: str = Field(min_length=1, max_length=200)
    modes: int = Field(ge=2, le=MAX_MODES)
    settle_s: float = Field(ge=0, le=3600)
    channels: list[NonNegativeInt | Literal["none"]] | None = None
    limits: Limits
    max_error: float = Field(default=0.15, gt=0, le=1)
    resistance_tolerance: float = Field(default=0.05, gt=0, le=1)

    @model_validator(mode="after")
    def _one_channel_each(self) -> Self:
        if self.channels and channels_of(self.layout):
            raise ValueError("channels: the layout's table gives them already")
        layout = layout_of(self.layout, self.modes)
        heaters = len(layout.heaters)
        numbers = self.channel_numbers(0)
        if not len(layout.shifters) == len(numbers) == len(set(numbers)):
            raise ValueError(
                f"channels must list {heaters} different channels, one for each heater of the "
                f"{layout}"
            )
        for heater, channel in enumerate(numbers[:heaters]):
            if channel < 0 and heater not in layout.input_side:
                raise ValueError(
                    'channels: only heaters that set the phases of the inputs can be "none", '
                    f"not {layout.shifter_name(heater)}"
                )
        return self

    def channel_numbers(self, first: int) -> list[int]:
        """Each shifter's channel, by default counted from `first`. It is negative if absent."""
        layout = layout_of(self.layout, self.modes)
        listed = self.channels or channels_of(self.layout)
        static = ["none"] * (len(layout.shifters) - len(layout.heaters))
        every = [*(listed or range(first, first + len(layout.heaters))), *static]
        return [each if isinstance(each, int) else -1 - i for i, each in enumerate(every)]


class HeaterChip(Chip):
    """Drives the bench's [[heaters]] through a `HeaterBank`, using the model given to `use`."""

    config_model = HeaterChipConfig
    config: HeaterChipConfig
    keeps_own_limits = False
    bank: HeaterBank
    meters: HeaterMeters
    model: ChipModel | None = None

    @property
    def modes(self) -> int:
        return self.config.modes

    @cached_property
    def layout(self) -> Layout:
        """Where its couplers and heaters lie."""
        return layout_of(self.config.layout, self.modes)

    @property
    def channels(self) -> list[int]:
        """The channel of each heater."""
        return self.bank.envelope.channels

    def identify(self) -> str:
        return f"{self.config.name}, {self.modes} modes"

    def attach(self, peers: Mapping[str, Device]) -> None:
        sources = [peer for peer in peers.values() if isinstance(peer, HeaterSource)]
        if not sources:
            raise ConfigError("a heater chip needs a [[heaters]] table")
        first = min(source.config.first_channel for source in sources)
        self.bank = HeaterBank(sources, self.config.channel_numbers(first), self.config.limits)
        self.meters = HeaterMeters(self.bank, self.config.resistance_tolerance, super().settle)
        self.power_guard = HeaterGuard(self.bank, self.meters, self.config.resistance_tolerance)
        self.calibration_hooks = _HeaterCalibration(self)

    def open(self) -> None:
        self.bank.opened()

    def now(self) -> float:
        return self.bank.clock.now()

    def wait(self, seconds: float) -> None:
        self.bank.clock.wait(seconds)

    def use(self, model: ChipModel) -> None:
        """Compile with `model`, and check drives against its resistances."""
        if (model.layout, model.channels) != (self.layout, self.channels):
            raise ConfigError(
                f"the calibration of {self.config.name} was made for other modes or channels, "
                "or another layout, than [chip] lists now; calibrate again"
            )
        self.model = model
        self.bank.envelope.loads = model.loads
        self.bank.envelope.excess = np.ones(len(self.channels))

    def _calibrated(self) -> ChipModel:
        if self.model is None:
            raise ConfigError(f"the chip {self.config.name} has no calibration")
        return self.model

    def most_mw(self) -> Array:
        """The largest power (heaters,) that the limits allow."""
        return self.bank.envelope.most_mw

    def drive_for(self, power_mw: Array) -> Array:
        """The drive, in V or mA, that gives those powers."""
        model, envelope = self._calibrated(), self.bank.envelope
        return np.asarray(model.loads.drive_for(power_mw, envelope.drive) * model.driven)

    def compile(self, theta: Array, phi: Array, wiring: Wiring) -> list[Setting]:
        """Find the heater drives that give the buckets of `wiring` the wanted statistics.

        `theta` and `phi` are Clements' angles (configurations, cells). Raises `LimitError` if any
        configuration is less accurate than `max_error`, or its drive is past a limit.
        """
        model = self._calibrated()
        most_mw = self.most_mw()
        allowed = self.config.max_error
        if model.sight is not None:
            model.sight.require(wiring.inputs, wiring.buckets)
        # These lack the output phases of the wanted unitaries, which no detector sees.
        unitaries = Mesh(theta, phi, np.zeros((len(theta), self.modes))).unitary()
        found = compile_buckets(model, unitaries, wiring, most_mw, allowed / 2)
        if not found.error.max() <= allowed:
            missed = np.flatnonzero(~(found.error <= allowed)).tolist()
            count = f"{len(missed)} configurations are" if missed[1:] else "1 configuration is"
            finding = (
                f"{count} out of this chip's reach: the error would be "
                f"up to {found.error.max():.3f}, over max_error = {allowed:g}"
            )
            reasons = reasons_out_of_reach(model, wiring, most_mw, unitaries[missed])
            raise OutOfReachError(". ".join([finding, *reasons]), missed)
        drives = self.drive_for(found.power_mw)
        self.bank.envelope.check(drives)
        parts = (theta, phi, drives, found.power_mw, found.transfer, found.error.tolist())
        return [Setting(*setting) for setting in zip(*parts, strict=True)]

    def moving_time_s(self, settings: list[Setting]) -> float:
        envelope = self.bank.envelope
        drives = np.array([np.zeros(len(self.channels)), *(s.drive for s in settings)])
        pauses = np.maximum(envelope.pace.steps(drives[:-1], drives[1:]) - 1, 0).sum()
        return super().moving_time_s(settings) + float(pauses) * envelope.limits.ramp_step_s

    def apply(self, setting: Setting) -> None:
        if setting.drive is None:
            raise ConfigError("a heater chip takes only settings that it has compiled")
        self.bank.set(setting.drive)

    def settle(self) -> None:
        super().settle()
        self.meters.check_total_power()

    def verify(self) -> None:
        self.bank.check()
        self.meters.verify()

    def rest(self) -> None:
        """Ramp to zero by an ordinary change of drive."""
        self.power_guard.rest()

    def make_safe(self) -> None:
        self.bank.make_safe()


class _HeaterCalibration(CalibrationHooks):
    """Passes stored calibrations to a `HeaterChip`, and reports the limits of its model."""

    def __init__(self, chip: HeaterChip) -> None:
        self._chip = chip

    def name(self) -> str:
        return self._chip.config.name

    def use(self, model: ChipModel) -> None:
        self._chip.use(model)

    def routable_outputs(self, modes: int) -> list[int]:
        model = self._chip.model
        if model is None or model.sight is None:
            return super().routable_outputs(modes)
        if any(len(seen) > 1 for seen in model.sight.outputs):
            raise ConfigError(
                "the chip was calibrated from photons in merged buckets, so it cannot route light "
                "to a single output. A calibration with the laser can"
            )
        return sorted(port for seen in model.sight.outputs for port in seen)

    def with_reachable_input_phases(self, unitaries: Array, is_fock: bool = False) -> Array:
        """The chip may lack heaters for them, or its calibration may have left those idle."""
        model = self._chip.model
        if model is None or (model.input_phases_known and not is_fock):
            return unitaries
        return absorb_undriven_input_phases(model, unitaries)[1]

    def background_compiler(self) -> BackgroundCompiler | None:
        """It compiles with a copy of the chip, whose model and limits stay as they are."""
        chip = self._chip
        if chip.model is None:
            return None
        frozen = copy(chip)
        frozen.bank = copy(chip.bank)
        frozen.bank.envelope = copy(chip.bank.envelope)
        return HeaterBackgroundCompiler(
            frozen.compile_unitaries, chip.model, chip.bank.envelope, chip.config.max_error
        )
