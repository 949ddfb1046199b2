"""Tables for the terminal. Every cell is plain text, never markup."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from labctl.display.text.words import (
    WITH_OUTPUT_LOSS,
    age,
    duration,
    printable,
    software,
    undone_losses,
)

_NARROWEST_PROSE = 16


def say(text: str, style: str = "") -> None:
    """Print a line."""
    Console(soft_wrap=True).print(Text(printable(text), style=style))


def table(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    dim: Sequence[str] = (),
    ends_in_prose: bool = False,
) -> None:
    """Print a table. It grows past the terminal's width rather than cut a number.

    Rows that start with one of `dim` are printed faintly. If it `ends_in_prose`, its last column is
    wrapped to fit a terminal.
    """
    grid = Table(*header, box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False)
    for row in rows:
        grid.add_row(
            *(Text(printable(str(cell))) for cell in row), style="dim" if row[0] in dim else ""
        )
    if title:
        say(f"\n{title}", "bold")
    wide, screen = Console(width=400), Console()
    if ends_in_prose and screen.is_terminal:
        last = grid.columns[-1]
        last.max_width = 1
        room = screen.width - wide.measure(grid).maximum
        last.max_width = max(room, _NARROWEST_PROSE)
    wide.print(grid)


def show_run(run: dict[str, Any]) -> None:
    """Print a run's description and the end of its log."""
    say(f"Run {run['run']} ({run['kind']}) {run['label']}", "bold")
    age_s = run["bench"].get("calibration_age_s")
    efficiency = ", ".join(f"{bucket['efficiency']:.4g}" for bucket in run["buckets"])
    if run["bench"].get("calibration"):
        efficiency += f"; {WITH_OUTPUT_LOSS}"
    facts = {
        "status": f"{run['status']}, {run['completed']} of {run['total']} stored. {run['reason']}",
        "started": run["created"],
        "system": f"M = {run['modes']}, N = {run['photons']}, {run['schedule']} schedule",
        "source" if run["kind"] == "imported" else "bench": run["bench"]["name"],
        "calibration": None if age_s is None else f"{age(age_s)} at the start",
        "settings": run["undone_loss_db"] and undone_losses(run["undone_loss_db"]),
        "seed": run["seed"],
        "bench time": duration(run["duration_s"]) if run["duration_s"] else None,
        "efficiency": efficiency,
        "software": software(run["versions"]),
        **{f"resumed {each['at']}": software(each["versions"]) for each in run["resumes"]},
        "analyses": ", ".join(f"{a['analysis']}: {a['estimator']}" for a in run["analyses"]),
    }
    table("", ["", ""], (fact for fact in facts.items() if fact[1] not in (None, "")))
    for note in run["notes"]:
        say(f"Note: {note}")
    title = "Log" if len(run["log"]) <= 20 else f"Log (the last 20 of {len(run['log'])} lines)"
    table(title, ["", "", ""], (list(entry.values()) for entry in run["log"][-20:]))
