"""Working through a stored queue: check for drift, measure, analyse, and go on to the next."""

import hashlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from drivers import BenchError, ConfigError
from labctl.acquire.recording import record_new, record_remaining
from labctl.api.measurement.drift_watch import DriftWatch
from labctl.api.measurement.preparing import new_program, resumed_program
from labctl.api.shared import if_interrupted
from labctl.api.stored.analysing import analyse_measured
from labctl.bench.bench import Bench, rebuilt, reloaded
from labctl.bench.lowered_limits import LimitsLowered
from labctl.display.text.progress import progress_bar
from labctl.display.verdict.judging import verdict_of
from labctl.errors import InputError, Stopped, StoreError
from labctl.progress import StageProgress
from labctl.safety.hold import Hold
from labctl.safety.logs import LogRelay
from labctl.safety.safe_state import message_for_log
from labctl.store.queue import Job, QueueEntry, QueueStore
from labctl.store.runs import RunStore
from labctl.store.sqlite.busy import waiting_while_busy
from labctl.store.sqlite.liveness import live

log = logging.getLogger(__name__)

Report = Callable[[list[QueueEntry]], object]

# Another labctl locks the database for less than this, so a shorter wait needs no warning.
_USUAL_LOCK_S = 3.0
# The wait before an unreadable bench file is read again: an editor may have been saving it.
_SAVING_S = 1.0
_HOW_TO_GO_ON = "The queue and its counts are kept. Continue with: labctl queue"


def bench_for_next_entry(bench: Bench) -> Bench:
    """The bench on which to prepare the next entry.

    A chip that takes a calibration keeps its devices, so that a simulated one goes on drifting. Any
    other bench is rebuilt, since a simulated mesh takes the size of its experiment.
    """
    return rebuilt(bench) if bench.chip.calibration_hooks.name() is None else bench


class _UnusableBench(InputError):
    """The bench file cannot be loaded. That ends the work, and marks no entry as failed."""


