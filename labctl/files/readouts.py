"""Readout files: the TOML file that `labctl pulses` writes, or a plain matrix from elsewhere."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError, model_validator

from drivers import Config
from drivers.readout import HasReadout
from labctl.errors import InputError, first_few
from labctl.formats.matrices.reader import read_grids
from labctl.formats.text import read_text, write_text
from labctl.formats.toml_text import parse_toml

# The largest readout has 100 by 100 entries, and as many errors.
_LIMIT_MB = 4


class ReadoutFile(Config, HasReadout):
    """A readout matrix, with its errors and the thresholds that it holds for, if they are known.

    Attributes:
        thresholds: The pulse values that separate one photon number from the next. There is one
            fewer than the matrix has rows, and they must all rise or all fall.
    """

    thresholds: tuple[float, ...] | None = None

    @model_validator(mode="after")
    def _thresholds_go_with_the_matrix(self) -> Self:
        if self.readout is None:
            raise ValueError("the file has no key readout")
        if self.thresholds is None:
            return self
        if len(self.thresholds) != len(self.readout) - 1:
            raise ValueError(
                f"a readout of {len(self.readout)} rows needs {len(self.readout) - 1} thresholds, "
                f"but there are {len(self.thresholds)}"
            )
        steps = np.diff(self.thresholds)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError("the thresholds must all rise or all fall")
        return self


def read_readout(path: Path) -> ReadoutFile:
    """The readout in a TOML file, or the plain matrix in a text, JSON, Excel or array file."""
    table = _keys_in(path)
    if table is None:
        table = {"readout": _plain_matrix(path, "readout")}
    try:
        return ReadoutFile.model_validate(table)
    except ValidationError as error:
        found = error.errors()[0]
        cause = found["msg"].removeprefix("Value error, ")
        if found["type"] == "extra_forbidden":
            cause = "unknown key; a readout file has readout, readout_std and thresholds"
        place = f"{found['loc'][0]}: " if found["loc"] else ""
        raise InputError(f"{path}: {place}{cause}") from error


def read_readout_std(path: Path) -> Any:
    """The errors of a readout, from a file of either kind that `read_readout` takes."""
    if _keys_in(path) is None:
        return _plain_matrix(path, "readout_std").tolist()
    std = read_readout(path).model_dump(mode="json").get("readout_std")
    if std is None:
        raise InputError(f"{path}: the file has no key readout_std")
    return std


def _keys_in(path: Path) -> dict[str, Any] | None:
    """The keys of a TOML file, or of a JSON object that has a readout. None for a plain matrix."""
    if path.suffix.lower() == ".toml":
        return parse_toml(read_text(path, _LIMIT_MB), str(path))
    if path.suffix.lower() != ".json":
        return None
    try:
        content = json.loads(read_text(path, _LIMIT_MB))
    except (ValueError, RecursionError):
        # The reader of matrices is more lenient, and names the line of a mistake.
        return None
    if not isinstance(content, dict) or "readout" not in content:
        return None
    return {key: content[key] for key in ReadoutFile.model_fields if key in content}


def _plain_matrix(path: Path, name: str) -> NDArray[Any]:
    """The file's only matrix, or else its variable or sheet of that `name`."""
    matrices = {
        title: grid.values for title, grid in read_grids(path).items() if min(grid.values.shape) > 1
    }
    if not matrices:
        raise InputError(f"{path}: found no matrix of numbers, with a row for each reading")
    if len(matrices) > 1 and name not in matrices:
        raise InputError(
            f"{path} holds several matrices, and none is named {name}: {first_few(list(matrices))}"
        )
    values = matrices[name if name in matrices else next(iter(matrices))]
    if values.ndim != 2 or values.imag.any() or not np.isfinite(values).all():
        raise InputError(f"{path}: {name} must be one matrix of finite real numbers")
    # No column of chances counts 0, 1, 2, ..., so such a first column numbers the readings.
    if np.array_equal(values[:, 0], np.arange(len(values))):
        values = values[:, 1:]
    return values.real.astype(float)


def write_readout(path: Path, content: ReadoutFile, remarks: Sequence[str] = ()) -> None:
    """Write a TOML file, with `remarks` as comments at its top."""
    lines = [f"# {line}" for remark in remarks for line in remark.splitlines()]
    for key, value in content.model_dump(mode="json", exclude_none=True).items():
        if np.ndim(value) == 2:
            lines += [f"{key} = [", *(f"    {row}," for row in value), "]"]
        else:
            lines.append(f"{key} = {value}")
    write_text(path, "\n".join(lines) + "\n")
