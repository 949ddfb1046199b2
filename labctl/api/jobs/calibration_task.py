"""A calibration as a job of the queue. If it is not adopted, the runs behind it are held back."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from calibration.record import Calibration
from labctl.api.bench.calibrating import (
    method_of,
    plan_calibration,
    plan_to_resume,
    sweep_and_store,
)
from labctl.api.jobs.task import Forecast, Outlook, Task, Workplace
from labctl.api.measurement.before_calibration import nominal_bench
from labctl.bench.bench import Bench, rebuilt
from labctl.calibrating.forecast import outline_of
from labctl.calibrating.tracking import is_past_opening
from labctl.display.calibrations.describing import calibration_line
from labctl.display.text.progress import rough_duration, stage_counter
from labctl.errors import InputError
from labctl.files.settings import Document
from labctl.plain_numbers import plain
from labctl.program.calibration_use import calibration_name
from labctl.program.wiring import event_rate_hz
from labctl.progress import StageProgress
from labctl.status.holders import CalibrationProgress
from labctl.store.calibrations import AnyPlan, CalibrationStore, Sweep, SweepStore
from labctl.store.jobs import CalibrationOptions
from labctl.store.queue import Outcome, QueueEntry

log = logging.getLogger(__name__)

_LABELS = {"fit": "calibration", "drift": "drift calibration", "refine": "refining calibration"}


def checked_options(given: Mapping[str, Any]) -> CalibrationOptions:
    """The options of a calibration, from the keywords of `labctl.calibrate` that can be queued."""
    table = {name: plain(value) for name, value in given.items()}
    return Document("the calibration's options", {}).check(CalibrationOptions, table)


def label_of(options: CalibrationOptions) -> str:
    """The name of its entry, as in "calibration (photons)"."""
    label = _LABELS[method_of(options.drift, options.refine)]
    return f"{label} ({options.light})" if options.light else label


class CalibrationTask(Task[CalibrationOptions]):
    """Takes one calibration, and adopts it under the rule of `labctl.calibrate`."""

    serves_runs = True

    @property
    def _method(self) -> str:
        return method_of(self.job.request.drift, self.job.request.refine)

    def _plan(self, bench: Bench, active: Calibration | None) -> AnyPlan:
        options = self.job.request
        return plan_calibration(
            bench, self._method, options.light, options.counted_photons, self.job.seed, active
        )

    def check(self, outlook: Outlook, progress: StageProgress) -> Forecast:
        """Refuse what `labctl calibrate` would refuse before anything moves, and time the rest."""
        progress("forecasting", 0, 0)
        bench = rebuilt(outlook.bench)
        plan = self._plan(bench, outlook.calibration())
        rate_hz = None
        if plan.photons:
            rate_hz = event_rate_hz(bench) or outlook.last_rate_hz(plan.photons)
        forecast = outline_of(bench, plan, rate_hz).forecast()
        least, most = map(rough_duration, forecast.bench_range_s)
        span = f"about {least}" if least == most else f"{least} to {most}"
        lights = ", then ".join(forecast.lights)
        return Forecast(forecast.bench_s, f"{lights}; measures for {span}, plus its fits")

    def outlook_after(self, outlook: Outlook) -> Outlook:
        """A full calibration decides what is known of a heater chip. Any other only adjusts it."""
        if self._method != "fit" or outlook.bench.chip.keeps_own_limits:
            return outlook
        options = self.job.request
        nominal = nominal_bench(outlook.bench, options.counted_photons, None, options.light)
        return replace(outlook, nominal=nominal)

    def work(self, place: Workplace, entry: QueueEntry) -> Outcome | None:
        """Take the readings that `entry` lacks, unless its calibration is stored already."""
        calibrations, number = CalibrationStore(place.store.database), entry.calibration
        if number is None:
            place.reload_bench()
            if not place.store.set_status(entry.entry, "measuring", ""):
                return None
            number = self._calibrate(place, entry, calibrations)
        made = calibrations.load(number)
        line = calibration_line(made)
        if place.store.was_adopted(number):
            has_problems = bool(made.problems or made.model.dead)
            return Outcome("done", f"adopted: {line}", "doubtful" if has_problems else "good")
        force = "" if made.validation and made.validation.passed else " --force"
        advice = f"`labctl calibration adopt {number}{force}` uses it all the same."
        return Outcome("failed", f"NOT adopted: {line.rstrip('.')}. {advice}", "bad")

    def _calibrate(self, place: Workplace, entry: QueueEntry, store: CalibrationStore) -> int:
        place.hold.show(activity="preparing a calibration")
        if self._method == "fit":
            # The devices must not keep the resistances and delays that an earlier entry gave them.
            place.use(rebuilt(place.bench))
        bench = place.bench
        sweep, plan = self._interrupted(bench, store, entry)
        plan = plan or self._plan(bench, store.active(calibration_name(bench)))
        noted_sweep = self.job.sweep

        def follow(progress: CalibrationProgress) -> None:
            nonlocal noted_sweep
            if progress.sweep != noted_sweep:
                place.store.set_sweep(entry.entry, progress.sweep)
                noted_sweep = progress.sweep
            show(progress)

        with stage_counter(place.shows_progress) as show:
            return sweep_and_store(bench, store, plan, sweep, follow, place.hold).calibration

    def _interrupted(
        self, bench: Bench, store: CalibrationStore, entry: QueueEntry
    ) -> tuple[Sweep, AnyPlan] | tuple[None, None]:
        """The readings that the entry has already, with their plan, if they can still be used."""
        if self.job.sweep is None:
            return None, None
        sweeps = SweepStore(store.database)
        sweep = sweeps.load(self.job.sweep)
        if not is_past_opening(sweep):
            # It may have ended for a dark laser or an unplugged chip, which these would repeat.
            return None, None
        cause = "another calibration has been begun since"
        if sweeps.unfinished(calibration_name(bench)) == sweep.number:
            try:
                return sweep, plan_to_resume(bench, store, sweep)
            except InputError:
                cause = "the bench has changed since it began"
        log.warning("entry %d (%s) starts afresh: %s", entry.entry, entry.label, cause)
        return None, None

    @staticmethod
    def conclude(place: Workplace, entry: QueueEntry, outcome: Outcome) -> None:
        """Store how it has ended, and in the same transaction hold back or release the runs."""
        store, bench = place.store, place.bench
        place.holds_runs_back = outcome.status == "failed"
        active = CalibrationStore(store.database).active_summary(calibration_name(bench))
        remark = (
            f"The calibration of entry {entry.entry} was not adopted. Queue another, which goes "
            "first"
        )
        if active is not None:
            remark += f"; or start again, to measure with calibration {active.calibration}"
        elif bench.chip.calibration_hooks.name() is None:
            remark += "; or start again, to measure without one"
        with store.database.writing():
            store.finish(entry.entry, outcome)
            if place.holds_runs_back:
                store.hold_runs_back(bench.name, active.uuid if active else "", f"{remark}.")
            else:
                store.release_runs(bench.name)
