"""The export of what a script has counted. Each count is a "step", and none are added up."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from drivers.detection import bucket_sums
from labctl.api.stored.exports.plain import column_variables
from labctl.files.arrays import Variables
from labctl.files.counts import Rows, as_dicts, outcome_columns
from labctl.physics.fock import Array
from labctl.reconstruct import Result
from labctl.reconstruct.result import to_pairs
from labctl.store.records import Measurement, Run

# The arrays of a chip's setting, with the names of their dimensions.
_SETTING = {"theta": "cell", "phi": "cell", "drive": "channel", "power_mw": "heater"}
# In the name of an array, both formats take these for the parts of a path.
_NO_PATH = str.maketrans({"/": "%2F", "\\": "%5C"})


class ScriptContents:
    """The `Contents` of `run`, which is a script's record."""

    def __init__(self, run: Run) -> None:
        self._run, self._taken = run, run.measurements
        self._outcomes = sorted({outcome for m in self._taken for outcome in m.counts})

    def _columns(self) -> dict[str, list[Any]]:
        """Each step's single values. A step that lacks one has None."""
        taken = self._taken
        columns: dict[str, list[Any]] = {
            "step": [m.configuration for m in taken],
            "finished_at": [m.finished_at for m in taken],
            "seconds": [m.exposure_s for m in taken],
        }
        columns |= _by_key("position", [m.positions or {} for m in taken])
        columns |= _by_key("note", [_said(m, "note") or {} for m in taken])
        return columns | {"events": [self._events(m) for m in taken]}

    def _events(self, measurement: Measurement) -> int:
        photons = self._run.summary.photons
        return sum(n for outcome, n in measurement.counts.items() if sum(outcome) == photons)

    def _histograms(self) -> list[list[int]]:
        return [[m.counts.get(outcome, 0) for outcome in self._outcomes] for m in self._taken]

    def count_table(self) -> Rows:
        """A row for each step, with a column such as count_1_1 for each outcome."""
        columns = self._columns()
        names = ["_".join(map(str, ("count", *outcome))) for outcome in self._outcomes]
        rows = zip(zip(*columns.values(), strict=True), self._histograms(), strict=True)
        return [*columns, *names], [[*values, *counts] for values, counts in rows]

    def pattern_table(self) -> Rows | None:
        """A row for each step and click pattern."""
        has_patterns = self._taken and all(m.patterns is not None for m in self._taken)
        return self._long_table("patterns") if has_patterns else None

    def _long_table(self, field: str) -> Rows:
        setup = self._run.setup
        rows = [
            [m.configuration, *next(iter(bucket_sums({mask: 1}, setup.buckets))), mask, count]
            for m in self._taken
            for mask, count in sorted((getattr(m, field) or {}).items())
        ]
        return ["step", *outcome_columns(setup.schedule), "pattern", "count"], rows

    def _click_tables(self) -> dict[str, Rows]:
        tables = {"patterns": self.pattern_table()}
        if any(m.accidentals for m in self._taken):
            tables["accidentals"] = self._long_table("accidentals")
        return {name: table for name, table in tables.items() if table is not None}

    def json_keys(self) -> dict[str, Any]:
        """The tables as lists of rows, and the `settings` of the steps."""
        tables = {"counts": self.count_table()} | self._click_tables()
        keys: dict[str, Any] = {name: as_dicts(*table) for name, table in tables.items()}
        return keys | {"settings": [_setting_json(m) for m in self._taken]}

    def variables(self, newest: Result | None) -> Variables:
        """Arrays with a first dimension `step`. There is no `newest` analysis."""
        taken, buckets = self._taken, self._run.setup.schedule.buckets
        variables: Variables = {
            name.translate(_NO_PATH): (("step",), _uniform(values))
            for name, values in self._columns().items()
        }
        outcomes = np.array(self._outcomes, "int64").reshape(-1, buckets)
        counts = np.array(self._histograms(), "int64").reshape(len(taken), len(outcomes))
        variables["outcomes"] = ("outcome", "bucket"), outcomes
        variables["counts"] = ("step", "outcome"), counts
        for name, table in self._click_tables().items():
            variables |= column_variables(name, table)
        arrays: dict[str, tuple[tuple[str, ...], list[Any]]] = {
            "unitary": (("output", "port"), [_unitary(m) for m in taken]),
            "transfer": (("output", "input"), [_transfer(m) for m in taken]),
            "error": ((), [m.error for m in taken]),
            **{name: ((_SETTING[name],), [getattr(m, name) for m in taken]) for name in _SETTING},
        }
        for name, (dimensions, values) in arrays.items():
            if values and all(each is not None for each in values):
                variables[name] = ("step", *dimensions), np.array(values)
        return variables


def _said(measurement: Measurement, key: str) -> Any:
    return (measurement.script or {}).get(key)


def _unitary(measurement: Measurement) -> Array:
    return np.asarray(np.array(_said(measurement, "unitary")) @ [1, 1j])


def _transfer(measurement: Measurement) -> Array | None:
    """The matrix (outputs, inputs). It has a row for each waveguide, as the unitary has."""
    if measurement.transfer is None:
        return None
    return measurement.transfer.reshape(len(_said(measurement, "unitary")), -1)


def _setting_json(measurement: Measurement) -> dict[str, Any]:
    transfer = _transfer(measurement)
    arrays = {name: getattr(measurement, name) for name in _SETTING}
    found = {
        "step": measurement.configuration,
        "unitary": _said(measurement, "unitary"),
        "transfer": None if transfer is None else to_pairs(transfer),
        "error": measurement.error,
        **{name: values.tolist() for name, values in arrays.items() if values is not None},
    }
    return {name: value for name, value in found.items() if value is not None}


def _by_key(prefix: str, tables: list[Mapping[str, Any]]) -> dict[str, list[Any]]:
    keys = dict.fromkeys(key for table in tables for key in table)
    return {f"{prefix}_{key}": [table.get(key) for table in tables] for key in keys}


def _uniform(column: Iterable[Any]) -> list[Any]:
    """Values of one type: text if any is, with "" for a missing one; or else numbers, with NaN."""
    values = list(column)
    if any(isinstance(value, str) for value in values):
        return ["" if value is None else str(value).replace("\0", "\\0") for value in values]
    return [np.nan if value is None else value for value in values]
