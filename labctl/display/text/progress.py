"""A progress bar on standard error, or in a notebook.

Reporting progress only stores the numbers. Another thread draws them, so that a blocked terminal
cannot delay a measurement.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    ProgressColumn,
    SpinnerColumn,
    Task,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Column
from rich.text import Text

from labctl.display.text.terminal import DRAWING_TIMEOUT_S, REDRAW_INTERVAL_S
from labctl.display.text.words import duration, printable
from labctl.progress import MEASURING, StageProgress
from labctl.status.holders import CalibrationProgress

# The speed is averaged over this time, as a long run may store only every few minutes.
_SPEED_WINDOW_S = 3600
# In characters. It leaves room for a long stage on a terminal of 80.
_BAR_WIDTH = 15
# Room for figures such as "120/400 0:12:00 left", and the spaces between the columns.
_FIGURES_WIDTH = 22


@contextmanager
def progress_bar(title: str, shown: bool = True) -> Iterator[StageProgress]:
    """A bar with `title` and the latest stage. Nothing is drawn into a file or a pipe."""

    def advance(stage: str, done: int, total: int) -> None:
        description = f"{title}: {stage}" if stage else title
        latest.update(description=description, completed=done, total=total or None, stage=stage)

    columns = (_Description(), BarColumn(_BAR_WIDTH), _StepsAndTime())
    with _background_bar(title, columns, shown) as latest:
        yield advance


@contextmanager
def stage_counter(shown: bool = True) -> Iterator[Callable[[CalibrationProgress], None]]:
    """A function that shows a calibration's stage, its settings so far, and its time left."""

    def advance(progress: CalibrationProgress) -> None:
        left = short_time_left(progress)
        latest.update(description=f"{progress.stage}: {progress.settings} settings, {left}")

    columns = (SpinnerColumn("line"), TimeElapsedColumn(), "{task.description}")
    with _background_bar("connecting", columns, shown) as latest:
        yield advance


def rough_duration(seconds: float) -> str:
    """A time that is only an estimate: in whole seconds, and then in whole minutes."""
    return duration(max(round(seconds), 1) if seconds < 120 else 60 * round(seconds / 60))


def short_time_left(progress: CalibrationProgress) -> str:
    """A calibration's time left in a few words, as in "about 4 min + fits left"."""
    if progress.left_s is not None:
        return f"about {rough_duration(progress.left_s)} + fits left"
    return f"up to {rough_duration(progress.left_range_s[1])} + fits left"


class _Description(ProgressColumn):
    """If the terminal is narrow, its start is cut, since its end has the stage."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True)

    def render(self, task: Task) -> Text:
        text = printable(task.description)
        room = max(self._console.width - _BAR_WIDTH - _FIGURES_WIDTH, _BAR_WIDTH)
        return Text(text if len(text) <= room else f"...{text[3 - room :]}", no_wrap=True)


class _StepsAndTime(ProgressColumn):
    """The stage's steps, with the time left while measuring, and otherwise the time so far."""

    def __init__(self) -> None:
        super().__init__(Column(no_wrap=True))
        self._started_at, self._time_left = time.monotonic(), TimeRemainingColumn()

    def render(self, task: Task) -> Text:
        steps = f"{task.completed:.0f}/{task.total:.0f} " if task.total else ""
        if task.fields.get("stage") == MEASURING:
            return Text.assemble(steps, self._time_left.render(task), " left")
        elapsed = timedelta(seconds=int(time.monotonic() - self._started_at))
        return Text.assemble(steps, (str(elapsed), "progress.elapsed"))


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
            if fields.get("stage") != bar.tasks[0].fields.get("stage"):
                # Neither an earlier stage nor what a resumed run has stored counts for the speed.
                bar.remove_task(task)
                task = bar.add_task(**fields)
            bar.update(task, **fields, refresh=True)
