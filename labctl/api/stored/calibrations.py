"""Listing, loading, adopting, exporting and importing stored calibrations."""

import logging
import time
from pathlib import Path
from uuid import uuid4

from calibration.record import Calibration
from labctl.api.shared import PathLike, open_calibrations
from labctl.bench.bench import load_bench
from labctl.calibrating.heater_chip import heater_chip, require_plausible_table
from labctl.display.text.words import age
from labctl.errors import InputError
from labctl.files.calibrations import read_calibration
from labctl.files.heaters import read_heater_table
from labctl.formats.text import write_text
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import calibration_name, use_calibration
from labctl.store.calibrations import CalibrationSummary
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)


def calibrations(*, db: PathLike | None = None) -> list[CalibrationSummary]:
    """A summary of each stored calibration, oldest first.

    Args:
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    if not database_path(db).exists():
        return []
    with open_calibrations(db) as store:
        return store.summaries()


@takes_numpy
def load_calibration(calibration: int | str = "last", *, db: PathLike | None = None) -> Calibration:
    """Load a stored calibration, with its chip model, detector values and validation.

    Args:
        calibration: A calibration's number or uuid, or "last".
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    with open_calibrations(db) as store:
        return store.load(calibration)


@takes_numpy
def adopt_calibration(
    calibration: int | str, *, force: bool = False, db: PathLike | None = None
) -> CalibrationSummary:
    """Make a calibration the one that its chip's runs use, and return its summary.

    Args:
        calibration: A calibration's number or uuid, or "last".
        force: Adopt it although it failed its validation or is a refit, which has none. Every
            result then carries a warning.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    with open_calibrations(db) as store:
        summary = store.summary(calibration)
        if not force and (summary.passed is False or summary.method == "refit"):
            why = "failed its validation" if summary.passed is False else "has not been validated"
            raise InputError(f"calibration {summary.calibration} {why}; add --force to adopt it")
        store.adopt(summary.calibration)
        return store.summary(summary.calibration)


@takes_numpy
def export_calibration(
    calibration: int | str, out: PathLike, *, db: PathLike | None = None
) -> None:
    """Write a calibration to a file that `import_calibration` reads.

    Args:
        calibration: A calibration's number or uuid, or "last".
        out: The file to write. Its extension must be .json.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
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
    """Store an exported calibration or your own heater table, and return its summary.

    It is adopted, unless it failed its validation or is a refit that had none. If it replaces
    another, the chip gets no full drive until the bench's fingerprint (the instruments' identities
    and the heaters' resistances) has matched it.

    Args:
        file: A .json file from `export_calibration`; or a table with a row for each heater, and the
            columns channel, resistance_ohm, power_2pi_mw and offset_rad.
        bench: The chip's bench file or preset. A table needs it, and a .json file is checked
            against it if it is given.
        decimal: The decimal mark, "." or ",", if a number such as 1.200 is ambiguous.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    path, loaded = Path(file), load_bench(bench) if bench else None
    if path.suffix.lower() == ".json":
        calibration = read_calibration(path)
    elif loaded is None:
        raise InputError(f"{path}: a heater table needs --bench, to say which chip it is for")
    else:
        chip = heater_chip(loaded)
        calibration = Calibration(
            uuid=uuid4().hex,
            chip=chip.config.name,
            kind="simulated" if loaded.kind == "simulated" else "imported",
            method="table",
            created_at=time.time(),
            model=read_heater_table(path, chip.layout, chip.channels, decimal),
        )
    if loaded is not None:
        if calibration.chip != (name := calibration_name(loaded)):
            raise InputError(f"{path} is for the chip {calibration.chip}, not {name}")
        use_calibration(loaded, calibration)
        if calibration.method == "table":
            require_plausible_table(path, loaded, calibration.model)
    if calibration.validation:
        is_acceptable = calibration.validation.passed
    else:
        is_acceptable = calibration.method == "table"
    with open_calibrations(db, create=True) as store:
        previous, number = store.active_summary(calibration.chip), store.add(calibration)
        if is_acceptable and previous is None:
            store.adopt(number)
        elif is_acceptable and previous is not None and previous.calibration != number:
            store.adopt(number, displaced=previous.calibration)
            log.warning(
                "calibration %d (%s) displaces calibration %d (made %s) of %s. It must match the "
                "bench's fingerprint before the chip gets a full drive",
                number,
                age(calibration.age_s),
                previous.calibration,
                previous.created,
                previous.chip,
            )
        return store.summary(number)
