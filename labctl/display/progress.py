"""A progress bar on standard error, or in a notebook."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


def _console(shown: bool) -> Console | None:
    console = Console(stderr=True)
    return console if shown and (console.is_terminal or console.is_jupyter) else None


@contextmanager
def progress_bar(title: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """A function to call with (done, total). Nothing is drawn into a file or a pipe."""
    if (console := _console(shown)) is None:
        yield lambda done, total: None
        return
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    # A night's run may store a configuration only every few minutes.
    with Progress(
        *columns, "left", console=console, transient=True, speed_estimate_period=3600
    ) as bar:
        task = bar.add_task(title, total=None)

        def advance(done: int, total: int) -> None:
            if bar.tasks[0].total is None:
                bar.reset(task, total=total, completed=done)
            bar.update(task, completed=done, total=total)

        yield advance


@contextmanager
def stage_counter(shown: bool = True) -> Iterator[Callable[[str, int], None]]:
    """A function to call with (stage, settings so far), for work whose length is not known."""
    if (console := _console(shown)) is None:
        yield lambda stage, done: None
        return
    columns = (SpinnerColumn("line"), "{task.description}: {task.completed} settings")
    with Progress(*columns, TimeElapsedColumn(), console=console, transient=True) as bar:
        task = bar.add_task("connecting", total=None)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)
