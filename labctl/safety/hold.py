"""One process's hold on a bench: its lock, its published state, and requests from outside."""

import logging
import math
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from drivers import BenchError
from labctl.bench.bench import Bench
from labctl.errors import Stopped
from labctl.files.locks import HeldLock, state_folder
from labctl.safety import windows
from labctl.safety.lock import BenchLock
from labctl.safety.safe_state import MAY_BE_ON, message_for_log
from labctl.status.holders import BEAT_S, Holder, holders
from labctl.store.runs import storable

log = logging.getLogger(__name__)

# How often requests are polled and changes published: well under `BEAT_S`.
_POLL_S = 0.1
# The longest wait for the last record to be written, so that a hung disk cannot block the exit.
_LAST_RECORD_S = 2.0
# A wait for the database is noted several times a second, so after this long it is over.
_DATABASE_WAIT_EXPIRES_S = 1.0
# The user is told to switch the supply off if the shutdown has made no progress for this long.
_STALLED_S = 10.0


class Hold:
    """Holds `bench` in a `with` block. It opens no instrument; a `Connection` does that.

    A queue keeps one hold over many connections, so that nothing else takes the bench between its
    runs, and a request to stop always finds it. A thread of its own publishes its state, so a slow
    disk cannot delay the bench. That thread also keeps the PC awake.

    Args:
        purpose: What the bench is held for, as shown to other processes.
        database: The database whose page shows this hold.
        is_queue: Whether a queue holds the bench.

    Attributes:
        is_connected: Set while a connection may drive the bench.
        is_ending: Set while that connection is on its way to the safe state.
        stop_reason: Why this process is not to drive the bench again, once that is known.
    """

    def __init__(
        self, bench: Bench, purpose: str, database: Path | None = None, is_queue: bool = False
    ) -> None:
        self.lock = BenchLock(bench.all_devices.values(), bench.name)
        self.is_connected = self.is_ending = False
        self._bench, self._started_at = bench, bench.started_at
        self._record = Holder(
            name=f"{os.getpid()}-{uuid4().hex[:8]}",
            folder=state_folder("holders"),
            process=os.getpid(),
            purpose=storable(purpose),
            bench=storable(bench.name),
            kind=bench.kind,
            database=storable(str(database)) if database else None,
            since=time.time(),
            is_queue=is_queue,
        )
        self._updates: dict[str, Any] = {}
        self._describe_bench()
        self.stop_reason: str | None = None
        self._alive: HeldLock | None = None
        # When a call to the bench last made progress, and when its next step is due.
        self._stepped_at = time.monotonic()
        self._silent_s: float | None = None
        self._has_warned = False
        self._database_locked_at = -math.inf
        self._changing = threading.RLock()
        self._released = threading.Event()
        self._publisher = threading.Thread(target=self._keep_publishing, daemon=True)

    def __enter__(self) -> Self:
        try:
            self.lock.acquire(self._record.purpose, self._bench.file.acquisition.guardian)
        except OSError as error:
            raise BenchError(
                f"the bench cannot be locked: {error}. LABCTL_STATE_DIR names another folder"
            ) from error
        try:
            self._announce()
            self._publisher.start()
            self._require_not_cancelled()
        except BaseException:
            self.release()
            raise
        return self

    def __exit__(self, _kind: object, cause: BaseException | None, _trace: object) -> None:
        self.release(cause)

    def _require_not_cancelled(self) -> None:
        """Raise `Stopped` if `labctl safe` has cancelled this command. Warn of heaters left on.

        It must follow `_announce`: `labctl safe` then either finds the record, or is noticed here.
        """
        if self.lock.is_cancelled(self._started_at):
            raise Stopped("`labctl safe` was given after this was started, so it drives nothing")
        for holder in self.lock.sources.powered_by():
            log.warning("%s did not confirm the safe state; heaters may still be powered", holder)

    def _announce(self) -> None:
        """Publish this holder's record, and remove the outdated records of dead holders.

        Errors are ignored, because a simulated bench must work without a writable state folder.
        """
        with suppress(OSError):
            self._alive = HeldLock(self._record.path("lock"), timeout_s=10)
            self._publish()
            for earlier in holders():
                is_outdated = earlier.bench == self._record.bench or not earlier.powered_marks
                if is_outdated and not earlier.is_live:
                    earlier.remove()

    def move_to(self, bench: Bench) -> None:
        """Between two connections, hold the instruments that the bench's file names now."""
        with self._changing:
            self.raise_if_stopped()
            addresses = self.lock.files.stems
            self.lock.move_to(bench.all_devices.values())
            self._bench = bench
            self._describe_bench()
            if self.lock.files.stems != addresses:
                self._require_not_cancelled()

    def _describe_bench(self) -> None:
        limits = self._bench.chip.power_guard.stated_limits()
        limit_mw = limits.max_total_power_mw if limits else None
        marks = [storable(f"{stem}.powered") for stem in self.lock.sources.stems]
        self.show(kind=self._bench.kind, power_limit_mw=limit_mw, powered_marks=marks)

    def release(self, cause: BaseException | None = None) -> None:
        """Release the bench, from any thread. `cause` is the error that ends the hold, if any."""
        if isinstance(cause, Exception):
            self.show(failure=storable(message_for_log(cause)))
        self.lock.release()
        self._released.set()
        if self._publisher.is_alive() and self._publisher is not threading.current_thread():
            self._publisher.join(_LAST_RECORD_S)

    def show(self, **fields: Any) -> None:
        """Change those fields of the published `Holder`. This does not wait for the disk."""
        self._updates.update(fields)

    def step(self, silent_s: float | None) -> None:
        """Note progress in a call to the bench. A `silent_s` of None keeps the call's last one."""
        self._stepped_at = time.monotonic()
        if silent_s is not None or self._silent_s is None:
            self._silent_s = silent_s or 0.0

    def end_call(self) -> None:
        """Note that no instrument is being waited for."""
        self._silent_s = None

    def stalled_s(self) -> float:
        """How long the present call to the bench has made no progress, or 0 if there is none."""
        return 0.0 if self._silent_s is None else time.monotonic() - self._stepped_at

    def stop(self, reason: str) -> None:
        """Note that this process is not to drive the bench again."""
        if self.stop_reason is None:
            self.stop_reason = reason

    def stop_request(self) -> str | None:
        """Look for a request from another process, and return `stop_reason`."""
        if self.lock.asked_to_stop:
            self.stop("stopped by `labctl safe`")
        elif self._record.is_asked("stop"):
            self.stop("stopped by `labctl stop`")
        return self.stop_reason

    def raise_if_stopped(self) -> None:
        """Raise `Stopped` if a stop has been requested."""
        if (reason := self.stop_request()) is not None:
            raise Stopped(reason)

    def pause_request(self) -> str | None:
        """The name of the request, while `labctl pause` is in force."""
        return self._record.pause_request()

    def confirm_end_of_pause(self) -> None:
        """Wait a moment, and note a stop if the lock has been deleted.

        Deleting the state folder also removes the request to pause, and must not restart the run.
        """
        time.sleep(_POLL_S)
        with self._changing:
            self._keep_lock()

    def wait_while_paused(self) -> None:
        """Between two connections, return once no pause is in force, or raise `Stopped`."""
        self.raise_if_stopped()
        while self.pause_request() is not None:
            time.sleep(_POLL_S)
            self.raise_if_stopped()

    def note_locked_database(self) -> None:
        """Call this several times a second while the database is locked, to rest the heaters."""
        self._database_locked_at = time.monotonic()

    @property
    def waits_for_database(self) -> bool:
        """Whether `note_locked_database` was called a moment ago."""
        return time.monotonic() - self._database_locked_at < _DATABASE_WAIT_EXPIRES_S

    def connect(self) -> None:
        """Note that a connection begins, or raise `Stopped` if a stop has come first."""
        with self._changing:
            self._keep_lock()
            self.raise_if_stopped()
            self.is_connected = True
            self.show(paused=False)

    def disconnect(self) -> None:
        """Note that the connection has ended."""
        self.show(click_rate_hz=None, event_rate_hz=None, counted_at=None, alignment=None)
        self.show(is_driving=False, paused=False, rest=None, fault=None, spoiled=None)
        self.show(lacks_guardian=False)
        self.end_call()
        self.is_connected = self.is_ending = False

    def _keep_publishing(self) -> None:
        polled_at = time.monotonic()
        with windows.keeping_awake():
            while not self._released.wait(_POLL_S):
                with self._changing:
                    self._keep_lock()
                    if not self.is_connected:
                        self._answer_between_connections()
                if self.stop_request() is not None or self.is_ending:
                    self._report_shutdown(has_stepped=self._stepped_at >= polled_at)
                polled_at = time.monotonic()
                with suppress(OSError):
                    self._publish()
        with suppress(OSError):
            self._publish()
        if self._alive is not None:
            self._alive.release()
        self._record.remove(keep_record=bool(self._record.powered_marks))

    def _keep_lock(self) -> None:
        if self.lock.retake_lost():
            self.stop(f"its lock in {self.lock.folder} was deleted")
        if self._alive is not None and self._alive.is_lost:
            self._alive.release()
            with suppress(OSError):
                self._alive = HeldLock(self._record.path("lock"), timeout_s=1)

    def _answer_between_connections(self) -> None:
        if self.stop_request() is not None:
            # `labctl safe` must not have to wait for a long analysis.
            self.lock.release()
        request = self.pause_request()
        self.show(paused=request is not None, paused_for=request)

    def _report_shutdown(self, has_stepped: bool) -> None:
        if has_stepped:
            self.lock.show_progress()
        if self.stalled_s() > _STALLED_S and not self._has_warned and self.lock.sources.stems:
            self._has_warned = True
            log.warning("%s\nAn instrument has not answered for %g s", MAY_BE_ON, _STALLED_S)

    def _publish(self) -> None:
        """Write the record, if it has changed or is due."""
        now, silent_s = time.monotonic(), self._silent_s
        overdue_s = 0 if silent_s is None else max(int(now - self._stepped_at - silent_s), 0)
        found = {
            "power_mw": self._bench.chip.power_guard.power_mw(),
            "overdue_s": overdue_s,
            "waits_for_database": self.waits_for_database,
            "is_stopping": self.stop_reason is not None,
        }
        record = self._record.model_copy(update=self._updates | found)
        if record != self._record or record.beat_at is None or record.silent_s() > BEAT_S:
            record = record.model_copy(update={"beat_at": time.time()})
            record.publish()
            self._record = record
