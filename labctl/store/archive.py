"""Archives: one run in one file.

An archive is a small database, so later releases migrate it like any other. A prefix and the
database's SHA-256 are appended to it. SQLite ignores whatever follows its last page.
"""

import hashlib
import logging
import shutil
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, select

from labctl.errors import InputError, StoreError
from labctl.formats.text import replacing
from labctl.reconstruct.used import Used
from labctl.store.archive_check import checked_run
from labctl.store.records import Run
from labctl.store.runs import RunStore
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import DAMAGE_ERRORS, ROWID, read_rows, undamaged_rows
from labctl.store.sqlite.database import Database

log = logging.getLogger(__name__)

SUFFIX = ".labctl"
_CHECKSUM_PREFIX = b"labctl sha256:"
_CHECKSUM_BYTES = len(_CHECKSUM_PREFIX) + hashlib.sha256().digest_size
# The length of any SQLite file is a multiple of this.
_SMALLEST_PAGE_BYTES = 512


def write_archive(store: RunStore, run: Run, out: Path) -> None:
    """Write `run` from `store` to the file `out`, with its log, analyses and calibrations.

    Damaged rows are left out.
    """
    with TemporaryDirectory() as folder, replacing(out) as scratch:
        whole = Path(folder, "whole.db")
        with Database(Path(folder, "archive.db"), create=True) as archive:
            _copy_run(store.database, archive, run)
            archive.backup(whole)
        shutil.copyfile(whole, scratch)
        with scratch.open("ab") as file:
            file.write(_checksum_of(whole))


def read_archive(path: Path, db: str | Path | None) -> int:
    """Add the archive's run to a database, whole or not at all, and return its new id."""
    with TemporaryDirectory() as folder:
        # A copy is opened, so that a migration never touches the archive.
        copy = Path(folder, "archive.db")
        try:
            shutil.copyfile(path, copy)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        try:
            has_checksum = _verify_and_strip_checksum(copy)
            with Database(copy) as archive:
                run = checked_run(archive)
        except (StoreError, *DAMAGE_ERRORS) as error:
            cause = str(error).replace(str(copy), "it")
            raise InputError(f"{path} is not a sound labctl archive: {cause}") from error
        if not has_checksum:
            log.warning("%s has no checksum, so changed counts could go unnoticed", path)
        with Database(copy) as archive, Database(db, create=True) as database:
            return _copy_run(archive, database, run)


def _checksum_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return _CHECKSUM_PREFIX + hashlib.file_digest(file, "sha256").digest()


def _verify_and_strip_checksum(path: Path) -> bool:
    """Check the file against its checksum, and cut the checksum off. False if it has none."""
    size = path.stat().st_size
    if size % _SMALLEST_PAGE_BYTES == 0:
        return False
    with path.open("r+b") as file:
        end = file.seek(max(size - _CHECKSUM_BYTES, 0))
        checksum = file.read()
        file.truncate(end)
    if checksum != _checksum_of(path):
        raise InputError("it does not match its checksum. Copy or export it again")
    return True


def _rows(connection: Connection, table: Table, where: ColumnElement[bool]) -> list[dict[str, Any]]:
    found = connection.execute(select(table).where(where)).mappings()
    return [{name: value for name, value in row.items() if name != "id"} for row in found]


def _copy_run(source: Database, target: Database, run: Run) -> int:
    runs, old_number = schema.runs, run.summary.run
    with source.reading() as old, target.writing() as new:
        (row,) = _rows(old, runs, runs.c.id == old_number)
        if known := new.scalar(select(runs.c.id).where(runs.c.uuid == row["uuid"])):
            raise InputError(f"{target.path} has this run already, as run {known}")
        number = int(new.execute(runs.insert(), row).lastrowid)
        tables = (schema.setups, schema.measurements, schema.withdrawn, schema.analyses, schema.log)
        for table in tables:
            damaged = [each.rowid for each in run.damaged if each.table == table.name]
            columns = [column for column in table.c if column.name != "id"]
            query = select(*columns).where(table.c.run_id == old_number, ROWID.not_in(damaged))
            rows = read_rows(source, table, query, partial(_moved, RunStore(target), number))
            if sound := undamaged_rows(source, rows):
                new.execute(table.insert(), sound)
        if row["status"] == "running":
            RunStore(target).set_status(number, "interrupted", "archived before it had finished")
        if run.damaged:
            RunStore(target).set_status(number, "interrupted", "archived without its damaged rows")
        for bench in (run.setup.bench, *(resume.bench for resume in run.setup.resumes)):
            _copy_calibration(old, new, bench.calibration)
    return number


def _moved(store: RunStore, number: int, row: dict[str, Any]) -> dict[str, Any]:
    """A `row` of a run, for the run `number` of `store`. An analysis names its runs anew."""
    result = row.get("result")
    if isinstance(result, dict) and "used" in result:
        used = store.with_own_numbers(Used.model_validate(result["used"]))
        row = row | {"result": result | {"used": used.model_dump(mode="json", exclude_none=True)}}
    return row | {"run_id": number}


def _copy_calibration(old: Connection, new: Connection, uuid: str | None) -> None:
    """Copy a calibration with its readings, and the one that it was based on, if any."""
    table, sweeps, readings = schema.calibrations, schema.sweeps, schema.readings
    if uuid is None or _rows(new, table, table.c.uuid == uuid):
        return
    for row in _rows(old, table, table.c.uuid == uuid):
        for sweep in _rows(old, sweeps, sweeps.c.id == row["sweep_id"]):
            if sweep["plan"]["method"] != "fit":
                _copy_calibration(old, new, sweep["plan"]["base"])
            number = new.scalar(select(sweeps.c.id).where(sweeps.c.uuid == sweep["uuid"]))
            if number is None:
                number = new.execute(sweeps.insert(), sweep | {"from_archive": True}).lastrowid
                taken = _rows(old, readings, readings.c.sweep_id == row["sweep_id"])
                new.execute(readings.insert(), [each | {"sweep_id": number} for each in taken])
            row["sweep_id"] = number
        new.execute(table.insert(), row)
