"""Reading TOML files into pydantic models, with errors that name the line and the key."""

import difflib
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.files.named_files import NamedFileError, with_named_files
from labctl.formats.text import code_page_guessed, read_text
from labctl.formats.toml_text import parse_toml

log = logging.getLogger(__name__)

Model = TypeVar("Model", bound=BaseModel)

# Enough errors to mend a file in one go, without filling the screen.
_MAX_ERRORS_SHOWN = 8


@dataclass(frozen=True)
class Document:
    """Parsed tables, with the name and text that errors refer to."""

    name: str
    tables: dict[str, Any]
    text: str = ""
    folder: Path = Path()

    @classmethod
    def read(cls, path: Path) -> "Document":
        """Parse a TOML file."""
        text = read_text(path, limit_mb=4)
        tables = parse_toml(text, str(path))
        if not repr(tables).isascii() and code_page_guessed(path):
            log.warning("%s is not UTF-8, so the names in it are read as cp1252", path)
        return cls(str(path), tables, text, path.parent)

    def check(self, model: type[Model], table: Any, *place: str) -> Model:
        """Validate `table` as a `model`. `place` has the keys that lead to it in this document."""
        table = self.with_named_files(model, table, *place)
        try:
            return model.model_validate(table, context={"folder": self.folder})
        except ValidationError as error:
            shown = error.errors()[:_MAX_ERRORS_SHOWN]
            problems = [self._explain(model, place, found) for found in shown]
            raise InputError("\n".join(problems)) from error

    def with_named_files(self, model: type[BaseModel], table: Any, *place: str) -> Any:
        """`table`, with the contents of each readout file and layout table that it names."""
        try:
            return with_named_files(model, table, self.folder, place)
        except NamedFileError as error:
            where = f"{self.name}{self._line(list(error.keys))}: {'.'.join(error.keys)}"
            raise InputError(f"{where}: {error}") from error

    def _explain(self, model: type[BaseModel], place: tuple[str, ...], found: ErrorDetails) -> str:
        keys = [*place, *map(str, found["loc"])]
        cause = found["msg"].removeprefix("Value error, ")
        if found["type"] == "extra_forbidden":
            known = _sibling_keys(model, found["loc"])
            close = difflib.get_close_matches(keys[-1].lower(), known, n=1)
            cause = "unknown key" + (f"; did you mean {close[0]}?" if close else "")
        elif found["type"] == "missing":
            cause = "this key is required"
        elif isinstance(found["input"], str | int | float):
            cause += f" (found {found['input']!r:.200})"
        where = f"{'.'.join(keys)}: " if keys else ""
        return f"{self.name}{self._line(keys)}: {where}{cause}"

    def _line(self, keys: list[str]) -> str:
        """ ", line N" for the last of the nested `keys` that is found in the text; else ""."""
        start = None
        for key in keys:
            pattern = re.compile(rf"(?m)^[ \t]*(\[+[\w.]*)?\"?\b{re.escape(key)}\"?[ \t]*[=\].]")
            if match := pattern.search(self.text, start or 0):
                start = match.start()
        return "" if start is None else f", line {len(self.text[: start + 1].splitlines())}"


def _sibling_keys(model: type[BaseModel], place: tuple[int | str, ...]) -> list[str]:
    """The keys of the table that holds the key at `place`."""
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for depth, key in enumerate(place[:-1], start=1):
        if key in fields and (inner := _model_in(fields[str(key)].annotation)):
            return _sibling_keys(inner, place[depth:])
    return list(fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    """The first pydantic model inside a type annotation, such as `list[Model] | None`."""
    if inside := get_args(annotation):
        return next(filter(None, map(_model_in, inside)), None)
    is_model = isinstance(annotation, type) and issubclass(annotation, BaseModel)
    return annotation if is_model else None


def load_experiment(source: Experiment | str | Path) -> Experiment:
    """Read and check an experiment file. An `Experiment` passes through."""
    if isinstance(source, Experiment):
        return source
    document = Document.read(Path(source))
    return document.check(Experiment, document.tables)
