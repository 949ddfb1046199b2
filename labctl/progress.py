"""Following a long computation, and ending it early.

Whatever may take long is given a `StageProgress`, and passes it on to what it calls.
"""

import contextvars
import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Generic, TypeVar

T = TypeVar("T")

# Is called with the name of a stage, its steps done, and their total, which is 0 if it is not
# known. An exception that it raises ends the work.
StageProgress = Callable[[str, int, int], None]
# The one stage whose steps take about equally long, so that its time left can be shown.
MEASURING = "measuring"

# How often a waiting thread passes the progress on. A stop is noticed this late at most.
_RELAY_S = 0.1


def no_progress(_stage: str, _done: int, _total: int) -> None:
    """A `StageProgress` for work that nobody follows."""


def within(progress: StageProgress, name: str) -> StageProgress:
    """`progress` for a part of the work. Its stages become "`name`: stage"."""
    return lambda stage, done, total: progress(f"{name}: {stage}" if stage else name, done, total)


def cached_search(size: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `lru_cache(size)`, for a function whose keyword `progress` does not alter its result."""

    def decorate(search: Callable[..., T]) -> Callable[..., T]:
        @lru_cache(maxsize=size)
        def results_for(*_arguments: Hashable) -> list[T]:
            return []

        @wraps(search)
        def recall(*arguments: Hashable, progress: StageProgress) -> T:
            if not (results := results_for(*arguments)):
                results.append(search(*arguments, progress=progress))
            return results[0]

        return recall

    return decorate


def interruptibly(compute: Callable[[StageProgress], T], progress: StageProgress) -> T:
    """The result of `compute`, which runs in another thread while this one waits.

    Python handles Ctrl-C only between two calls, and one call to BLAS can take a minute. A thread
    that only waits answers at once. It calls `progress` ten times a second with the latest stage,
    so that can raise a stop just as promptly. Either way `compute` is abandoned, and ends at its
    next report. So it must not store anything, or touch an instrument.

    This cannot help during a call that keeps Python's interpreter lock, as most of `scipy.linalg`
    does. NumPy's matrix products and `numpy.linalg` release it.
    """
    computation = Computation(compute)
    try:
        progress(*computation.latest)
        computation.start()
        while not computation.ended.wait(_RELAY_S):
            progress(*computation.latest)
    finally:
        computation.abandon()
    return computation.result()


def has_abandoned_work() -> bool:
    """Whether an abandoned computation has yet to end. Python would wait for it before exiting."""
    threads = threading.enumerate()
    return any(isinstance(each, Computation) and each.is_abandoned for each in threads)


class Computation(threading.Thread, Generic[T]):
    """A thread that runs `compute`, and keeps its result or its error.

    It is a daemon only if its caller is: BLAS may crash if it is unloaded during a call.
    """

    def __init__(self, compute: Callable[[StageProgress], T]) -> None:
        super().__init__(name="labctl computation")
        self.latest, self.is_abandoned = ("", 0, 0), False
        self.ended = threading.Event()
        self._compute = compute
        # NumPy keeps its handling of floating-point errors in the context.
        self._callers_context = contextvars.copy_context()
        self._error: BaseException | None = None

    def run(self) -> None:
        try:
            self._result = self._callers_context.run(self._compute, self._report)
        except BaseException as error:
            # An error's traceback holds the computation's arrays, which may take gigabytes.
            self._error = None if self.is_abandoned else error
        finally:
            self.ended.set()

    def _report(self, stage: str, done: int, total: int) -> None:
        if self.is_abandoned:
            raise KeyboardInterrupt
        self.latest = stage, done, total

    def abandon(self) -> None:
        """Have it end at its next report, unless it has ended."""
        self.is_abandoned = not self.ended.is_set()

    def result(self) -> T:
        """Once it has `ended`, what `compute` returned. Its error is raised here."""
        if self._error is not None:
            raise self._error
        return self._result
