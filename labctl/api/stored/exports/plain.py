"""The export of a run of one schedule, with its passes added up."""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.api.stored.exports.results import result_variables
from labctl.files.arrays import Variables
from labctl.files.counts import Rows, as_dicts, count_rows, pattern_rows
from labctl.files.exported import array_name
from labctl.physics.detection import Patterns
from labctl.physics.fock import Array
from labctl.reconstruct import Result
from labctl.reconstruct.counts.levels import by_setting
from labctl.reconstruct.result import to_pairs
from labctl.store.records import Run

_ROW_DIMENSIONS = {"counts": "row", "patterns": "pattern_row", "accidentals": "accidental_row"}


class PlainContents:
    """The `Contents` of `run`, which may be one point of a scan."""

    def __init__(self, run: Run) -> None:
        self.run, self._schedule = run, run.setup.schedule
        # The counts do not depend on the calibration, whose errors are slow to work out.
        self._data = replace(run, calibration=None).data()

    def count_table(self) -> Rows:
        """A row for each configuration and outcome."""
        return count_rows(self._schedule, self.run.histograms())

    @property
    def has_patterns(self) -> bool:
        """Whether all its counts have click patterns."""
        return self._data.has_patterns

    def pattern_table(self) -> Rows | None:
        """A row for each configuration and click pattern."""
        if not self.has_patterns:
            return None
        return self._summed_rows([each.patterns for each in self.run.measurements])

    def accidental_table(self) -> Rows | None:
        """Likewise for the delayed window, which measures accidentals."""
        delayed = [each.accidentals for each in self.run.measurements]
        return self._summed_rows(delayed) if any(delayed) else None

    def _summed_rows(self, tables: list[Patterns | None]) -> Rows:
        summed: dict[int, Counter[int]] = defaultdict(Counter)
        for measurement, patterns in zip(self.run.measurements, tables, strict=True):
            summed[measurement.configuration].update(patterns)
        return pattern_rows(self._schedule, self.run.setup.buckets, summed)

    def _tables(self) -> dict[str, Rows]:
        tables = {
            "counts": self.count_table(),
            "patterns": self.pattern_table(),
            "accidentals": self.accidental_table(),
        }
        return {name: table for name, table in tables.items() if table is not None}

    def transfers(self) -> list[tuple[list[int], Array | None]]:
        """The label and transfer matrix of each setting.

        A configuration has several settings if the chip was recalibrated during the run.
        """
        settings = by_setting(self._data.records) if self._data.has_transfers else []
        settings.sort(key=lambda record: record.configuration)
        return [(self._schedule.labels[r.configuration].tolist(), r.transfer) for r in settings]

    def transfer_dicts(self) -> list[dict[str, Any]]:
        """The `transfers` as plain values."""
        names = self._schedule.label_names
        return [
            {**dict(zip(names, label, strict=True)), "transfer": to_pairs(matrix)}
            for label, matrix in self.transfers()
        ]

    @property
    def accepted(self) -> Array:
        """The events (configurations, outcomes) with exactly N photons."""
        return self._data.counts.astype("int64")

    @property
    def exposure_s(self) -> Array:
        """The time (configurations,) for which each was counted, or 0 if that is unknown."""
        seconds = np.zeros(len(self._schedule))
        for measurement in self.run.measurements:
            seconds[measurement.configuration] += measurement.exposure_s or 0.0
        return seconds

    def json_keys(self) -> dict[str, Any]:
        """The tables as lists of rows, the matrices and the exposures."""
        keys: dict[str, Any] = {name: as_dicts(*table) for name, table in self._tables().items()}
        if transfers := self.transfer_dicts():
            keys["transfers"] = transfers
        if self.exposure_s.any():
            keys["exposure_s"] = self.exposure_s.tolist()
        if (visibility := assumed_visibility(self.run)) is not None:
            keys["visibility"] = visibility
        return keys

    def variables(self, newest: Result | None) -> Variables:
        """The tables column by column, the schedule, the matrices and the `newest` analysis."""
        variables = schedule_variables(self.run)
        for name, table in self._tables().items():
            variables |= column_variables(name, table)
        variables["accepted"] = ("configuration", "outcome"), self.accepted
        if self.exposure_s.any():
            variables["exposure_s"] = ("configuration",), self.exposure_s
        variables |= transfer_variables(self.transfers())
        return variables | (result_variables(newest) if newest else {})


def assumed_visibility(run: Run) -> float | None:
    """The two-photon visibility that the predictions of `run` assume, if it has any."""
    return run.visibility if run.setup.schedule.kind.whole_chip else None


def schedule_variables(run: Run) -> Variables:
    """The names of the configurations and of the outcomes, and any `assumed_visibility`."""
    schedule = run.setup.schedule
    variables: Variables = {
        "labels": (("configuration", "label_column"), schedule.labels),
        "outcomes": (("outcome", "bucket"), schedule.outcomes),
    }
    if (visibility := assumed_visibility(run)) is not None:
        variables["visibility"] = (), visibility
    return variables


def column_variables(name: str, table: Rows) -> Variables:
    """An array for each column of the `table` of that `name`, such as "patterns"."""
    header, rows = table
    return {
        array_name(name, column): ((_ROW_DIMENSIONS[name],), [row[i] for row in rows])
        for i, column in enumerate(header)
    }


def transfer_variables(transfers: list[tuple[list[int], Array | None]]) -> Variables:
    """The arrays of those labels and matrices, if there are any."""
    if not transfers:
        return {}
    labels, matrices = zip(*transfers, strict=True)
    return {
        "transfer": (("setting", "output", "input"), np.array(matrices)),
        "transfer_labels": (("setting", "label_column"), np.array(labels)),
    }
