"""What the control room says about the bench, the queue and the current run."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from labctl.display.pages.views import RunView
from labctl.display.text.words import ago, duration, local_and_utc
from labctl.status.account import Account
from labctl.status.holders import Alignment, Holder
from labctl.store.queue import QueueEntry

_MOST_FACTS = 4
_FIGURES = ("patterns", "state", "certificate", "fock", "operators")
# An instrument's answer, or the next counts, may be this late before that is shown.
_LATE_S = 2
_WHAT_TO_DO = "Run labctl safe, or switch the heater supply off."


def sparkline(values: Sequence[float], top: float | None = None) -> str:
    """The points of a line in a box of 100 by 30, with zero at the bottom."""
    top = 1.05 * (top or max(values, default=0)) or 1
    step = 100 / max(len(values) - 1, 1)
    return " ".join(f"{i * step:.1f},{30 - 30 * each / top:.1f}" for i, each in enumerate(values))


def queue_version(entries: Sequence[QueueEntry]) -> str:
    """A text that changes whenever a statement about the unfinished entries may stop being true."""
    return " ".join(f"{entry.entry}:{entry.status}" for entry in entries if entry.is_unfinished)


@dataclass(frozen=True)
class BenchState:
    """One word for the state, how it is coloured, and a sentence."""

    word: str
    level: str
    detail: str


class Room:
    """The page's view of a bench's `account`, and of a database.

    Args:
        account: That of the bench.
        queue: The database's entries.
        run: Its current run, which may be on another bench.
        workers: The live holders that are working on that queue.
    """

    def __init__(
        self,
        account: Account,
        queue: Sequence[QueueEntry] = (),
        run: RunView | None = None,
        workers: Sequence[Holder] = (),
    ) -> None:
        self.account, self.run, self._workers = account, run, workers
        self.live = account.holder
        self.clock = local_and_utc(time.time(), seconds=True)
        self.is_paused = self.live is not None and self.live.is_asked("pause")
        self.queue_version = queue_version(queue)
        finished = [entry for entry in queue if not entry.is_unfinished]
        self.queue = [entry for entry in queue if entry.is_unfinished] + finished[::-1]

    @property
    def alignment(self) -> Alignment | None:
        """The latest reading of `labctl align`, while that runs."""
        return self.live.alignment if self.live else None

    def counts_age_s(self) -> float | None:
        """That of the rates."""
        if self.live is None or self.live.counted_at is None:
            return None
        return abs(time.time() - self.live.counted_at)

    def counts_are_stale(self) -> bool:
        """Whether newer counts should have come by now, or none are coming."""
        if self.live is None or self.account.state != "driven":
            return True
        age_s = self.counts_age_s()
        return age_s is not None and age_s > 2 * self.live.count_interval_s + _LATE_S

    def counts_age(self) -> str:
        """In words."""
        if self.account.state == "paused":
            return "paused"
        return "not counting" if (age_s := self.counts_age_s()) is None else ago(age_s)

    def state(self) -> BenchState:
        """Of the bench."""
        return self._state_without_holder() if self.live is None else self._state_under(self.live)

    def _state_without_holder(self) -> BenchState:
        account = self.account
        held = f" It is held by {account.held_by}." if account.held_by else ""
        if account.state == "unknown":
            said = f"{_WHAT_TO_DO} The safe state has not been confirmed.{held}"
            return BenchState("Heaters may be on", "bad", said)
        if account.state == "held":
            return BenchState("Held", "doubtful", held.strip())
        if account.state == "safe":
            return BenchState("Safe", "good", "Nothing that was started before can drive it.")
        said = "No process holds the bench."
        if account.last is not None and account.last.failure:
            said += f" The last, {account.last.command}, failed: {account.last.failure}"
        return BenchState("Idle", "idle", said)

    def _state_under(self, live: Holder) -> BenchState:
        account, who = self.account, f"{live.command}, process {live.process}"
        to_do = f"{_WHAT_TO_DO} " * account.is_real
        if account.is_stale:
            said = f"{to_do}{who}, has been silent for {duration(round(live.silent_s()))}."
            return BenchState("Not answering", "bad" if account.is_real else "stale", said)
        if live.is_stopping or live.is_asked("stop"):
            is_late = account.state == "unknown" or live.overdue_s >= _LATE_S
            return BenchState("Stopping", "bad" if is_late else "doubtful", to_do * is_late + who)
        if account.state == "unknown" and live.fault:
            return BenchState("Reconnecting", "bad", f"{who}: {live.fault}")
        if account.state == "unknown":
            said = f"{to_do}An earlier process did not confirm the safe state. Now: {who}"
            return BenchState("Heaters may be on", "bad", said)
        if account.state == "paused":
            return BenchState("Paused", "doubtful", who)
        if live.overdue_s >= _LATE_S:
            said = f"{who}. An answer is {duration(live.overdue_s)} late."
            return BenchState("Waiting for an instrument", "stale", said)
        if self.is_paused:
            return BenchState("Pausing after this step", "doubtful", who)
        if live.waits_for_database:
            said = f"{who}. Another program has it locked."
            return BenchState("Waiting for the database", "doubtful", said)
        if live.spoiled:
            return BenchState("Retaking an exposure", "doubtful", f"{who}: {live.spoiled}")
        is_counting = live.activity in ("measuring", "aligning") and live.counted_at is not None
        if is_counting and self.counts_are_stale():
            said = f"{who}. The last came {self.counts_age()}."
            return BenchState("Waiting for counts", "stale", said)
        level = "doubtful" if live.lacks_guardian else "good"
        return BenchState(live.activity[:1].upper() + live.activity[1:], level, who)

    def power(self) -> tuple[float | None, float | None, str]:
        """The heaters' power in mW, its limit, and what that figure rests on."""
        account = self.account
        limit = account.last.power_limit_mw if account.last else None
        if account.state == "unknown":
            return None, limit, "Unknown."
        if (zero := account.zero) is not None:
            when = f"{local_and_utc(zero.at, seconds=True)}, {ago(time.time() - zero.at)}"
            if zero.is_measured:
                return 0.0, limit, f"At zero, as confirmed at {when}."
            return None, limit, f"Sent zero at {when}. The source cannot measure."
        if account.state != "driven" or self.live is None:
            said = "Unknown: labctl has no record of them." if account.is_real else None
            return None, None, said or "labctl is driving no heater."
        if limit is None:
            return None, None, "Driven. This chip reports no heater power."
        if self.live.power_mw is None:
            return None, limit, "Unknown until the source has taken a drive."
        return self.live.power_mw, limit, "From the drive that was last sent."

    def is_on_this_bench(self) -> bool:
        """Whether the run is being recorded on the bench that is shown."""
        if self.run is None or self.run.summary.status != "running":
            return False
        return self.live is not None and self.run.setup.bench.name == self.account.bench

    def run_status(self) -> str:
        """That of the current run. One whose bench stands still is not shown as running."""
        assert self.run is not None
        if not self.is_on_this_bench():
            return self.run.summary.status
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

    def facts(self) -> dict[str, str]:
        """The first of the run's headline figures."""
        facts = self.run.figures() if self.run else {}
        first = list(facts)[: _MOST_FACTS - ("precision" in facts)]
        return {name: text for name, text in facts.items() if name in (*first, "precision")}

    def figure(self) -> tuple[str, str] | None:
        """The address and the title of the figure that shows the result."""
        if self.run is None or (result := self.run.result) is None:
            return None
        panels, version = self.run.result_panels(), f"{result.analysis}-{result.events}"
        preferred = ("certificate", *_FIGURES) if result.entanglement else _FIGURES
        for name in preferred:
            if name in panels:
                return f"/runs/{self.run.summary.run}/{name}.svg?v={version}", panels[name].title
        return None

    def queue_time(self) -> str:
        """What the entries that wait will take, as far as that is known."""
        waiting = [entry.duration_s for entry in self.queue if entry.status == "waiting"]
        if not waiting or None in waiting:
            return ""
        return f"{len(waiting)} waiting, for at least {duration(sum(filter(None, waiting)))}"

    def entry_time(self, entry: QueueEntry) -> str:
        """A forecast leaves out the instruments' own time, so a run's pace takes its place."""
        if entry.status == "waiting":
            return f"≥ {duration(entry.duration_s)}" if entry.duration_s else ""
        is_shown = self.run is not None and self.run.summary.run == entry.run
        if self.run is not None and is_shown and self.run_status() == "running":
            left = self.run.time_left()
            return "" if left == "unknown" else f"{left} left"
        return ""

    def shown_status(self, entry: QueueEntry) -> str:
        """An entry's status. One that was left in the middle is interrupted."""
        if not entry.is_unfinished or entry.status == "waiting":
            return entry.status
        if not any(worker.bench == entry.bench for worker in self._workers):
            return "interrupted"
        if entry.bench != self.account.bench:
            return entry.status
        if self.account.is_stale:
            return "stalled"
        is_paused = self.account.state == "paused" and entry.status == "measuring"
        return "paused" if is_paused else entry.status

    def warnings(self) -> list[str]:
        """Those of the bench, the run and the queue."""
        found = []
        if self.live is not None and self.live.lacks_guardian:
            found.append(
                "The guardian is missing. Until another is ready, killing the holder would leave "
                "the heaters on."
            )
        of_run = self.run.warnings() if self.run else []
        # The progress bar says that already.
        found += [each for each in of_run if not each.startswith("The run is unfinished")]
        failed = [entry for entry in self.queue if entry.status == "failed"]
        return found + [f"Entry {e.entry} ({e.label}) failed: {e.remark}" for e in failed]
