"""The list of runs. It imports no physics, so that `labctl runs` answers quickly."""

from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import ColumnElement, case, func, select

from labctl.metadata import Metadata, checked_metadata
from labctl.store.sqlite import schema, sqlite_file
from labctl.store.sqlite.damage import read_rows, undamaged_rows
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.liveness import is_live

KINDS = ("simulated", "measured", "imported")
# The caveat by which an imported run is known to be simulated. Runs store this very text.
SIMULATED_IMPORT = "The run that was exported and imported here was simulated."
STATUSES = ("running", "completed", "interrupted", "failed", "crashed")
# A subquery for the number of measurements that a run has stored.
STORED = (
    select(func.count()).where(schema.measurements.c.run_id == schema.runs.c.id).scalar_subquery()
)


def timestamp(seconds: float) -> str:
    """A stored time as ISO 8601 in UTC."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class RunSummary:
    """The main facts of a stored run, as `labctl runs` lists them.

    Attributes:
        run: Its number in this database.
        uuid: The identifier that it has in every database.
        label: The text that it was given, to find it by.
        kind: Whether its counts are "measured", "simulated" or "imported".
        status: "running", "completed", "interrupted", "failed" or "crashed".
        reason: Why it ended early, if it did.
        created: When it started, in UTC.
        modes, photons: The number of modes M, and of photons N.
        schedule: The name of its schedule.
        completed, total: The number of exposures that are stored, and the number that it needs.
            There is one for each configuration in each pass, and at each point of a scan.
        metadata: Your own keys and their values.
    """

    run: int
    uuid: str
    label: str
    kind: str
    status: str
    reason: str
    created: str
    modes: int
    photons: int
    schedule: str
    completed: int
    total: int
    metadata: Metadata = field(default_factory=dict, hash=False)


def summaries(
    database: Database, *conditions: ColumnElement[bool], counted: bool = True
) -> list[RunSummary]:
    """The runs that meet `conditions`, oldest first. A run whose process has died is "crashed".

    With `counted` false, the measurements of an unfinished run are not counted for `completed`.
    """
    found = _rows(database, counted, *conditions)
    for i, run in enumerate(found):
        if run.status == "running" and not is_live(database.path, run.uuid):
            # It may have finished since it was read.
            (again,) = _rows(database, counted, schema.runs.c.id == run.run)
            has_crashed = _status_in_file(database, again) == "running"
            found[i] = replace(again, status="crashed") if has_crashed else again
    return found


def _status_in_file(database: Database, run: RunSummary) -> str:
    """The run's status in the original file.

    A private copy does not see the end of a run that an older release was recording.
    """
    if not database.is_private_copy:
        return run.status
    path = database.path
    with (
        sqlite_file.translating_errors(path),
        closing(sqlite_file.connect(path)[0]) as driver,
        sqlite_file.snapshot(driver, path),
    ):
        row = driver.execute("SELECT status FROM runs WHERE uuid = ?", (run.uuid,)).fetchone()
    return str(row[0]) if row else run.status


def current_run(database: Database) -> RunSummary | None:
    """The newest run being recorded, or else the newest run. Its rows are not counted."""
    table = schema.runs
    is_newest = table.c.id == select(func.max(table.c.id)).scalar_subquery()
    found = summaries(database, is_newest | (table.c.status == "running"), counted=False)
    running = [run for run in found if run.status == "running"]
    return next(reversed(running or found), None)


def _rows(database: Database, counted: bool, *conditions: ColumnElement[bool]) -> list[RunSummary]:
    table = schema.runs
    so_far = case((table.c.status == "running", STORED), else_=table.c.completed)
    query = select(table, (so_far if counted else table.c.completed).label("so_far"))
    return undamaged_rows(database, read_rows(database, table, query.where(*conditions), _summary))


def _summary(row: dict[str, Any]) -> RunSummary:
    row["run"] = row.pop("id")
    row["completed"] = row.pop("so_far")
    row["created"] = timestamp(row.pop("created_at"))
    row["metadata"] = checked_metadata(row["metadata"] or {})
    return RunSummary(**row)
