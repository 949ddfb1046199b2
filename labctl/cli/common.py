"""The options that every command takes."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

# Text that may start with a hyphen, and an option that takes several values.
FreeText = Annotated[str, Parameter(allow_leading_hyphen=True)]
SEVERAL = Parameter(consume_multiple=True)


@Parameter(name="*", group="Common options")
@dataclass(frozen=True, kw_only=True)
class Common:
    """Common options.

    Args:
        db: The database file. By default it is the one that LABCTL_DB names, or else labctl.db in
            the working folder.
        json: Print one JSON value and nothing else, for a program to read.
        debug: After an error, also print Python's traceback.
    """

    db: Path | None = None
    json: bool = False
    debug: bool = False

    def output(self, value: Callable[[], Any], show: Callable[[], object]) -> None:
        """With --json, print `value()` as JSON. Otherwise call `show`."""
        if self.json:
            print(json.dumps(value(), allow_nan=False), flush=True)
        else:
            show()

    def tell(self, value: Any, message: str) -> None:
        """With --json, print `value` as JSON. Otherwise print `message`."""
        from labctl.display.text.words import printable

        self.output(lambda: value, lambda: print(printable(message), flush=True))


COMMON = Common()
