"""Finding drivers by name."""

import sys
from importlib.metadata import EntryPoints, entry_points
from typing import TypeVar

from drivers.errors import ConfigError
from drivers.interfaces.device import Device

D = TypeVar("D", bound=Device)

# The entry points of each group, by the group and the search path on which they were found.
_found: dict[tuple[str, ...], EntryPoints] = {}


def registered(group: str, wanted: str) -> EntryPoints:
    """The entry points of `group`.

    A search reads the metadata of every installed package. So it is repeated only if the last one
    did not find the name `wanted`, whose package may have been installed since.
    """
    key = (group, *sys.path)
    if key not in _found or wanted not in _found[key].names:
        _found[key] = entry_points(group=group)
    return _found[key]


def find_driver(name: str, interface: type[D]) -> type[D]:
    """The class that an installed package registers as `name` in `labctl.drivers`."""
    installed = registered("labctl.drivers", name)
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
