"""The export of a scan. Each point keeps its own counts, with its passes added up."""

from collections.abc import Callable
from typing import Any

import numpy as np

from labctl.api.stored.exports.plain import (
    PlainContents,
    assumed_visibility,
    column_variables,
    schedule_variables,
    transfer_variables,
)
from labctl.api.stored.exports.results import scan_variables
from labctl.files.arrays import Variables
from labctl.files.counts import Rows, as_dicts, count_rows, pattern_rows
from labctl.reconstruct import Result
from labctl.store.records import Run


class ScanContents:
    """The `Contents` of the scan `run`."""

    def __init__(self, run: Run) -> None:
        assert run.setup.experiment.scan is not None
        self._run, self._schedule = run, run.setup.schedule
        self._values = run.setup.experiment.scan.values
        self._points = {point: PlainContents(alone) for point, alone in run.points()}
        self._positions = {
            point: each.run.mean_read_back(self._values[point])
            for point, each in self._points.items()
        }

    def count_table(self) -> Rows:
        """A row for each point, configuration and outcome.

        An outcome that any point has is listed at all, so the bottom of a dip has its 0.
        """
        first = tuple(self._schedule.outcomes[0].tolist())
        seen: dict[int, dict[tuple[int, ...], int]] = {}
        for measurement in self._run.measurements:
            outcomes = seen.setdefault(measurement.configuration, {})
            outcomes |= dict.fromkeys(measurement.counts, 0)

        def with_zeros(point: PlainContents) -> Rows:
            histograms = point.run.histograms().items()
            filled = {i: {**(seen[i] or {first: 0}), **each} for i, each in histograms}
            return count_rows(self._schedule, filled)

        return self._joined(count_rows(self._schedule, {})[0], with_zeros)

    def pattern_table(self) -> Rows | None:
        """A row for each point, configuration and click pattern."""
        points = self._points.values()
        if not points or not all(point.has_patterns for point in points):
            return None
        return self._joined(self._pattern_header, PlainContents.pattern_table)

    def _accidental_table(self) -> Rows | None:
        header, rows = self._joined(self._pattern_header, PlainContents.accidental_table)
        return (header, rows) if rows else None

    @property
    def _pattern_header(self) -> list[str]:
        return pattern_rows(self._schedule, self._run.setup.buckets, {})[0]

    def _joined(self, header: list[str], table_of: Callable[[PlainContents], Rows | None]) -> Rows:
        """Each point's table with that `header`, with the point in front and the seconds behind."""
        labels, width = self._schedule.labels.tolist(), len(self._schedule.label_names)
        joined = []
        for point, contents in self._points.items():
            place = [point, self._values[point], self._positions[point]]
            seconds = dict(zip(map(tuple, labels), contents.exposure_s.tolist(), strict=True))
            _, rows = table_of(contents) or ([], [])
            joined += [[*place, *row, seconds[tuple(row[:width])]] for row in rows]
        return ["point", "value", "position", *header, "seconds"], joined

    def _tables(self) -> dict[str, Rows]:
        tables = {
            "counts": self.count_table(),
            "patterns": self.pattern_table(),
            "accidentals": self._accidental_table(),
        }
        return {name: table for name, table in tables.items() if table is not None}

    def json_keys(self) -> dict[str, Any]:
        """The tables as lists of rows, and the matrices of each point."""
        keys: dict[str, Any] = {name: as_dicts(*table) for name, table in self._tables().items()}
        points = self._points.items()
        if transfers := [{"point": p, **t} for p, each in points for t in each.transfer_dicts()]:
            keys["transfers"] = transfers
        if (visibility := assumed_visibility(self._run)) is not None:
            keys["visibility"] = visibility
        return keys

    def variables(self, newest: Result | None) -> Variables:
        """Those of a single run, with a first dimension `point` for all but the tables."""
        variables = schedule_variables(self._run) | self._point_variables()
        for name, (header, rows) in self._tables().items():
            # A row's value, position and seconds follow from its point, and have arrays above.
            own = ["row_point", *header[3:-1]], [[row[0], *row[3:-1]] for row in rows]
            variables |= column_variables(name, own)
        settings = [(p, each) for p, point in self._points.items() for each in point.transfers()]
        if settings:
            variables |= transfer_variables([transfer for _, transfer in settings])
            variables["transfer_point"] = ("setting",), [point for point, _ in settings]
        if newest is not None and newest.scan is not None:
            variables |= scan_variables(newest.scan, len(self._schedule))
        return variables

    def _point_variables(self) -> Variables:
        """A point that was not measured has no counts, 0 seconds and the position NaN."""
        points, schedule = range(len(self._values)), self._schedule
        accepted = np.zeros((len(points), len(schedule), len(schedule.outcomes)), "int64")
        exposure_s = np.zeros(accepted.shape[:2])
        for point, contents in self._points.items():
            accepted[point], exposure_s[point] = contents.accepted, contents.exposure_s
        return {
            "point": (("point",), points),
            "value": (("point",), self._values),
            "position": (("point",), [self._positions.get(point, np.nan) for point in points]),
            "exposure_s": (("point", "configuration"), exposure_s),
            "accepted": (("point", "configuration", "outcome"), accepted),
        }
