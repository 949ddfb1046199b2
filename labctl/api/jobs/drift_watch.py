"""A queue's checks for drift. One check between two runs serves both of them."""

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
from labctl.experiment import Experiment
from labctl.program.calibration_use import use_active_calibration, use_calibration
from labctl.safety.hold import Hold
from labctl.store.calibrations import CalibrationStore, SweepStore
from labctl.store.jobs import Job
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database

log = logging.getLogger(__name__)

# The check after a run also serves the next one if it is younger than this. Longer saves bench time
# after a slow analysis, but misses more drift.
_STILL_VALID_S = 300.0


class DriftWatch:
    """The drift found after a run widens its error bars, and decides on a refresh for the next.

    Only a heater chip is checked. If a check is refused, for example by the bench's limits, the run
    goes ahead with a caveat. `database` has the runs and calibrations, `hold` is the queue's hold
    on the bench, and `progress` shows a refresh's progress.
    """

    def __init__(self, database: Database, hold: Hold, progress: bool) -> None:
        self._database, self._hold, self._progress = database, hold, progress
        self._calibrations = CalibrationStore(database)
        self._latest: tuple[SweepPlan, float, Drift] | None = None
        self._has_warned = False

    def before_run(self, bench: Bench, job: Job[Experiment]) -> tuple[str | None, str | None]:
        """Refresh the calibration if need be. Return a line for the run's log, and any caveat."""
        if (calibration := use_active_calibration(bench, self._database.path)) is None:
            return None, None
        if (plan := self._refresh_plan(bench, job, calibration)) is None:
            return "this bench cannot be checked for drift", None
        try:
            drift = self._recent_drift(plan) or self._check(bench, plan, calibration)
        except LimitsLowered:
            raise
        except (InputError, ConfigError) as error:
            return None, _warn_unchecked("Before", error)
        self._latest = None
        if not drift.needs_refresh:
            return f"before the run, {drift}; the calibration is kept", None
        with stage_counter(self._progress) as advance:
            refreshed = sweep_and_store(bench, self._calibrations, plan, None, advance, self._hold)
        if refreshed.active:
            finding = f"before the run, {drift}; calibration {refreshed.calibration} is its refresh"
            return finding, None
        caveat = (
            f"Before this run {drift}, and a refresh (calibration {refreshed.calibration}) was not "
            "good enough to be adopted. Run `labctl calibrate`."
        )
        log.warning("%s", caveat)
        return f"before the run, {drift}; a refresh was not adopted", caveat

    def after_run(self, bench: Bench, job: Job[Experiment], number: int) -> None:
        """Measure and store how far `bench` is from the calibration of `job`'s run `number`."""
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
            runs.add_caveat(number, _warn_unchecked("After", error))
            return
        self._latest = plan, time.monotonic(), drift
        if drift.rad is None or (drift.needs_refresh and calibration.uncertainty is None):
            runs.add_caveat(number, f"After this run {drift}. The error bars do not cover that.")
        runs.set_drift(number, drift.rad or 0.0, f"after the run, {drift}")

    def _recent_drift(self, plan: SweepPlan) -> Drift | None:
        if self._latest is None:
            return None
        earlier, checked_at, drift = self._latest
        is_same_check = (earlier.base, earlier.light) == (plan.base, plan.light)
        return drift if is_same_check and time.monotonic() - checked_at < _STILL_VALID_S else None

    def _check(self, bench: Bench, plan: SweepPlan, calibration: Calibration) -> Drift:
        return check_drift(bench, plan, calibration, self._database.path, self._hold)

    def _refresh_plan(
        self, bench: Bench, job: Job[Experiment], calibration: Calibration
    ) -> SweepPlan | None:
        """The plan of a drift refresh, or None if the bench cannot make one.

        It uses as many photons as the calibration did. A prepared state is checked with photons if
        the calibration used them, since the laser may be off for the night.
        """
        photons = job.request.photons
        if (sweep := self._calibrations.summary(calibration.uuid).sweep) is not None:
            photons = SweepStore(self._database).load(sweep).plan.photons or photons
        by_photons = calibration.photon_inputs and job.request.preparation
        light: LightName | None = "photons" if by_photons else None
        try:
            return plan_sweep(bench, "drift", light, photons, job.seed, calibration)
        except (InputError, ConfigError) as error:
            if not self._has_warned:
                log.warning("the queue cannot check for drift: %s", error)
            self._has_warned = True
            return None


def _warn_unchecked(when: str, error: Exception) -> str:
    caveat = f"{when} this run the chip could not be checked for drift: {error}."
    log.warning("%s", caveat)
    return caveat
