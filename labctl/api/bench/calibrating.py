"""Calibrating a chip, and refitting a calibration's stored readings."""

from calibration.measuring.plan import LightName, SweepPlan
from calibration.record import Calibration
from labctl.api.shared import PathLike, open_calibrations, seed_or_random, warn_of_location
from labctl.bench.bench import Bench, load_bench
from labctl.calibrating.forecast import outline_of
from labctl.calibrating.plan import plan_sweep
from labctl.calibrating.processor import plan_processor, refit_processor, sweep_processor
from labctl.calibrating.stages import refit
from labctl.calibrating.sweep import sweep_bench
from labctl.calibrating.tracking import Report, Tracker
from labctl.display.text.progress import stage_counter
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import calibration_name, use_model, warn_of_limits
from labctl.safety.hold import Hold
from labctl.store.calibrations import (
    AnyPlan,
    CalibrationStore,
    CalibrationSummary,
    Sweep,
    SweepStore,
)

# The fields of a plan that a resumed calibration must find as they were.
_FIXED_ON_RESUME = [
    "kind",
    "modes",
    "layout",
    "channels",
    "drive",
    "limits",
    "probe",
    "calibration",
    "source_inputs",
]


@takes_numpy
def calibrate(
    bench: PathLike,
    *,
    light: LightName | None = None,
    drift: bool = False,
    refine: bool = False,
    resume: bool = False,
    photons: int = 2,
    detectors: bool = True,
    seed: int | None = None,
    db: PathLike | None = None,
    progress: bool = True,
) -> CalibrationSummary:
    """Calibrate a chip and its detectors, store the result, and return its summary.

    A heater chip gets a model of its heaters and couplers. Of a processor that sets its own mesh,
    the ports are measured, and how far it misses the unitaries that it is asked for.

    The result is adopted, so that later runs use it, if it passes its validation and finds no newly
    dead heater. The summary's `active` says whether it was.

    Args:
        bench: A bench file, or a simulated preset such as "sim:lab".
        light: "laser" or "photons". By default the laser, if the bench has power meters. Only
            photons can refine a calibration, or refresh one that was made with photons.
        drift: Measure only the heaters' phase offsets and the detectors again, and keep the rest of
            the calibration in use. It cannot be combined with `refine`. A processor is measured
            anew.
        refine: Adjust the calibration in use to the photons' wavelength and polarisation.
        resume: Continue the chip's unfinished calibration, with the options that it began with.
        photons: The number of photons in one event of the source.
        detectors: Whether to calibrate the detectors too, which needs the photon source. If False,
            the laser measures the chip alone.
        seed: The seed of the random settings. By default a random one.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress on a terminal.
    """
    seed = seed_or_random(seed)
    method, loaded = method_of(drift, refine), load_bench(bench)
    _require_method(loaded, method)
    name = calibration_name(loaded)
    warn_of_location(db)
    with open_calibrations(db, create=True) as store, stage_counter(progress) as advance:
        sweep = _unfinished_sweep(SweepStore(store.database), name) if resume else None
        if sweep is None:
            counted = photons if detectors else None
            plan = plan_calibration(loaded, method, light, counted, seed, store.active(name))
        else:
            plan = plan_to_resume(loaded, store, sweep)
        return sweep_and_store(loaded, store, plan, sweep, advance)


def method_of(drift: bool, refine: bool) -> str:
    """The method that those options of `calibrate` ask for."""
    if drift and refine:
        raise InputError("give --drift or --refine, not both; --refine also follows a drift")
    if drift:
        return "drift"
    return "refine" if refine else "fit"


def plan_calibration(
    bench: Bench,
    method: str,
    light: LightName | None,
    photons: int | None,
    seed: int,
    active: Calibration | None,
) -> AnyPlan:
    """As `plan_sweep`, for a heater chip or a processor. It refuses what the bench cannot do."""
    _require_method(bench, method)
    if bench.chip.keeps_own_limits:
        return plan_processor(bench, light, photons, seed)
    return plan_sweep(bench, method, light, photons, seed, active)


