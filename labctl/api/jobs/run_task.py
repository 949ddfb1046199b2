"""A run as a job of the queue: check for drift, measure, check again, and analyse."""

from functools import partial

from labctl.acquire.recording import record_new, record_remaining
from labctl.api.jobs.task import Forecast, Outlook, Task, Workplace, bench_for_next_entry
from labctl.api.measurement.plan_figures import duration_of
from labctl.api.measurement.preparing import compile_now_for, new_program, resumed_program
from labctl.api.stored.analysing import analyse_measured
from labctl.display.text.progress import progress_bar
from labctl.display.verdict.judging import verdict_of
from labctl.experiment import Experiment
from labctl.program.calibration_use import use_active_calibration
from labctl.program.caveats import warn_before_running
from labctl.program.compiling import prepare_program
from labctl.program.early_start import for_time_estimate
from labctl.program.program import Program
from labctl.program.wiring import event_rate_hz, wire
from labctl.progress import StageProgress, interruptibly, within
from labctl.store.queue import Outcome, QueueEntry
from labctl.store.runs import RunStore

_CHECKED_ON_NOMINAL = "checked for a perfect chip, and again when its turn comes"


class RunTask(Task[Experiment]):
    """Measures and analyses one experiment."""

    def check(self, outlook: Outlook, progress: StageProgress) -> Forecast:
        """Make every check that a run makes before it starts, and forecast its time."""
        experiment, nominal = self.job.request, outlook.nominal
        bench = nominal.bench if nominal else bench_for_next_entry(outlook.bench)
        # A simulated detector knows its rate only once it is wired.
        wire(bench, experiment)
        rate_hz = event_rate_hz(bench) or outlook.last_rate_hz(experiment.photons)
        program = prepare_program(
            experiment,
            bench,
            nominal.calibration if nominal else use_active_calibration(bench, outlook.db),
            rate_hz,
            progress=progress,
            check=Program.require_estimator,
            compile_now=compile_now_for(experiment),
        )
        warn_before_running(program)
        forecast = partial(duration_of, for_time_estimate(program), rate_hz)
        duration_s = interruptibly(forecast, within(progress, "forecasting"))
        return Forecast(duration_s, _CHECKED_ON_NOMINAL if nominal else "")

    def work(self, place: Workplace, entry: QueueEntry) -> Outcome | None:
        """Measure what the run of `entry` lacks, and analyse it."""
        number = entry.run
        if entry.status != "analysing":
            place.reload_bench()
            if not place.store.set_status(entry.entry, "measuring", ""):
                return None
            number = self._measure(place, entry)
            if place.drift is not None:
                place.reload_bench()
                place.drift.after_run(place.bench, self.job, number)
        assert number is not None
        return _analyse(place, entry, number)

    def _measure(self, place: Workplace, entry: QueueEntry) -> int:
        """Start or continue the entry's run, and return its id."""
        job, bench, hold = self.job, place.bench, place.hold
        runs, db = RunStore(place.store.database), place.store.database.path
        stored = None if entry.run is None else runs.load(entry.run)
        if stored is not None and stored.summary.status == "completed":
            return stored.summary.run
        finding, caveat = place.drift.before_run(bench, job) if place.drift else (None, None)
        hold.show(activity="preparing a run")
        with place.stoppable_bar(f"entry {entry.entry}, preparing") as advance:
            if stored is None:
                program, pass_shots = new_program(job.request, bench, None, job.seed, db, advance)
            else:
                program = resumed_program(stored, bench, db, advance)
        caveats = [caveat, self._held_caveat(program) if stored is None else None]

        def started(number: int) -> None:
            if finding:
                runs.log(number, "info", finding)
            for each in filter(None, caveats):
                runs.add_caveat(number, each)

        with progress_bar(f"entry {entry.entry}, {bench.kind}", place.shows_progress) as advance:
            if stored is not None:
                record_remaining(runs, program, stored, False, advance, hold=hold, started=started)
                return stored.summary.run
            return record_new(
                runs,
                program,
                job.seed,
                job.label,
                advance,
                pass_shots=pass_shots,
                uuid=job.run_uuid,
                hold=hold,
                started=started,
            )

    def _held_caveat(self, program: Program) -> str | None:
        """A warning, if the run was held back and the chip has had no new calibration since."""
        calibration = program.calibration
        if self.job.held_with != (calibration.uuid if calibration else ""):
            return None
        used = "the earlier one" if calibration else "none"
        return f"The calibration that was queued before this run was not adopted, so it has {used}."


def _analyse(place: Workplace, entry: QueueEntry, number: int) -> Outcome:
    place.store.set_status(entry.entry, "analysing")
    place.hold.show(activity="analysing")
    try:
        with place.stoppable_bar(f"entry {entry.entry}, analysing") as advance:
            result = analyse_measured(number, None, place.store.database.path, advance)
    except Exception as error:
        cause = str(error) or repr(error)
        return Outcome("failed", f"its counts are stored, but the analysis failed: {cause}")
    if result.analysis is None:
        advice = f"`labctl analyze {number}` makes it again"
        return Outcome("failed", f"its counts are stored, but its analysis could not be; {advice}")
    verdict = verdict_of(result)
    return Outcome("done", verdict.line(), verdict.trust.level)
