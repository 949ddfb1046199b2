"""Measure multiphoton states with two bucket detectors.

The names here are the public API; submodules are private. Each is imported on first use, which
keeps the command line quick to start. To read the code, start with `experiment`, and follow a run
through `schedules`, `program`, `acquire` and `reconstruct`.

May import: `calibration` and `drivers`.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from labctl import namesakes

if namesakes.is_the_command():
    sys.path[:] = namesakes.own_packages_first(sys.path)
namesakes.require_own_packages()

# On Windows, the Fortran runtime that SciPy may load would otherwise abort on Ctrl-C.
os.environ.setdefault("FOR_DISABLE_CONSOLE_CTRL_HANDLER", "1")

if TYPE_CHECKING:
    from labctl.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name.startswith("_") and name != "__all__":
        raise AttributeError(name)
    api = import_module("labctl.api")
    if name in api.__all__ or name == "__all__":
        return getattr(api, name)
    raise AttributeError(f"module 'labctl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(import_module("labctl.api").__all__)
