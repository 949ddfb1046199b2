"""Any parameter of QCoDeS or property of PyMeasure as an actuator."""

import math
from typing import Any, Self

from pydantic import Field, model_validator

from drivers.bridge.instrument import BridgeConfig, Bridged, Name, Refused
from drivers.bridge.models import Model, source_model
from drivers.bridge.values import Value, is_same
from drivers.errors import ConfigError, InstrumentFault
from drivers.interfaces.actuator import Actuator, ActuatorConfig, with_unit

# How often `done` is asked: short beside a stage's move, and little load on its controller.
_POLL_S = 0.05


class BridgedActuatorConfig(BridgeConfig, ActuatorConfig):
    """A stage or other knob that is reached through a parameter of QCoDeS or PyMeasure.

    Attributes:
        set: The parameter that moves it. A whole value is sent as an integer, since some parameters
            take only those.
        read: The parameter that gives its position; without this key, `set` is read. If the library
            cannot read that, the position is the value last set, and `tolerance` is refused.
        done: The values that parameters have once the motion has ended. They are asked every 50 ms.
            Without this key, the move ends when `set` returns, so give a `settle_s` that covers the
            motion.
        move_timeout_s: How long a move may take. It is also added to the deadline of `set`, for a
            library that waits or ramps.
    """

    set: Name
    read: Name | None = None
    done: dict[Name, Value] = Field(default_factory=dict)
    move_timeout_s: float = Field(default=60.0, gt=0, le=3600)

    @model_validator(mode="after")
    def _settings_do_not_move_it(self) -> Self:
        if self.set in self.settings:
            raise ValueError(f"settings may not name {self.set}: that would move it unchecked")
        return self


class BridgedActuator(Bridged, Actuator):
    """Opening sets nothing. The `settings` are made before the first move, and then confirmed.

    Without `read`, the read-back is that of `set`. If the library cannot read that, it is the value
    last set.
    """

    config_model = BridgedActuatorConfig
    config: BridgedActuatorConfig
    _has_made_settings = False
    _last_set = math.nan

    def model_of(self, instrument: Any) -> Model:
        """A known source meter keeps its error queue, and its measurements that switch nothing."""
        drives_current = self.config.set.rpartition(".")[2].endswith(("curr", "current"))
        return source_model(instrument, "current" if drives_current else "voltage")

    def opened(self) -> None:
        config = self.config
        self._has_made_settings, self._last_set = False, math.nan
        self.require(config.set, config.unit, to_set=True)
        if config.read is not None:
            self.require(config.read, config.unit, to_read=True)
        for name in config.done:
            self.require(name, to_read=True)
        for name in config.settings:
            self.require(name, to_set=True)
        if config.tolerance is not None and not self.can_read(config.read or config.set):
            raise ConfigError(
                f"{self.address}: {config.set} can only be set, so tolerance would check nothing. "
                "Name a read-back in read, or leave tolerance out"
            )

    def move(self, value: float) -> None:
        config = self.config
        if not self._has_made_settings:
            self.make_settings(config.settings)
            self._has_made_settings = True
        # A changed setting, such as the unit, would give the value another meaning.
        self.confirm_settings(config.settings)
        self._last_set = math.nan
        deadline_s = self.now() + config.move_timeout_s
        self.checkpoint(config.move_timeout_s)
        # A parameter for whole numbers refuses 2.0, and every other one takes 2.
        sent = int(value) if float(value).is_integer() else value
        try:
            self.set(config.set, sent, slow_s=config.move_timeout_s)
        except Refused as error:
            raise ConfigError(str(error)) from error
        while not all(is_same(self.get(name), wanted) for name, wanted in config.done.items()):
            if self.now() > deadline_s:
                raise InstrumentFault(
                    f"{self.address}: the move to {with_unit(self, value)} has not ended within "
                    f"move_timeout_s = {config.move_timeout_s:g}"
                )
            self.wait(_POLL_S)
        self._last_set = value

    def position(self) -> float:
        config = self.config
        if self._has_made_settings:
            self.confirm_settings(config.settings)
        elif self.first_difference(config.settings):
            # Until the settings are made, a reading may be in another unit.
            return math.nan
        name = config.read or config.set
        return self.number(name) if self.can_read(name) else self._last_set
