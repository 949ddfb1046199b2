"""When the current command was given. `labctl safe` cancels any that was given before it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The command line imports this module before anything that is slow.
IMPORTED_AT = time.time()

_started_at: ContextVar[float | None] = ContextVar("started_at", default=None)


@contextmanager
def command_given_at(moment: float) -> Iterator[None]:
    """Within the block, `start_of_command` gives `moment`, in seconds since 1970."""
    token = _started_at.set(moment)
    try:
        yield
    finally:
        _started_at.reset(token)


def start_of_command() -> float:
    """When the command was given. Outside `command_given_at`, as in a script, it is now."""
    return _started_at.get() or time.time()
