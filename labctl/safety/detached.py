"""Starting a Python module in a process that outlives this one."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from labctl.namesakes import own_packages_first


def start_detached(module_and_arguments: list[str], log: Path) -> psutil.Process | None:
    """Start `python -m` with those arguments, and return the process unless it has ended already.

    Its output is appended to `log`. It is started by a launcher that exits at once, so that it is
    no descendant of this process.
    """
    python, environment = _interpreter()
    launcher = Path(__file__).with_name("guardian") / "detach.py"
    with log.open("ab") as output:
        started = subprocess.run(
            [python, "-I", "-S", str(launcher), python, "-P", "-m", *module_and_arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=output,
            env=environment,
            creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),
            check=False,
        )
    with suppress(ValueError, psutil.NoSuchProcess):
        return psutil.Process(int(started.stdout))
    return None


def _interpreter() -> tuple[str, dict[str, str]]:
    """This Python, with the path on which this process has found labctl and the lab's drivers."""
    path = own_packages_first([str(Path(entry).absolute()) for entry in sys.path])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path), "OPENBLAS_NUM_THREADS": "1"}
    base = getattr(sys, "_base_executable", sys.executable)
    if sys.platform == "win32" and base != sys.executable:
        # A virtual environment's python.exe only launches the real one, and would give it a window.
        return base, environment | {"__PYVENV_LAUNCHER__": sys.executable}
    return sys.executable, environment
