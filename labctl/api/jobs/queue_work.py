"""Working through a stored queue, one entry after another."""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from drivers import BenchError
from labctl.api.jobs.calibration_task import CalibrationTask
from labctl.api.jobs.drift_watch import DriftWatch
from labctl.api.jobs.run_task import RunTask
from labctl.api.jobs.task import Task, UnusableBench, Workplace
from labctl.api.measurement.before_calibration import awaits_calibration
from labctl.api.shared import if_interrupted
from labctl.bench.bench import Bench
from labctl.bench.lowered_limits import LimitsLowered
from labctl.errors import Stopped, StoreError
from labctl.progress import StageProgress
from labctl.safety.hold import Hold
from labctl.safety.logs import LogRelay
from labctl.safety.safe_state import message_for_log
from labctl.store.jobs import CALIBRATION, RUN, Job
from labctl.store.queue import Outcome, QueueEntry, QueueStore
from labctl.store.sqlite.busy import waiting_while_busy
from labctl.store.sqlite.liveness import live

log = logging.getLogger(__name__)

Report = Callable[[list[QueueEntry]], object]

_TASKS: dict[str, type[Task[Any]]] = {RUN: RunTask, CALIBRATION: CalibrationTask}
# Another labctl locks the database for less than this, so a shorter wait needs no warning.
_USUAL_LOCK_S = 3.0
_HOW_TO_GO_ON = "The queue and its counts are kept. Continue with: labctl queue"


def task_for(job: Job[Any]) -> Task[Any]:
    """What checks and carries out `job`."""
    return _TASKS[job.kind](job)


def serves_runs(entry: QueueEntry) -> bool:
    """Whether runs depend on the outcome of `entry`, as on that of a calibration."""
    return _TASKS[entry.job].serves_runs


def in_working_order(store: QueueStore, bench: Bench) -> list[QueueEntry]:
    """The unfinished entries of `bench`, in the order of their numbers but for two exceptions.

    A calibration goes first if runs wait for one. An interrupted analysis comes last, since it may
    have crashed the process.
    """
    entries = store.unfinished(bench.name)
    first = list(filter(serves_runs, entries))
    is_held = any(entry.held for entry in entries)
    if first and not (is_held or awaits_calibration(bench, store.database.path)):
        first = []
    return sorted(entries, key=lambda entry: (entry.status == "analysing", entry not in first))


class Worker:
    """Runs the entries in `store`, holding `bench` throughout and rereading its file for each.

    An entry that is refused, or whose analysis fails, is marked as failed and the queue goes on.
    After a calibration that is not adopted, no run is measured until another one is.
    A stop, or a fault of the bench or the database, ends the work and leaves the entry unfinished.
    `check_drift`, `progress` and `report` are as for `labctl.queue`.
    """

    def __init__(
        self, store: QueueStore, bench: Bench, check_drift: bool, progress: bool, report: Report
    ) -> None:
        self._store, self._db, self._report = store, store.database.path, report
        self._hold = Hold(bench, f"labctl queue into {self._db}", self._db, is_queue=True)
        drift = DriftWatch(store.database, self._hold, progress) if check_drift else None
        self._place = Workplace(store, bench, self._hold, drift, progress)

    def work(self, listed: list[int], check: Callable[[StageProgress], None]) -> list[int]:
        """Finish the `listed` entries and any that are added meanwhile. Return those worked on.

        `check` is called first. The bench is held by then, so that a stop can end a long check.
        """
        worked: list[int] = []
        key = hashlib.sha256(os.fsencode(self._place.bench.name)).hexdigest()
        with (
            live(self._db, key, "working on this queue"),
            LogRelay(),
            self._hold,
            waiting_while_busy(self._while_locked_out),
        ):
            self._hold.show(activity="checking the queue")
            with if_interrupted(_HOW_TO_GO_ON), self._place.stoppable_bar("checking") as advance:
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

    def _while_locked_out(self, waited_s: float) -> None:
        """Called while another program has the database locked. A long wait rests the heaters."""
        if waited_s < _USUAL_LOCK_S:
            return
        self._hold.raise_if_stopped()
        if not self._hold.waits_for_database:
            log.warning("another program has %s locked; the queue waits for it", self._db)
        self._hold.note_locked_database()
        # In the middle of a step, the guardian would take this wait for a hang.
        self._place.bench.chip.checkpoint()

    def _next_entry(self) -> QueueEntry | None:
        for entry in in_working_order(self._store, self._place.bench):
            measures_a_run = not serves_runs(entry) and entry.status != "analysing"
            if not (measures_a_run and self._place.holds_runs_back):
                return entry
        return None

    def _note_interruption(self, entry: QueueEntry, error: BaseException) -> None:
        self._hold.stop(str(error))
        with suppress(StoreError, Stopped):
            self._store.set_remark(entry.entry, message_for_log(error) or "interrupted")
        error.__notes__ = [n for n in getattr(error, "__notes__", []) if "resume" not in n]
        error.add_note(_HOW_TO_GO_ON)

    def _finish_entry(self, entry: QueueEntry) -> None:
        self._hold.raise_if_stopped()
        task_class = _TASKS[entry.job]
        try:
            outcome = task_class(self._store.job(entry.entry)).work(self._place, entry)
        except (BenchError, StoreError, UnusableBench):
            raise
        except LimitsLowered as error:
            # The entry stays unfinished, so it is tried again with the new limits.
            log.warning("entry %d (%s) is checked again: %s", entry.entry, entry.label, error)
            return
        except Exception as error:
            outcome = Outcome("failed", str(error) or type(error).__name__)
        if outcome is None:
            return
        if outcome.status == "failed":
            log.warning("entry %d (%s) failed: %s", entry.entry, entry.label, outcome.remark)
        task_class.conclude(self._place, entry, outcome)
