"""The command line. Each command parses its options, calls `labctl.api` and prints the answer.

Start with `main` and `_COMMANDS` here. A command's module is imported only when it is called, to
start quickly. The docstrings of commands and of their option classes are the text of `--help`.

May import: within labctl, only `api`, `bench`, `command_start`, `display`, `errors`, `formats`,
`metadata`, `program`, `progress`, `reconstruct`, `safety`, `schedules`, `status` and `store`.
"""

import gc
import io
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from labctl.command_start import IMPORTED_AT, command_given_at
from labctl.errors import InputError, StoreError
from labctl.progress import has_abandoned_work

# name: (module.function under labctl.cli, summary)
_COMMANDS = {
    "demo": ("measure.demo", "Dry run on the simulated chip; needs no files"),
    "init": ("prepare.init", "Write a commented experiment file and bench files"),
    "plan": ("prepare.plan", "Configurations, phases and expected duration"),
    "decompose": ("prepare.decompose", "Clements phases of a unitary matrix"),
    "layout": ("layouts.layout", "Describe and draw a chip's couplers and heaters"),
    "run": ("measure.run", "Acquire, store and reconstruct"),
    "resume": ("measure.resume", "Continue a stopped run"),
    "queue": ("queueing.queue", "Run several experiments, one after another"),
    "pause": ("steering.pause", "Have the bench's holder wait, with the heaters off"),
    "continue": ("steering.continue_", "Let it go on"),
    "stop": ("steering.stop", "Stop it; a run or a queue can be resumed"),
    "import": ("analysing.import_", "Store a table of counts, or an archive, as a run"),
    "analyze": ("analysing.analyze", "Reconstruct a stored run"),
    "runs": ("listing.runs", "List the stored runs"),
    "results": ("lab_book.results", "A table of results over runs, or its CSV file"),
    "show": ("results.show", "A run, its log and its newest analysis"),
    "compare": ("viewing.compare", "Compare two runs or two analyses"),
    "note": ("results.note", "Attach a note to a run"),
    "metadata": ("lab_book.metadata", "Show or change a run's metadata"),
    "methods": ("lab_book.methods", "A methods paragraph and a table, as text or LaTeX"),
    "report": ("viewing.report", "Write a run's HTML report and figures"),
    "watch": ("viewing.watch", "Serve the live page"),
    "export": ("results.export", "Write a run to a file"),
    "backup": ("results.backup", "Copy the database, even during a run"),
    "check": ("bench.check", "Identify each instrument and show count rates"),
    "align": ("bench.align", "Live singles and coincidences, for aligning fibres"),
    "pulses": ("pulses.pulses", "Thresholds and readout matrix from pulse values"),
    "safe": ("bench.safe", "Ramp every heater to zero, as after a crash"),
    "calibrate": (
        "calibrations.calibrate",
        "Learn a heater chip or a processor, and its detectors",
    ),
    "calibration": (
        "calibrations.app",
        "List, report, compare, refit, adopt, export, import",
    ),
}
_OPTIONS_HELP = """
Options of every command:
  --db PATH   The database (default: $LABCTL_DB, else labctl.db here)
  --json      Print one JSON value and nothing else
  --debug     Show tracebacks

`labctl COMMAND --help` describes a command."""

# With Python's default of 700, searching what the imports have made takes 8 % of the start-up.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


class _WarningHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _print_to_stderr(f"warning: {record.getMessage()}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 done, 1 bench or store fault, 2 bad input, 130 interrupted."""
    if arguments is not None:
        return run_command(list(arguments))[0]
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with command_given_at(IMPORTED_AT):
        status = run_command(sys.argv[1:])[0]
    exit_if_work_is_abandoned(status)
    return status


def exit_if_work_is_abandoned(status: int) -> None:
    """End the process with `status`, rather than wait for an abandoned analysis to notice.

    The command has returned, so its bench is released and its database is closed.
    """
    if has_abandoned_work():
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(status)


def run_command(tokens: list[str]) -> tuple[int, str]:
    """Run the command in `tokens`. Returns its exit status, and the error it printed, if any."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings = _WarningHandler(logging.WARNING)
    logging.getLogger().addHandler(warnings)
    try:
        return _dispatch(tokens), ""
    except BrokenPipeError:
        sys.stdout = io.StringIO()
        return 1, ""
    except (Exception, KeyboardInterrupt) as error:
        if "--debug" in tokens:
            import_module("traceback").print_exc()
        return _report_error(error)
    finally:
        logging.getLogger().removeHandler(warnings)


def _dispatch(tokens: list[str]) -> int:
    # Common options that come before the command's name are moved behind it.
    shared: list[str] = []
    while tokens and tokens[0].partition("=")[0] in ("--db", "--json", "--debug"):
        taken = 2 if tokens[0] == "--db" else 1
        shared, tokens = shared + tokens[:taken], tokens[taken:]
    if not tokens or tokens[0] in ("-h", "--help"):
        print(_overview())
        return 0
    if tokens[0] == "--version":
        print(import_module("importlib.metadata").version("labctl"))
        return 0

    from cyclopts import App, CycloptsError, Parameter

    plain = Parameter(negative=())
    app = App(
        "labctl",
        default_parameter=plain,
        version_flags=(),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    app.command(_load_command(tokens[0]), name=tokens[0])
    try:
        status = app(tokens + shared, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        raise InputError(f"{error} See `labctl {tokens[0]} --help`.") from error
    return int(status or 0)


def _plugins() -> dict[str, Any]:
    found = import_module("importlib.metadata").entry_points(group="labctl.commands")
    return {entry.name: entry for entry in found}


def _load_command(name: str) -> Any:
    if name in _COMMANDS:
        module, _, function = _COMMANDS[name][0].partition(".")
        return getattr(import_module(f"labctl.cli.{module}"), function)
    if name in (plugins := _plugins()):
        return plugins[name].load()
    close = import_module("difflib").get_close_matches(name, [*_COMMANDS, *plugins], n=1)
    advice = f"did you mean {close[0]}?" if close else "see `labctl --help`"
    raise InputError(f"there is no command {name!r}; {advice}")


def _overview() -> str:
    summaries = {name: summary for name, (_, summary) in _COMMANDS.items()}
    for name, entry in _plugins().items():
        summaries[name] = f"Commands of the package {entry.module.partition('.')[0]}"
    lines = [f"  {name:<13}{summary}" for name, summary in summaries.items()]
    about = "Measure a multiphoton state with two bucket detectors."
    return "\n".join(["Usage: labctl COMMAND [OPTIONS]", "", about, "", *lines, _OPTIONS_HELP])


def _report_error(error: BaseException) -> tuple[int, str]:
    from drivers import BenchError, ConfigError

    if isinstance(error, KeyboardInterrupt):
        status, message = 130, f"interrupted: {error}".removesuffix(": ")
    elif isinstance(error, InputError | ConfigError):
        status, message = 2, f"error: {error}"
    elif isinstance(error, BenchError | StoreError | OSError):
        status, message = 1, f"error: {error}"
    else:
        status, message = 1, f"unexpected {type(error).__name__}: {error} (--debug shows where)"
    message = "\n".join([message, *getattr(error, "__notes__", [])])
    _print_to_stderr(message)
    return status, message


def _print_to_stderr(message: str) -> None:
    from labctl.display.text.words import printable

    # The terminal may have been closed, and that must not stop the heaters' ramp to zero.
    with suppress(OSError):
        print(printable(message), file=sys.stderr)
