"""What the control room says about the bench, the queue and the current run."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from labctl.display.pages.views import RunView
from labctl.display.words import duration, local_and_utc
from labctl.store.holders import Alignment, Holder, holders
from labctl.store.queue import QueueEntry

_MOST_FACTS = 4
_FIGURES = ("patterns", "state", "certificate", "fock", "operators")


def holder_for(database: Path, bench: str | None) -> Holder | None:
    """The one that works with this database or bench; or else the last that did."""
    found = [
        holder
        for holder in holders()
        if holder.bench == bench or holder.database in (str(database), None)
    ]
    worrying = [holder for holder in found if holder.may_be_powered]
    return next(reversed([each for each in found if each.is_live] or worrying or found), None)


def sparkline(values: Sequence[float], top: float | None = None) -> str:
    """The points of a line in a box of 100 by 30, with zero at the bottom."""
    top = 1.05 * (top or max(values, default=0)) or 1
    step = 100 / max(len(values) - 1, 1)
    return " ".join(f"{i * step:.1f},{30 - 30 * each / top:.1f}" for i, each in enumerate(values))


@dataclass(frozen=True)
class BenchState:
    """One word for the state, how it is coloured, and a sentence."""

    word: str
    level: str
    detail: str


class Room:
    """`bench` is the one that the page may control, if there is one."""

    def __init__(
        self, holder: Holder | None, queue: list[QueueEntry], run: RunView | None, bench: str | None
    ) -> None:
        self.holder, self.queue, self.run = holder, queue, run
        self.live = holder if holder is not None and holder.is_live else None
        self.bench = holder.bench if holder else bench
        self.clock = local_and_utc(time.time())
        self.is_paused = self.live is not None and self.live.is_asked("pause")
        self.may_be_powered = holder is not None and not self.live and holder.may_be_powered

    @property
    def alignment(self) -> Alignment | None:
        """The latest reading of `labctl align`, while that runs."""
        return self.live.alignment if self.live else None

    def state(self) -> BenchState:
        """Of the bench."""
        if (live := self.live) is None:
            if self.may_be_powered:
                said = "Its last process did not confirm the safe state. Run labctl safe."
                return BenchState("Heaters may be on", "bad", said)
            return BenchState("Idle", "idle", "No process holds the bench.")
        command = live.purpose.partition(" into ")[0]
        who = f"{command}, process {live.process}"
        if live.is_asked("stop"):
            return BenchState("Stopping", "doubtful", who)
        if self.is_paused:
            word = "Paused" if live.paused else "Pausing after this step"
            return BenchState(word, "doubtful", who)
        return BenchState(live.activity[:1].upper() + live.activity[1:], "good", who)

    def power(self) -> tuple[float | None, float | None, str]:
        """The heaters' power in mW, its limit, and what that figure rests on."""
        holder, limit = self.holder, self.holder.power_limit_mw if self.holder else None
        if self.may_be_powered:
            return None, limit, "Unknown."
        if self.live is None:
            if holder is not None and holder.powered_marks:
                return 0.0, limit, "At zero, as confirmed when labctl last let go."
            return None, None, "labctl is driving no heater."
        if limit is None:
            return None, None, "This chip reports no heater power."
        if self.live.power_mw is None:
            return None, limit, "Not driven yet."
        return self.live.power_mw, limit, "From the drive that was last sent."

    def histories(self) -> tuple[list[float], list[float]]:
        """The recent rates of photons and of accepted events."""
        if self.alignment is not None:
            return self.alignment.singles.history, self.alignment.coincidences.history
        if self.run is None or self.run.summary.status != "running":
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
        return f"{len(waiting)} waiting, for {duration(sum(filter(None, waiting)))}"

    def shown_status(self, entry: QueueEntry) -> str:
        """An entry's status. One that was left in the middle is interrupted."""
        is_attended = self.live is not None and self.live.is_queue
        is_begun = entry.is_unfinished and entry.status != "waiting"
        if is_begun and not is_attended:
            return "interrupted"
        return "paused" if is_begun and self.live and self.live.paused else entry.status

    def warnings(self) -> list[str]:
        """Those of the queue and of the run."""
        failed = [e for e in self.queue if e.status == "failed"]
        found = [f"Entry {entry.entry} ({entry.label}) failed: {entry.remark}" for entry in failed]
        of_run = self.run.warnings() if self.run else []
        # The progress bar says that already.
        return [each for each in of_run if not each.startswith("The run is unfinished")] + found
