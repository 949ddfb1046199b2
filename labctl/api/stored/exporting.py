"""Exporting a run, importing an archive of one, and backing up the database."""

import json
import logging
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from labctl.api.shared import PathLike, open_store
from labctl.api.stored.browsing import run_json
from labctl.errors import InputError
from labctl.files.arrays import Variables, write_netcdf, write_npz
from labctl.files.counts import Rows, count_rows, pattern_rows
from labctl.formats.text import write_text
from labctl.physics.detection import Patterns
from labctl.physics.fock import Array
from labctl.plain_numbers import takes_numpy
from labctl.reconstruct import Result
from labctl.reconstruct.analysis.input_losses import unequal_inputs_warning
from labctl.reconstruct.counts.levels import by_setting
from labctl.reconstruct.result import to_pairs
from labctl.store.archive import SUFFIX, read_archive, write_archive
from labctl.store.catalogue import RunSummary
from labctl.store.records import Run
from labctl.store.sqlite.database import back_up

log = logging.getLogger(__name__)

# The fields of `Result` that a .npz or .nc file gets, with the names of their dimensions.
_MATRICES = {
    "rho_hw": ("a", "b"),
    "rho_hw_std": ("a", "b"),
    "target_rho_hw": ("a", "b"),
    "operators": ("shift", "clock"),
    "operators_std": ("shift", "clock"),
    "rho_fock": ("row_pattern", "column_pattern"),
    "rho_fock_std": ("row_pattern", "column_pattern"),
    "rho_hw_general": ("a", "b"),
    "rho_hw_general_std": ("a", "b"),
    "fock_basis": ("row_pattern", "mode"),
}


