"""Starting a Python module in a process that outlives this one."""

import subprocess
from contextlib import suppress
from pathlib import Path

import psutil

from labctl.namesakes import own_interpreter


def start_detached(module_and_arguments: list[str], log: Path) -> psutil.Process | None:
    """Start `python -m` with those arguments, and return the process unless it has ended already.

    Its output is appended to `log`. It is started by a launcher that exits at once, so that it is
    no descendant of this process.
    """
    python, environment = own_interpreter()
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
