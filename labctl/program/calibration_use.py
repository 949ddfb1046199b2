"""Putting a stored calibration to use on a bench."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from calibration.chip.aims import bucket_transmission
from calibration.chip.model import ChipModel
from calibration.record import Calibration, DetectorCalibration
from drivers import ConfigError, Setting, TagDetector, Wiring
from drivers.detection import Bucket, channels_of, wiring_of
from labctl.bench.bench import Bench, preset_document
from labctl.errors import InputError
from labctl.experiment import Experiment, kind_of
from labctl.physics.detection import groups_of
from labctl.store.calibrations import CalibrationStore
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)


def calibration_name(bench: Bench) -> str:
    """The name under which the calibrations of the bench's chip are stored.

    A processor without a `name` goes by its preset, or else by its driver and any stated size. On a
    simulated bench its name starts with "sim", so a rehearsal never displaces a real calibration.
    """
    chip = bench.chip
    if (name := chip.calibration_hooks.name()) is not None:
        return name
    driver, modes = str(bench.file.chip["driver"]).lower(), bench.file.chip.get("modes")
    if stated := getattr(chip.config, "name", None):
        name = str(stated)
    elif preset_document(bench.name) is not None:
        name = bench.name.lower().removesuffix(":0")
    else:
        name = driver if modes is None else f"{driver}-{modes}"
    needs_mark = bench.kind == "simulated" and not name.startswith(("sim:", "sim-"))
    return f"sim:{name}" if needs_mark else name


def use_active_calibration(bench: Bench, db: str | Path | None) -> Calibration | None:
    """Give the chip its active calibration, and return that. None if it can do without one."""
    if (calibration := active_calibration(bench, db)) is not None:
        use_calibration(bench, calibration)
    return calibration


def adopted_calibration(bench: Bench, db: str | Path | None) -> Calibration | None:
    """The calibration that the bench's chip has adopted, if any."""
    if not _may_have_calibrations(bench, path := database_path(db)):
        return None
    with Database(path, read_only=True) as database:
        return CalibrationStore(database).active(calibration_name(bench))


def active_calibration(bench: Bench, db: str | Path | None) -> Calibration | None:
    """The calibration that the chip's runs use. None if it has none, and can do without one."""
    calibration = adopted_calibration(bench, db)
    if calibration is None and (name := bench.chip.calibration_hooks.name()) is not None:
        raise InputError(
            f"the chip {name} has no adopted calibration in {database_path(db)}, so its counts "
            f"would mean nothing. Run `labctl calibrate --bench {bench.name}`, or load your own "
            f"heater table with `labctl calibration import TABLE.csv --bench {bench.name}`"
        )
    if calibration is None and _was_ever_calibrated(bench, db):
        log.warning(
            "no calibration of %s has been adopted, so the processor is taken as perfect. See "
            "`labctl calibration list`",
            calibration_name(bench),
        )
    return calibration


def _may_have_calibrations(bench: Bench, path: Path) -> bool:
    """An empty file is left for the run to start a database in, if the chip can do without one."""
    if not path.exists():
        return False
    return path.stat().st_size > 0 or bench.chip.calibration_hooks.name() is not None


def _was_ever_calibrated(bench: Bench, db: str | Path | None) -> bool:
    if not _may_have_calibrations(bench, path := database_path(db)):
        return False
    with Database(path, read_only=True) as database:
        stored = CalibrationStore(database).summaries()
    return calibration_name(bench) in {each.chip for each in stored}


def use_model(bench: Bench, calibration: Calibration) -> None:
    """Hand the chip its model."""
    if calibration.kind == "simulated" and bench.kind != "simulated":
        raise InputError(f"the calibration of {calibration.chip} is simulated; {bench.name} is not")
    if bench.chip.keeps_own_limits != (calibration.processor is not None):
        made_for = "a processor" if calibration.processor else "a heater chip"
        raise InputError(
            f"the calibration of {calibration.chip} was made for {made_for}, which {bench.name} "
            "does not have. Calibrate again, or give the chip another `name`"
        )
    with bench.blamed():
        bench.chip.calibration_hooks.use(calibration.model)
    warn_of_limits(bench)


def compiler_of(
    bench: Bench, calibration: Calibration | None
) -> Callable[[list[Setting], Wiring], list[Setting]]:
    """The chip's `compile_unitaries`. A processor's `calibration` adds the transfer matrices."""
    if calibration is None or calibration.processor is None:
        return bench.chip.compile_unitaries
    return partial(calibration.processor.compile_for, bench.chip)


def processor_caveats(
    calibration: Calibration | None,
    experiment: Experiment,
    wiring: Wiring,
    buckets: Sequence[Bucket],
) -> list[str]:
    """The warnings on what a processor's `calibration` has not seen of a run.

    Args:
        experiment, wiring, buckets: The run, its ports and its detectors.
    """
    if calibration is None or (model := calibration.processor) is None:
        return []
    unseen = []
    if not (experiment.preparation or kind_of(experiment).for_fock_state):
        if model.seen is not None:
            unseen.append("the losses of the inputs, which are taken as equal")
        if not model.input_phases_known:
            unseen.append("the phases of the inputs, which are taken as the processor sets them")
    groups = [sorted(group.ports) for group in groups_of(buckets, wiring.buckets)]
    if model.seen is not None and any(g not in map(sorted, model.seen.outputs) for g in groups):
        unseen.append(f"its outputs in other groups than {model.seen.outputs}, as in this run")
    if not unseen:
        return []
    return [
        f"The processor's calibration has not seen {'; nor '.join(unseen)}. The error bars do not "
        "cover that. A calibration with a laser and a reference sees every port."
    ]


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
