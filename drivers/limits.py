"""Safety limits, and the electrical model with which a drive is held to them."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field, PositiveFloat

from drivers.device import Array, Config
from drivers.errors import ConfigError, LimitError
from drivers.heaters import Drive


class Limits(Config):
    """The [chip.limits] table. No limit has a default. A list has a value for each heater."""

    max_voltage_v: PositiveFloat | list[PositiveFloat]
    max_current_ma: PositiveFloat | list[PositiveFloat]
    max_total_power_mw: PositiveFloat
    max_slew_v_per_s: PositiveFloat | None = None
    max_slew_ma_per_s: PositiveFloat | None = None
    ramp_step_s: float = Field(default=0.02, ge=1e-4, le=1)


@dataclass(frozen=True)
class Loads:
    """Heaters with resistance R = `resistance_ohm` (1 + `rise_per_mw` P)."""

    resistance_ohm: Array
    rise_per_mw: Array

    def power_mw(self, values: Array, drive: Drive) -> Array:
        """The power that a drive (..., heaters) dissipates."""
        if drive == "voltage":
            cold = 1e3 * values**2 / self.resistance_ohm
            return np.asarray(2 * cold / (1 + np.sqrt(1 + 4 * self.rise_per_mw * cold)))
        cold = 1e-3 * values**2 * self.resistance_ohm
        return np.asarray(cold / np.maximum(1 - self.rise_per_mw * cold, 1e-9))

    def drive_for(self, power_mw: Array, drive: Drive) -> Array:
        """The inverse of `power_mw`."""
        kilohm = 1e-3 * self.resistance_ohm * (1 + self.rise_per_mw * power_mw)
        return np.asarray(np.sqrt(power_mw * kilohm if drive == "voltage" else power_mw / kilohm))


class Envelope:
    """The drives that `limits` allow on some heaters. Set `loads` once they are known."""

    def __init__(self, limits: Limits, channels: list[int], drive: Drive) -> None:
        self.limits, self.channels, self.drive = limits, channels, drive
        self.unit = "V" if drive == "voltage" else "mA"
        self.loads: Loads | None = None
        self.voltage_v = self._each("max_voltage_v")
        self.current_ma = self._each("max_current_ma")
        slew = f"max_slew_{self.unit.lower()}_per_s"
        if getattr(limits, slew) is None:
            raise ConfigError(f"chip.limits.{slew} is required under {drive} drive")
        self.step: float = getattr(limits, slew) * limits.ramp_step_s

    def _each(self, name: str) -> Array:
        given = getattr(self.limits, name)
        if isinstance(given, list) and len(given) != len(self.channels):
            heaters = len(self.channels)
            raise ConfigError(f"chip.limits.{name} has {len(given)} values for {heaters} heaters")
        return np.full(len(self.channels), given, dtype=float)

    @property
    def ceiling(self) -> Array:
        """The largest drive of each heater that keeps both its voltage and its current limit."""
        by_voltage = self.drive == "voltage"
        own = self.voltage_v if by_voltage else self.current_ma
        if self.loads is None:
            return own
        if by_voltage:
            # A heater that is still cold draws the most.
            return np.asarray(np.minimum(own, 1e-3 * self.current_ma * self.loads.resistance_ohm))
        hottest = self.loads.power_mw(self.voltage_v, "voltage")
        return np.asarray(np.minimum(own, self.loads.drive_for(hottest, "current")))

    @property
    def most_mw(self) -> Array:
        """The power that each heater can be given, with a margin for the drive's rounding."""
        return self.power_mw(0.999 * self.ceiling)

    def power_mw(self, values: Array) -> Array:
        """Each heater's power; with unknown loads, the most that the limits let through."""
        if self.loads is not None:
            return self.loads.power_mw(values, self.drive)
        return np.asarray(values * (self.current_ma if self.drive == "voltage" else self.voltage_v))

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
        total = self.power_mw(rows).sum(axis=1).max()
        if total > self.limits.max_total_power_mw:
            raise LimitError(
                f"the heaters would take {total:.5g} mW in all, over max_total_power_mw = "
                f"{self.limits.max_total_power_mw:g}"
            )

    def ramp_steps(self, start: Array, end: Array) -> Array:
        """The number of writes from one drive (..., heaters) to another."""
        return np.asarray(np.ceil(np.abs(end - start).max(axis=-1) / self.step - 1e-9), dtype=int)
