"""Start the command in the arguments as a detached process, and print its process id.

This runs as a script, with the standard library alone.
"""

import os
import subprocess
import sys
from typing import Any


def start(command: list[str]) -> int:
    """The process has no console, a process group of its own, and this one's standard error."""
    streams: dict[str, Any] = {
        "stdin": subprocess.DEVNULL,
        "stdout": sys.stderr,
        "stderr": sys.stderr,
    }
    if sys.platform != "win32":
        return subprocess.Popen(command, start_new_session=True, **streams).pid
    if sys.executable != command[0]:
        # Python takes this out of the environment when it starts.
        streams["env"] = os.environ | {"__PYVENV_LAUNCHER__": sys.executable}
    detached = subprocess.DETACHED_PROCESS | subprocess.CREATE_NEW_PROCESS_GROUP
    try:
        out_of_job = detached | subprocess.CREATE_BREAKAWAY_FROM_JOB
        return subprocess.Popen(command, creationflags=out_of_job, **streams).pid
    except PermissionError:
        # The parent's Windows job object does not allow a process to break away.
        return subprocess.Popen(command, creationflags=detached, **streams).pid


if __name__ == "__main__":
    print(start(sys.argv[1:]))
