"""Reading a run that `labctl export` has written as .npz, .nc or .json.

Each is first put into the form of a .npz file: named arrays, with the description as `run_json`.
"""

import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, NonNegativeFloat, NonNegativeInt, ValidationError

from drivers.detection import Bucket
from labctl.errors import InputError, require_extra
from labctl.formats.arrays import Arrays
from labctl.formats.table import MAX_ROWS, Table, canonical
from labctl.formats.text import read_bytes, read_text

SUFFIXES = (".npz", ".nc", ".json")
# What the names of a table's columns begin with, as arrays.
_PREFIXES = {"counts": "", "patterns": "pattern_", "accidentals": "accidental_"}
# Bounds the memory that a compressed file can take.
MAX_UNPACKED_MB = 500


class _Wiring(BaseModel):
    buckets: list[list[NonNegativeInt]]


class _Settings(BaseModel):
    source: dict[str, Any] = Field(default={})
    detector: dict[str, Any] = Field(default={})


class _Bench(BaseModel):
    wiring: _Wiring | None = None
    settings: _Settings = _Settings()
    calibration: str | None = None


class Description(BaseModel, allow_inf_nan=False):
    """What an exported file says of its run. Files of earlier releases lack some keys."""

    buckets: tuple[Bucket, ...] = Field(min_length=1)
    bench: _Bench
    experiment: dict[str, Any]
    kind: str
    completed: int
    total: int
    versions: dict[str, str]
    caveats: list[str] = Field(default=[])
    input_phases: Literal["prepared", "stable", "assumed", "unknown"] | None = None
    metadata: dict[str, Any] | None = None
    visibility: float | None = Field(default=None, ge=0, le=1)
    exposure_s: list[NonNegativeFloat] | None = None


def array_name(table: str, column: str) -> str:
    """The name of the array that holds a `column` of "counts", "patterns" or "accidentals"."""
    return column if (table, column) == ("patterns", "pattern") else _PREFIXES[table] + column


@dataclass(frozen=True)
class ExportedRun:
    """The `description` and the `arrays` of the exported file at `path`."""

    path: Path
    description: Description
    arrays: Arrays

    @classmethod
    def of(cls, path: Path, arrays: Arrays) -> "ExportedRun | None":
        """The run in the `arrays` of the file at `path`, if `labctl export` has written it."""
        if "run_json" not in arrays:
            return None
        # The exposures of a scan have a dimension more, and are not read.
        shapes = {"visibility": 0, "exposure_s": 1}
        stated = {
            k: arrays[k].tolist() for k in shapes if k in arrays and arrays[k].ndim == shapes[k]
        }
        try:
            described = json.loads(str(arrays["run_json"])) | stated
            return cls(path, Description.model_validate(described), arrays)
        except (ValidationError, ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path}: the description of its run is damaged") from error

    def table(self, name: str) -> Table | None:
        """Its "counts", "patterns" or "accidentals" as the table that a .csv file would give."""
        counts = self.arrays.get(array_name(name, "count"))
        if counts is None or counts.ndim != 1 or not counts.size:
            return None
        if counts.size > MAX_ROWS:
            raise InputError(f"{self.path}: its {name} are past the limit of {MAX_ROWS:,} rows")
        columns = {}
        for key, values in self.arrays.items():
            column = key.removeprefix(_PREFIXES[name])
            if values.shape == counts.shape and _table_of(key) == name:
                columns[column] = map(str, values.tolist())
        titles, rows = list(columns), list(map(list, zip(*columns.values(), strict=True)))
        lines = list(range(1, len(rows) + 1))
        return Table(self.path, ",", titles, list(map(canonical, titles)), lines, rows, ".")


def _table_of(array: str) -> str:
    """The table to which the `array` of that name belongs, if it is a column."""
    named = (
        name for name, prefix in _PREFIXES.items() if prefix and f"{array}_".startswith(prefix)
    )
    return next(named, "counts")


def arrays_of_json(path: Path) -> Arrays:
    """The arrays that the .npz export of the same run would have for an import."""
    try:
        content = json.loads(read_text(path))
        arrays: Arrays = {}
        for name in _PREFIXES:
            rows = content.pop(name, None) or [{}]
            arrays |= {array_name(name, key): np.array([r[key] for r in rows]) for key in rows[0]}
        if transfers := content.pop("transfers", None):
            arrays["transfer"] = np.array([each.pop("transfer") for each in transfers]) @ [1, 1j]
            arrays["transfer_labels"] = np.array([list(each.values()) for each in transfers])
        content.pop("analyses")
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from error
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: this is no .json file as `labctl export` writes it") from error
    return arrays | {"run_json": np.array(json.dumps(content), dtype=object)}


def arrays_of_netcdf(path: Path) -> Arrays:
    """The arrays of a netCDF file, with its attribute `run_json` among them."""
    require_extra("netcdf", "xarray", "h5netcdf", "h5py")
    import xarray

    raw = io.BytesIO(read_bytes(path, MAX_UNPACKED_MB))
    try:
        with xarray.open_dataset(raw, engine="h5netcdf", decode_timedelta=False) as stored:
            if stored.nbytes > MAX_UNPACKED_MB * 2**20:
                raise ValueError(f"unpacked, it is past the limit of {MAX_UNPACKED_MB} MB")
            arrays = {
                str(name): each.values @ [1, 1j] if each.dims[-1:] == ("part",) else each.values
                for name, each in stored.data_vars.items()
            }
            return arrays | {"run_json": np.array(stored.attrs["run_json"], dtype=object)}
    except Exception as error:
        # The libraries raise errors of every kind for a damaged file.
        cause = f"this is no .nc file as `labctl export` writes it: {error}"
        raise InputError(f"{path}: {cause}") from error
