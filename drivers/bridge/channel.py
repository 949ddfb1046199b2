"""One output of a bridged heater source: setting it up, and confirming that it stays so."""

import logging
import math
from functools import partial
from typing import Literal

from pydantic import Field, PositiveFloat

from drivers.bridge.instrument import BridgeConfig, Bridged, Name
from drivers.bridge.values import Value, as_number, is_same
from drivers.errors import BenchError, ConfigError, InstrumentFault
from drivers.interfaces.heaters import Drive, HeaterSourceConfig

log = logging.getLogger(__name__)

_QUANTITIES: tuple[Drive, Drive] = ("voltage", "current")
# The value in each unit of 1 V or 1 mA, which are labctl's units.
_SCALES = {"V": 1.0, "mV": 1e3, "A": 1e-3, "mA": 1.0}
# SCPI instruments send 9.9e37 for a reading that is out of range.
_OVER_RANGE = 1e20
# An instrument may round a limit to between these shares of it. Upwards is the unsafe side.
_LIMIT_ROUNDING = (0.95, 1.01)
# A set point counts as accepted within this share of the heater's limit, to allow for rounding.
_SET_POINT_ROUNDING = 0.01


class BridgedHeatersConfig(BridgeConfig, HeaterSourceConfig):
    """A heater source, such as a source meter, that has a driver in QCoDeS or PyMeasure.

    Attributes:
        outputs: The names of the instrument's channels, in order. Each must have the parameters
            that the other keys name. Without this key, the instrument itself is the only output.
        set: The parameter that sets the drive: a voltage, or with `drive = "current"` a current.
        voltage, current: The parameters that measure the output. Leave out what is not measured,
            and never name a set point here.
        limit: The parameter of the instrument's own limit, or compliance. It limits the current
            under voltage drive, and the voltage under current drive.
        enable: The parameters and values that switch an output on. They are set after `settings`
            and the limit.
        voltage_unit, current_unit: The units of the library's parameters. A QCoDeS parameter that
            states another unit is refused. PyMeasure states none, so check yours.
        full_scale_v, full_scale_ma: The most that an output can give.
    """

    outputs: list[Name] | None = Field(default=None, min_length=1)
    set: Name
    voltage: Name | None = None
    current: Name | None = None
    limit: Name | None = None
    enable: dict[Name, Value] = Field(default_factory=dict)
    voltage_unit: Literal["V", "mV"] = "V"
    current_unit: Literal["A", "mA"] = "A"
    full_scale_v: PositiveFloat
    full_scale_ma: PositiveFloat


