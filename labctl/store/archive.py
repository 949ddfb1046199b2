"""One run in one file: a small database, so that later releases migrate it like any other."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import BadZipFile

from sqlalchemy import ColumnElement, Connection, Table, select

from labctl.errors import InputError, StoreError
from labctl.files.text import replacing
from labctl.store import schema
from labctl.store.calibrations import CalibrationStore
from labctl.store.catalogue import summaries
from labctl.store.database import Database
from labctl.store.runs import RunStore

SUFFIX = ".labctl"


def write_archive(store: RunStore, run: int, out: Path) -> None:
    """Write the run with its log, analyses and calibration."""
    with TemporaryDirectory() as folder, replacing(out) as scratch:
        with Database(Path(folder, "archive.db"), create=True) as archive:
            _copy_run(store.database, archive, run)
            archive.backup(Path(folder, "whole.db"))
        shutil.copyfile(Path(folder, "whole.db"), scratch)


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
            with Database(copy) as archive:
                run = _only_run(archive)
        except (ValueError, LookupError, TypeError, StoreError, BadZipFile) as error:
            cause = str(error).replace(str(copy), "it")
            raise InputError(f"{path} is not a sound labctl archive: {cause}") from error
        with Database(copy) as archive, Database(db, create=True) as database:
            return _copy_run(archive, database, run)


def _only_run(archive: Database) -> int:
    store, calibrations = RunStore(archive), CalibrationStore(archive)
    if len(found := summaries(store.database)) != 1:
        raise InputError(f"it holds {len(found)} runs")
    store.load(found[0].run).data()
    store.analyses(found[0].run)
    for each in calibrations.summaries():
        calibrations.load(each.calibration)
    return found[0].run


def _rows(connection: Connection, table: Table, where: ColumnElement[bool]) -> list[dict[str, Any]]:
    found = connection.execute(select(table).where(where)).mappings()
    return [{name: value for name, value in row.items() if name != "id"} for row in found]


def _copy_run(source: Database, target: Database, run: int) -> int:
    store, runs = RunStore(source), schema.runs
    with source.reading() as old, target.writing() as new:
        (row,) = _rows(old, runs, runs.c.id == run)
        if known := new.scalar(select(runs.c.id).where(runs.c.uuid == row["uuid"])):
            raise InputError(f"{target.path} has this run already, as run {known}")
        number = int(new.execute(runs.insert(), row).lastrowid)
        for table in (schema.setups, schema.measurements, schema.analyses, schema.log):
            rows = [each | {"run_id": number} for each in store.rows(table, run)]
            if rows:
                new.execute(
                    table.insert(), [{k: v for k, v in r.items() if k != "id"} for r in rows]
                )
        if row["status"] == "running":
            RunStore(target).set_status(number, "interrupted", "archived before it had finished")
        _copy_calibration(old, new, store.rows(schema.setups, run)[0]["bench"].get("calibration"))
    return number


def _copy_calibration(old: Connection, new: Connection, uuid: str | None) -> None:
    """With its readings, and with the calibration that a drift check started from."""
    table, sweeps, readings = schema.calibrations, schema.sweeps, schema.readings
    if uuid is None or _rows(new, table, table.c.uuid == uuid):
        return
    for row in _rows(old, table, table.c.uuid == uuid):
        for sweep in _rows(old, sweeps, sweeps.c.id == row["sweep_id"]):
            if sweep["plan"]["method"] == "drift":
                _copy_calibration(old, new, sweep["plan"]["base"])
            number = new.scalar(select(sweeps.c.id).where(sweeps.c.uuid == sweep["uuid"]))
            if number is None:
                number = new.execute(sweeps.insert(), sweep).lastrowid
                taken = _rows(old, readings, readings.c.sweep_id == row["sweep_id"])
                new.execute(readings.insert(), [each | {"sweep_id": number} for each in taken])
            row["sweep_id"] = number
        new.execute(table.insert(), row)
