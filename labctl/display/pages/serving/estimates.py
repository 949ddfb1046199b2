"""The live estimates of runs that have no stored one: when to make one, and when to give it up."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from labctl.display.pages.serving.estimating import Answer, EstimatingProcess, Step
from labctl.display.text.words import ago, duration
from labctl.reconstruct import Result
from labctl.store.records import Run

# Replicas for a live estimate's error bars. Fewer than a stored analysis has: rougher, but quicker.
_LIVE_SAMPLES = 100
# Estimates of earlier runs that are kept beside the newest.
_KEPT_RUNS = 4
# Estimates get at most a fifth of a core, on a computer that may be running the bench.
_IDLE_TO_WORK_RATIO = 4
# An estimate is given up if no page has asked for it for this long. A browser lets a hidden tab
# ask only once a minute.
_UNWATCHED_S = 90.0
# It is given up after this long already, if a page waits for another run's.
_SUPERSEDED_S = 10.0
# After an estimate that took longer, its process is ended, which surely frees the memory. After a
# shorter one it is kept, since starting it takes a second or two.
_LONG_ESTIMATE_S = 10.0
# A growing run's estimate always lags a little. It is called stale if its counts are this old.
_STALE_S = 10.0


class LiveEstimate(NamedTuple):
    """An estimate or the reason why there is none, and a `remark` on its age and on the next."""

    found: Result | str
    remark: str = ""


class _Made(NamedTuple):
    """What was `found` from a run's `events`, which were read at `counted_at`."""

    found: Result | str
    events: int
    counted_at: float


@dataclass
class _Work:
    """The estimate that is being computed. Its times are those of `time.monotonic`."""

    uuid: str
    started_at: float
    asked_at: float
    step: Step | None = None
    is_abandoned: bool = False


class LiveEstimates:
    """Makes one estimate at a time, in the background, and rests in between. None is stored.

    No method waits for an estimate. `is_bench_analysing` says whether the process that holds the
    bench is itself analysing. No estimate starts then, as each may take gigabytes.
    """

    def __init__(self, is_bench_analysing: Callable[[], bool]) -> None:
        self._is_bench_analysing = is_bench_analysing
        self._made: dict[str, _Made] = {}
        self._work: _Work | None = None
        self._process: EstimatingProcess | None = None
        self._rests_until = 0.0
        self._lock = threading.RLock()

    def latest(self, run: Run, events: int) -> LiveEstimate:
        """The newest estimate of `run`, which now has that many `events`. It may start another."""
        with self._lock:
            made = self._made.get(run.summary.uuid)
            if made is not None and made.events == events:
                return LiveEstimate(made.found)
            outlook = self._work_towards(run, events)
        if made is None:
            return LiveEstimate(f"The first estimate {outlook}.")
        age_s = time.monotonic() - made.counted_at
        if age_s < _STALE_S:
            return LiveEstimate(made.found)
        basis = f"{made.events:,} of the {events:,} events, as counted {ago(age_s)}"
        return LiveEstimate(made.found, f"This is from {basis}. The next estimate {outlook}.")

    def abandon(self, uuid: str) -> None:
        """Give up the estimate of the run `uuid`, if one is being computed."""
        with self._lock:
            if self._work is not None and self._work.uuid == uuid:
                self._work.is_abandoned = True
                if self._process is not None:
                    self._process.kill()

    def _work_towards(self, run: Run, events: int) -> str:
        """Start an estimate of `run` if it is time. Returns the end of a sentence on its state."""
        now, uuid, work = time.monotonic(), run.summary.uuid, self._work
        if work is not None and work.uuid != uuid:
            if now - work.asked_at > _SUPERSEDED_S:
                self.abandon(work.uuid)
            return "waits for that of another run"
        if self._is_bench_analysing():
            if run.summary.status == "completed":
                self.abandon(uuid)
            if work is None or work.is_abandoned:
                return "waits while the bench's own analysis is made"
        if work is None:
            if now < self._rests_until:
                return f"starts in {duration(max(round(self._rests_until - now), 1))}"
            self._work = work = _Work(uuid, started_at=now, asked_at=now)
            threading.Thread(target=self._compute, args=(work, run, events), daemon=True).start()
        work.asked_at = now
        return "is being computed" + _in_brackets(work.step)

    def _compute(self, work: _Work, run: Run, events: int) -> None:
        def follow(stage: str, done: int, total: int) -> None:
            work.step = Step(stage, done, total)
            if work.is_abandoned or time.monotonic() - work.asked_at > _UNWATCHED_S:
                self.abandon(work.uuid)

        has_failed = False
        try:
            self._process = self._process or EstimatingProcess()
            answer = self._process.estimate(run, _LIVE_SAMPLES, follow)
        except Exception as error:
            has_failed = True
            answer = Answer(f"the estimate failed: {error}", time.monotonic() - work.started_at)
        spent = None
        with self._lock:
            if has_failed or work.is_abandoned or answer.seconds > _LONG_ESTIMATE_S:
                spent, self._process = self._process, None
            if not work.is_abandoned:
                self._made.pop(work.uuid, None)
                self._made = dict(list(self._made.items())[-_KEPT_RUNS:])
                self._made[work.uuid] = _Made(answer.found, events, work.started_at)
            self._rests_until = time.monotonic() + _IDLE_TO_WORK_RATIO * answer.seconds
            self._work = None
        if spent is not None:
            spent.close()


def _in_brackets(step: Step | None) -> str:
    if step is None or not step.stage:
        return ""
    return f" ({step.stage}, {step.done} of {step.total})" if step.total else f" ({step.stage})"
