"""Safety limits, and the electrical model with which a drive is held to them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import (
    Field,
    PositiveFloat,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from drivers.errors import ConfigError, LimitError
from drivers.interfaces.device import Array, Config
from drivers.interfaces.heaters import Drive

UNITS = {"voltage": "V", "current": "mA"}
SLEW_KEYS = {"voltage": "max_slew_v_per_s", "current": "max_slew_ma_per_s"}
RAMP_STEP_S = 0.02
_GROUND_ROUNDS = 5
_LONGEST_RAMP_S = 3600

EachHeater = PositiveFloat | list[PositiveFloat] | dict[int, PositiveFloat]


class Limits(Config):
    """The [chip.limits] table. No limit has a default.

    A table gives a value for each channel. A list follows the order of `chip.channels`.
    """

    max_voltage_v: EachHeater
    max_current_ma: EachHeater
    max_total_power_mw: PositiveFloat
    max_slew_v_per_s: PositiveFloat | None = None
    max_slew_ma_per_s: PositiveFloat | None = None
    ramp_step_s: float = Field(default=RAMP_STEP_S, ge=1e-4, le=1)

    @field_validator("max_voltage_v", "max_current_ma", mode="wrap")
    @classmethod
    def _one_complaint(cls, given: Any, read: ValidatorFunctionWrapHandler) -> Any:
        try:
            return read(given)
        except ValidationError:
            raise ValueError(
                "give a finite number above 0; or one for each heater, in a list or by channel"
            ) from None


@dataclass(frozen=True)
class Pace:
    """A ramp changes a drive by at most `step` at a time, and pauses for `pause_s` in between."""

    step: float
    pause_s: float

    def steps(self, start: Array, end: Array) -> Array:
        """The number of writes from one drive (..., heaters) to another."""
        return np.asarray(np.ceil(np.abs(end - start).max(axis=-1) / self.step - 1e-9), dtype=int)

    def ramp(self, start: Array, end: Array) -> Iterator[Array]:
        """The drives that lead from `start` to `end`."""
        steps = int(self.steps(start, end))
        for done in range(1, steps):
            between = start + done * ((end - start) / steps)
            yield np.clip(between, np.minimum(start, end), np.maximum(start, end))
        yield np.array(end, dtype=float)


@dataclass(frozen=True)
class Loads:
    """Heaters with resistance R = `resistance_ohm` (1 + `rise_per_mw` P).

    All their currents return through `ground_ohm`, which lifts the heaters' common end.
    """

    resistance_ohm: Array
    rise_per_mw: Array
    ground_ohm: float = 0.0

    def power_mw(self, values: Array, drive: Drive) -> Array:
        """The power that a drive (..., heaters) dissipates in the heaters."""
        if drive == "voltage":
            return self._power_at(np.maximum(values - self.ground_v(values, drive), 0))
        cold = 1e-3 * values**2 * self.resistance_ohm
        return np.asarray(cold / np.maximum(1 - self.rise_per_mw * cold, 1e-9))

    def response(self, values: Array, drive: Drive) -> Array:
        """The mA that a voltage drive draws, or the V that a current drive needs."""
        power_mw = self.power_mw(values, drive)
        if drive == "voltage":
            return self.drive_for(power_mw, "current")
        return self.drive_for(power_mw, "voltage") * (values > 0)

    def ground_v(self, values: Array, drive: Drive) -> Array:
        """The voltage (..., 1) of the common ground. A heater below it draws nothing."""
        kilohm, lifted = 1e-3 * self.ground_ohm, np.zeros((*values.shape[:-1], 1))
        if drive == "current":
            return np.asarray(kilohm * values.sum(axis=-1, keepdims=True))
        stiffness = 1 + np.sum(self.ground_ohm / self.resistance_ohm)
        for _ in range(_GROUND_ROUNDS if self.ground_ohm else 0):
            currents = self.drive_for(self._power_at(np.maximum(values - lifted, 0)), "current")
            lifted += (kilohm * currents.sum(axis=-1, keepdims=True) - lifted) / stiffness
        return lifted

    def _power_at(self, volts: Array) -> Array:
        cold = 1e3 * volts**2 / self.resistance_ohm
        return np.asarray(2 * cold / (1 + np.sqrt(1 + 4 * self.rise_per_mw * cold)))

    def drive_for(self, power_mw: Array, drive: Drive) -> Array:
        """The inverse of `power_mw`. A heater without power gets the voltage of the ground."""
        kilohm = 1e-3 * self.resistance_ohm * (1 + self.rise_per_mw * power_mw)
        currents = np.sqrt(power_mw / kilohm)
        if drive == "current":
            return np.asarray(currents)
        return np.asarray(np.sqrt(power_mw * kilohm) + self.ground_v(currents, "current"))


class Envelope:
    """The drives that `limits` allow on some heaters.

    Set `loads` once they are known. `excess` is how many times the power of `loads` each heater
    has been measured to take. A heater's response is its current under voltage drive, and its
    voltage under current drive. A negative channel stands for a heater that the chip lacks.
    """

    def __init__(self, limits: Limits, channels: list[int], drive: Drive) -> None:
        self.limits, self.channels, self.drive = limits, channels, drive
        self.unit = UNITS[drive]
        self.loads: Loads | None = None
        self.excess = np.ones(len(channels))
        self.present = np.array(channels) >= 0
        self.voltage_v = self._each("max_voltage_v")
        self.current_ma = self._each("max_current_ma")
        both = (self.voltage_v, self.current_ma)
        self.own_limit, self.response_limit = both if drive == "voltage" else both[::-1]
        slew = getattr(limits, SLEW_KEYS[drive])
        if slew is None:
            raise ConfigError(f"chip.limits.{SLEW_KEYS[drive]} is required under {drive} drive")
        if (ramp_s := self.own_limit.max() / slew) > _LONGEST_RAMP_S:
            raise ConfigError(
                f"chip.limits.{SLEW_KEYS[drive]} = {slew:g} would make the way to zero take "
                f"{ramp_s:.3g} s, and the most allowed is {_LONGEST_RAMP_S} s. It is in "
                f"{self.unit} a second"
            )
        self.pace = Pace(slew * limits.ramp_step_s, limits.ramp_step_s)

    def _each(self, name: str) -> Array:
        given = getattr(self.limits, name)
        if isinstance(given, dict):
            if odd := sorted(set(given) ^ {channel for channel in self.channels if channel >= 0}):
                cause = "is not one of the chip's" if odd[0] in given else "has no value"
                raise ConfigError(f"chip.limits.{name}: channel {odd[0]} {cause}")
            given = [given.get(channel, min(given.values())) for channel in self.channels]
        if isinstance(given, list) and len(given) != len(self.channels):
            heaters = len(self.channels)
            raise ConfigError(f"chip.limits.{name} has {len(given)} values for {heaters} heaters")
        return np.full(len(self.channels), given, dtype=float)

    def easily_misread(self) -> list[str]:
        """What each list of limits means, where it does not run in the order of the channels."""
        remarks = []
        for name in ("max_voltage_v", "max_current_ma"):
            given = getattr(self.limits, name)
            if not isinstance(given, list):
                continue
            meant = [pair for pair in zip(self.channels, given, strict=True) if pair[0] >= 0]
            channels, values = zip(*meant, strict=True)
            by_number = dict(zip(sorted(channels), values, strict=True))
            moved = [(channel, value) for channel, value in meant if by_number[channel] != value]
            if moved:
                channel, value = max(moved, key=lambda pair: pair[1])
                remarks.append(
                    f"chip.limits.{name} follows the order of chip.channels, so channel {channel} "
                    f"may get {value:g}, not {by_number[channel]:g}. To leave no doubt, write it "
                    f"by channel: {{ {channel} = {value:g}, ... }}"
                )
        return remarks

    @property
    def ceiling(self) -> Array:
        """The largest drive of each heater that keeps both its voltage and its current limit."""
        if self.loads is None:
            return np.asarray(self.own_limit * self.present)
        if self.drive == "voltage":
            # A heater that is still cold draws the most.
            most = 1e-3 * self.current_ma * self.loads.resistance_ohm
        else:
            most = self.loads.drive_for(self.loads.power_mw(self.voltage_v, "voltage"), "current")
        return np.asarray(np.minimum(self.own_limit, most / self.excess) * self.present)

    @property
    def most_mw(self) -> Array:
        """The power that each heater can be given, with a margin for the drive's rounding."""
        assert self.loads is not None
        return self.loads.power_mw(0.999 * self.ceiling, self.drive)

    def power_mw(self, values: Array) -> Array:
        """The power that each output gives; with unknown loads, the most that its limits allow."""
        if self.loads is not None:
            return np.asarray(values * self.loads.response(values, self.drive))
        return np.asarray(values * self.response_limit)

    def total_mw(self, values: Array) -> Array:
        """The power of each drive in `values` (..., heaters), by the model and the meters."""
        return np.asarray((self.power_mw(values) * self.excess).sum(axis=-1))

    def check(self, values: Array) -> None:
        """Raise `LimitError` unless every drive in `values` (..., heaters) is allowed."""
        rows = np.atleast_2d(values)
        ceiling = self.ceiling
        for row, heater in np.argwhere(~((rows >= 0) & (rows <= ceiling)))[:1]:
            raise LimitError(
                f"channel {self.channels[heater]} would get {rows[row, heater]:.4g} {self.unit}; "
                f"its limits of {self.voltage_v[heater]:g} V and {self.current_ma[heater]:g} mA "
                f"allow 0 to {ceiling[heater]:.4g} {self.unit}"
            )
        total = self.total_mw(rows).max()
        if total > self.limits.max_total_power_mw:
            raise LimitError(
                f"the heaters would take {total:.5g} mW in all, over max_total_power_mw = "
                f"{self.limits.max_total_power_mw:g}"
            )
