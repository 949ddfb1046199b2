"""Putting the numbers of a readout file into the bucket's table that names it.

That is done as a settings file is read. So drivers and stored runs see only numbers, and a changed
readout file is a changed bench.
"""

from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, TypeAdapter, ValidationError

from drivers import BucketResponse
from drivers.readout import HasReadout
from labctl.errors import InputError
from labctl.files.readouts import read_readout, read_readout_std

Table = dict[str, Any]


class NamedReadoutError(InputError):
    """The file that a table names cannot be used. `keys` lead to its name."""

    def __init__(self, cause: str, keys: tuple[str, ...]) -> None:
        super().__init__(cause)
        self.keys = keys


def with_readouts(kind: Any, given: Any, folder: Path, keys: tuple[str, ...] = ()) -> Any:
    """A copy of `given`, with the numbers of each readout file in place of its name.

    Args:
        kind: The type that `given` is to be validated as. Only buckets are changed, so a driver's
            own key named `readout` keeps its meaning.
        given: A table, a list or a value.
        folder: Where the files are.
        keys: Those that lead to `given`, for errors.
    """
    model = _table_type_in(kind)
    if model is None:
        return given
    if isinstance(given, list):
        return [
            with_readouts(model, each, folder, (*keys, str(index)))
            for index, each in enumerate(given)
        ]
    if not isinstance(given, dict):
        return given
    if issubclass(model, HasReadout | BucketResponse):
        return _filled(model, given, folder, keys)
    fields = getattr(model, "model_fields", {})
    kinds = {field.alias or name: field.annotation for name, field in fields.items()}
    return {
        key: with_readouts(kinds.get(key), value, folder, (*keys, key))
        for key, value in given.items()
    }


def _table_type_in(kind: Any) -> type | None:
    """The first model or dataclass inside a type annotation, such as `list[Bucket] | None`."""
    if inside := get_args(kind):
        return next(filter(None, map(_table_type_in, inside)), None)
    is_table = isinstance(kind, type) and (issubclass(kind, BaseModel) or is_dataclass(kind))
    return kind if is_table else None


def _filled(model: type, bucket: Table, folder: Path, keys: tuple[str, ...]) -> Table:
    filled = dict(bucket)
    for key in ("readout_std", "readout"):
        name = bucket.get(key)
        if not isinstance(name, str) or _is_number(name):
            continue
        path = folder / name.replace("\\", "/")
        try:
            if key == "readout":
                filled = _with_file(model, filled, path)
            else:
                filled[key] = read_readout_std(path)
        except InputError as error:
            raise NamedReadoutError(str(error), (*keys, key)) from error
    return filled


def _with_file(model: type, bucket: Table, path: Path) -> Table:
    """`bucket` with the file's readout, and with its errors and thresholds where it has none."""
    content = read_readout(path).model_dump(mode="json")
    thresholds = content.pop("thresholds")
    filled = content | bucket | {"readout": content["readout"]}
    if thresholds is None:
        return filled
    if "thresholds" in bucket:
        if _is_valid(list[float], bucket["thresholds"]):
            _require_same(bucket["thresholds"], thresholds, path)
        return filled
    # A detector that has its thresholds set in its own electronics takes none.
    with_thresholds = filled | {"thresholds": thresholds}
    takes_none = "thresholds" not in getattr(model, "model_fields", {}) or (
        _is_valid(model, filled) and not _is_valid(model, with_thresholds)
    )
    return filled if takes_none else with_thresholds


def _require_same(stated: list[float], learned: list[float], path: Path) -> None:
    if not np.array_equal(np.array(stated, dtype=float), learned):
        raise InputError(
            f"the readout in {path} holds for the thresholds {learned}, but this bucket states "
            "others. Leave them out here"
        )


def _is_number(text: str) -> bool:
    return _is_valid(float, text)


def _is_valid(kind: Any, given: Any) -> bool:
    try:
        TypeAdapter(kind).validate_python(given)
    except ValidationError:
        return False
    return True
