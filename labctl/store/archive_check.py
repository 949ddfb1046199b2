"""Validating an archive before any of it enters a database.

The checksum shows only that the file has not changed. Another program may have written it.
"""

import json
from datetime import datetime
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import JSON, Column, Float, LargeBinary, Text, func, select, type_coerce

from calibration.record import require_in_range
from labctl.errors import InputError
from labctl.store.calibrations import CalibrationStore, CalibrationSummary, SweepStore
from labctl.store.catalogue import KINDS, STATUSES, summaries
from labctl.store.records import Run
from labctl.store.runs import RunStore
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import ROWID
from labctl.store.sqlite.database import Database

# labctl's own records are nested about ten deep.
MAX_JSON_NESTING = 50
_SQLITE_TYPES: dict[type, str] = {Text: "text", LargeBinary: "blob", Float: "real"}


def checked_run(archive: Database) -> Run:
    """Validate the archive and return its run. Raises `StoreError` or one of `DAMAGE_ERRORS`."""
    for table in schema.metadata.sorted_tables:
        for column in table.c:
            if isinstance(column.type, JSON):
                _require_shallow_json(archive, column)
            else:
                _require_type(archive, column)
    run = _only_run(RunStore(archive))
    _require_valid_calibrations(archive)
    return run


def _fault(column: Column[Any], rowid: int, cause: str) -> InputError:
    return InputError(f"row {rowid} of the table {column.table.name}: {column.name} {cause}")


def _require_type(archive: Database, column: Column[Any]) -> None:
    """Check the type of each value, since SQLite accepts any type in any column."""
    # Before schema 0004, a NumPy integer was stored as its bytes.
    allowed = ["null", "blob"] if column is schema.setups.c.seed else ["null"]
    wanted = _SQLITE_TYPES.get(type(column.type), "integer")
    found = func.typeof(column)
    with archive.reading() as connection:
        wrong = connection.execute(select(ROWID, found).where(found.not_in([wanted, *allowed])))
        if row := wrong.first():
            raise _fault(column, row[0], f"has the type {row[1]}, not {wanted}")


def _require_shallow_json(archive: Database, column: Column[Any]) -> None:
    query = select(ROWID, type_coerce(column, Text)).where(column.is_not(None))
    with archive.reading() as connection:
        rows = connection.execute(query).all()
    for rowid, text in rows:
        try:
            is_too_deep = _nesting(json.loads(text)) > MAX_JSON_NESTING
        except RecursionError:
            is_too_deep = True
        except (ValueError, TypeError) as error:
            raise _fault(column, rowid, f"is not a JSON record: {error}") from error
        if is_too_deep:
            raise _fault(column, rowid, f"is nested past the limit of {MAX_JSON_NESTING}")


def _nesting(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    inner = value.values() if isinstance(value, dict) else value
    return 1 + max(map(_nesting, inner), default=0)


def _only_run(store: RunStore) -> Run:
    if len(found := summaries(store.database)) != 1:
        raise InputError(f"it holds {len(found)} runs")
    run = store.load(found[0].run)
    if run.damaged:
        raise InputError(f"{run.damaged[0]}. To read the rest, open a copy of it with --db")
    summary, schedule = run.summary, run.setup.schedule
    if summary.kind not in KINDS or summary.status not in STATUSES:
        raise InputError("its run is of an unknown kind or status")
    experiment = run.setup.experiment
    sizes = {(result.modes, result.photons) for result in store.analyses(summary.run)}
    sizes |= {(summary.modes, summary.photons), (experiment.modes, experiment.photons)}
    if sizes != {(schedule.modes, schedule.photons)}:
        raise InputError("its records disagree on the number of modes or photons")
    run.data()
    return run


def _require_valid_calibrations(archive: Database) -> None:
    calibrations, sweeps = CalibrationStore(archive), SweepStore(archive)
    for summary in calibrations.summaries():
        TypeAdapter(CalibrationSummary).validate_json(json.dumps(vars(summary)), strict=True)
        datetime.fromisoformat(summary.created)
        require_in_range(calibrations.load(summary.calibration))
        if summary.sweep is not None:
            sweeps.load(summary.sweep)
