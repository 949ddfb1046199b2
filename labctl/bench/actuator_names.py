"""The names of actuators, whether a bench file or a script gives them."""

from collections.abc import Mapping

from drivers import Actuator, ActuatorConfig
from labctl.errors import InputError

# A name labels an axis and heads a column.
_LONGEST_NAME = 60


def place_of(name: str) -> str:
    """The actuator's name among all of a bench's devices, which is that of its table."""
    return f"actuators.{name}"


def require_name(name: object) -> None:
    """Raise `InputError` unless `name` can name an actuator."""
    is_text = isinstance(name, str) and name.isprintable() and name == name.strip()
    if not (is_text and 0 < len(str(name)) <= _LONGEST_NAME):
        raise InputError(
            f"{name!r:.100} cannot name an actuator: give 1 to {_LONGEST_NAME} printable "
            "characters, without a space at either end"
        )


def script_actuators(given: Mapping[str, Actuator] | None) -> dict[str, Actuator]:
    """The `actuators` argument of a script, checked."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError('actuators: give each a name, as in actuators={"delay": stage}')
    for name, actuator in given.items():
        require_name(name)
        if not isinstance(actuator, Actuator):
            raise InputError(
                f"{place_of(name)}: a {type(actuator).__name__} is no Actuator. Make one with "
                "drivers.Actuator.from_function(move, position, limits=(low, high))"
            )
        if not isinstance(getattr(actuator, "config", None), ActuatorConfig):
            kind = type(actuator).__name__
            raise InputError(
                f"{place_of(name)}: it has no limits. Build it from its settings, as in "
                f"{kind}({kind}.config_model(limits=(low, high)))"
            )
    return dict(given)
