"""What the queue asks of each kind of job, and what it gives a job to work with."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple

from calibration.record import Calibration
from drivers import ConfigError
from labctl.api.jobs.drift_watch import DriftWatch
from labctl.api.measurement.before_calibration import NominalBench
from labctl.api.shared import PathLike, open_store
from labctl.bench.bench import Bench, rebuilt, reloaded
from labctl.display.text.progress import progress_bar
from labctl.errors import InputError, Stopped
from labctl.program.calibration_use import adopted_calibration
from labctl.progress import StageProgress
from labctl.safety.hold import Hold
from labctl.store.jobs import Job, Request
from labctl.store.queue import Outcome, QueueEntry, QueueStore
from labctl.store.sqlite.location import database_path

# The wait before an unreadable bench file is read again: an editor may have been saving it.
_SAVING_S = 1.0


def bench_for_next_entry(bench: Bench) -> Bench:
    """The bench on which to prepare the next entry.

    A chip that takes a calibration keeps its devices, so that a simulated one goes on drifting. Any
    other bench is rebuilt, since a simulated mesh takes the size of its experiment.
    """
    return rebuilt(bench) if bench.chip.calibration_hooks.name() is None else bench


@dataclass(frozen=True)
class Outlook:
    """What a job can expect to find when its turn comes, on `bench` and in the database `db`.

    `nominal` stands for the chip if a job before it will calibrate that from nothing.
    """

    bench: Bench
    db: PathLike | None
    nominal: NominalBench | None = None

    def calibration(self) -> Calibration | None:
        """The calibration that the chip is expected to have, if any."""
        if self.nominal is not None:
            return self.nominal.calibration
        return adopted_calibration(self.bench, self.db)

    def last_rate_hz(self, photons: int) -> float | None:
        """The rate of events in the bench's last run with that many `photons`."""
        if not database_path(self.db).exists():
            return None
        with open_store(self.db) as store:
            return store.last_event_rate_hz(self.bench.name, photons)


class Forecast(NamedTuple):
    """A job's bench time, if that is known, and what its entry says while it waits."""

    duration_s: float | None
    remark: str = ""


class UnusableBench(InputError):
    """The bench file cannot be loaded. That ends the work, and marks no entry as failed."""


@dataclass
class Workplace:
    """What the jobs of a working queue share.

    Attributes:
        bench: As its file stood when it was last read.
        drift: None if the queue does not check for drift.
        shows_progress: Whether to draw the progress on a terminal.
        holds_runs_back: Set while the last calibration of this work has not been adopted.
    """

    store: QueueStore
    bench: Bench
    hold: Hold
    drift: DriftWatch | None
    shows_progress: bool
    holds_runs_back: bool = False

    def reload_bench(self) -> None:
        """Read the bench file again, and move the locks to the instruments that it names."""
        self.hold.wait_while_paused()
        try:
            bench = reloaded(self.bench)
        except (InputError, ConfigError):
            time.sleep(_SAVING_S)
            try:
                bench = reloaded(self.bench)
            except (InputError, ConfigError) as error:
                raise UnusableBench(str(error)) from error
        self.use(bench_for_next_entry(bench))

    def use(self, bench: Bench) -> None:
        """Work on the devices of `bench` from now on."""
        self.bench = bench
        self.hold.move_to(bench)

    @contextmanager
    def stoppable_bar(self, title: str) -> Iterator[StageProgress]:
        """A progress bar for a computation between two runs, which a request to stop ends."""

        def unless_stopped(stage: str, done: int, total: int) -> None:
            # The hold's own thread looks for requests, so that this need not read the disk.
            if self.hold.stop_reason is not None:
                raise Stopped(self.hold.stop_reason)
            advance(stage, done, total)

        with progress_bar(title, self.shows_progress) as advance:
            yield unless_stopped


class Task(ABC, Generic[Request]):
    """How the queue checks and carries out one kind of `job`."""

    # Whether runs depend on its outcome. It may then go before those that cannot do without it.
    serves_runs: ClassVar[bool] = False

    def __init__(self, job: Job[Request]) -> None:
        self.job = job

    @abstractmethod
    def check(self, outlook: Outlook, progress: StageProgress) -> Forecast:
        """Make every check that needs no instrument, and forecast the time."""

    def outlook_after(self, outlook: Outlook) -> Outlook:
        """What the next job can expect, if this one succeeds."""
        return outlook

    @abstractmethod
    def work(self, place: Workplace, entry: QueueEntry) -> Outcome | None:
        """Start the job of `entry`, or continue it. None if the entry has been removed."""

    @staticmethod
    def conclude(place: Workplace, entry: QueueEntry, outcome: Outcome) -> None:
        """Store how the job has ended."""
        place.store.finish(entry.entry, outcome)
