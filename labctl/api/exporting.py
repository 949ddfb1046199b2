"""A run as a file for other software."""

import json
from pathlib import Path

from labctl.api.browsing import run_json
from labctl.api.shared import PathLike, open_store
from labctl.errors import InputError
from labctl.files.counts import count_rows
from labctl.files.text import write_text
from labctl.store import RunSummary


def export(run: int | str, out: PathLike, *, db: PathLike | None = None) -> RunSummary:
    """Write a run in the format that the extension of `out` names."""
    path = Path(out)
    with open_store(db) as store:
        stored = store.load(run)
        results = store.analyses(stored.summary.run)
    header, rows = count_rows(stored.setup.schedule, stored.histograms())
    if path.suffix.lower() == ".csv":
        write_text(path, "\n".join([",".join(header), *(",".join(map(str, r)) for r in rows), ""]))
    elif path.suffix.lower() == ".json":
        counts = [dict(zip(header, row, strict=True)) for row in rows]
        write_text(path, json.dumps({**run_json(stored, results), "counts": counts}))
    else:
        raise InputError(f"{path}: the extension must be .csv or .json")
    return stored.summary


def backup(out: PathLike, *, db: PathLike | None = None) -> None:
    """Copy the database into one checked file. This is safe during a run."""
    with open_store(db) as store:
        store.database.backup(Path(out))
