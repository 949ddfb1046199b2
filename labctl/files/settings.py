"""TOML files, checked against models, with errors that say where."""

import difflib
import logging
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.files.text import code_page_guessed, read_text

log = logging.getLogger(__name__)

Model = TypeVar("Model", bound=BaseModel)


@dataclass(frozen=True)
class Document:
    """Parsed tables, with the name and text that errors refer to."""

    name: str
    tables: dict[str, Any]
    text: str = ""

    @classmethod
    def read(cls, path: Path) -> "Document":
        """Parse a TOML file."""
        text = read_text(path, limit_mb=4)
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}") from error
        if not repr(tables).isascii() and code_page_guessed(path):
            log.warning("%s is not UTF-8, so the names in it are read as cp1252", path)
        return cls(str(path), tables, text)

    def check(self, model: type[Model], table: Any, *place: str) -> Model:
        """Validate `table`, which stands at `place` in this document."""
        try:
            return model.model_validate(table)
        except ValidationError as error:
            problems = [self._explain(model, place, found) for found in error.errors()[:8]]
            raise InputError("\n".join(problems)) from error

    def _explain(self, model: type[BaseModel], place: tuple[str, ...], found: ErrorDetails) -> str:
        keys = [*place, *map(str, found["loc"])]
        cause = found["msg"].removeprefix("Value error, ")
        if found["type"] == "extra_forbidden":
            known = [field.alias or name for name, field in model.model_fields.items()]
            close = difflib.get_close_matches(keys[-1].lower(), known, n=1)
            cause = "unknown key" + (f"; did you mean {close[0]}?" if close else "")
        elif found["type"] == "missing":
            cause = "this key is required"
        elif isinstance(found["input"], str | int | float):
            cause += f" (found {found['input']!r})"
        where = f"{'.'.join(keys)}: " if keys else ""
        return f"{self.name}{self._line(keys)}: {where}{cause}"

    def _line(self, keys: list[str]) -> str:
        start = None
        for key in keys:
            pattern = re.compile(rf"(?m)^[ \t]*(\[+[\w.]*)?\"?\b{re.escape(key)}\"?[ \t]*[=\].]")
            if match := pattern.search(self.text, start or 0):
                start = match.start()
        return "" if start is None else f", line {len(self.text[: start + 1].splitlines())}"


def load_experiment(source: Experiment | str | Path) -> Experiment:
    """Read and check an experiment file. An `Experiment` passes through."""
    if isinstance(source, Experiment):
        return source
    document = Document.read(Path(source))
    return document.check(Experiment, document.tables)
