"""Stored calibrations."""

import logging
import time
from pathlib import Path
from uuid import uuid4

from pydantic_core import from_json

from calibration.record import FORMAT, Calibration, require_in_range
from labctl.api.shared import PathLike, open_calibrations
from labctl.bench.bench import load_bench
from labctl.calibrating.heater_chip import heater_chip, require_plausible_table
from labctl.display.text.words import age
from labctl.errors import InputError
from labctl.files.heaters import read_heater_table
from labctl.files.settings import Document
from labctl.formats.text import read_text, write_text
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import use_calibration
from labctl.store.calibrations import CalibrationSummary
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)


def calibrations(*, db: PathLike | None = None) -> list[CalibrationSummary]:
    """The stored calibrations, oldest first."""
    if not database_path(db).exists():
        return []
    with open_calibrations(db) as store:
        return store.summaries()


@takes_numpy
def load_calibration(calibration: int | str = "last", *, db: PathLike | None = None) -> Calibration:
    """The whole of a stored calibration."""
    with open_calibrations(db) as store:
        return store.load(calibration)


@takes_numpy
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


@takes_numpy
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

    It is adopted, unless it failed its validation or is a refit that had none. If it takes the
    place of another, the chip gets no full drive until the bench's fingerprint has confirmed it.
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
        if calibration.method == "table":
            require_plausible_table(path, rig, calibration.model)
    sound = (
        calibration.validation.passed if calibration.validation else calibration.method == "table"
    )
    with open_calibrations(db, create=True) as store:
        before, number = store.active_summary(calibration.chip), store.add(calibration)
        if sound and before is None:
            store.adopt(number)
        elif sound and before is not None and before.calibration != number:
            store.adopt(number, displaced=before.calibration)
            log.warning(
                "calibration %d (%s) displaces calibration %d (made %s) of %s. It must match the "
                "bench's fingerprint before the chip gets a full drive",
                *(number, age(calibration.age_s), before.calibration, before.created, before.chip),
            )
        return store.summary(number)


def _from_json(path: Path) -> Calibration:
    text = read_text(path)
    try:
        # Unlike `json`, this names the place of too deep a nesting or too long an integer.
        content = from_json(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from error
    written = content.get("format") if isinstance(content, dict) else None
    if isinstance(written, int) and written > FORMAT:
        raise InputError(f"{path} has format {written!s:.20}, from a newer labctl; upgrade")
    calibration = Document(str(path), {}).check(Calibration, content)
    try:
        require_in_range(calibration)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return calibration
