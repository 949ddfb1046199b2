"""Putting the contents of the files that a settings file names in the place of their names.

These are a bucket's readout and a chip's layout. So drivers and stored runs see only numbers and
need no file, and a changed file is a changed bench.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

from calibration.mesh.layout import MAX_MODES
from calibration.mesh.table import Element
from drivers import BucketResponse
from drivers.readout import HasReadout
from labctl.errors import InputError
from labctl.files.layouts import is_table_name, read_layout_table, require_valid_rows
from labctl.files.named_readouts import readout_file_keys, with_readout_file

Keys = tuple[str, ...]


class NamedFileError(InputError):
    """The file that a table names cannot be used. `keys` lead to its name."""

    def __init__(self, cause: str, keys: Keys) -> None:
        super().__init__(cause)
        self.keys = keys


def with_named_files(kind: Any, given: Any, folder: Path, keys: Keys = ()) -> Any:
    """A copy of `given`, with the contents of each file in place of its name.

    Args:
        kind: The type that `given` is to be validated as. Only buckets and fields of the type
            `GivenLayout` are changed, so a driver's own `readout` or `layout` keeps its meaning.
        given: A table, a list or a value.
        folder: Where the files are.
        keys: Those that lead to `given`, for errors.
    """
    model = _table_type_in(kind)
    if model is None:
        return given
    if isinstance(given, list):
        return [
            with_named_files(model, each, folder, (*keys, str(index)))
            for index, each in enumerate(given)
        ]
    if not isinstance(given, dict):
        return given
    filled = dict(given)
    if issubclass(model, HasReadout | BucketResponse):
        for key in readout_file_keys(given):
            with _blamed((*keys, key)):
                filled = with_readout_file(model, filled, key, _path(folder, given[key]))
        return filled
    fields = getattr(model, "model_fields", {})
    kinds = {field.alias or name: field.annotation for name, field in fields.items()}
    for key, value in given.items():
        if _table_type_in(kinds.get(key)) is Element:
            modes = given.get("modes", fields["modes"].default) if "modes" in fields else None
            with _blamed((*keys, key)):
                filled[key] = _layout(value, modes, folder)
        else:
            filled[key] = with_named_files(kinds.get(key), value, folder, (*keys, key))
    return filled


def _layout(given: Any, modes: Any, folder: Path) -> Any:
    """A layout's name or rows. Unusable `modes` are left for their own validator to refuse."""
    known_modes = int(modes) if modes in range(2, MAX_MODES + 1) else None
    if isinstance(given, list):
        require_valid_rows(given, known_modes)
    elif isinstance(given, str) and is_table_name(given):
        rows = read_layout_table(_path(folder, given), known_modes)
        return [row.model_dump(exclude_none=True) for row in rows]
    return given


def _path(folder: Path, name: str) -> Path:
    return folder / name.replace("\\", "/")


@contextmanager
def _blamed(keys: Keys) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise NamedFileError(str(error), keys) from error


def _table_type_in(kind: Any) -> type | None:
    """The first model or dataclass inside a type annotation, such as `list[Bucket] | None`."""
    if inside := get_args(kind):
        return next(filter(None, map(_table_type_in, inside)), None)
    is_table = isinstance(kind, type) and (issubclass(kind, BaseModel) or is_dataclass(kind))
    return kind if is_table else None
