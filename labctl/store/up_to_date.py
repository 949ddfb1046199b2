"""Whether a stored analysis has all of its run's counts, mostly without reading those counts."""

import re

from sqlalchemy import func, select

from labctl.reconstruct import Result
from labctl.store.catalogue import RunSummary
from labctl.store.runs import RunStore
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import ROWID

# In the warning of an analysis that was made before its run's end, with the rows that it saw.
_UNFINISHED = re.compile(r" is unfinished: (\d+) of ")


def events_known_to(result: Result, run: RunSummary) -> int:
    """The accepted events that `run` had when `result` was made, used or not."""
    parts = result.used.parts if result.used else []
    return next((part.run_events for part in parts if part.uuid == run.uuid), result.events)


def is_up_to_date(store: RunStore, run: RunSummary, result: Result) -> bool:
    """Whether no counts were added to `run` since `result`, a stored analysis of it, was made.

    The analysis of a run that is still being recorded never is.
    """
    if run.status == "running":
        return False
    if _was_stored_last(store, run, result) and not _saw_fewer_rows(run, result):
        return True
    return events_known_to(result, run) == store.load(run.run).events


def _was_stored_last(store: RunStore, run: RunSummary, result: Result) -> bool:
    """Whether the analysis was stored after the run's last count. An import has no times."""
    analyses, counts = schema.analyses, schema.measurements
    stored = select(analyses.c.created_at).filter_by(run_id=run.run).order_by(analyses.c.id)
    last_row = select(func.max(ROWID)).select_from(counts).filter_by(run_id=run.run)
    with store.database.reading() as connection:
        stored_at = connection.scalar(stored.offset((result.analysis or 1) - 1).limit(1))
        is_last = connection.scalar(last_row) == ROWID
        counted_at = connection.scalar(select(counts.c.finished_at).where(is_last)) or 0.0
    return isinstance(stored_at, float) and isinstance(counted_at, float) and stored_at > counted_at


def _saw_fewer_rows(run: RunSummary, result: Result) -> bool:
    """Times can mislead: a run may end while it is analysed, and a clock may be set back."""
    seen = _UNFINISHED.findall("\n".join(result.warnings))
    return any(int(rows) != run.completed for rows in seen)
