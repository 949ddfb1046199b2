"""Keeping the warnings of a run in its log."""

import logging
import threading
from contextlib import suppress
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
        self._held: list[logging.LogRecord] = []

    def __enter__(self) -> Self:
        for name in _LOGGERS:
            logging.getLogger(name).addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        self.run = None
        for name in _LOGGERS:
            logging.getLogger(name).removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self._held.append(record)
        # A driver's warning waits: it may be in mid-ramp, and the disk may hang or fail.
        if record.name.startswith("labctl."):
            with suppress(DatabaseBusy), without_waiting():
                self.flush()

    def start(self, run: int) -> None:
        """Write to the log of `run`, beginning with the warnings so far."""
        self.run = run
        self.flush()

    def flush(self) -> None:
        while self._held and self.run is not None:
            entry = self._held.pop(0)
            try:
                self._store.log(self.run, entry.levelname.lower(), entry.getMessage())
            except (DatabaseBusy, KeyboardInterrupt):
                self._held.insert(0, entry)
                raise
