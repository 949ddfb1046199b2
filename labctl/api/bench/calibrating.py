"""Learning a chip."""

from collections.abc import Callable

from calibration.measuring.plan import LightName, SweepPlan
from calibration.record import Calibration
from labctl.api.shared import PathLike, open_calibrations, seed_or_random, warn_of_location
from labctl.bench.bench import Bench, load_bench
from labctl.calibrating.heater_chip import heater_chip
from labctl.calibrating.plan import plan_sweep
from labctl.calibrating.stages import refit
from labctl.calibrating.sweep import sweep_bench
from labctl.display.text.progress import stage_counter
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import use_model, warn_of_limits
from labctl.safety.hold import Hold
from labctl.store.calibrations import CalibrationStore, CalibrationSummary, Sweep, SweepStore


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
    """Learn a heater chip and its detectors.

    The result is stored. It is adopted if it passes its validation and finds no newly dead heater.

    Args:
        bench: A bench file, or a preset such as "sim:lab".
        light: "laser" or "photons". By default the laser, if the bench has one.
        drift: Refresh only the offsets and the detectors of the calibration in use.
        refine: Adjust the calibration in use to the photons' wavelength and polarisation.
        resume: Continue the chip's unfinished calibration.
        photons: The number of photons in an event of the source.
        detectors: Whether the source is on. If not, the laser measures the chip alone.
        seed: Fixes the random settings.
        db: The database.
        progress: Whether a terminal shows the progress.
    """
    seed = seed_or_random(seed)
    if drift and refine:
        raise InputError("give --drift or --refine, not both; --refine also follows a drift")
    rig = load_bench(bench)
    name, method = heater_chip(rig).config.name, "drift" if drift else "refine" if refine else "fit"
    warn_of_location(db)
    with open_calibrations(db, create=True) as store, stage_counter(progress) as advance:
        sweeps, active = SweepStore(store.database), store.active(name)
        sweep = _unfinished(sweeps, name) if resume else None
        if sweep is None:
            plan = plan_sweep(rig, method, light, photons if detectors else None, seed, active)
        else:
            was = sweep.plan
            plan = plan_sweep(rig, was.method, was.light, was.photons, was.seed, _base(store, was))
            _require_unchanged(was, plan)
        return sweep_and_store(rig, store, plan, sweep, advance)


def sweep_and_store(
    bench: Bench,
    store: CalibrationStore,
    plan: SweepPlan,
    sweep: Sweep | None,
    progress: Callable[[str, int], None],
    hold: Hold | None = None,
) -> CalibrationSummary:
    """Carry out `plan`, or the rest of `sweep`. The result is stored, and adopted if sound."""
    base, active = _base(store, plan), store.active(plan.chip)
    if base is not None and plan.method != "fit":
        use_model(bench, base)
    else:
        warn_of_limits(bench)
    made, number = sweep_bench(bench, SweepStore(store.database), plan, sweep, base, progress, hold)
    newly_dead = set(made.model.dead) - set(active.model.dead if active else [])
    sound = made.validation is not None and made.validation.passed and not newly_dead
    return store.summary(store.add(made, number, adopt=sound))


@takes_numpy
def refit_calibration(
    calibration: int | str = "last", *, db: PathLike | None = None
) -> CalibrationSummary:
    """Fit a calibration's stored readings again. The result is stored, but not adopted."""
    with open_calibrations(db) as store:
        found = store.summary(calibration)
        if found.sweep is None:
            raise InputError(f"calibration {found.calibration} was imported, and has no readings")
        sweep = SweepStore(store.database).load(found.sweep)
        made = refit(sweep, store.load(found.calibration), _base(store, sweep.plan))
        return store.summary(store.add(made, sweep.number))


def _base(store: CalibrationStore, plan: SweepPlan) -> Calibration | None:
    """The calibration that the chip had when the sweep began, if this database has it."""
    known = any(each.uuid == plan.base for each in store.summaries())
    return store.load(plan.base) if plan.base and known else None


def _unfinished(sweeps: SweepStore, chip: str) -> Sweep:
    number = sweeps.unfinished(chip)
    if number is None:
        raise InputError(f"{chip} has no unfinished calibration to resume")
    return sweeps.load(number)


def _require_unchanged(was: SweepPlan, now: SweepPlan) -> None:
    fixed = [
        "kind",
        "modes",
        "channels",
        "drive",
        "limits",
        "probe",
        "calibration",
        "source_inputs",
    ]
    fixed += ["groups"] * bool(was.groups)
    if changed := [key for key in fixed if getattr(was, key) != getattr(now, key)]:
        raise InputError(
            f"the bench has changed since that calibration began ({', '.join(changed)}); "
            "restore it, or start again without --resume"
        )
