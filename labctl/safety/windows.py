"""Windows only: keeping the PC awake, and noticing that the console closes."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

# The flags of SetThreadExecutionState.
_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x80000000, 0x1
# CTRL_CLOSE_EVENT; and CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT, which only a service gets.
_CLOSING_EVENTS = (2, 5, 6)

# Windows keeps one list of handlers for the process, and so does this module.
_listeners: list[Callable[[], None]] = []


@contextmanager
def keeping_awake() -> Iterator[None]:
    """Keep the PC from going to sleep by itself. The request belongs to the calling thread."""
    _set_execution_state(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED)
    try:
        yield
    finally:
        _set_execution_state(_ES_CONTINUOUS)


def _set_execution_state(flags: int) -> None:
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetThreadExecutionState(ctypes.c_uint(flags))


@contextmanager
def on_console_close(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener`, in a new thread, when the console closes.

    Windows ends the process when it returns, or after five seconds. It tells only services of a
    log-off or a shutdown, so those are not seen here.
    """
    _console_handler()
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@cache
def _console_handler() -> object:
    """Install the handler once. It is never removed, since that would wait for it to return."""
    handler = None
    if sys.platform == "win32":
        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(_handle)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    return handler


def _handle(event: int) -> bool:
    if event in _CLOSING_EVENTS:
        for listener in list(_listeners):
            listener()
    # Ctrl-C and Ctrl-Break go on to Python's own handler.
    return False
