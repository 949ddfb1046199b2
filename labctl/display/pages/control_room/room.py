"""What the control room says about the bench, the queue and the current job."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from labctl.display.pages.control_room.calibrating import (
    CalibrationCard,
    Step,
    first_steps,
    light_choices,
)
from labctl.display.pages.reports.run_view import RunView
from labctl.display.text.words import ago, duration, local_and_utc
from labctl.status.account import Account
from labctl.status.holders import Alignment, Holder
from labctl.store.jobs import RUN
from labctl.store.queue import QueueEntry

# The first of these figures that a run has is shown.
_FIGURE_ORDER = ("scan", "patterns", "state", "certificate", "fock", "operators")
# An instrument's answer, or the next counts, may be this late before the page says so. Shorter
# would show a hang sooner, but would also flag ordinary jitter.
_LATE_S = 2
_SAFETY_ADVICE = "Run labctl safe, or switch the heater supply off."


def sparkline(values: Sequence[float], top: float | None = None) -> str:
    """The points of an SVG polyline in a box of 100 by 30, from zero to just over `top`."""
    top = 1.05 * (top or max(values, default=0)) or 1
    step = 100 / max(len(values) - 1, 1)
    return " ".join(f"{i * step:.1f},{30 - 30 * each / top:.1f}" for i, each in enumerate(values))


def queue_version(entries: Sequence[QueueEntry]) -> str:
    """A string that changes whenever an unfinished entry is added, removed or changes status."""
    return " ".join(f"{entry.entry}:{entry.status}" for entry in entries if entry.is_unfinished)


def _has_lower_bound(entry: QueueEntry) -> bool:
    """A run takes at least its forecast. A calibration may also meet its target early."""
    return entry.job == RUN


@dataclass(frozen=True)
class BenchState:
    """The bench's state as shown: a short title, a CSS class for its colour, and a sentence."""

    word: str
    level: str
    detail: str


