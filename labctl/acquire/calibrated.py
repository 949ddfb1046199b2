"""Putting a stored calibration to use on a bench."""

from dataclasses import asdict
from pathlib import Path

from calibration.aims import bucket_transmission
from calibration.heater_chip import HeaterChip
from calibration.record import Calibration
from drivers import TagDetector, Wiring
from labctl.acquire.bench import Bench
from labctl.errors import InputError
from labctl.physics.detection import Bucket
from labctl.store.calibrations import CalibrationStore
from labctl.store.database import Database
from labctl.store.location import database_path


def heater_chip(bench: Bench) -> HeaterChip:
    """The bench's chip, if it is one that has calibrations."""
    if not isinstance(bench.chip, HeaterChip):
        raise InputError(f'{bench.name}: only a chip with driver = "heaters" has calibrations')
    return bench.chip


def calibrate_from(bench: Bench, db: str | Path | None) -> Calibration | None:
    """Give a heater chip its active calibration, and return that. Other chips need none."""
    if not isinstance(bench.chip, HeaterChip):
        return None
    name, path, calibration = bench.chip.config.name, database_path(db), None
    if path.exists():
        with Database(path) as database:
            calibration = CalibrationStore(database).active(name)
    if calibration is None:
        raise InputError(
            f"the chip {name} has no adopted calibration in {path}, so its counts would mean "
            f"nothing. Run `labctl calibrate --bench {bench.name}`, or load your own heater table "
            f"with `labctl calibration import TABLE.csv --bench {bench.name}`"
        )
    use_calibration(bench, calibration)
    return calibration


def use_calibration(bench: Bench, calibration: Calibration) -> None:
    """Hand the chip its model, and a time tagger its delays."""
    if calibration.kind == "simulated" and bench.kind != "simulated":
        raise InputError(f"the calibration of {calibration.chip} is simulated; {bench.name} is not")
    with bench.blamed():
        heater_chip(bench).use(calibration.model)
    delays = calibration.detector.delays_ps if calibration.detector else None
    if delays and isinstance(bench.detector, TagDetector):
        if set(delays) != set(bench.detector.rules.channels):
            raise InputError(
                f"{bench.name}: the detector's channels have changed since the calibration; "
                "run `labctl calibrate --drift`, which measures the detectors again"
            )
        bench.detector.set_delays(delays)


def buckets_of(bench: Bench, wiring: Wiring, calibration: Calibration | None) -> tuple[Bucket, ...]:
    """The buckets as the bench file declares them, with whatever a calibration has measured."""
    described = [asdict(response) for response in bench.detector.response]
    if calibration is not None:
        measured = calibration.detector
        for b, passed in enumerate(bucket_transmission(calibration.model, wiring)):
            if measured and len(measured.efficiency) == len(described):
                described[b]["efficiency"] = measured.efficiency[b]
                if measured.dark_counts:
                    described[b]["dark_counts"] = measured.dark_counts[b]
            described[b]["efficiency"] *= float(passed)
    return tuple(Bucket(**bucket) for bucket in described)


def caveats_of(calibration: Calibration | None) -> list[str]:
    """What every result taken with `calibration` has to say."""
    if calibration is None:
        return []
    caveats = []
    if not calibration.model.input_phases_known:
        caveats.append(
            "The chip was calibrated without a coherent reference, so this result holds only up "
            "to an unknown phase on each input mode."
        )
    if calibration.validation and not calibration.validation.passed:
        caveats.append("The chip's calibration was adopted although it failed its validation.")
    return caveats
