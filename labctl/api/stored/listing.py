"""Finding runs."""

from datetime import date
from pathlib import Path

from labctl.errors import InputError
from labctl.store.catalogue import KINDS, STATUSES, RunSummary, summaries
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import database_path


def runs(
    *,
    label: str = "",
    since: date | str | None = None,
    until: date | str | None = None,
    status: str | None = None,
    kind: str | None = None,
    db: str | Path | None = None,
) -> list[RunSummary]:
    """A summary of each stored run that passes all the given filters, oldest first.

    Args:
        label: Text that the run's label must contain, in any letter case.
        since, until: The first and the last day on which it may have started, in UTC. Each is a
            `date`, or text such as "2027-01-31".
        status: "running", "completed", "interrupted", "failed" or "crashed".
        kind: "simulated", "measured" or "imported".
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    first, last = _day(since or date.min), _day(until or date.max)
    for name, value, known in (("status", status, STATUSES), ("kind", kind, KINDS)):
        if value not in (None, *known):
            raise InputError(f"there is no {name} {value!r}; choose from {', '.join(known)}")
    if not database_path(db).exists():
        return []
    with Database(db) as database:
        return [
            run
            for run in summaries(database)
            if label.casefold() in run.label.casefold()
            and first <= run.created[:10] <= last
            and status in (None, run.status)
            and kind in (None, run.kind)
        ]


def _day(day: date | str) -> str:
    try:
        return (date.fromisoformat(day) if isinstance(day, str) else day).isoformat()[:10]
    except ValueError:
        raise InputError(f"{day!r} is not a date; write it as 2027-01-31") from None
