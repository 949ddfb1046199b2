"""When the work in hand was asked for. `labctl safe` cancels whatever was asked for before it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The command line imports this module before anything that is slow.
IMPORTED_AT = time.time()

_started_at: ContextVar[float | None] = ContextVar("started_at", default=None)


@contextmanager
def command_given_at(moment: float) -> Iterator[None]:
    """In the block, all belongs to a command that was given then, in seconds since 1970."""
    token = _started_at.set(moment)
    try:
        yield
    finally:
        _started_at.reset(token)


def start_of_command() -> float:
    """That moment. Outside such a block, as in a script's call, it is now."""
    return _started_at.get() or time.time()
