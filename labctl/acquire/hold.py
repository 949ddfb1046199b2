"""One process's claim on a bench: its lock, its published state, and requests from outside."""

import logging
import os
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

import numpy as np

from calibration.heater_chip import HeaterChip
from drivers import BenchError
from labctl.acquire.bench import Bench
from labctl.acquire.lock import BenchLock, file_lock
from labctl.store.holders import Holder, holders
from labctl.store.runs import storable

log = logging.getLogger(__name__)

_LOOK_S = 0.1
_LAST_RECORD_S = 2.0


class Hold:
    """Holds `bench` in a `with` block. It opens no instrument; a `Connection` does that.

    A queue keeps one hold over many connections, so that nothing else takes the bench between its
    runs, and a request to stop always finds it. A thread of its own publishes its state, so a slow
    disk cannot delay the bench.

    Attributes:
        is_connected: Set while a connection may drive the bench.
    """

    def __init__(
        self, bench: Bench, purpose: str, database: Path | None = None, is_queue: bool = False
    ) -> None:
        self.lock = BenchLock(bench.devices.values(), bench.name)
        self.is_connected = False
        self._chip = bench.chip if isinstance(bench.chip, HeaterChip) else None
        self._record = Holder(
            name=f"{os.getpid()}-{uuid4().hex[:8]}",
            process=os.getpid(),
            purpose=storable(purpose),
            bench=storable(bench.name),
            kind=bench.kind,
            database=storable(str(database)) if database else None,
            since=time.time(),
            is_queue=is_queue,
            power_limit_mw=self._chip.config.limits.max_total_power_mw if self._chip else None,
            powered_marks=[storable(str(path)) for path in self.lock.powered_marks],
        )
        self._news: dict[str, Any] = {}
        self._stop_request: str | None = None
        self._pause_file, self._stop_file = self._record.path("pause"), self._record.path("stop")
        self._alive = ExitStack()
        self._changing = threading.RLock()
        self._released = threading.Event()
        self._publisher = threading.Thread(target=self._keep_publishing, daemon=True)

    def __enter__(self) -> Self:
        try:
            self.lock.acquire(self._record.purpose)
        except OSError as error:
            raise BenchError(
                f"the bench cannot be locked: {error}. LABCTL_STATE_DIR names another folder"
            ) from error
        try:
            for holder in self.lock.left_powered_by():
                log.warning(
                    "%s did not confirm the safe state; heaters may still be powered", holder
                )
            self._announce()
            self._publisher.start()
        except BaseException:
            self.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def _announce(self) -> None:
        """A simulated bench needs no lock, and so must work without a writable state folder."""
        with suppress(OSError):
            for earlier in holders():
                is_outdated = earlier.bench == self._record.bench or not earlier.powered_marks
                if is_outdated and not earlier.is_live:
                    earlier.remove()
            self._alive.enter_context(file_lock(self._record.path("lock"), timeout_s=10))
            self._record.publish()

    def release(self) -> None:
        """Let go of the bench. Any thread may do that."""
        self.lock.release()
        self._released.set()
        if self._publisher.is_alive() and self._publisher is not threading.current_thread():
            self._publisher.join(_LAST_RECORD_S)

    def show(self, **news: Any) -> None:
        """Change those fields of the published `Holder`. This does not wait for the disk."""
        self._news.update(news)

    def stop_request(self) -> str | None:
        """Why another process has asked for a stop, if one has."""
        if self._stop_request is None and self.lock.asked_to_stop:
            self._stop_request = "stopped by `labctl safe`"
        elif self._stop_request is None and os.path.lexists(self._stop_file):
            self._stop_request = "stopped by `labctl stop`"
        return self._stop_request

    @property
    def is_asked_to_pause(self) -> bool:
        """Whether `labctl pause` is in force."""
        return os.path.lexists(self._pause_file)

    def connect(self) -> str | None:
        """Note that a connection begins. If a stop has come first, return its reason instead."""
        with self._changing:
            self.is_connected = self.stop_request() is None
            return None if self.is_connected else self._stop_request

    def disconnect(self) -> None:
        """Note that the connection has ended."""
        self.show(click_rate_hz=None, event_rate_hz=None, paused=False)
        self.is_connected = False

    def _keep_publishing(self) -> None:
        while not self._released.wait(_LOOK_S):
            with self._changing:
                if not self.is_connected and self.stop_request():
                    # `labctl safe` must not have to wait for a long analysis.
                    self.lock.release()
            now = self._record.model_copy(update=self._news | {"power_mw": self._power_mw()})
            if now != self._record:
                with suppress(OSError):
                    now.publish()
                    self._record = now
        self._alive.close()
        self._record.remove(keep_record=bool(self._record.powered_marks))

    def _power_mw(self) -> float | None:
        if self._chip is None:
            return None
        # The bench's own thread may be changing these arrays.
        with suppress(ValueError, TypeError):
            total = float(self._chip.bank.envelope.total_mw(self._chip.bank.sent))
            return round(total, 1) if np.isfinite(total) else None
        return None
