"""The entry point of a command that a button of the live page starts.

python -m labctl.cli.launched RECORD_FILE CLICK_TIME COMMAND...
"""

import sys
from contextlib import suppress
from pathlib import Path

from labctl.cli import exit_if_work_is_abandoned, run_command
from labctl.command_start import command_given_at
from labctl.status.launches import Launch


def main(record: Path, asked_at: float, arguments: list[str]) -> int:
    """Run `arguments` as a command given at `asked_at`, and write how it ended to `record`."""
    with command_given_at(asked_at):
        status, error = run_command(arguments)
    with suppress(OSError):
        Launch(status=status, error=error.encode(errors="replace").decode()).write(record)
    exit_if_work_is_abandoned(status)
    return status


if __name__ == "__main__":
    raise SystemExit(main(Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3:]))