def plan_to_resume(bench: Bench, store: CalibrationStore, sweep: Sweep) -> AnyPlan:
    """The plan that continues `sweep`, unless `bench` has changed so that its readings are void."""
    began, method, base = sweep.plan, "fit", None
    if isinstance(began, SweepPlan):
        method, base = began.method, _base_calibration(store, began)
    plan = plan_calibration(bench, method, began.light, began.photons, began.seed, base)
    fixed = [*_FIXED_ON_RESUME, "groups"] if began.groups else _FIXED_ON_RESUME
    if changed := [k for k in fixed if getattr(began, k, None) != getattr(plan, k, None)]:
        raise InputError(
            f"the bench has changed since that calibration began ({', '.join(changed)}); "
            "restore it, or start again without --resume"
        )
    return plan


def sweep_and_store(
    bench: Bench,
    store: CalibrationStore,
    plan: AnyPlan,
    sweep: Sweep | None,
    progress: Report,
    hold: Hold | None = None,
) -> CalibrationSummary:
    """Measure and fit a calibration, store it, and adopt it under the rule of `calibrate`.

    Args:
        bench, store, plan: Where to measure, where to store, and what to measure.
        sweep: The unfinished sweep to continue, or None to start one.
        progress: Called before the first reading, and then around each.
        hold: The caller's hold on the bench, if it has one already.
    """
    sweeps, active = SweepStore(store.database), store.active(plan.chip)
    tracker = Tracker(outline_of(bench, plan), progress)
    newly_dead: set[int] = set()
    if isinstance(plan, SweepPlan):
        base = _base_calibration(store, plan)
        if base is not None and plan.method != "fit":
            use_model(bench, base)
        else:
            warn_of_limits(bench)
        made, number = sweep_bench(bench, sweeps, plan, sweep, base, tracker, hold)
        newly_dead = set(made.model.dead) - set(active.model.dead if active else [])
    else:
        made, number = sweep_processor(bench, sweeps, plan, sweep, active, tracker, hold)
    is_acceptable = made.validation is not None and made.validation.passed and not newly_dead
    return store.summary(store.add(made, number, adopt=is_acceptable))


@takes_numpy
def refit_calibration(
    calibration: int | str = "last", *, db: PathLike | None = None
) -> CalibrationSummary:
    """Fit a calibration's stored readings again, without the bench, and return the new summary.

    The result is stored as a new calibration, which is neither validated nor adopted.

    Args:
        calibration: A calibration's number or uuid, or "last". An imported one has no readings.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    with open_calibrations(db) as store:
        summary = store.summary(calibration)
        if summary.sweep is None:
            raise InputError(f"calibration {summary.calibration} was imported, and has no readings")
        sweep = SweepStore(store.database).load(summary.sweep)
        plan, made = sweep.plan, store.load(summary.calibration)
        if isinstance(plan, SweepPlan):
            fitted = refit(plan, sweep.readings, made, _base_calibration(store, plan))
        else:
            fitted = refit_processor(plan, sweep.readings, made)
        return store.summary(store.add(fitted, sweep.number))


def _base_calibration(store: CalibrationStore, plan: SweepPlan) -> Calibration | None:
    """The calibration that the chip had when the sweep began, if this database has it."""
    known = any(each.uuid == plan.base for each in store.summaries())
    return store.load(plan.base) if plan.base and known else None


def _unfinished_sweep(sweeps: SweepStore, chip: str) -> Sweep:
    number = sweeps.unfinished(chip)
    if number is None:
        raise InputError(f"{chip} has no unfinished calibration to resume")
    return sweeps.load(number)


def _require_method(bench: Bench, method: str) -> None:
    if method == "refine" and bench.chip.keeps_own_limits:
        raise InputError(
            f"{bench.name}: a processor has no model to refine. Without --refine, its miss is "
            "measured with the photons too, if [source] states their inputs"
        )
