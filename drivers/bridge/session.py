"""A connection through QCoDeS or PyMeasure, with a deadline so that no call can hang labctl."""

import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from traceback import walk_stack, walk_tb
from types import FrameType
from typing import Any, TypeVar

from drivers.bridge.libraries import disconnect
from drivers.errors import ConfigError

T = TypeVar("T")


class Session:
    """Makes every call into the library in one thread of its own, and waits at most `deadline_s`.

    A call that overruns is abandoned, and its connection is closed so that it can send no more.
    """

    def __init__(self, deadline_s: float) -> None:
        self._deadline_s = deadline_s
        self._instrument: Any = None
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._latest: Future[Any] | None = None
        self._is_closed = False
        self._has_failed = False
        self._thread = threading.Thread(target=self._serve, name="labctl bridge", daemon=True)
        self._thread.start()

    def connect(self, build: Callable[[], T]) -> T:
        """The instrument that `build` returns. If it fails, what it had opened is closed."""

        def build_and_keep() -> T:
            try:
                self._instrument = instrument = build()
            except BaseException as error:
                _disconnect_locals(frame for frame, _ in walk_tb(error.__traceback__))
                raise
            return instrument

        return self.call(build_and_keep)

    def ask(self, query: Callable[[], T]) -> T:
        """Like `call`, but refused after any failure, because a late reply could answer it."""

        def ask_unless_failed() -> T:
            if self._has_failed:
                raise ConnectionError("no reply is trusted after a fault, until it is reconnected")
            return query()

        return self.call(ask_unless_failed)

    def call(self, action: Callable[[], T], slow_s: float = 0.0) -> T:
        """The result of `action`, or its error, or `TimeoutError`. It may take `slow_s` longer."""
        if self._is_closed:
            raise ConnectionError("the connection is closed")
        future: Future[T] = Future()
        self._latest = future
        self._calls.put((action, future))
        deadline_s = self._deadline_s + slow_s
        if not wait([future], deadline_s).done:
            self.close()
            raise TimeoutError(f"the library did not return within {deadline_s:g} s")
        return future.result()

    def close(self) -> None:
        """Disconnect, even while a call is stuck. This too waits at most for the deadline."""
        if self._is_closed:
            return
        self._is_closed = True
        self._calls.put(None)
        closing = self._thread
        if self._latest is not None and not self._latest.done():
            closing = threading.Thread(target=self._disconnect_during_call, daemon=True)
            closing.start()
        closing.join(self._deadline_s)

    def _serve(self) -> None:
        while (call := self._calls.get()) is not None and not self._is_closed:
            action, future = call
            try:
                future.set_result(action())
            except BaseException as error:
                # A `ConfigError` is labctl's own refusal of a name, and nothing was sent for it.
                self._has_failed |= not isinstance(error, ConfigError)
                future.set_exception(error)
        disconnect(self._instrument)

    def _disconnect_during_call(self) -> None:
        if self._instrument is not None:
            disconnect(self._instrument)
        elif stuck := sys._current_frames().get(self._thread.ident or 0):
            _disconnect_locals(frame for frame, _ in walk_stack(stuck))


def _disconnect_locals(frames: Iterable[FrameType]) -> None:
    """Close the instruments in the local variables of a factory that has failed or is stuck.

    Nothing else refers to a half-built instrument. Left to the garbage collector, its connection
    would shut every retry out of an instrument that serves one client at a time.
    """
    for value in [value for frame in frames for value in list(frame.f_locals.values())]:
        disconnect(value)
