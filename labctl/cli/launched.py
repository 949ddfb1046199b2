"""The entry point of a command that a button of the live page starts.

python -m labctl.cli.launched RECORD_FILE CLICK_TIME COMMAND...

Beside labctl's commands, COMMAND may be `starter-files FOLDER BENCH DATABASE`.
"""

import sys
from contextlib import suppress
from pathlib import Path

from labctl.cli import exit_if_work_is_abandoned, run_command
from labctl.command_start import command_given_at
from labctl.errors import InputError, StoreError
from labctl.status.launches import STARTER_FILES, Launch


def _write_starter_files(folder: str, bench: str, db: str) -> tuple[int, str]:
    """Returns the exit status and the error, as `run_command` does."""
    # Imported here, so that "Make safe" does not wait for them.
    from drivers import ConfigError
    from labctl.api.jobs.starter_files import write_starter_files

    try:
        write_starter_files(Path(folder), bench, db)
    except (InputError, ConfigError) as error:
        return 2, str(error)
    except (StoreError, OSError) as error:
        return 1, str(error)
    return 0, ""


def main(record: Path, asked_at: float, arguments: list[str]) -> int:
    """Run `arguments` as a command given at `asked_at`, and write how it ended to `record`."""
    with command_given_at(asked_at):
        if arguments[0] == STARTER_FILES:
            status, error = _write_starter_files(*arguments[1:])
        else:
            status, error = run_command(arguments)
    with suppress(OSError):
        Launch(status=status, error=error.encode(errors="replace").decode()).write(record)
    exit_if_work_is_abandoned(status)
    return status


if __name__ == "__main__":
    raise SystemExit(main(Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3:]))
