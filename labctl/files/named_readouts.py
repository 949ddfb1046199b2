"""Putting the numbers of a readout file into the bucket's table that names it."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from labctl.errors import InputError
from labctl.files.readouts import read_readout, read_readout_std

Table = dict[str, Any]


def readout_file_keys(bucket: Table) -> list[str]:
    """The keys of `bucket` that name a file, in the order in which to read them."""
    texts = [key for key in ("readout_std", "readout") if isinstance(bucket.get(key), str)]
    return [key for key in texts if not _is_valid(float, bucket[key])]


def with_readout_file(model: type, bucket: Table, key: str, path: Path) -> Table:
    """`bucket`, which is to be a `model`, with the numbers of the file that its `key` names."""
    if key == "readout":
        return _with_file(model, bucket, path)
    return bucket | {key: read_readout_std(path)}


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


def _is_valid(kind: Any, given: Any) -> bool:
    try:
        TypeAdapter(kind).validate_python(given)
    except ValidationError:
        return False
    return True
