"""Exporting a run, importing an archive of one, and backing up the database."""

import json
import logging
from dataclasses import dataclass, field
from pathlib import Path

from labctl.api.shared import PathLike, open_store
from labctl.api.stored.browsing import run_json
from labctl.api.stored.exports.contents import contents_of
from labctl.api.stored.exports.losses import losses_of
from labctl.display.text.determined import lacks_phases
from labctl.display.verdict.judging import Verdict, verdict_of
from labctl.errors import InputError
from labctl.files.arrays import write_netcdf, write_npz
from labctl.formats.sheets import write_sheet
from labctl.formats.text import write_text
from labctl.plain_numbers import takes_numpy
from labctl.reconstruct import Result
from labctl.store.archive import SUFFIX, read_archive, write_archive
from labctl.store.catalogue import RunSummary
from labctl.store.pooling.stored import newest_own
from labctl.store.records import Run
from labctl.store.sqlite.database import back_up

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Export(RunSummary):
    """The summary of an exported run, and what its file lacks. Each loss has a name and words.

    Attributes:
        lost: What an import of the file would need to give the run's result.
        left_out: What only describes the run.
    """

    lost: dict[str, str] = field(default_factory=dict, hash=False)
    left_out: dict[str, str] = field(default_factory=dict, hash=False)


@takes_numpy
def export(
    run: int | str, out: PathLike, *, patterns: bool = False, db: PathLike | None = None
) -> Export:
    """Write a run to a file. Return the run's summary, with what the file has `lost` of it.

    A warning names whatever an import of the file would need and not find. Another says if the
    file holds an analysis that must not be quoted, or that leaves entries undetermined.

    Args:
        run: A run's number, or "last".
        out: The file to write. Its extension picks the format. ".csv": only the count table, summed
            over passes. ".json": also the description, log and analyses. ".npz", or ".nc" for
            netCDF: arrays of the counts and of the newest analysis, with the description.
            ".labctl": an archive of the whole run and its calibration, for `import_archive`.
            The points of a scan and the counts of a script stay apart in every format.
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
    newest = newest_own(results)
    verdict = verdict_of(newest, stored.summary) if newest else None
    if suffix == ".csv":
        _write_table(path, stored, patterns)
    elif suffix == ".json":
        described = _verdict_texts(verdict) | run_json(stored, results)
        write_text(path, json.dumps(described | contents_of(stored).json_keys()))
    elif suffix != SUFFIX:
        _write_arrays(path, stored, results, verdict)
    if suffix != ".csv" and newest and verdict:
        _warn_of_flaws(path, newest, verdict)
    losses = losses_of(stored, newest, suffix, patterns)
    if warning := losses.warning(path):
        log.warning("%s", warning)
    return Export(**vars(stored.summary), lost=losses.lost, left_out=losses.left_out)


def _write_table(path: Path, run: Run, patterns: bool) -> None:
    contents = contents_of(run)
    table = contents.pattern_table() if patterns else contents.count_table()
    if table is None:
        raise InputError(f"run {run.summary.run} has only bucket sums, no click patterns")
    header, rows = table
    if run.setup.schedule.kind.from_script:
        # Only this table can hold the user's own text, which needs quotes and must stay text.
        write_sheet(path, header, rows)
    else:
        write_text(path, "".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))


def _verdict_texts(verdict: Verdict | None) -> dict[str, str]:
    """What a file says of its newest analysis, where no reader can miss it."""
    return {"verdict": verdict.line(), "trust": verdict.trust.level} if verdict else {}


def _warn_of_flaws(path: Path, result: Result, verdict: Verdict) -> None:
    if verdict.trust.level == "bad":
        log.warning("%s holds a result that must not be quoted. %s", path, verdict.trust.reason)
    if lacks_phases(result):
        log.warning(
            "%s holds entries that are undetermined, since the input phases are unknown. Only the "
            "diagonal of each density matrix is a result",
            path,
        )


def _write_arrays(path: Path, run: Run, results: list[Result], verdict: Verdict | None) -> None:
    description = json.dumps(run_json(run, results))
    texts = {"kind": run.summary.kind, "label": run.summary.label, "run_json": description}
    texts |= _verdict_texts(verdict)
    write = write_npz if path.suffix.lower() == ".npz" else write_netcdf
    write(path, contents_of(run).variables(newest_own(results)), texts)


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
