"""Finding drivers by name."""

from importlib.metadata import entry_points
from typing import TypeVar

from drivers.errors import ConfigError
from drivers.interfaces.device import Device

D = TypeVar("D", bound=Device)


def find_driver(name: str, interface: type[D]) -> type[D]:
    """The class that an installed package registers as `name` in `labctl.drivers`."""
    installed = entry_points(group="labctl.drivers")
    if name not in installed.names:
        known = ", ".join(sorted(installed.names))
        raise ConfigError(f"no driver is named {name!r}; installed: {known}")
    try:
        driver = installed[name].load()
    except ImportError as error:
        raise ConfigError(f"driver {name!r} cannot be loaded: {error}") from error
    if not (isinstance(driver, type) and issubclass(driver, interface)):
        raise ConfigError(f"driver {name!r} is not a {interface.__name__}")
    return driver
