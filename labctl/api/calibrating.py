"""Learning a chip."""

import logging

from calibration.record import Calibration
from calibration.station import POWER_SHARE, SweepPlan
from labctl.acquire.bench import Bench, load_bench
from labctl.acquire.calibration_sweep import probe_of, refit, sweep_bench
from labctl.acquire.calibration_use import heater_chip, use_model, warn_of_limits
from labctl.api.shared import PathLike, open_calibrations, seed_or_random, warn_of_location
from labctl.display.progress import stage_counter
from labctl.errors import InputError
from labctl.store.calibrations import CalibrationStore, CalibrationSummary
from labctl.store.sweeps import Sweep, SweepStore

log = logging.getLogger(__name__)


def calibrate(
    bench: PathLike,
    *,
    drift: bool = False,
    resume: bool = False,
    photons: int = 2,
    detectors: bool = True,
    seed: int | None = None,
    db: PathLike | None = None,
    progress: bool = True,
) -> CalibrationSummary:
    """Learn a heater chip and its detectors; with `drift`, only the offsets and the detectors.

    The result is stored. It is adopted if it passes its validation and finds no newly dead heater.
    """
    seed = seed_or_random(seed)
    rig = load_bench(bench)
    name, probe = heater_chip(rig).config.name, probe_of(rig).config
    if detectors and probe.source_position is None:
        log.warning("[probe] has no source_position, so the detectors are not calibrated")
        detectors = False
    warn_of_location(db)
    with open_calibrations(db, create=True) as store, stage_counter(progress) as advance:
        sweeps, active = SweepStore(store.database), store.active(name)
        plan = _plan(rig, drift, photons if detectors else None, seed, active)
        sweep = _unfinished(sweeps, plan) if resume else None
        plan = sweep.plan if sweep else plan
        base = _base(store, plan)
        if plan.method == "drift":
            if base is None:
                raise InputError(f"{name} has no calibration to refresh; run without --drift")
            use_model(rig, base)
        else:
            warn_of_limits(rig)
        made, number = sweep_bench(rig, sweeps, plan, sweep, base, advance)
        newly_dead = set(made.model.dead) - set(active.model.dead if active else [])
        sound = made.validation is not None and made.validation.passed and not newly_dead
        return store.summary(store.add(made, number, adopt=sound))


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


def _plan(
    bench: Bench, drift: bool, photons: int | None, seed: int, active: Calibration | None
) -> SweepPlan:
    chip = heater_chip(bench)
    fits = active and active.model.channels == chip.channels
    if active and active.kind == "simulated" and bench.kind != "simulated":
        fits = False
    return SweepPlan(
        chip=chip.config.name,
        kind="simulated" if bench.kind == "simulated" else "measured",
        method="drift" if drift else "fit",
        modes=chip.modes,
        channels=chip.channels,
        drive=chip.bank.envelope.drive,
        limits=chip.config.limits,
        probe=probe_of(bench).config,
        seed=seed,
        photons=photons,
        base=active.uuid if active and fits else None,
        power_share=POWER_SHARE,
    )


def _unfinished(sweeps: SweepStore, now: SweepPlan) -> Sweep:
    number = sweeps.unfinished(now.chip)
    if number is None:
        raise InputError(f"{now.chip} has no unfinished calibration to resume")
    sweep = sweeps.load(number)
    fixed = ("kind", "modes", "channels", "drive", "limits", "probe")
    if changed := [key for key in fixed if getattr(sweep.plan, key) != getattr(now, key)]:
        raise InputError(
            f"the bench has changed since that calibration began ({', '.join(changed)}); "
            "restore it, or start again without --resume"
        )
    return sweep
