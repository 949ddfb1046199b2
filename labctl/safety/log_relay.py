"""Logging that never waits for a terminal."""

import logging
import threading
from functools import partial
from queue import SimpleQueue
from typing import Self

from labctl.safety.run_log import RunLog

_LAST_WORDS_S = 1.0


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
        self.join(_LAST_WORDS_S)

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
