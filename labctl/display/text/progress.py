"""A progress bar on standard error, or in a notebook.

Reporting progress only notes the numbers. Another thread draws them, so that a terminal that takes
no text cannot hold up the bench.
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

_DRAW_S = 0.1
_LAST_DRAWING_S = 2.0


@contextmanager
def progress_bar(title: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """A function to call with (done, total). Nothing is drawn into a file or a pipe."""
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with _drawn(title, (*columns, "left"), shown) as latest:
        yield lambda done, total: latest.update(completed=done, total=total)


@contextmanager
def stage_counter(shown: bool = True) -> Iterator[Callable[[str, int], None]]:
    """A function to call with (stage, settings so far), for work whose length is not known."""
    columns = (SpinnerColumn("line"), "{task.description}: {task.completed} settings")
    with _drawn("connecting", (*columns, TimeElapsedColumn()), shown) as latest:
        yield lambda stage, done: latest.update(description=stage, completed=done)


@contextmanager
def working(title: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """For computing. The function takes (done, total); otherwise the bar only shows life."""

    def advance(done: int, total: int) -> None:
        # What follows the counted part takes a time of its own, so the bar never ends.
        latest.update(completed=done, total=1.1 * total)

    with _drawn(title, ("{task.description}", BarColumn(), TimeElapsedColumn()), shown) as latest:
        yield advance


@contextmanager
def _drawn(title: str, columns: tuple[Any, ...], shown: bool) -> Iterator[dict[str, Any]]:
    """A dictionary of a task's fields, which are drawn as they change."""
    latest: dict[str, Any] = {}
    console, finished = Console(stderr=True), threading.Event()
    if not (shown and (console.is_terminal or console.is_jupyter)):
        yield latest
        return
    # A night's run may store a configuration only every few minutes.
    bar = Progress(
        *columns, console=console, transient=True, auto_refresh=False, speed_estimate_period=3600
    )
    drawing = threading.Thread(target=_draw, args=(bar, title, latest, finished), daemon=True)
    drawing.start()
    try:
        yield latest
    finally:
        finished.set()
        drawing.join(_LAST_DRAWING_S)


def _draw(bar: Progress, title: str, latest: dict[str, Any], finished: threading.Event) -> None:
    # The terminal may have gone.
    with suppress(OSError), bar:
        task = bar.add_task(title, total=None)
        while not finished.wait(_DRAW_S):
            fields = latest.copy()
            if "total" in fields and bar.tasks[0].total is None:
                # What a resumed run had already must not count towards its speed.
                bar.reset(task, **fields)
            bar.update(task, **fields, refresh=True)
