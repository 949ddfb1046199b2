"""Stored calibrations."""

import json
import time
from pathlib import Path
from uuid import uuid4

from calibration.record import FORMAT, Calibration
from labctl.acquire.bench import load_bench
from labctl.acquire.calibration_use import heater_chip, use_calibration
from labctl.api.shared import PathLike, open_calibrations
from labctl.errors import InputError
from labctl.files.heaters import read_heater_table
from labctl.files.settings import Document
from labctl.files.text import read_text, write_text
from labctl.store.calibrations import CalibrationSummary
from labctl.store.location import database_path


def calibrations(*, db: PathLike | None = None) -> list[CalibrationSummary]:
    """The stored calibrations, oldest first."""
    if not database_path(db).exists():
        return []
    with open_calibrations(db) as store:
        return store.summaries()


def load_calibration(calibration: int | str = "last", *, db: PathLike | None = None) -> Calibration:
    """The whole of a stored calibration."""
    with open_calibrations(db) as store:
        return store.load(calibration)


def adopt_calibration(
    calibration: int | str, *, force: bool = False, db: PathLike | None = None
) -> CalibrationSummary:
    """Make a calibration the one that its chip's runs use."""
    with open_calibrations(db) as store:
        found = store.summary(calibration)
        if not force and (found.passed is False or found.method == "refit"):
            why = "failed its validation" if found.passed is False else "has not been validated"
            raise InputError(f"calibration {found.calibration} {why}; add --force to adopt it")
        store.adopt(found.calibration)
        return store.summary(found.calibration)


def export_calibration(
    calibration: int | str, out: PathLike, *, db: PathLike | None = None
) -> None:
    """Write a calibration as JSON."""
    if Path(out).suffix.lower() != ".json":
        raise InputError(f"{out}: the extension must be .json")
    write_text(Path(out), load_calibration(calibration, db=db).model_dump_json())


def import_calibration(
    file: PathLike,
    bench: PathLike | None = None,
    *,
    decimal: str | None = None,
    db: PathLike | None = None,
) -> CalibrationSummary:
    """Store an exported calibration, or a heater table for the chip of `bench`.

    It is adopted, unless it failed its validation or is a refit that had none.
    """
    path, rig = Path(file), load_bench(bench) if bench else None
    if path.suffix.lower() == ".json":
        calibration = _from_json(path)
    elif rig is None:
        raise InputError(f"{path}: a heater table needs --bench, to say which chip it is for")
    else:
        chip = heater_chip(rig)
        calibration = Calibration(
            uuid=uuid4().hex,
            chip=chip.config.name,
            kind="simulated" if rig.kind == "simulated" else "imported",
            method="table",
            created_at=time.time(),
            model=read_heater_table(path, chip.modes, chip.channels, decimal),
        )
    if rig is not None:
        if calibration.chip != (name := heater_chip(rig).config.name):
            raise InputError(f"{path} is for the chip {calibration.chip}, not {name}")
        use_calibration(rig, calibration)
    sound = (
        calibration.validation.passed if calibration.validation else calibration.method == "table"
    )
    with open_calibrations(db, create=True) as store:
        return store.summary(store.add(calibration, adopt=sound))


def _from_json(path: Path) -> Calibration:
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from error
    written = content.get("format") if isinstance(content, dict) else None
    if isinstance(written, int) and written > FORMAT:
        raise InputError(f"{path} has format {written}, from a newer labctl; upgrade")
    return Document(str(path), {}).check(Calibration, content)
