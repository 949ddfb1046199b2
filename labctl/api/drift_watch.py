"""A queue's checks for drift: one between any two runs, which serves both."""

import logging
import time

from calibration.plan import LightName, SweepPlan
from calibration.record import Calibration
from drivers import ConfigError
from labctl.acquire.bench import Bench
from labctl.acquire.calibration_plan import plan_sweep
from labctl.acquire.calibration_use import calibrate_from
from labctl.acquire.drift_check import Drift, check_drift
from labctl.acquire.hold import Hold
from labctl.api.calibrating import sweep_and_store
from labctl.display.progress import stage_counter
from labctl.errors import InputError
from labctl.store.calibrations import CalibrationStore
from labctl.store.database import Database
from labctl.store.queue import Job
from labctl.store.runs import RunStore
from labctl.store.sweeps import SweepStore

log = logging.getLogger(__name__)

# After a longer analysis, the chip is checked again.
_STILL_VALID_S = 300.0


class DriftWatch:
    """What is found after a run widens its error bars, and decides on a refresh for the next."""

    def __init__(self, bench: Bench, database: Database, hold: Hold, progress: bool) -> None:
        self._bench, self._database, self._hold, self._progress = bench, database, hold, progress
        self._calibrations = CalibrationStore(database)
        self._latest: tuple[SweepPlan, float, Drift] | None = None
        self._is_possible = True

    def before_run(self, job: Job) -> tuple[str, str | None]:
        """Refresh the calibration if need be. Return a line for the run's log, and any caveat."""
        calibration = self._active()
        if (plan := self._refresh_plan(job, calibration)) is None:
            return "this bench cannot be checked for drift", None
        drift = self._recent(plan) or self._check(plan, calibration)
        self._latest = None
        if not drift.needs_refresh:
            return f"before the run, {drift}; the calibration is kept", None
        with stage_counter(self._progress) as advance:
            made = sweep_and_store(self._bench, self._calibrations, plan, None, advance, self._hold)
        if made.active:
            return f"before the run, {drift}; calibration {made.calibration} is its refresh", None
        caveat = (
            f"Before this run {drift}, and a refresh (calibration {made.calibration}) was not good "
            "enough to be adopted. Run `labctl calibrate`."
        )
        log.warning("%s", caveat)
        return f"before the run, {drift}; a refresh was not adopted", caveat

    def after_run(self, job: Job, number: int) -> None:
        """Store with the run how far the chip has moved."""
        calibration, runs = self._active(), RunStore(self._database)
        if (plan := self._refresh_plan(job, calibration)) is None:
            return
        drift = self._check(plan.model_copy(update={"seed": plan.seed + 1}), calibration)
        self._latest = plan, time.monotonic(), drift
        if drift.rad is None or (drift.needs_refresh and calibration.uncertainty is None):
            runs.add_caveat(number, f"After this run {drift}. The error bars do not cover that.")
        runs.set_drift(number, drift.rad or 0.0, f"after the run, {drift}")

    def _active(self) -> Calibration:
        calibration = calibrate_from(self._bench, self._database.path)
        assert calibration is not None
        return calibration

    def _recent(self, plan: SweepPlan) -> Drift | None:
        if self._latest is None:
            return None
        earlier, checked_at, drift = self._latest
        is_alike = (earlier.base, earlier.light) == (plan.base, plan.light)
        return drift if is_alike and time.monotonic() - checked_at < _STILL_VALID_S else None

    def _check(self, plan: SweepPlan, calibration: Calibration) -> Drift:
        return check_drift(self._bench, plan, calibration, self._database.path, self._hold)

    def _refresh_plan(self, job: Job, calibration: Calibration) -> SweepPlan | None:
        """With as many photons as the calibration had. None if the bench has no light for it.

        Where photons see all that the run needs, they are used: a laser may be off for the night.
        """
        if not self._is_possible:
            return None
        photons = job.experiment.photons
        if (sweep := self._calibrations.summary(calibration.uuid).sweep) is not None:
            photons = SweepStore(self._database).load(sweep).plan.photons or photons
        by_photons = calibration.photon_inputs and job.experiment.preparation
        light: LightName | None = "photons" if by_photons else None
        try:
            return plan_sweep(self._bench, "drift", light, photons, job.seed, calibration)
        except (InputError, ConfigError) as error:
            log.warning("the queue cannot check for drift: %s", error)
            self._is_possible = False
            return None
