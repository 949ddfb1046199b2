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
    readout_text,
    software,
    undone_losses,
)
from labctl.metadata import assignment_texts

# A live display is redrawn this often. Shorter looks smoother, and takes more CPU from the run.
REDRAW_INTERVAL_S = 0.1
# The wait for a drawing thread to end. It is bounded because a blocked terminal may never let it.
DRAWING_TIMEOUT_S = 2.0
# In characters. A narrower column of wrapped text would hold about one word a line.
_MIN_PROSE_WIDTH = 16
# The width that tables are laid out in: far over a terminal's, so that rich cuts no number.
_LAYOUT_WIDTH = 400
# Enough of a run's log to show how it ended, without filling the screen.
_LOG_LINES = 20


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

    Args:
        title, header: The line above the table, and the columns' names. Empty ones are left out.
        rows: The cells, each printed with `str`.
        dim: Rows whose first cell is one of these are printed faintly.
        ends_in_prose: Wrap the last column to fit the terminal.
    """
    grid = Table(*header, box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False)
    for row in rows:
        grid.add_row(
            *(Text(printable(str(cell))) for cell in row), style="dim" if row[0] in dim else ""
        )
    if title:
        say(f"\n{title}", "bold")
    wide, screen = Console(width=_LAYOUT_WIDTH), Console()
    if ends_in_prose and screen.is_terminal:
        last = grid.columns[-1]
        last.max_width = 1
        room = screen.width - wide.measure(grid).maximum
        last.max_width = max(room, _MIN_PROSE_WIDTH)
    wide.print(grid)


def _analyses_text(analyses: list[dict[str, Any]]) -> str:
    """As in "1: visible-mle, 2: visible-mle (pooled)"."""
    texts = []
    for each in sorted(analyses, key=lambda each: each["analysis"]):
        used, mark = each.get("used"), ""
        if used is not None and not used["whole_run"]:
            mark = " (pooled)" if len(used["runs"]) > 1 else " (of a part)"
        texts.append(f"{each['analysis']}: {each['estimator']}{mark}")
    return ", ".join(texts)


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
        "metadata": "\n".join(assignment_texts(run["metadata"])),
        "system": f"M = {run['modes']}, N = {run['photons']}, {run['schedule']} schedule",
        "source" if run["kind"] == "imported" else "bench": run["bench"]["name"],
        "calibration": None if age_s is None else f"{age(age_s)} at the start",
        "settings": run["undone_loss_db"] and undone_losses(run["undone_loss_db"]),
        "seed": run["seed"],
        "bench time": duration(run["duration_s"]) if run["duration_s"] else None,
        "efficiency": efficiency,
        **{
            f"bucket {b}": readout_text(bucket["readout"], "readout_std" in bucket)
            for b, bucket in enumerate(run["buckets"])
            if "readout" in bucket
        },
        "software": software(run["versions"]),
        **{f"resumed {each['at']}": software(each["versions"]) for each in run["resumes"]},
        "analyses": _analyses_text(run["analyses"]),
    }
    table("", ["", ""], (fact for fact in facts.items() if fact[1] not in (None, "")))
    for note in run["notes"]:
        say(f"Note: {note}")
    log, title = run["log"], "Log"
    if len(log) > _LOG_LINES:
        title += f" (the last {_LOG_LINES} of {len(log)} lines)"
    table(title, ["", "", ""], (list(entry.values()) for entry in log[-_LOG_LINES:]))
