"""Changing a stored run's metadata."""

from collections.abc import Iterable, Mapping
from typing import Any

from labctl.api.shared import PathLike, open_store
from labctl.metadata import checked_metadata
from labctl.plain_numbers import takes_numpy
from labctl.store.catalogue import RunSummary
from labctl.store.metadata_changes import change_metadata


@takes_numpy
def set_metadata(
    run: int | str,
    values: Mapping[str, Any] | None = None,
    *,
    remove: str | Iterable[str] = (),
    db: PathLike | None = None,
) -> RunSummary:
    """Change a run's metadata, and return its summary, which has the new `metadata`.

    Each change is written to the run's log, with the old value. This is safe during a run.

    Args:
        run: A run's number, or "last".
        values: The keys to add or to change, each with a text or a number. Other keys stay.
        remove: A key to take away, or several.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    checked = checked_metadata({} if values is None else values)
    removed = [str(key).strip() for key in ([remove] if isinstance(remove, str) else remove)]
    with open_store(db) as store:
        if not (checked or removed):
            return store.summary(run)
        return change_metadata(store, run, checked, removed)
