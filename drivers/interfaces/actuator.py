"""A knob of the experiment beside the chip: a delay stage, a wave plate, a pump's power."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

from pydantic import Field, ValidationError, create_model, field_validator

from drivers.errors import BenchError, ConfigError, InstrumentFault, LimitError
from drivers.interfaces.device import Config, Device

# A read-back that is off by exactly the tolerance passes, despite rounding in the subtraction.
_ROUNDING = 1e-9


class ActuatorConfig(Config):
    """Any actuator: an instrument that sets one number beside the chip, such as a delay.

    Attributes:
        unit: The unit of the values, the limits and the tolerance. It labels them, and converts
            nothing.
        limits: The lowest and the highest value. Any other is refused before anything moves, and is
            never clipped.
        settle_s: The wait after the motion has ended.
        tolerance: The largest allowed gap between a value and the position that is read back. A
            larger gap is an instrument's fault, and so is a position that is no finite number.
    """

    unit: str = Field(default="", max_length=40)
    limits: tuple[float, float]
    settle_s: float = Field(default=0.0, ge=0, le=3600)
    tolerance: float | None = Field(default=None, ge=0)

    @field_validator("limits", mode="before")
    @classmethod
    def _are_two(cls, given: Any) -> Any:
        if isinstance(given, str | dict) or not hasattr(given, "__len__") or len(given) != 2:
            raise ValueError("give the lowest and the highest value, as in [-3, 3]")
        return given

    @field_validator("limits")
    @classmethod
    def _are_in_order(cls, limits: tuple[float, float]) -> tuple[float, float]:
        low, high = limits
        if low > high:
            raise ValueError(f"the lowest value comes first, as in [{high:g}, {low:g}]")
        return limits


class Actuator(Device):
    """Sets one number. A driver implements `move` and `position`.

    labctl checks the limits, waits for `settle_s` and checks the read-back. An actuator has no
    safe state: it stays where it was last moved.
    """

    config_model: ClassVar[type[Config]] = ActuatorConfig
    config: ActuatorConfig

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Add the keys of `ActuatorConfig` to a `config_model` that does not derive from it."""
        super().__init_subclass__(**keywords)
        own = cls.config_model
        if issubclass(ActuatorConfig, own):
            cls.config_model = ActuatorConfig
        elif not issubclass(own, ActuatorConfig):
            cls.config_model = create_model(own.__name__, __base__=(own, ActuatorConfig))

    @abstractmethod
    def move(self, value: float) -> None:
        """Go to `value`, and return when the motion has ended."""

    @abstractmethod
    def position(self) -> float:
        """A fresh reading of where it stands, or NaN if that is unknown. This moves nothing."""

    def identify(self) -> str:
        """By default, the name of the driver's class."""
        return type(self).__name__

    def moving_time_s(self, start: float, end: float) -> float:
        """About how long that move takes, without `settle_s`; 0 if the driver cannot say."""
        return 0.0

    def require_movable(self) -> None:
        """Raise `ConfigError` if it cannot serve the setup of `prepare`. This touches no hardware.

        Unlike `prepare`, it is called only for an experiment that moves this actuator.
        """

    def require_within_limits(self, values: Iterable[float]) -> None:
        """Raise `LimitError` for the first of `values` that is not. This touches no hardware."""
        low, high = self.config.limits
        for value in values:
            if not low <= value <= high:
                raise LimitError(
                    f"{with_unit(self, value)} is outside the limits, {_exact(low)} to "
                    f"{with_unit(self, high)}"
                )

    @staticmethod
    def from_function(
        move: Callable[[float], object],
        position: Callable[[], float] | None = None,
        *,
        limits: Sequence[float],
        unit: str = "",
        settle_s: float = 0.0,
        tolerance: float | None = None,
    ) -> "Actuator":
        """An actuator made of a script's functions. A QCoDeS parameter can be both of them.

        Args:
            move: Goes to a value, and returns when the motion has ended.
            position: Reads the value back. Without it, the read-back is the value last set, and
                NaN before the first move.
            limits: The lowest and the highest value that may be asked for.
            unit: The unit of the values, for labels and messages.
            settle_s: The wait after each move.
            tolerance: The largest allowed gap between a value and its read-back.
        """
        if not callable(move) or not (position is None or callable(position)):
            raise ConfigError(
                "Actuator.from_function: move and position must be functions, as in "
                "from_function(stage.move_to, stage.get_position, limits=(-3, 3))"
            )
        keys = {"limits": limits, "unit": unit, "settle_s": settle_s, "tolerance": tolerance}
        try:
            config = ActuatorConfig.model_validate(keys)
        except ValidationError as error:
            problem = error.errors()[0]
            cause = problem["msg"].removeprefix("Value error, ")
            raise ConfigError(f"Actuator.from_function: {problem['loc'][0]}: {cause}") from None
        return _FunctionActuator(config, move, position)


class _FunctionActuator(Actuator):
    """What `Actuator.from_function` returns. An error of either function is an instrument fault."""

    def __init__(
        self,
        config: ActuatorConfig,
        move: Callable[[float], object],
        position: Callable[[], float] | None,
    ) -> None:
        super().__init__(config)
        self._move, self._position = move, position
        self._last_set = math.nan

    def identify(self) -> str:
        return "a script's function"

    def move(self, value: float) -> None:
        self._last_set = math.nan
        _called(lambda: self._move(value), f"moving to {with_unit(self, value)}")
        self._last_set = value

    def position(self) -> float:
        if self._position is None:
            return self._last_set
        return _as_number(_called(self._position, "reading the position"))


def _called(function: Callable[[], object], doing: str) -> object:
    try:
        return function()
    except (BenchError, ConfigError):
        raise
    except Exception as error:
        raise InstrumentFault(f"{doing} failed: {type(error).__name__}: {error}") from error


def _as_number(reading: Any) -> float:
    try:
        return float(reading)
    except (TypeError, ValueError):
        raise InstrumentFault(f"the position is {reading!r:.100}, which is no number") from None


def read_back(actuator: Actuator, expected: float | None = None) -> float:
    """Its position. If a value is `expected`, an unknown or distant one is an `InstrumentFault`."""
    found = _as_number(actuator.position())
    if expected is None:
        return found
    said = f"it was sent to {with_unit(actuator, expected)}, and reads {with_unit(actuator, found)}"
    if not math.isfinite(found):
        raise InstrumentFault(said)
    tolerance = actuator.config.tolerance
    if tolerance is not None and abs(found - expected) > tolerance * (1 + _ROUNDING):
        raise InstrumentFault(f"{said}: further off than tolerance = {tolerance:g}")
    return found


def with_unit(actuator: Actuator, value: float) -> str:
    """A value of `actuator` for a message, as in "2.5 ps"."""
    return f"{_exact(value)} {actuator.config.unit}".rstrip()


def _exact(value: float) -> str:
    """Every digit, so that a value just past a limit does not look like that limit."""
    return repr(float(value)).removesuffix(".0")
