"""Safety limits, and the electrical model of the heaters that is used to enforce them."""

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
# The default pause between a ramp's steps. Longer makes each step larger; shorter, more writes.
RAMP_STEP_S = 0.02
# The ground's resistance is small beside a heater's, so its voltage converges in a few iterations.
_GROUND_ITERATIONS = 5
# A slower ramp to zero is of no use in an emergency, and suggests a slew limit in the wrong unit.
_LONGEST_RAMP_S = 3600

EachHeater = PositiveFloat | list[PositiveFloat] | dict[int, PositiveFloat]


class Limits(Config):
    """The electrical limits of the chip's heaters. Take them from its data sheet.

    No limit has a default, and none may pass the source's full scale. A drive past a limit is
    refused, and is never clipped.

    Attributes:
        max_voltage_v, max_current_ma: The limit of each heater. Give one number for all, a table by
            channel as in `{ 0 = 10, 1 = 2 }`, or a list. A list is in the order of `chip.channels`,
            or of the heaters in a layout's table.
        max_total_power_mw: The limit of all heaters together. It holds during ramps too.
        max_slew_v_per_s: How fast a heater's voltage may change. It is required under voltage
            drive. A ramp from the limit to zero may take an hour at most.
        max_slew_ma_per_s: How fast a heater's current may change. It is required under current
            drive.
        ramp_step_s: The time between two steps of a ramp.
    """

    max_voltage_v: EachHeater
    max_current_ma: EachHeater
    max_total_power_mw: PositiveFloat
    max_slew_v_per_s: PositiveFloat | None = None
    max_slew_ma_per_s: PositiveFloat | None = None
    ramp_step_s: float = Field(default=RAMP_STEP_S, ge=1e-4, le=1)

    @field_validator("max_voltage_v", "max_current_ma", mode="wrap")
    @classmethod
    def _one_error_message(cls, given: Any, read: ValidatorFunctionWrapHandler) -> Any:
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
        """The number of writes in a ramp between two drives (..., heaters).

        steps = ceil(max_h |end_h - start_h| / step)
        """
        return np.asarray(np.ceil(np.abs(end - start).max(axis=-1) / self.step - 1e-9), dtype=int)

    def ramp(self, start: Array, end: Array) -> Iterator[Array]:
        """The drives of a linear ramp, without `start` and with exactly `end` as the last."""
        steps = int(self.steps(start, end))
        for done in range(1, steps):
            between = start + done * ((end - start) / steps)
            yield np.clip(between, np.minimum(start, end), np.maximum(start, end))
        yield np.array(end, dtype=float)


@dataclass(frozen=True)
class Loads:
    """The electrical model of the heaters: resistors that warm up and share a ground resistor.

        R = R0 (1 + a P),   R0 = `resistance_ohm` (heaters,),   a = `rise_per_mw` (heaters,)

    P is the heater's own power in mW. All currents return through Rg = `ground_ohm`, which raises
    the voltage of the heaters' common end. Voltages V are in volts, and currents I in mA.
    """

    resistance_ohm: Array
    rise_per_mw: Array
    ground_ohm: float = 0.0

    def power_mw(self, values: Array, drive: Drive) -> Array:
        """The power that a drive (..., heaters) dissipates in the heaters.

        With P0 the power in a cold heater and Vg from `ground_v`, P = V^2 / R and P = I^2 R give

            voltage drive:  P = 2 P0 / (1 + sqrt(1 + 4 a P0)),   P0 = 1e3 max(V - Vg, 0)^2 / R0
            current drive:  P = P0 / (1 - a P0),                 P0 = 1e-3 I^2 R0
        """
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
        """The voltage (..., 1) of the common ground, Vg = 1e-3 Rg sum_h I_h.

        Under voltage drive I_h depends on V_h - Vg, and is 0 if that is negative. The equation is
        then solved by Newton's method with the fixed derivative 1 + sum_h Rg / R0_h.
        """
        kilohm, ground_volts = 1e-3 * self.ground_ohm, np.zeros((*values.shape[:-1], 1))
        if drive == "current":
            return np.asarray(kilohm * values.sum(axis=-1, keepdims=True))
        derivative = 1 + np.sum(self.ground_ohm / self.resistance_ohm)
        for _ in range(_GROUND_ITERATIONS if self.ground_ohm else 0):
            currents = self.drive_for(
                self._power_at(np.maximum(values - ground_volts, 0)), "current"
            )
            ground_volts += (
                kilohm * currents.sum(axis=-1, keepdims=True) - ground_volts
            ) / derivative
        return ground_volts

    def _power_at(self, volts: Array) -> Array:
        cold = 1e3 * volts**2 / self.resistance_ohm
        return np.asarray(2 * cold / (1 + np.sqrt(1 + 4 * self.rise_per_mw * cold)))

    def drive_for(self, power_mw: Array, drive: Drive) -> Array:
        """The drive (..., heaters) that dissipates `power_mw`: the inverse of that method.

            I = sqrt(1e3 P / R),   V = sqrt(1e-3 P R) + Vg

        So a heater without power gets the voltage of the ground.
        """
        kilohm = 1e-3 * self.resistance_ohm * (1 + self.rise_per_mw * power_mw)
        currents = np.sqrt(power_mw / kilohm)
        if drive == "current":
            return np.asarray(currents)
        return np.asarray(np.sqrt(power_mw * kilohm) + self.ground_v(currents, "current"))


