"""Guarding against a lab's own `calibration.py` or `drivers/`.

Such a "namesake" on the import path would shadow labctl's package of that name.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("calibration", "drivers")
_HOME = Path(__file__).resolve().parents[1]


def _foreign_file(name: str, spec: ModuleSpec | None) -> str | None:
    if spec is None or spec.origin is None:
        return None
    own = Path(spec.origin).resolve().parent == (_HOME / name).resolve()
    return None if own else spec.origin


def own_packages_first(path: list[str]) -> list[str]:
    """The import `path`, with the folders that hold a namesake moved to its end."""

    def has_namesake(folder: str) -> bool:
        return any(_foreign_file(name, PathFinder.find_spec(name, [folder])) for name in _PACKAGES)

    return sorted(path, key=has_namesake)


def own_interpreter() -> tuple[str, dict[str, str]]:
    """This Python, with the path on which this process has found labctl and the lab's drivers.

    The environment is for a process in the background, and keeps its BLAS to one thread.
    """
    path = own_packages_first([str(Path(entry).absolute()) for entry in sys.path])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path), "OPENBLAS_NUM_THREADS": "1"}
    base = getattr(sys, "_base_executable", sys.executable)
    if sys.platform == "win32" and base != sys.executable:
        # A virtual environment's python.exe only launches the real one, and would give it a window.
        return base, environment | {"__PYVENV_LAUNCHER__": sys.executable}
    return sys.executable, environment


def is_the_command() -> bool:
    """Whether this process is `labctl` or `python -m labctl`, and not a lab's script."""
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)] in ("labctl", "-mlabctl")
    return bool(sys.argv) and Path(sys.argv[0]).name.lower() in ("labctl", "labctl.exe")


def require_own_packages() -> None:
    """Raise `ImportError` if an import of labctl's would find a namesake. Nothing is executed."""
    for name in _PACKAGES:
        loaded = sys.modules.get(name)
        spec = find_spec(name) if loaded is None else loaded.__spec__
        if found := _foreign_file(name, spec):
            raise ImportError(
                f"{found} has the name of labctl's own package `{name}`, and Python would import "
                f"it in its place. labctl has not run it. Rename it, as in lab_{name}, or keep "
                "this script in another folder. The `labctl` command works here as it is"
            )
