"""The run in which a script's counts are stored, from the first connection to its final status."""

import atexit
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from uuid import uuid4

from drivers.errors import HeaterMismatch
from labctl.errors import StoreError
from labctl.safety.guardian.pulse import RunLocation
from labctl.safety.logs import RunLog
from labctl.safety.safe_state import message_for_log
from labctl.store.records import Measurement, RunSetup
from labctl.store.runs import RunStore
from labctl.store.script_steps import add_step, create_record
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.liveness import live


class ScriptRecord:
    """Holds the database `db` until `close`. Make it before the connection, and close it after.

    Attributes:
        location: Where the guardian finds the run.
        run: The run's number, once it has been started.
    """

    def __init__(self, db: str | Path | None) -> None:
        self.run: int | None = None
        self._thread, self._process = threading.current_thread(), os.getpid()
        self._status, self._is_closed = "running", False
        # The number of the heater read-back that followed each step.
        self._checks: dict[int, int] = {}
        with ExitStack() as held:
            self._store = RunStore(Database(db, create=True))
            held.callback(self._close_database)
            self.location = RunLocation(database=self._store.database.path, uuid=uuid4().hex)
            held.enter_context(live(self.location.database, self.location.uuid))
            self._log = held.enter_context(RunLog(self._store))
            # The connection registers its own later, so the bench is safe before this is called.
            atexit.register(self._script_ends)
            held.callback(atexit.unregister, self._script_ends)
            self._held = held.pop_all()

    def start(self, setup: RunSetup, kind: str, label: str) -> None:
        """Create the run, with the arguments of `RunStore.create`."""
        self.run = create_record(self._store, setup, kind, label, self.location.uuid)
        self._log.start(self.run)

    def add(self, measurement: Measurement, heater_check: int | None) -> None:
        """Store one count durably. `heater_check` numbers the read-back that followed it."""
        with self._store_of_this_thread() as store:
            step = add_step(store, self.location.uuid, measurement)
        if heater_check is not None:
            self._checks[step] = heater_check

    def doubt(self, mismatch: HeaterMismatch) -> None:
        """Name the steps that were stored since the failed heater was last read.

        A run would measure them again. The script has already used them, so they are kept.
        """
        steps = [step for step, check in self._checks.items() if check >= mismatch.first_doubtful]
        if steps and self.run is not None:
            with self._store_of_this_thread() as store:
                caveat = f"Steps {steps[0]} to {steps[-1]} are in doubt: {mismatch}."
                store.add_caveat(self.run, caveat)
                store.log(self.run, "warning", caveat)
        self._checks.clear()

    def end(self, cause: BaseException | None) -> None:
        """Store the status that follows from the error that has ended the run, if any has."""
        status = _status_after(cause)
        if self.run is None or status == self._status or not self._is_open:
            return
        reason = "" if cause is None or status == "completed" else _reason(cause)
        try:
            with self._store_of_this_thread() as store:
                if store is self._store:
                    self._log.flush()
                store.set_status(self.run, status, reason)
            self._status = status
        except StoreError:
            # The database may be what failed. The run then shows as crashed.
            if cause is None:
                raise

    def close(self, cause: BaseException | None) -> None:
        """`end` the run, and release the database. A second call does nothing."""
        if self._is_open:
            with self._held:
                try:
                    self.end(cause)
                finally:
                    self._is_closed = True

    @property
    def _is_open(self) -> bool:
        """A forked process has a copy of this, which must leave the run alone."""
        return not self._is_closed and os.getpid() == self._process

    def _script_ends(self) -> None:
        unclosed = KeyboardInterrupt("the script ended without closing the connection")
        # In a console or a notebook, `last_value` may be any error that was shown earlier.
        is_interactive = hasattr(sys, "ps1")
        self.close(unclosed if is_interactive else getattr(sys, "last_value", unclosed))

    @contextmanager
    def _store_of_this_thread(self) -> Iterator[RunStore]:
        """SQLite lets only the thread that has opened a connection use it."""
        if threading.current_thread() is self._thread:
            yield self._store
        else:
            with Database(self.location.database) as database:
                yield RunStore(database)

    def _close_database(self) -> None:
        if threading.current_thread() is self._thread:
            self._store.database.close()


def _status_after(cause: BaseException | None) -> str:
    if cause is None or (isinstance(cause, SystemExit) and not cause.code):
        return "completed"
    return "interrupted" if isinstance(cause, KeyboardInterrupt) else "failed"


def _reason(cause: BaseException) -> str:
    """An error of the script's own may mean little without its type, as a KeyError does."""
    message = message_for_log(cause)
    is_explained = type(cause).__module__.partition(".")[0] in ("labctl", "drivers", "calibration")
    if is_explained or isinstance(cause, KeyboardInterrupt):
        return message
    return f"{type(cause).__name__}: {message}"
