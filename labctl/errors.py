"""labctl's own errors."""


class InputError(ValueError):
    """A file, argument or stored run cannot be used as asked. Exit status 2."""


class StoreError(RuntimeError):
    """The database failed. Exit status 1."""


def some(items: list[str], most: int = 6) -> str:
    """The first few `items`, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
