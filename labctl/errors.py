"""labctl's own errors."""

from importlib.util import find_spec


class InputError(ValueError):
    """A file, argument or stored run cannot be used as asked. Exit status 2."""


class StoreError(RuntimeError):
    """The database failed. Exit status 1."""


class DatabaseBusy(StoreError):
    """Another program has the database locked. Nothing was written, so it can be tried again."""


class Stopped(KeyboardInterrupt):
    """The bench was asked to stop, and is on its way to the safe state. Exit status 130.

    As after Ctrl-C, `except Exception` does not catch it.
    """


def first_few(items: list[str], most: int = 6) -> str:
    """The first `most` of `items` and the number of the others, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def require_extra(extra: str, *modules: str) -> None:
    """Say how to install optional packages that are missing."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise InputError(
            f"this needs {', '.join(missing)}. In labctl's source folder, use "
            f'`uv run --extra {extra} labctl ...`, or install with `pip install ".[{extra}]"`'
        )