class Envelope:
    """The safe operating range: the drives that `limits` allow on the heaters on `channels`.

    Attributes:
        loads: The electrical model. Set it once it is known.
        excess: Each heater's measured power over the power that `loads` predicts, at least 1.
        present: A mask of the heaters that the chip has. The others have a negative channel.
        drive_limit: Each heater's limit on the driven quantity.
        response_limit: Its limit on the response, which is the current under voltage drive, and
            the voltage under current drive.
    """

    def __init__(self, limits: Limits, channels: list[int], drive: Drive) -> None:
        self.limits, self.channels, self.drive = limits, channels, drive
        self.unit = UNITS[drive]
        self.loads: Loads | None = None
        self.excess = np.ones(len(channels))
        self.present = np.array(channels) >= 0
        self.voltage_v = self._per_heater("max_voltage_v")
        self.current_ma = self._per_heater("max_current_ma")
        both = (self.voltage_v, self.current_ma)
        self.drive_limit, self.response_limit = both if drive == "voltage" else both[::-1]
        slew = getattr(limits, SLEW_KEYS[drive])
        if slew is None:
            raise ConfigError(f"chip.limits.{SLEW_KEYS[drive]} is required under {drive} drive")
        if (ramp_s := self.drive_limit.max() / slew) > _LONGEST_RAMP_S:
            raise ConfigError(
                f"chip.limits.{SLEW_KEYS[drive]} = {slew:g} would make the way to zero take "
                f"{ramp_s:.3g} s, and the most allowed is {_LONGEST_RAMP_S} s. It is in "
                f"{self.unit} a second"
            )
        self.pace = Pace(slew * limits.ramp_step_s, limits.ramp_step_s)

    def _per_heater(self, name: str) -> Array:
        given = getattr(self.limits, name)
        if isinstance(given, dict):
            if unmatched := sorted(
                set(given) ^ {channel for channel in self.channels if channel >= 0}
            ):
                cause = "is not one of the chip's" if unmatched[0] in given else "has no value"
                raise ConfigError(f"chip.limits.{name}: channel {unmatched[0]} {cause}")
            given = [given.get(channel, min(given.values())) for channel in self.channels]
        elif isinstance(given, list):
            # The list ends with the last heater that has a channel. Any after it are never driven.
            heaters = int(np.flatnonzero(np.array(self.channels) >= 0)[-1]) + 1
            if len(given) != heaters:
                raise ConfigError(
                    f"chip.limits.{name} has {len(given)} values for {heaters} heaters"
                )
            given = given + [min(given)] * (len(self.channels) - len(given))
        return np.full(len(self.channels), given, dtype=float)

    def ambiguous_limit_warnings(self) -> list[str]:
        """A warning for each list of limits that would mean something else in channel order."""
        remarks = []
        for name in ("max_voltage_v", "max_current_ma"):
            given = getattr(self.limits, name)
            if not isinstance(given, list):
                continue
            meant = [pair for pair in zip(self.channels, given, strict=False) if pair[0] >= 0]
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
        """The largest drive of each heater that keeps both its voltage and its current limit.

        ceiling = min(drive_limit, (the drive whose response is response_limit) / excess)
        """
        if self.loads is None:
            return np.asarray(self.drive_limit * self.present)
        if self.drive == "voltage":
            # A heater that is still cold draws the most.
            most = 1e-3 * self.current_ma * self.loads.resistance_ohm
        else:
            most = self.loads.drive_for(self.loads.power_mw(self.voltage_v, "voltage"), "current")
        return np.asarray(np.minimum(self.drive_limit, most / self.excess) * self.present)

    @property
    def most_mw(self) -> Array:
        """The largest power of each heater, at 0.1 % under `ceiling` to allow for rounding."""
        assert self.loads is not None
        return self.loads.power_mw(0.999 * self.ceiling, self.drive)

    def power_mw(self, values: Array) -> Array:
        """The power (..., heaters) that each output delivers: drive * response.

        While the loads are unknown, the response is taken to be at its limit.
        """
        if self.loads is not None:
            return np.asarray(values * self.loads.response(values, self.drive))
        return np.asarray(values * self.response_limit)

    def total_mw(self, values: Array) -> Array:
        """The total power of each drive in `values` (..., heaters): sum_h power_mw_h * excess_h."""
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
