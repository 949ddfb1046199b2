"""Adding experiments to the stored queue, listing it, and removing entries."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from drivers import ConfigError
from labctl.api.measurement.plan_figures import duration_of
from labctl.api.measurement.preparing import compile_now_for
from labctl.api.measurement.queue_work import Report, Worker, bench_for_next_entry
from labctl.api.shared import (
    PathLike,
    checked_seed,
    if_interrupted,
    open_store,
    seed_or_random,
    warn_of_location,
)
from labctl.bench.bench import DEFAULT_BENCH, Bench, load_bench
from labctl.display.text.progress import progress_bar
from labctl.errors import InputError
from labctl.experiment import Experiment, with_metadata
from labctl.files.settings import load_experiment
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import use_active_calibration
from labctl.program.caveats import warn_before_running
from labctl.program.compiling import prepare_program
from labctl.program.early_start import for_time_estimate
from labctl.program.program import Program
from labctl.program.wiring import event_rate_hz, wire
from labctl.progress import StageProgress, interruptibly, within
from labctl.status.holders import live_holders
from labctl.store.queue import Job, QueueEntry, QueueStore
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)

# Each is compiled and timed before the first starts, so this bounds the wait of one command.
MAX_EXPERIMENTS = 200


@takes_numpy
def queue(
    experiments: Sequence[Experiment | PathLike] = (),
    bench: PathLike | None = None,
    *,
    start: bool = True,
    check_drift: bool = True,
    seed: int | None = None,
    metadata: Mapping[str, Any] | None = None,
    db: PathLike | None = None,
    progress: bool = True,
    report: Report | None = None,
) -> list[QueueEntry]:
    """Check and time `experiments`, add them to the stored queue, and run its entries in turn.

    If one fails its check, none is added. If another process is working on this queue, they are
    only added. Repeating an interrupted call continues it, and adds nothing twice.

    Args:
        experiments: Up to 200 `Experiment`s or paths of their files. Without any, the unfinished
            entries are run.
        bench: A bench file or a simulated preset. By default "sim:ideal"; or, without
            `experiments`, the bench of the unfinished entries.
        start: If False, the experiments are checked and added, but not run.
        check_drift: Whether to check a heater chip for drift before the first run and after each.
            The drift enters that run's error bars, and a large one refreshes the calibration.
        seed: The first experiment's seed, as for `run`. The others get seed + 1, seed + 2 and so
            on. By default each gets a random one.
        metadata: Keys with text or numbers for each of the `experiments`, beside its [metadata].
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress on a terminal.
        report: Called with the list of entries before the first starts, and then with a list of
            one entry after each has been worked on.

    Returns:
        The entries that were added, waiting or worked on, each with its latest `status`.
    """
    if isinstance(experiments, Experiment | str | Path):
        experiments = [experiments]
    if len(experiments) > MAX_EXPERIMENTS:
        raise InputError(f"at most {MAX_EXPERIMENTS} experiments can be queued at once")
    if metadata and not experiments:
        raise InputError("metadata is for the experiments that are added; name their files")
    jobs = [_job(each, index, seed) for index, each in enumerate(experiments)]
    jobs = [replace(job, experiment=with_metadata(job.experiment, metadata)) for job in jobs]
    loaded = load_bench(bench or (DEFAULT_BENCH if jobs else _bench_of_unfinished(db)))
    with (
        if_interrupted("Nothing was added to the queue."),
        progress_bar("checking", progress) as advance,
    ):
        jobs = [_checked_and_timed(job, loaded, db, advance) for job in jobs]
    warn_of_location(db)
    with Database(db, create=bool(jobs)) as database:
        store, has_worker = QueueStore(database), _has_worker(loaded, database.path)
        # After a crash, the same command must not queue everything twice.
        earlier = store.unfinished_batch(loaded.name, jobs) if start and not has_worker else {}
        numbers, new = _already_queued(jobs, earlier, has_seeds=seed is not None)
        added = store.add(loaded.name, new, beside=min(earlier, default=None)) if new else []
        numbers = [*numbers, *(entry.entry for entry in store.unfinished(loaded.name))]
        if not numbers and not added:
            raise InputError(f"nothing is queued for {loaded.name}")
        if start and not has_worker:
            unchecked = [] if jobs else store.unfinished(loaded.name)
            waiting = [store.job(entry.entry) for entry in unchecked if entry.status == "waiting"]
            worker = Worker(store, loaded, check_drift, progress, report or (lambda _: None))
            numbers += worker.work(numbers, partial(_check_all, waiting, loaded, db))
        return [entry for entry in store.entries(numbers + added) if entry.status != "removed"]


def queued(*, db: PathLike | None = None) -> list[QueueEntry]:
    """The entries of the queue that are unfinished, and the last ten that have finished.

    Args:
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    if not database_path(db).exists():
        return []
    with Database(db) as database:
        return QueueStore(database).recent()