@takes_numpy
def export(
    run: int | str, out: PathLike, *, patterns: bool = False, db: PathLike | None = None
) -> RunSummary:
    """Write a run to a file, and return the run's summary.

    Args:
        run: A run's number, or "last".
        out: The file to write. Its extension picks the format. ".csv": only the count table, summed
            over passes. ".json": also the description, log and analyses. ".npz", or ".nc" for
            netCDF: arrays of the counts and of the newest analysis, with the description.
            ".labctl": an archive of the whole run and its calibration, for `import_archive`.
        patterns: Give a .csv file a row for each click pattern. The other formats always have
            the patterns and the transfer matrices, if the run has any.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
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
            write_archive(store, stored, path)
            return stored.summary
    header, rows = count_rows(stored.setup.schedule, stored.histograms())
    clicks, transfers = _pattern_table(stored), _transfers(stored)
    if suffix == ".csv":
        if patterns and clicks is None:
            raise InputError(f"run {stored.summary.run} has only bucket sums, no click patterns")
        if patterns and clicks:
            header, rows = clicks
        lines = [",".join(map(str, row)) for row in rows]
        write_text(path, "\n".join([",".join(header), *lines, ""]))
        if stored.setup.schedule.kind.names_own_buckets:
            log.warning(
                "The table does not hold the matrices or the detectors. Export a .npz as well, and "
                "import with --transfer."
            )
        elif cause := unequal_inputs_warning(stored.data()):
            log.warning(
                "%s The table does not hold those losses, so it alone gives another state: the one "
                "behind them. Export a .npz as well and import with --transfer, or export a %s "
                "archive.",
                cause,
                SUFFIX,
            )
    elif suffix == ".json":
        content = {**run_json(stored, results), "counts": _as_dicts(header, rows)}
        if clicks:
            content["patterns"] = _as_dicts(*clicks)
        if delayed := _accidentals(stored):
            content["accidentals"] = _as_dicts(*delayed)
        if transfers:
            names = stored.setup.schedule.label_names
            content["transfers"] = [
                {**dict(zip(names, label, strict=True)), "transfer": to_pairs(matrix)}
                for label, matrix in transfers
            ]
        write_text(path, json.dumps(content))
    else:
        description = json.dumps(run_json(stored, results))
        texts = {
            "kind": stored.summary.kind,
            "label": stored.summary.label,
            "run_json": description,
        }
        write = write_npz if suffix == ".npz" else write_netcdf
        variables = _variables(stored, header, rows, results)
        if clicks:
            variables |= _pattern_variables(*clicks)
        if transfers:
            labels, matrices = zip(*transfers, strict=True)
            variables["transfer"] = ("setting", "output", "input"), np.array(matrices)
            variables["transfer_labels"] = ("setting", "label_column"), np.array(labels)
        write(path, variables, texts)
    return stored.summary


def _as_dicts(header: list[str], rows: list[list[int]]) -> list[dict[str, int]]:
    return [dict(zip(header, row, strict=True)) for row in rows]


def _pattern_table(run: Run) -> Rows | None:
    """The header and rows of the click patterns, summed over passes, if the run has them all."""
    if not run.data().has_patterns:
        return None
    return _summed_rows(run, [measurement.patterns for measurement in run.measurements])


def _accidentals(run: Run) -> Rows | None:
    """The table of click patterns in the delayed window, which measures accidentals, if any."""
    delayed = [measurement.accidentals for measurement in run.measurements]
    return _summed_rows(run, delayed) if any(delayed) else None


def _summed_rows(run: Run, tables: list[Patterns | None]) -> Rows:
    summed: dict[int, Counter[int]] = defaultdict(Counter)
    for measurement, patterns in zip(run.measurements, tables, strict=True):
        summed[measurement.configuration].update(patterns)
    return pattern_rows(run.setup.schedule, run.setup.buckets, summed)


def _pattern_variables(header: list[str], rows: list[list[int]]) -> Variables:
    """The pattern table column by column, under names that the count table does not use."""
    names = [name if name == "pattern" else f"pattern_{name}" for name in header]
    return {name: (("pattern_row",), [row[i] for row in rows]) for i, name in enumerate(names)}


def _transfers(run: Run) -> list[tuple[list[int], Array | None]]:
    """The label and transfer matrix of each setting.

    A configuration has several settings if the chip was recalibrated during the run.
    """
    data = run.data()
    settings = by_setting(data.records) if data.has_transfers else []
    settings.sort(key=lambda record: record.configuration)
    return [(data.schedule.labels[r.configuration].tolist(), r.transfer) for r in settings]


def _variables(
    run: Run, header: list[str], rows: list[list[int]], results: list[Result]
) -> Variables:
    """The count table column by column, the schedule, and the newest analysis."""
    variables: Variables = {
        name: (("row",), [row[i] for row in rows]) for i, name in enumerate(header)
    }
    schedule = run.setup.schedule
    variables["labels"] = (("configuration", "label_column"), schedule.labels)
    variables["outcomes"] = (("outcome", "bucket"), schedule.outcomes)
    variables["accepted"] = (("configuration", "outcome"), run.data().counts.astype("int64"))
    if schedule.kind.whole_chip and run.visibility is not None:
        variables["visibility"] = ((), run.visibility)
    if not results:
        return variables
    newest = results[-1]
    for name, dimensions in _MATRICES.items():
        if (value := getattr(newest, name)) is not None:
            variables[name] = (dimensions, value)
    if newest.rho_hw is not None:
        for cause, errors in (newest.error_budget or {}).items():
            variables[f"rho_hw_std_{cause}"] = (_MATRICES["rho_hw"], errors)
    if (compared := newest.click_patterns) is not None:
        variables["compared_patterns"] = (("compared_pattern", "group"), compared.patterns)
        for name in ("counted", "predicted", "measured", "measured_std", "ideal"):
            values = [getattr(each, name) for each in compared.unitaries]
            variables[name] = (("compared_unitary", "compared_pattern"), values)
    return variables


def import_archive(archive: PathLike, *, db: PathLike | None = None) -> int:
    """Add an archived run, with its analyses, to the database, and return its number there.

    The run's calibration is stored too, but not adopted.

    Args:
        archive: A .labctl file that `export` wrote.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    return read_archive(Path(archive), db)


def backup(out: PathLike, *, db: PathLike | None = None) -> None:
    """Copy the database into one file, and check the copy's integrity. This is safe during a run.

    Args:
        out: The file to write, which must not exist yet.
        db: The database to copy. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    back_up(db, Path(out))
