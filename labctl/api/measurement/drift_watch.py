"""A queue's checks for drift: one between any two runs, which serves both."""

import logging
import time

from calibration.measuring.plan import LightName, SweepPlan
from calibration.record import Calibration
from drivers import ConfigError
from labctl.api.bench.calibrating import sweep_and_store
from labctl.bench.bench import Bench
from labctl.bench.lowered_limits import LimitsLowered
from labctl.calibrating.drift_check import Drift, check_drift
from labctl.calibrating.plan import plan_sweep
from labctl.display.text.progress import stage_counter
from labctl.errors import InputError
from labctl.program.calibration_use import calibrate_from, use_calibration
from labctl.safety.hold import Hold
from labctl.store.calibrations import CalibrationStore, SweepStore
from labctl.store.queue import Job
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database

log = logging.getLogger(__name__)

# After a longer analysis, the chip is checked again.
_STILL_VALID_S = 300.0


class DriftWatch:
    """What is found after a run widens its error bars, and decides on a refresh for the next.

    Only a heater chip is checked. A check that is refused, as for the bench's limits, leaves a
    caveat on the run: its own counts are as good as without a check.
    """

    def __init__(self, database: Database, hold: Hold, progress: bool) -> None:
        self._database, self._hold, self._progress = database, hold, progress
        self._calibrations = CalibrationStore(database)
        self._latest: tuple[SweepPlan, float, Drift] | None = None
        self._has_warned = False

    def before_run(self, bench: Bench, job: Job) -> tuple[str | None, str | None]:
        """Refresh the calibration if need be. Return a line for the run's log, and any caveat."""
        if (calibration := calibrate_from(bench, self._database.path)) is None:
            return None, None
        if (plan := self._refresh_plan(bench, job, calibration)) is None:
            return "this bench cannot be checked for drift", None
        try:
            drift = self._recent(plan) or self._check(bench, plan, calibration)
        except LimitsLowered:
            raise
        except (InputError, ConfigError) as error:
            return None, _unchecked("Before", error)
        self._latest = None
        if not drift.needs_refresh:
            return f"before the run, {drift}; the calibration is kept", None
        with stage_counter(self._progress) as advance:
            made = sweep_and_store(bench, self._calibrations, plan, None, advance, self._hold)
        if made.active:
            return f"before the run, {drift}; calibration {made.calibration} is its refresh", None
        caveat = (
            f"Before this run {drift}, and a refresh (calibration {made.calibration}) was not good "
            "enough to be adopted. Run `labctl calibrate`."
        )
        log.warning("%s", caveat)
        return f"before the run, {drift}; a refresh was not adopted", caveat

    def after_run(self, bench: Bench, job: Job, number: int) -> None:
        """Store with the run how far the chip is from the calibration that its analysis uses."""
        runs = RunStore(self._database)
        if (uuid := runs.load(number).setup.bench.calibration) is None:
            return
        try:
            calibration = self._calibrations.load(uuid)
            use_calibration(bench, calibration)
            if (plan := self._refresh_plan(bench, job, calibration)) is None:
                return
            drift = self._check(bench, plan.model_copy(update={"seed": plan.seed + 1}), calibration)
        except LimitsLowered:
            raise
        except (InputError, ConfigError) as error:
            runs.add_caveat(number, _unchecked("After", error))
            return
        self._latest = plan, time.monotonic(), drift
        if drift.rad is None or (drift.needs_refresh and calibration.uncertainty is None):
            runs.add_caveat(number, f"After this run {drift}. The error bars do not cover that.")
        runs.set_drift(number, drift.rad or 0.0, f"after the run, {drift}")

    def _recent(self, plan: SweepPlan) -> Drift | None:
        if self._latest is None:
            return None
        earlier, checked_at, drift = self._latest
        is_alike = (earlier.base, earlier.light) == (plan.base, plan.light)
        return drift if is_alike and time.monotonic() - checked_at < _STILL_VALID_S else None

    def _check(self, bench: Bench, plan: SweepPlan, calibration: Calibration) -> Drift:
        return check_drift(bench, plan, calibration, self._database.path, self._hold)

    def _refresh_plan(self, bench: Bench, job: Job, calibration: Calibration) -> SweepPlan | None:
        """With as many photons as the calibration had. None if the bench has no light for it.

        Where photons see all that the run needs, they are used: a laser may be off for the night.
        """
        photons = job.experiment.photons
        if (sweep := self._calibrations.summary(calibration.uuid).sweep) is not None:
            photons = SweepStore(self._database).load(sweep).plan.photons or photons
        by_photons = calibration.photon_inputs and job.experiment.preparation
        light: LightName | None = "photons" if by_photons else None
        try:
            return plan_sweep(bench, "drift", light, photons, job.seed, calibration)
        except (InputError, ConfigError) as error:
            if not self._has_warned:
                log.warning("the queue cannot check for drift: %s", error)
            self._has_warned = True
            return None


def _unchecked(when: str, error: Exception) -> str:
    caveat = f"{when} this run the chip could not be checked for drift: {error}."
    log.warning("%s", caveat)
    return caveat