class Room:
    """The values that the control room's templates show.

    Args:
        account: The bench's state.
        queue: The database's queue entries.
        run: The database's current run, which may be on another bench.
        workers: The live processes that are working on that queue.
    """

    def __init__(
        self,
        account: Account,
        queue: Sequence[QueueEntry] = (),
        run: RunView | None = None,
        workers: Sequence[Holder] = (),
    ) -> None:
        self.account, self.run, self._workers = account, run, workers
        self.holder = account.holder
        self.clock = local_and_utc(time.time(), seconds=True)
        self.is_paused = self.holder is not None and self.holder.is_asked("pause")
        self.queue_version = queue_version(queue)
        finished = [entry for entry in queue if not entry.is_unfinished]
        self.queue = [entry for entry in queue if entry.is_unfinished] + finished[::-1]
        self.calibration: CalibrationCard | None = None
        if self.holder is not None and self.holder.calibration is not None:
            self.calibration = CalibrationCard(self.holder.calibration, self._status_of_work())

    @property
    def alignment(self) -> Alignment | None:
        """The latest reading of `labctl align`, while that runs."""
        return self.holder.alignment if self.holder else None

    def counts_age_s(self) -> float | None:
        """The time since the rates were last counted."""
        if self.holder is None or self.holder.counted_at is None:
            return None
        return abs(time.time() - self.holder.counted_at)

    def counts_are_stale(self) -> bool:
        """Whether newer counts should have come by now, or none are coming."""
        if self.holder is None or self.account.state != "driven":
            return True
        age_s = self.counts_age_s()
        return age_s is not None and age_s > 2 * self.holder.count_interval_s + _LATE_S

    def counts_age(self) -> str:
        """`counts_age_s` in words."""
        if self.account.state == "paused":
            return "paused"
        return "not counting" if (age_s := self.counts_age_s()) is None else ago(age_s)

    def state(self) -> BenchState:
        """The bench's state. Where several apply, the most urgent is shown."""
        if self.holder is None:
            return self._state_without_holder()
        return self._state_with_holder(self.holder)

    def _state_without_holder(self) -> BenchState:
        account = self.account
        held = f" It is held by {account.held_by}." if account.held_by else ""
        if account.state == "unknown":
            detail = f"{_SAFETY_ADVICE} The safe state has not been confirmed.{held}"
            return BenchState("Heaters may be on", "bad", detail)
        if account.state == "held":
            return BenchState("Held", "doubtful", held.strip())
        if account.state == "safe":
            return BenchState("Safe", "good", "Nothing that was started before can drive it.")
        detail = "No process holds the bench."
        if account.last is not None and account.last.failure:
            detail += f" The last, {account.last.command}, failed: {account.last.failure}"
        return BenchState("Idle", "idle", detail)

    def _state_with_holder(self, holder: Holder) -> BenchState:
        account, who = self.account, f"{holder.command}, process {holder.process}"
        advice = f"{_SAFETY_ADVICE} " if account.is_real else ""
        if account.is_stale:
            detail = f"{advice}{who}, has been silent for {duration(round(holder.silent_s()))}."
            return BenchState("Not answering", "bad" if account.is_real else "stale", detail)
        if holder.is_stopping or holder.is_asked("stop"):
            is_late = account.state == "unknown" or holder.overdue_s >= _LATE_S
            if is_late:
                return BenchState("Stopping", "bad", advice + who)
            return BenchState("Stopping", "doubtful", who)
        if account.state == "unknown" and holder.fault:
            return BenchState("Reconnecting", "bad", f"{who}: {holder.fault}")
        if account.state == "unknown":
            detail = f"{advice}An earlier process did not confirm the safe state. Now: {who}"
            return BenchState("Heaters may be on", "bad", detail)
        if account.state == "paused":
            return BenchState("Paused", "doubtful", who)
        if holder.overdue_s >= _LATE_S:
            detail = f"{who}. An answer is {duration(holder.overdue_s)} late."
            return BenchState("Waiting for an instrument", "stale", detail)
        if self.is_paused:
            return BenchState("Pausing after this step", "doubtful", who)
        if holder.waits_for_database:
            detail = f"{who}. Another program has it locked."
            return BenchState("Waiting for the database", "doubtful", detail)
        if holder.spoiled:
            return BenchState("Retaking an exposure", "doubtful", f"{who}: {holder.spoiled}")
        is_counting = holder.activity in ("measuring", "aligning") and holder.counted_at is not None
        if is_counting and self.counts_are_stale():
            detail = f"{who}. The last came {self.counts_age()}."
            return BenchState("Waiting for counts", "stale", detail)
        level = "doubtful" if holder.lacks_guardian else "good"
        return BenchState(holder.activity[:1].upper() + holder.activity[1:], level, who)

    def power(self) -> tuple[float | None, float | None, str]:
        """The heaters' power and its limit in mW, and a sentence on how the power is known."""
        account = self.account
        limit = account.last.power_limit_mw if account.last else None
        if account.state == "unknown":
            return None, limit, "Unknown."
        if (zero := account.zero) is not None:
            when = f"{local_and_utc(zero.at, seconds=True)}, {ago(time.time() - zero.at)}"
            if zero.is_measured:
                return 0.0, limit, f"At zero, as confirmed at {when}."
            return None, limit, f"Sent zero at {when}. The source cannot measure."
        if account.state != "driven" or self.holder is None:
            if account.is_real:
                return None, None, "Unknown: labctl has no record of them."
            return None, None, "labctl is driving no heater."
        if limit is None:
            return None, None, "Driven. This chip reports no heater power."
        if self.holder.power_mw is None:
            return None, limit, "Unknown until the source has taken a drive."
        return self.holder.power_mw, limit, "From the drive that was last sent."

    def is_on_this_bench(self) -> bool:
        """Whether the run is being recorded on the bench that is shown."""
        if self.run is None or self.run.summary.status != "running":
            return False
        return self.holder is not None and self.run.setup.bench.name == self.account.bench

    def run_status(self) -> str:
        """The current run's status, which is "paused" or "stalled" if its bench is."""
        assert self.run is not None
        if not self.is_on_this_bench():
            return self.run.summary.status
        return self._status_of_work()

    def _status_of_work(self) -> str:
        """Whether the holder's work is "running", "paused" or "stalled"."""
        if self.account.state == "paused":
            return "paused"
        return "stalled" if self.state().level in ("stale", "bad") else "running"

    def last_stored(self) -> str:
        """The age of the run's newest counts."""
        last = self.run.trace.last if self.run else None
        return ago(time.time() - last.finished_at) if last and last.finished_at else ""

    def histories(self) -> tuple[list[float], list[float]]:
        """The recent rates of photons and of accepted events."""
        if self.alignment is not None:
            return self.alignment.singles.history, self.alignment.coincidences.history
        if self.run is None or not self.is_on_this_bench():
            return [], []
        recent = self.run.trace.recent
        return [sum(each.photons_hz) for each in recent], [each.events_hz for each in recent]

    def lights(self) -> dict[str, str]:
        """The calibrations that the page offers, by their light."""
        return light_choices(self.account.chip) if self.account.chip else {}

    def first_steps(self, has_files: bool) -> list[Step]:
        """What to press, while the controlled bench is free and lacks a calibration or any run."""
        chip = self.account.chip
        if chip is None or self.holder is not None or (self.run and not chip.awaits_calibration):
            return []
        own = [entry for entry in self.queue if entry.bench == self.account.bench]
        return first_steps(chip, own, has_files)

    def figure(self) -> tuple[str, str] | None:
        """The address and the title of the figure that shows the result."""
        if self.run is None or (result := self.run.result) is None:
            return None
        panels = self.run.result_panels()
        version = f"{result.analysis}-{result.events}-{self.run.summary.status}"
        preferred = ("certificate", *_FIGURE_ORDER) if result.entanglement else _FIGURE_ORDER
        for name in preferred:
            if name in panels:
                return f"/runs/{self.run.summary.run}/{name}.svg?v={version}", panels[name].title
        return None

    def queue_time(self) -> str:
        """The total forecast of the waiting entries, if each has one."""
        waiting = [entry for entry in self.queue if entry.status == "waiting"]
        times = [entry.duration_s for entry in waiting]
        if not times or None in times:
            return ""
        bound = "at least" if all(map(_has_lower_bound, waiting)) else "about"
        return f"{len(times)} waiting, for {bound} {duration(sum(filter(None, times)))}"

    def entry_time(self, entry: QueueEntry) -> str:
        """A waiting entry's forecast, or a running entry's time left at its own pace."""
        if entry.status == "waiting":
            sign = "≥" if _has_lower_bound(entry) else "≈"
            return f"{sign} {duration(entry.duration_s)}" if entry.duration_s else ""
        if self.calibration is not None and self._is_being_measured(entry):
            # For a run, this is the refresh that comes before it.
            return "calibrating" if entry.job == RUN else self.calibration.short_time_left()
        if self.run is not None and self._shows_run_of(entry) and self.run_status() == "running":
            left = self.run.time_left()
            return "" if left == "unknown" else f"{left} left"
        return ""

    def is_run_left_in_queue(self) -> bool:
        """Whether the shown run was interrupted, and starting the queue will continue it."""
        entries = filter(self._shows_run_of, self.queue)
        return any(self.shown_status(entry) == "interrupted" for entry in entries)

    def _shows_run_of(self, entry: QueueEntry) -> bool:
        return self.run is not None and self.run.summary.run == entry.run

    def _is_being_measured(self, entry: QueueEntry) -> bool:
        is_here = self.holder is not None and self.holder.is_queue
        is_here = is_here and entry.bench == self.account.bench
        return is_here and entry.status == "measuring"

    def entry_level(self, entry: QueueEntry) -> str:
        """The CSS class that makes an entry stand out: "bad", "doubtful" or none."""
        if entry.status == "failed" or entry.trust == "bad":
            return "bad"
        return "doubtful" if entry.held or entry.trust == "doubtful" else ""

    def shown_status(self, entry: QueueEntry) -> str:
        """An entry's status. One that was started and has no live worker is "interrupted"."""
        if not entry.is_unfinished or entry.status == "waiting":
            return entry.shown_status
        if not any(worker.bench == entry.bench for worker in self._workers):
            return "interrupted"
        if entry.bench != self.account.bench:
            return entry.status
        if self.account.is_stale:
            return "stalled"
        if self.calibration and self.calibration.is_fitting and self._is_being_measured(entry):
            return "fitting"
        is_paused = self.account.state == "paused" and entry.status == "measuring"
        return "paused" if is_paused else entry.status

    def warnings(self) -> list[str]:
        """The warnings of the bench, the run and the queue."""
        found = []
        if self.holder is not None and self.holder.lacks_guardian:
            found.append(
                "The guardian is missing. Until another is ready, killing the holder would leave "
                "the heaters on."
            )
        of_run = self.run.warnings() if self.run else []
        # The progress bar says that already.
        found += [each for each in of_run if not each.startswith("The run is unfinished")]
        for entry in self.queue:
            name = f"Entry {entry.entry} ({entry.label})"
            if entry.status == "failed":
                found.append(f"{name} failed: {entry.remark}")
            elif entry.trust == "bad" and not self._shows_run_of(entry):
                found.append(f"{name} must not be quoted: {entry.remark}")
        return found
