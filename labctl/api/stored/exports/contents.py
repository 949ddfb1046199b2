"""The contents of an export, whatever the shape of its run."""

from typing import Any, Protocol

from labctl.api.stored.exports.plain import PlainContents
from labctl.api.stored.exports.scan import ScanContents
from labctl.api.stored.exports.script import ScriptContents
from labctl.files.arrays import Variables
from labctl.files.counts import Rows
from labctl.reconstruct import Result
from labctl.store.records import Run


class Contents(Protocol):
    """A run's counts in the form that each format needs."""

    def count_table(self) -> Rows:
        """The table of a .csv file."""

    def pattern_table(self) -> Rows | None:
        """The table of click patterns, if the run has them for all its counts."""

    def json_keys(self) -> dict[str, Any]:
        """What a .json file has besides the run's description."""

    def variables(self, newest: Result | None) -> Variables:
        """The arrays of a .npz or .nc file, with those of the `newest` analysis."""


def contents_of(run: Run) -> Contents:
    """The contents for `run`. Neither a scan's points nor a script's counts are ever added up."""
    if run.setup.schedule.kind.from_script:
        return ScriptContents(run)
    return ScanContents(run) if run.setup.experiment.scan else PlainContents(run)
