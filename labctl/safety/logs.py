"""Logging that never blocks the bench, whether it goes to a run's log or to a terminal."""

import logging
import threading
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Self

from labctl.errors import DatabaseBusy
from labctl.store.runs import RunStore
from labctl.store.sqlite.busy import without_waiting

# The packages that work on the bench. Warnings of the store and the analysis are not the run's.
_LOGGERS = (
    "labctl.acquire",
    "labctl.bench",
    "labctl.calibrating",
    "labctl.checks",
    "labctl.program",
    "labctl.safety",
    "calibration",
    "drivers",
)
# The longest wait for queued records at the end, so that a paused terminal cannot block the exit.
_DRAIN_TIMEOUT_S = 1.0


class RunLog(logging.Handler):
    """In a `with` block, copies this thread's warnings to the log of `run`, once that is set.

    Logging never waits for a locked database: the warning is kept for the next `flush`.
    """

    def __init__(self, store: RunStore) -> None:
        super().__init__(logging.WARNING)
        self.run: int | None = None
        self._store = store
        # A filter runs before the handler's lock is taken, so no other thread waits for a write.
        thread = threading.get_ident()
        self.addFilter(lambda record: record.thread == thread)
        self._pending: list[logging.LogRecord] = []

    def __enter__(self) -> Self:
        for name in _LOGGERS:
            logging.getLogger(name).addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        self.run = None
        for name in _LOGGERS:
            logging.getLogger(name).removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self._pending.append(record)
        # A driver's warning waits: it may be in mid-ramp, and the disk may hang or fail.
        if record.name.startswith("labctl."):
            with suppress(DatabaseBusy), without_waiting():
                self.flush()

    def start(self, run: int) -> None:
        """Write to the log of `run`, beginning with the warnings so far."""
        self.run = run
        self.flush()

    def flush(self) -> None:
        while self._pending and self.run is not None:
            entry = self._pending.pop(0)
            try:
                self._store.log(self.run, entry.levelname.lower(), entry.getMessage())
            except (DatabaseBusy, KeyboardInterrupt):
                self._pending.insert(0, entry)
                raise


class LogRelay(threading.Thread):
    """In a `with` block, this thread does the work of every handler of log records.

    A terminal stops taking text after Ctrl-S, or while text is selected in a Windows console, and
    so does a pipe that nobody reads.
    """

    def __init__(self) -> None:
        super().__init__(name="labctl log relay", daemon=True)
        self._queue: SimpleQueue[tuple[logging.Handler, logging.LogRecord] | None] = SimpleQueue()
        self._filters = {handler: partial(self._divert, handler) for handler in _handlers()}

    def __enter__(self) -> Self:
        self.start()
        for handler, divert in self._filters.items():
            handler.addFilter(divert)
        return self

    def __exit__(self, *_: object) -> None:
        for handler, divert in self._filters.items():
            handler.removeFilter(divert)
        self._queue.put(None)
        self.join(_DRAIN_TIMEOUT_S)

    def _divert(self, handler: logging.Handler, record: logging.LogRecord) -> bool:
        if isinstance(threading.current_thread(), LogRelay):
            return True
        self._queue.put((handler, record))
        return False

    def run(self) -> None:
        while entry := self._queue.get():
            handler, record = entry
            handler.handle(record)


def _handlers() -> set[logging.Handler]:
    loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
    found = [handler for logger in loggers for handler in getattr(logger, "handlers", ())]
    # A run's log is written by the thread that owns the database.
    return {h for h in (*found, logging.lastResort) if h and not isinstance(h, RunLog)}
