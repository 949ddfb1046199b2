"""Putting a stored calibration to use on a bench."""

import logging
from collections.abc import Sequence
from pathlib import Path

from calibration.chip.aims import bucket_transmission
from calibration.chip.model import ChipModel
from calibration.record import Calibration, DetectorCalibration
from drivers import ConfigError, TagDetector, Wiring
from drivers.detection import Bucket, channels_of, wiring_of
from labctl.bench.bench import Bench
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.physics.detection import groups_of
from labctl.store.calibrations import CalibrationStore
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)


def use_active_calibration(bench: Bench, db: str | Path | None) -> Calibration | None:
    """Give the chip its active calibration, and return that. None if the chip needs none."""
    if (calibration := active_calibration(bench, db)) is not None:
        use_calibration(bench, calibration)
    return calibration


def active_calibration(bench: Bench, db: str | Path | None) -> Calibration | None:
    """The calibration that the chip's runs use. None if the chip needs none."""
    if (name := bench.chip.calibration_hooks.name()) is None:
        return None
    path, calibration = database_path(db), None
    if path.exists():
        with Database(path) as database:
            calibration = CalibrationStore(database).active(name)
    if calibration is None:
        raise InputError(
            f"the chip {name} has no adopted calibration in {path}, so its counts would mean "
            f"nothing. Run `labctl calibrate --bench {bench.name}`, or load your own heater table "
            f"with `labctl calibration import TABLE.csv --bench {bench.name}`"
        )
    return calibration


def use_model(bench: Bench, calibration: Calibration) -> None:
    """Hand the chip its model."""
    if calibration.kind == "simulated" and bench.kind != "simulated":
        raise InputError(f"the calibration of {calibration.chip} is simulated; {bench.name} is not")
    with bench.blamed():
        bench.chip.calibration_hooks.use(calibration.model)
    warn_of_limits(bench)


def warn_of_limits(bench: Bench) -> None:
    """Point out a list of limits that is easily misread."""
    for remark in bench.chip.power_guard.limit_remarks():
        log.warning("%s: %s", bench.name, remark)


def use_calibration(bench: Bench, calibration: Calibration) -> None:
    """Hand the chip its model, and a time tagger its delays."""
    use_model(bench, calibration)
    use_detectors(bench, calibration)


def use_detectors(bench: Bench, calibration: Calibration) -> None:
    """Hand a time tagger its delays, and refuse detectors that have been rewired since."""
    measured, detector = calibration.detector, bench.detector
    if measured is None:
        return
    declared = detector.describe_buckets()
    rewired = bool(channels_of(measured.buckets or ()) and channels_of(declared)) and (
        wiring_of(measured.buckets or ()) != wiring_of(declared)
    )
    if measured.delays_ps and isinstance(detector, TagDetector):
        if set(measured.delays_ps) == set(detector.rules.channels):
            detector.set_delays(measured.delays_ps)
        else:
            rewired = True
    if rewired:
        raise InputError(
            f"{bench.name}: the detector's channels or their outputs have changed since the "
            "calibration; run `labctl calibrate --drift`, which measures the detectors again"
        )


def require_calibrated_ports(
    model: ChipModel, experiment: Experiment, wiring: Wiring, buckets: Sequence[Bucket]
) -> None:
    """Refuse a run that needs more of the chip than a calibration with photons has measured.

    Args:
        model: Its `sight` says what was measured, and is None after a calibration with a laser.
        experiment, wiring, buckets: The run, its ports and its detectors.
    """
    if model.sight is None:
        return
    if experiment.preparation is None:
        raise ConfigError(
            f"the chip was calibrated with photons in the inputs {model.sight.inputs}, which show "
            "neither the other inputs nor the inputs' losses and phases. A state from outside "
            "needs those: write it as a [preparation], or calibrate with the laser"
        )
    lit = [wiring.inputs[mode] for mode in experiment.preparation.lit_modes]
    model.sight.require(lit, [group.ports for group in groups_of(buckets, wiring.buckets)])


def buckets_of(bench: Bench, wiring: Wiring, calibration: Calibration | None) -> tuple[Bucket, ...]:
    """The buckets that the file of `bench` declares, with whatever `calibration` has measured.

    The mean loss of a bucket's outputs in `wiring` goes into its efficiency, as the stored transfer
    matrices leave it out.
    """
    buckets = bench.detector.describe_buckets()
    if calibration is None:
        return buckets
    measured = calibration.detector
    if measured and len(measured.efficiency) == len(buckets):
        if measured.buckets and channels_of(measured.buckets) and channels_of(buckets):
            pairs = zip(measured.buckets, buckets, strict=True)
            buckets = tuple(calibrated.with_readout_of(stated) for calibrated, stated in pairs)
        else:
            darks = measured.dark_counts or [bucket.dark_counts for bucket in buckets]
            values = zip(buckets, measured.efficiency, darks, strict=True)
            buckets = tuple(bucket.changed(efficiency, dark) for bucket, efficiency, dark in values)
        if _has_halved_dark_counts(bench, measured):
            buckets = tuple(bucket.with_darks_doubled() for bucket in buckets)
    passed = bucket_transmission(calibration.model, wiring).tolist()
    return tuple(b.changed(b.efficiency * p) for b, p in zip(buckets, passed, strict=True))


def _has_halved_dark_counts(bench: Bench, measured: DetectorCalibration) -> bool:
    """Calibrations before format 3 stored half the dark counts for a tagger without a sync."""
    detector = bench.detector
    is_untriggered = isinstance(detector, TagDetector) and not detector.rules.triggers
    return is_untriggered and measured.dark_counts is not None and measured.efficiency_std is None