@takes_numpy
def unqueue(entries: Sequence[int] | None = None, *, db: PathLike | None = None) -> list[int]:
    """Take unfinished entries off the queue, and return their numbers.

    Their counts stay stored, and a run that is under way goes on.

    Args:
        entries: Their numbers, as `queued` gives them in `entry`. By default all unfinished ones.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    with Database(db) as database, database.writing():
        store = QueueStore(database)
        numbers = [each.entry for each in store.unfinished()] if entries is None else list(entries)
        for number in dict.fromkeys(numbers):
            store.remove(number)
    return numbers


def _already_queued(
    jobs: list[Job], earlier: dict[int, Job], has_seeds: bool
) -> tuple[list[int], list[Job]]:
    """The `earlier` entries that match one of `jobs`, and the jobs that match none."""
    unmatched, new = dict(earlier), []
    for job in jobs:
        same_experiment = [
            entry for entry, old in unmatched.items() if old.measures_the_same_as(job)
        ]
        matches = [
            entry for entry in same_experiment if not has_seeds or unmatched[entry].seed == job.seed
        ]
        if matches:
            del unmatched[matches[0]]
            continue
        new.append(job)
        if earlier:
            log.warning(
                "%s differs in its %s from the entry of the interrupted queue, so it is added. "
                "That entry stays; `labctl queue --remove` takes off one that is unfinished",
                job.label,
                "seed" if same_experiment else "contents",
            )
    return [entry for entry in earlier if entry not in unmatched], new


def _job(experiment: Experiment | PathLike, index: int, first_seed: int | None) -> Job:
    is_file = not isinstance(experiment, Experiment)
    label = Path(str(experiment)).name if is_file else f"experiment {index + 1}"
    seed = None if first_seed is None else checked_seed(first_seed) + index
    seed = seed_or_random(seed)
    return Job(label, load_experiment(experiment), seed, None, uuid4().hex)


def _check_all(jobs: list[Job], bench: Bench, db: PathLike | None, progress: StageProgress) -> None:
    for job in jobs:
        _checked_and_timed(job, bench, db, progress)


def _checked_and_timed(job: Job, bench: Bench, db: PathLike | None, progress: StageProgress) -> Job:
    """Make every check that a run makes before it starts, and return `job` with its duration."""
    bench = bench_for_next_entry(bench)
    try:
        # A simulated detector knows its rate only once it is wired.
        wire(bench, job.experiment)
        rate_hz = event_rate_hz(bench) or _last_rate_hz(job, bench, db)
        progress = within(progress, job.label)
        program = prepare_program(
            job.experiment,
            bench,
            use_active_calibration(bench, db),
            rate_hz,
            progress=progress,
            check=Program.require_estimator,
            compile_now=compile_now_for(job.experiment),
        )
        warn_before_running(program)
        forecast = partial(duration_of, for_time_estimate(program), rate_hz)
        duration_s = interruptibly(forecast, within(progress, "forecasting"))
        return replace(job, duration_s=duration_s)
    except (InputError, ConfigError) as error:
        raise type(error)(f"{job.label}: {error}") from error


def _last_rate_hz(job: Job, bench: Bench, db: PathLike | None) -> float | None:
    if not database_path(db).exists():
        return None
    with open_store(db) as store:
        return store.last_event_rate_hz(bench.name, job.experiment.photons)


def _bench_of_unfinished(db: PathLike | None) -> str:
    benches = sorted({entry.bench for entry in queued(db=db) if entry.is_unfinished})
    if not benches:
        raise InputError("nothing is queued; name the experiment files")
    if len(benches) > 1:
        raise InputError(f"choose with --bench, as there are queues for {', '.join(benches)}")
    return benches[0]


def _has_worker(bench: Bench, database: Path) -> bool:
    return any(
        holder.is_queue and (holder.bench, holder.database) == (bench.name, str(database))
        for holder in live_holders()
    )
