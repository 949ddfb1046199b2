"""Finding runs."""

from datetime import date
from pathlib import Path

from labctl.store.catalogue import RunSummary
from labctl.store.conditions import Where
from labctl.store.run_filter import RunFilter
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import database_path


def runs(
    *,
    label: str = "",
    since: date | str | None = None,
    until: date | str | None = None,
    status: str | None = None,
    kind: str | None = None,
    where: Where | None = None,
    note: str = "",
    db: str | Path | None = None,
) -> list[RunSummary]:
    """A summary of each stored run that passes all the given filters, oldest first.

    Args:
        label: Text that the run's label must contain, in any letter case.
        since, until: The first and the last day on which it may have started, in UTC. Each is a
            `date`, or text such as "2027-01-31".
        status: "running", "completed", "interrupted", "failed" or "crashed".
        kind: "simulated", "measured" or "imported".
        where: The values that its metadata must have, as in {"sample": "QD 7"}; or one or more
            conditions, as in "temperature_k<5". They compare with = != < <= > >=, or ~ for
            "contains". A key alone asks that the run has it.
        note: Text that one of its notes must contain, in any letter case.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    wanted = RunFilter.of(label, since, until, status, kind, where, note)
    if not database_path(db).exists():
        return []
    with Database(db) as database:
        return wanted.runs(database)
