"""Calibrating a chip, and refitting a calibration's stored readings."""

from collections.abc import Callable

from calibration.measuring.plan import LightName, SweepPlan
from calibration.record import Calibration
from labctl.api.shared import PathLike, open_calibrations, seed_or_random, warn_of_location
from labctl.bench.bench import Bench, load_bench
from labctl.calibrating.plan import plan_sweep
from labctl.calibrating.processor import plan_processor, refit_processor, sweep_processor
from labctl.calibrating.stages import refit
from labctl.calibrating.sweep import sweep_bench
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
    if drift and refine:
        raise InputError("give --drift or --refine, not both; --refine also follows a drift")
    if drift:
        method = "drift"
    elif refine:
        method = "refine"
    else:
        method = "fit"
    loaded = load_bench(bench)
    name, has_own_mesh = calibration_name(loaded), loaded.chip.keeps_own_limits
    if refine and has_own_mesh:
        raise InputError(
            f"{loaded.name}: a processor has no model to refine. Without --refine, its miss is "
            "measured with the photons too, if [source] states their inputs"
        )
    warn_of_location(db)
    with open_calibrations(db, create=True) as store, stage_counter(progress) as advance:
        sweeps, base = SweepStore(store.database), store.active(name)
        sweep = _unfinished_sweep(sweeps, name) if resume else None
        counted = photons if detectors else None
        if sweep is not None:
            light, counted, seed = sweep.plan.light, sweep.plan.photons, sweep.plan.seed
            if isinstance(sweep.plan, SweepPlan):
                method, base = sweep.plan.method, _base_calibration(store, sweep.plan)
        if not has_own_mesh:
            plan = plan_sweep(loaded, method, light, counted, seed, base)
            _require_unchanged(sweep, plan)
            return sweep_and_store(loaded, store, plan, sweep, advance)
        own_plan = plan_processor(loaded, light, counted, seed)
        _require_unchanged(sweep, own_plan)
        made, number = sweep_processor(loaded, sweeps, own_plan, sweep, base, advance)
        has_passed = made.validation is not None and made.validation.passed
        return store.summary(store.add(made, number, adopt=has_passed))


def sweep_and_store(
    bench: Bench,
    store: CalibrationStore,
    plan: SweepPlan,
    sweep: Sweep | None,
    progress: Callable[[str, int], None],
    hold: Hold | None = None,
) -> CalibrationSummary:
    """Measure and fit a calibration, store it, and adopt it under the rule of `calibrate`.

    Args:
        bench, store, plan: Where to measure, where to store, and what to measure.
        sweep: The unfinished sweep to continue, or None to start one.
        progress: Called as each stage advances.
        hold: The caller's hold on the bench, if it has one already.
    """
    base, active = _base_calibration(store, plan), store.active(plan.chip)
    if base is not None and plan.method != "fit":
        use_model(bench, base)
    else:
        warn_of_limits(bench)
    fitted, number = sweep_bench(
        bench, SweepStore(store.database), plan, sweep, base, progress, hold
    )
    newly_dead = set(fitted.model.dead) - set(active.model.dead if active else [])
    is_acceptable = fitted.validation is not None and fitted.validation.passed and not newly_dead
    return store.summary(store.add(fitted, number, adopt=is_acceptable))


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


def _require_unchanged(sweep: Sweep | None, plan: AnyPlan) -> None:
    """Refuse to resume `sweep`, if there is one, with a `plan` that its readings do not suit."""
    if sweep is None:
        return
    original = sweep.plan
    fixed = [*_FIXED_ON_RESUME, "groups"] if original.groups else _FIXED_ON_RESUME
    if changed := [k for k in fixed if getattr(original, k, None) != getattr(plan, k, None)]:
        raise InputError(
            f"the bench has changed since that calibration began ({', '.join(changed)}); "
            "restore it, or start again without --resume"
        )