class BridgedOutput:
    """The output of the open `source` whose parameters are named by `prefix` and `config`.

    Arguments and results are in V and mA. Once it is set up, its mode, settings, limit and switch
    are confirmed before each rise of the drive and after each reading. A fall is never held back.
    """

    def __init__(self, source: Bridged, config: BridgedHeatersConfig, prefix: str) -> None:
        self._source, self._model = source, source.model
        self._name = f"{source.address}: {prefix[:-1] or 'the output'}"
        self._units = {"voltage": config.voltage_unit, "current": config.current_unit}
        self._set = prefix + config.set
        self._limit = prefix + config.limit if config.limit else None
        measured = zip(_QUANTITIES, (config.voltage, config.current), strict=True)
        self._meters = {quantity: prefix + name for quantity, name in measured if name}
        self._enable = {prefix + name: value for name, value in config.enable.items()}
        self._settings = {prefix + name: value for name, value in config.settings.items()}
        self._require_parameters()

        # A known model's mode and switch are confirmed even if the table leaves them out.
        model = self._model
        self._path = model.channel_of(self._set)
        self._mode: dict[str, Value] = {self._path + model.mode: config.drive} if model.mode else {}
        self._switches = {self._path + model.switch: True} if model.switch else self._enable
        self._settings = self._mode | self._settings

        self._level = 0.0
        self._has_new_set_point = False
        self._is_set_up = False
        self._held_limit: float | None = None

    def _require_parameters(self) -> None:
        source, units = self._source, self._units
        source.require(self._set, units[self._model.drive], to_set=True)
        if self._limit:
            source.require(self._limit, units[self._model.response], to_set=True)
        for quantity, name in self._meters.items():
            source.require(name, units[quantity], to_read=True)
        for name in (*self._settings, *self._enable):
            source.require(name, to_read=True)

    def _scale(self, quantity: Drive) -> float:
        return _SCALES[self._units[quantity]]

    def write(self, level: float) -> None:
        """Set the drive."""
        if abs(level) > abs(self._level):
            self.confirm()
        self._level = level
        self._source.set(self._set, level * self._scale(self._model.drive))
        self._has_new_set_point = True

    def read(self) -> list[float]:
        """The voltage and the current, or NaN for what is not measured.

        An output that is off reads zero, and is not measured, since that could switch it on.
        """
        found = self._measure() if self._is_on() else dict.fromkeys(self._meters, 0.0)
        self.confirm()
        return [found.get(quantity, math.nan) for quantity in _QUANTITIES]

    def _measure(self) -> dict[Drive, float]:
        # Some drivers reset the limit when they measure. After the set-up, `confirm` sees that.
        limit = None if self._is_set_up else self._read_limit()
        found = {
            quantity: self._source.number(name) / self._scale(quantity)
            for quantity, name in self._meters.items()
        }
        self._restore_limit(limit)
        if not all(abs(value) < _OVER_RANGE for value in found.values()):
            raise InstrumentFault(f"{self._name} has a reading that is over range")
        return found

    def _is_on(self) -> bool:
        """Whether the output is on. Without a known switch, it counts as on."""
        for name, on in self._switches.items():
            found = self._source.get(name)
            if as_number(on) is not None and as_number(found) is None:
                # A garbled reply must not pass for an output that is off.
                raise InstrumentFault(f"{self._name} answers {found!r} for {name}")
            if not is_same(found, on):
                return False
        return True

    def set_up(self, limits: dict[Drive, float]) -> None:
        """Make the settings, program the limit, and only then switch the output on."""
        source = self._source
        self._is_set_up = False
        is_on = self._is_on()
        self._require_set_up_is_possible(is_on)
        if not (is_on and self._enable):
            source.make_settings(self._settings)
        self._require_ranges(limits)
        self._program_limit(limits[self._model.response])
        if not is_on:
            self._replace_old_set_point(limits[self._model.drive])
            source.make_settings(self._enable)
        self._is_set_up = True
        self.confirm()

    def _require_set_up_is_possible(self, is_on: bool) -> None:
        for name, drive in self._mode.items():
            if not is_same(self._settings[name], drive):
                raise ConfigError(
                    f"{self._name} has {name} = {self._settings[name]!r} in its settings, but "
                    f"drive = {drive!r}"
                )
        if is_on:
            # Without `enable` the output never goes off, so only its mode can be insisted on.
            kept = self._settings if self._enable else self._mode
            if difference := self._source.first_difference(kept):
                raise ConfigError(
                    f"{self._name} is on with other settings: {difference}. Switch it off, since "
                    "changing them could make it jump"
                )
        elif not self._enable:
            raise ConfigError(
                f"{self._name} is off. Switch it on, or let labctl do that with "
                f"enable = {{ {self._model.switch} = true }}"
            )
        else:
            for name in self._enable:
                self._source.require(name, to_set=True)

    def _require_ranges(self, limits: dict[Drive, float]) -> None:
        """On too small a range, a source meter refuses a drive, or clamps below its limit."""
        for quantity, limit in limits.items():
            unit = "V" if quantity == "voltage" else "A"
            needed = limit * _SCALES[unit]
            query = partial(self._model.fixed_range, self._path, quantity)
            fixed = self._source.ask(f"reading the {quantity} range", query)
            # QCoDeS's simulations give 0 for a range that was never set.
            if fixed and fixed < needed and not is_same(fixed, needed):
                raise ConfigError(
                    f"{self._name} has its {quantity} range fixed at {fixed:g} {unit}, and "
                    f"chip.limits allows {needed:g} {unit}. Choose a larger or an automatic range"
                )

    def _program_limit(self, limit: float) -> None:
        if self._limit is None:
            return
        wanted = limit * self._scale(self._model.response)
        self._source.configure(self._limit, wanted)
        self._held_limit = found = self._read_limit()
        lowest, highest = _LIMIT_ROUNDING
        if found is None:
            log.warning("%s cannot read %s back, so it is not confirmed", self._name, self._limit)
        elif not lowest * wanted <= found <= highest * wanted:
            raise ConfigError(
                f"{self._name} did not take its {self._model.response} limit: {self._limit} was "
                f"set to {wanted:g} and reads {found:g}"
            )

    def _replace_old_set_point(self, drive_limit: float) -> None:
        """Switching on applies the set point, so it must be labctl's and not the last user's.

        An instrument without an error queue may have ignored it silently while in another mode.
        """
        if self._has_new_set_point and self._model.has_error_queue:
            return
        source, scale = self._source, self._scale(self._model.drive)
        source.configure(self._set, self._level * scale)
        if self._set in self._meters.values() or not source.can_read(self._set):
            return
        found = source.number(self._set)
        if not abs(found / scale - self._level) <= _SET_POINT_ROUNDING * drive_limit:
            raise InstrumentFault(f"{self._name} keeps {self._set} = {found:g}, so it is left off")

    def confirm(self) -> None:
        """Raise if the limit, the settings or the switch have changed since `set_up`.

        An output that was switched off raises `BenchError` and not `InstrumentFault`, since
        reconnecting would switch it on again.
        """
        if not self._is_set_up:
            return
        if change := self._restore_limit(self._held_limit):
            raise InstrumentFault(f"{change}, and labctl has put it back")
        self._source.confirm_settings(self._settings)
        if not self._is_on():
            raise BenchError(f"{self._name} has been switched off, and labctl leaves it so")

    def _read_limit(self) -> float | None:
        if self._limit is None or not self._source.can_read(self._limit):
            return None
        return self._source.number(self._limit)

    def _restore_limit(self, limit: float | None) -> str | None:
        """If the limit is not `limit`, put it back at once, and say how it had changed."""
        if self._limit is None or limit is None:
            return None
        found = self._source.number(self._limit)
        if is_same(found, limit):
            return None
        self._source.set(self._limit, limit)
        change = (
            f"{self._name} had its {self._model.response} limit changed from "
            f"{limit:g} to {found:g} ({self._limit})"
        )
        if not is_same(self._source.number(self._limit), limit):
            raise InstrumentFault(f"{change}, and does not take it back")
        return change