class Worker:
    """Runs the entries in `store`, holding `bench` throughout and rereading its file for each.

    An entry that is refused, or whose analysis fails, is marked as failed and the queue goes on.
    A stop, or a fault of the bench or the database, ends the work and leaves the entry unfinished.
    `check_drift`, `progress` and `report` are as for `labctl.queue`.
    """

    def __init__(
        self, store: QueueStore, bench: Bench, check_drift: bool, progress: bool, report: Report
    ) -> None:
        self._store, self._runs, self._db = store, RunStore(store.database), store.database.path
        self._bench, self._progress, self._report = bench, progress, report
        self._hold = Hold(bench, f"labctl queue into {self._db}", self._db, is_queue=True)
        self._drift = DriftWatch(store.database, self._hold, progress) if check_drift else None

    def work(self, listed: list[int], check: Callable[[StageProgress], None]) -> list[int]:
        """Finish the `listed` entries and any that are added meanwhile. Return those worked on.

        `check` is called first. The bench is held by then, so that a stop can end a long check.
        """
        worked: list[int] = []
        key = hashlib.sha256(os.fsencode(self._bench.name)).hexdigest()
        with (
            live(self._db, key, "working on this queue"),
            LogRelay(),
            self._hold,
            waiting_while_busy(self._while_locked_out),
        ):
            self._hold.show(activity="checking the queue")
            with if_interrupted(_HOW_TO_GO_ON), self._stoppable_bar("checking") as advance:
                check(advance)
            self._report(self._store.entries(listed))
            while entry := self._next_entry():
                worked.append(entry.entry)
                try:
                    self._finish_entry(entry)
                except BaseException as error:
                    self._note_interruption(entry, error)
                    raise
                self._report(self._store.entries([entry.entry]))
        return worked

    @contextmanager
    def _stoppable_bar(self, title: str) -> Iterator[StageProgress]:
        """A progress bar for a computation between two runs, which a request to stop ends."""

        def unless_stopped(stage: str, done: int, total: int) -> None:
            # The hold's own thread looks for requests, so that this need not read the disk.
            if self._hold.stop_reason is not None:
                raise Stopped(self._hold.stop_reason)
            advance(stage, done, total)

        with progress_bar(title, self._progress) as advance:
            yield unless_stopped

    def _while_locked_out(self, waited_s: float) -> None:
        """Called while another program has the database locked. A long wait rests the heaters."""
        if waited_s < _USUAL_LOCK_S:
            return
        self._hold.raise_if_stopped()
        if not self._hold.waits_for_database:
            log.warning("another program has %s locked; the queue waits for it", self._db)
        self._hold.note_locked_database()
        # In the middle of a step, the guardian would take this wait for a hang.
        self._bench.chip.checkpoint()

    def _next_entry(self) -> QueueEntry | None:
        """The next entry. An interrupted analysis comes last: it may have crashed the process."""
        entries = self._store.unfinished(self._bench.name)
        return min(entries, key=lambda entry: entry.status == "analysing", default=None)

    def _note_interruption(self, entry: QueueEntry, error: BaseException) -> None:
        self._hold.stop(str(error))
        with suppress(StoreError, Stopped):
            self._store.set_remark(entry.entry, message_for_log(error) or "interrupted")
        error.__notes__ = [n for n in getattr(error, "__notes__", []) if "resume" not in n]
        error.add_note(_HOW_TO_GO_ON)

    def _finish_entry(self, entry: QueueEntry) -> None:
        self._hold.raise_if_stopped()
        number = entry.run
        if entry.status != "analysing":
            self._reload_bench()
            if not self._store.set_status(entry.entry, "measuring", ""):
                return
            try:
                job = self._store.job(entry.entry)
                number = self._measure(entry, job)
                if self._drift is not None:
                    self._reload_bench()
                    self._drift.after_run(self._bench, job, number)
            except (BenchError, StoreError, _UnusableBench):
                raise
            except LimitsLowered as error:
                # The entry stays unfinished, so it is tried again with the new limits.
                log.warning("entry %d (%s) is checked again: %s", entry.entry, entry.label, error)
                return
            except Exception as error:
                self._fail(entry, str(error) or type(error).__name__)
                return
        assert number is not None
        self._analyse(entry, number)

    def _reload_bench(self) -> None:
        """Read the bench file again, and move the locks to the instruments that it names."""
        self._hold.wait_while_paused()
        try:
            bench = reloaded(self._bench)
        except (InputError, ConfigError):
            time.sleep(_SAVING_S)
            try:
                bench = reloaded(self._bench)
            except (InputError, ConfigError) as error:
                raise _UnusableBench(str(error)) from error
        self._bench = bench_for_next_entry(bench)
        self._hold.move_to(self._bench)

    def _analyse(self, entry: QueueEntry, number: int) -> None:
        self._store.set_status(entry.entry, "analysing")
        self._hold.show(activity="analysing")
        try:
            with self._stoppable_bar(f"entry {entry.entry}, analysing") as advance:
                result = analyse_measured(number, None, self._db, advance)
        except Exception as error:
            said = f"its counts are stored, but the analysis failed: {str(error) or repr(error)}"
            self._fail(entry, said)
            return
        if result.analysis is None:
            advice = f"`labctl analyze {number}` makes it again"
            self._fail(entry, f"its counts are stored, but its analysis could not be; {advice}")
        else:
            self._store.set_status(entry.entry, "done", verdict_of(result).line())

    def _fail(self, entry: QueueEntry, remark: str) -> None:
        log.warning("entry %d (%s) failed: %s", entry.entry, entry.label, remark)
        self._store.set_status(entry.entry, "failed", remark)

    def _measure(self, entry: QueueEntry, job: Job) -> int:
        """Start or continue the entry's run, and return its id."""
        stored = None if entry.run is None else self._runs.load(entry.run)
        if stored is not None and stored.summary.status == "completed":
            return stored.summary.run
        bench, runs, hold = self._bench, self._runs, self._hold
        finding, caveat = self._drift.before_run(bench, job) if self._drift else (None, None)
        hold.show(activity="preparing a run")
        with self._stoppable_bar(f"entry {entry.entry}, preparing") as advance:
            if stored is None:
                program, pass_shots = new_program(
                    job.experiment, bench, None, job.seed, self._db, advance
                )
            else:
                program = resumed_program(stored, bench, self._db, advance)

        def started(number: int) -> None:
            if finding:
                runs.log(number, "info", finding)
            if caveat:
                runs.add_caveat(number, caveat)

        with progress_bar(f"entry {entry.entry}, {bench.kind}", self._progress) as advance:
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
