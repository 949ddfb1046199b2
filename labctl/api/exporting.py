"""A run as a file for other software, or for another database."""

import json
from pathlib import Path

from labctl.api.browsing import run_json
from labctl.api.shared import PathLike, open_store
from labctl.errors import InputError
from labctl.files.arrays import Variables, write_netcdf, write_npz
from labctl.files.counts import count_rows
from labctl.files.text import write_text
from labctl.reconstruct import Result
from labctl.store.archive import SUFFIX, read_archive, write_archive
from labctl.store.catalogue import RunSummary
from labctl.store.records import Run

_MATRICES = {
    "rho_hw": ("a", "b"),
    "rho_hw_std": ("a", "b"),
    "target_rho_hw": ("a", "b"),
    "operators": ("shift", "clock"),
    "operators_std": ("shift", "clock"),
    "rho_fock": ("row_pattern", "column_pattern"),
    "rho_fock_std": ("row_pattern", "column_pattern"),
    "fock_basis": ("row_pattern", "mode"),
}


def export(run: int | str, out: PathLike, *, db: PathLike | None = None) -> RunSummary:
    """Write a run as .csv, .json, .npz, .nc or a .labctl archive, by the extension of `out`."""
    path = Path(out)
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".json", ".npz", ".nc", SUFFIX):
        raise InputError(f"{path}: the extension must be .csv, .json, .npz, .nc or {SUFFIX}")
    with open_store(db) as store:
        if path.exists() and path.samefile(store.database.path):
            raise InputError(f"{path} is the database itself")
        stored = store.load(run)
        results = store.analyses(stored.summary.run)
        if suffix == SUFFIX:
            write_archive(store, stored.summary.run, path)
            return stored.summary
    header, rows = count_rows(stored.setup.schedule, stored.histograms())
    if suffix == ".csv":
        write_text(path, "\n".join([",".join(header), *(",".join(map(str, r)) for r in rows), ""]))
    elif suffix == ".json":
        counts = [dict(zip(header, row, strict=True)) for row in rows]
        write_text(path, json.dumps({**run_json(stored, results), "counts": counts}))
    else:
        described = json.dumps(run_json(stored, results))
        texts = {"kind": stored.summary.kind, "label": stored.summary.label, "run_json": described}
        write = write_npz if suffix == ".npz" else write_netcdf
        write(path, _variables(stored, header, rows, results), texts)
    return stored.summary


def _variables(
    run: Run, header: list[str], rows: list[list[int]], results: list[Result]
) -> Variables:
    """The count table column by column, the schedule, and the newest analysis."""
    found: Variables = {name: (("row",), [row[i] for row in rows]) for i, name in enumerate(header)}
    schedule = run.setup.schedule
    found["labels"] = (("configuration", "label_column"), schedule.labels)
    found["outcomes"] = (("outcome", "bucket"), schedule.outcomes)
    found["accepted"] = (("configuration", "outcome"), run.data().counts.astype("int64"))
    for name, dimensions in _MATRICES.items() if results else ():
        if (value := getattr(results[-1], name)) is not None:
            found[name] = (dimensions, value)
    return found


def import_archive(archive: PathLike, *, db: PathLike | None = None) -> int:
    """Add an exported .labctl run to this database, and return its id here."""
    return read_archive(Path(archive), db)


def backup(out: PathLike, *, db: PathLike | None = None) -> None:
    """Copy the database into one checked file. This is safe during a run."""
    with open_store(db) as store:
        store.database.backup(Path(out))
