"""A progress bar on standard error, or in a notebook.

Reporting progress only stores the numbers. Another thread draws them, so that a blocked terminal
cannot delay a measurement.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from labctl.display.text.terminal import DRAWING_TIMEOUT_S, REDRAW_INTERVAL_S

# The speed is averaged over this time, as a long run may store only every few minutes.
_SPEED_WINDOW_S = 3600


@contextmanager
def progress_bar(title: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """A function to call with (done, total). Nothing is drawn into a file or a pipe."""
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with _background_bar(title, (*columns, "left"), shown) as latest:
        yield lambda done, total: latest.update(completed=done, total=total)


@contextmanager
def stage_counter(shown: bool = True) -> Iterator[Callable[[str, int], None]]:
    """A function to call with (stage, settings so far), for work whose length is not known."""
    columns = (SpinnerColumn("line"), "{task.description}: {task.completed} settings")
    with _background_bar("connecting", (*columns, TimeElapsedColumn()), shown) as latest:
        yield lambda stage, done: latest.update(description=stage, completed=done)


@contextmanager
def activity_bar(title: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """A bar for a computation. It pulses until the yielded function is given (done, total)."""

    def advance(done: int, total: int) -> None:
        # More work follows the counted part, so the bar stops short of its end.
        latest.update(completed=done, total=1.1 * total)

    with _background_bar(
        title, ("{task.description}", BarColumn(), TimeElapsedColumn()), shown
    ) as latest:
        yield advance


@contextmanager
def _background_bar(title: str, columns: tuple[Any, ...], shown: bool) -> Iterator[dict[str, Any]]:
    """Yield a dictionary of a rich task's fields, which a thread draws as they change."""
    latest: dict[str, Any] = {}
    console, finished = Console(stderr=True), threading.Event()
    if not (shown and (console.is_terminal or console.is_jupyter)):
        yield latest
        return
    bar = Progress(
        *columns,
        console=console,
        transient=True,
        auto_refresh=False,
        speed_estimate_period=_SPEED_WINDOW_S,
    )
    drawing = threading.Thread(target=_draw, args=(bar, title, latest, finished), daemon=True)
    drawing.start()
    try:
        yield latest
    finally:
        finished.set()
        drawing.join(DRAWING_TIMEOUT_S)


def _draw(bar: Progress, title: str, latest: dict[str, Any], finished: threading.Event) -> None:
    # The terminal may have been closed.
    with suppress(OSError), bar:
        task = bar.add_task(title, total=None)
        while not finished.wait(REDRAW_INTERVAL_S):
            fields = latest.copy()
            if "total" in fields and bar.tasks[0].total is None:
                # Configurations stored before a resume must not count towards the speed.
                bar.reset(task, **fields)
            bar.update(task, **fields, refresh=True)
