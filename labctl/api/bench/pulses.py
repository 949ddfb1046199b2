"""From a detector's pulse values to its thresholds and its readout matrix."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calibration.peaks.learning import MAX_RECORDINGS, MIN_PULSES, LearnedReadout, learn_readout
from calibration.peaks.sample import PulseError
from drivers import Detector, Setting
from labctl.api.shared import PathLike
from labctl.bench.bench import Bench, load_bench
from labctl.checks.fingerprint import ExpectedFingerprint, take_fingerprint
from labctl.checks.pulse_recording import light_levels, pulse_sources, record
from labctl.errors import InputError
from labctl.files.pulse_values import (
    MAX_VALUES,
    as_pulse_values,
    read_pulse_values,
    write_pulse_values,
)
from labctl.files.readouts import ReadoutFile, write_readout
from labctl.formats.text import make_folder
from labctl.physics.fock import Array
from labctl.plain_numbers import plain, takes_numpy
from labctl.program.calibration_use import use_active_calibration
from labctl.program.wiring import wire_for_testing
from labctl.safety.connection import Connection
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)

VALUES_FILE = "values.npz"


def pulses(
    *recordings: PathLike | ArrayLike,
    column: str | int | None = None,
    falling: bool | None = None,
    first: int | None = None,
    top: int | None = None,
    thresholds: Sequence[float] | None = None,
    decimal: str | None = None,
    out: PathLike | None = None,
) -> LearnedReadout:
    """Find the peaks in one detector's pulse values, its thresholds, and its readout matrix.

    Args:
        recordings: Files or arrays with a height, an area or a delay for each trigger, and NaN for
            no pulse. Give one for each level of light. One without light makes the errors smaller.
        column: The name of an array or of a table's column, or a column's number from 1.
        falling: Whether more photons give a smaller value. By default it is inferred.
        first: The photon number of the first peak, 0 or 1. By default it is inferred.
        top: The highest reading, which means "that many or more". By default the last peak's.
        thresholds: Find the readout for these thresholds, and not for the best ones.
        decimal: The decimal mark, "." or ",", where a text file leaves it in doubt.
        out: A folder for the readout file and the figure, which are named after the first file.

    Returns:
        The `peaks`, `thresholds`, `confidence`, `readout` and `readout_std`, with the
        `assumptions` that were made and any `warnings`.
    """
    first, top, thresholds = plain((first, top, thresholds))
    _check_options(first, top, thresholds)
    chosen = None if column is None else str(column)
    values, sources = [], []
    for each in recordings:
        if isinstance(each, str | Path):
            sources.append(str(each))
            values += read_pulse_values(Path(each), chosen, decimal)
        else:
            sources.append("an array")
            values.append(as_pulse_values(each, "the pulse values", chosen))
    if not 1 <= len(values) <= MAX_RECORDINGS:
        raise InputError(f"give 1 to {MAX_RECORDINGS} recordings of pulse values")
    source = ", ".join(dict.fromkeys(sources)) + (f", column {chosen}" if chosen else "")
    learned = _learned(values, source, falling=falling, first=first, top=top, thresholds=thresholds)
    if out is not None:
        _write(learned, Path(out), readout_name(recordings[0], chosen), source)
    return learned


def readout_name(recording: object, column: str | None) -> str:
    """The name of the files that `pulses` writes, without the suffix."""
    stem = Path(recording).stem if isinstance(recording, str | Path) else "readout"
    return stem if column is None else stem + "-" + re.sub(r"\W+", "_", column)


@takes_numpy
def record_pulses(
    bench: PathLike,
    *,
    triggers: int = 2_000_000,
    seconds: float = 60.0,
    photons: int = 2,
    falling: bool | None = None,
    first: int | None = None,
    top: int | None = None,
    out: PathLike | None = None,
    db: PathLike | None = None,
) -> dict[str, LearnedReadout]:
    """Record the pulse values of a bench's detector, and do as `pulses` does for each bucket.

    The chip sends each bucket all the light, half of it, and none. If it needs a calibration and
    has none, the heaters stay off. Nothing is stored in the database.

    Args:
        bench: A bench file, or a simulated preset such as "sim:tes".
        triggers, seconds: The recording ends at that many triggers, or after that time.
        photons: The number of photons in one event of the source.
        falling, first, top: As for `pulses`. They hold for every bucket.
        out: A folder for the raw values, and for each bucket's readout file and figure.
        db: The database with the chip's calibration; by default $LABCTL_DB, or else labctl.db.

    Returns:
        The result for each bucket with pulse values, by its name: "a" and "b", or "0", "1", ...
    """
    _check_options(first, top, None)
    loaded = load_bench(bench)
    count, sources = len(loaded.detector.response), pulse_sources(loaded)
    if not sources or type(loaded.detector).pulse_values is Detector.pulse_values:
        raise InputError(
            f"{loaded.name}: its detector gives no pulse values. That takes a driver of pulses, or "
            'a time tagger with a bucket of the kind "rise_time"'
        )
    if not MIN_PULSES <= triggers <= MAX_VALUES // count or not 0 < seconds < np.inf:
        raise InputError(
            f"the triggers must be from {MIN_PULSES} to {MAX_VALUES // count:,}, and the seconds "
            "positive"
        )
    if out is not None:
        make_folder(Path(out))
    recordings = _recorded(loaded, photons, triggers, seconds, db)
    names = {index: "ab"[index] if count == 2 else str(index) for index in sources}
    if out is not None:
        about = {"bench": loaded.name, "kind": loaded.kind}
        write_pulse_values(Path(out) / VALUES_FILE, recordings, names, about)

    found, failures = {}, []
    for index, known in sources.items():
        source = f"bucket {names[index]} of {loaded.name} ({loaded.kind})"
        try:
            learned = _learned(
                [each[:, index] for each in recordings],
                source,
                falling=known.falling if falling is None else falling,
                first=known.first if first is None else first,
                top=top,
            )
        except InputError as error:
            failures.append(str(error))
            continue
        learned = replace(learned, thresholds=np.minimum(learned.thresholds, known.latest))
        if out is not None:
            _write(learned, Path(out), names[index], source)
        found[names[index]] = learned
    if failures:
        kept = [] if out is None else [f"The values are in {Path(out) / VALUES_FILE}."]
        raise InputError("\n".join(failures + kept))
    return found


def _check_options(first: int | None, top: int | None, thresholds: Sequence[float] | None) -> None:
    if first not in (None, 0, 1):
        raise InputError("the first peak must be that of 0 photons or of 1")
    if top is not None and not (isinstance(top, int) and top >= 1):
        raise InputError("the top reading must be a whole number, and at least 1")
    if thresholds is not None and not (len(thresholds) and np.isfinite(thresholds).all()):
        raise InputError("the thresholds must be one or more finite numbers")


def _recorded(
    bench: Bench, photons: int, triggers: int, seconds: float, db: PathLike | None
) -> list[Array]:
    """The values (triggers, buckets) at each level of light."""
    wiring, calibration = wire_for_testing(bench, photons), None
    try:
        calibration = use_active_calibration(bench, db)
    except InputError as error:
        log.warning("the heaters stay off, and the light goes where it will: %s", error)
    settings: Sequence[Setting | None] = [None]
    if calibration is not None or bench.chip.calibration_hooks.name() is None:
        occupations = bench.file.source.fock(wiring, photons)
        lit = [port for port, number in zip(wiring.inputs, occupations, strict=True) if number]
        if not bench.file.source.inputs:
            # A state from outside may have light in any of the wired inputs.
            lit = list(wiring.inputs)
        with bench.blamed():
            settings = light_levels(bench, wiring, lit)
    names, path = bench.for_counting, database_path(db)
    with Connection(bench, names, "labctl pulses", database=path) as connection:
        connection.open(admit_source=True)
        if settings[0] is None:
            connection.rest()
        else:
            take_fingerprint(connection, ExpectedFingerprint.of(bench, calibration, db))
        connection.hold.show(activity="recording pulses")
        share = len(settings)
        return [record(connection, each, triggers // share, seconds / share) for each in settings]


def _learned(recordings: list[Array], source: str, **options: Any) -> LearnedReadout:
    try:
        return learn_readout(recordings, **options)
    except PulseError as error:
        raise InputError(f"{source}: {error}") from error


def _write(learned: LearnedReadout, folder: Path, name: str, source: str) -> None:
    """Write `name`.toml and `name`.png."""
    # Matplotlib is slow to import, and only this needs it.
    from labctl.display.figures.canvas import draw, save
    from labctl.display.figures.pulses import pulse_peaks
    from labctl.display.text.words import printable

    remarks = [
        f"From {learned.pulses:,} pulses of {printable(source)}, on {datetime.now(UTC):%Y-%m-%d}.",
        *learned.assumptions,
        *(f"Warning: {warning}" for warning in learned.warnings),
        "readout[k][n] is the chance of reading k when n photons were absorbed.",
    ]
    content = ReadoutFile.model_validate(
        {key: getattr(learned, key).tolist() for key in ReadoutFile.model_fields}
    )
    make_folder(folder)
    write_readout(folder / f"{name}.toml", content, remarks)
    mark = printable(source).replace("$", r"\$")
    save(draw(pulse_peaks(learned), mark), folder, name, ["png"])
