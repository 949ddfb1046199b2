"""Adding runs and calibrations to the stored queue, listing it, and removing entries."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from drivers import ConfigError
from labctl.api.jobs.calibration_task import checked_options, label_of
from labctl.api.jobs.queue_work import (
    Report,
    Worker,
    in_working_order,
    serves_runs,
    task_for,
)
from labctl.api.jobs.task import Outlook
from labctl.api.measurement.before_calibration import awaits_calibration
from labctl.api.shared import (
    PathLike,
    checked_seed,
    if_interrupted,
    seed_or_random,
    warn_of_location,
)
from labctl.bench.bench import DEFAULT_BENCH, Bench, load_bench
from labctl.display.text.progress import progress_bar
from labctl.errors import InputError
from labctl.experiment import Experiment, with_metadata
from labctl.files.settings import load_experiment
from labctl.plain_numbers import takes_numpy
from labctl.progress import StageProgress, within
from labctl.status.holders import live_holders
from labctl.store.jobs import CalibrationOptions, Job
from labctl.store.queue import QueueEntry, QueueStore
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
    calibrate: bool | Mapping[str, Any] = False,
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
        calibrate: Whether to queue a calibration of the `bench` before the experiments, so that the
            chip needs none yet. In place of True, give any of `light`, `drift`, `refine`, `photons`
            and `detectors`, as for `labctl.calibrate`. `photons` is by default that of the first
            experiment. If the calibration is not adopted, the experiments stay waiting.
        start: If False, the entries are checked and added, but not run.
        check_drift: Whether to check a heater chip for drift before the first run and after each.
            The drift enters that run's error bars, and a large one refreshes the calibration.
        seed: The first experiment's seed, as for `run`. The others get seed + 1, seed + 2 and so
            on. A calibration gets `seed` too. By default each gets a random one.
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
    runs = [_run_job(each, index, seed, metadata) for index, each in enumerate(experiments)]
    jobs: list[Job[Any]] = [*runs]
    if calibrate or isinstance(calibrate, Mapping):
        if not bench:
            raise InputError("a calibration needs its bench; name it, as in --bench bench.toml")
        jobs.insert(0, _calibration_job(calibrate, runs, seed))
    loaded = load_bench(bench or (DEFAULT_BENCH if jobs else _bench_of_unfinished(db)))
    with (
        if_interrupted("Nothing was added to the queue."),
        progress_bar("checking", progress) as advance,
    ):
        jobs = _checked_and_timed(jobs, loaded, db, advance)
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
            worker = Worker(store, loaded, check_drift, progress, report or (lambda _: None))
            check = (lambda _: None) if jobs else partial(_check_waiting, store, loaded)
            numbers += worker.work(numbers, check)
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

    Their counts stay stored, and a run or a calibration that is under way goes on.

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
    jobs: list[Job[Any]], earlier: dict[int, Job[Any]], has_seeds: bool
) -> tuple[list[int], list[Job[Any]]]:
    """The `earlier` entries that match one of `jobs`, and the jobs that match none."""
    unmatched, new = dict(earlier), []
    for job in jobs:
        request = job.stored_request()
        same_request = [
            entry for entry, old in unmatched.items() if old.stored_request() == request
        ]
        matches = [
            entry for entry in same_request if not has_seeds or unmatched[entry].seed == job.seed
        ]
        if matches:
            del unmatched[matches[0]]
            continue
        new.append(job)
        if any(old.kind == job.kind for old in earlier.values()):
            log.warning(
                "%s differs in its %s from the entry of the interrupted queue, so it is added. "
                "That entry stays; `labctl queue --remove` takes off one that is unfinished",
                job.label,
                "seed" if same_request else "contents",
            )
    return [entry for entry in earlier if entry not in unmatched], new


def _run_job(
    given: Experiment | PathLike,
    index: int,
    first_seed: int | None,
    metadata: Mapping[str, Any] | None,
) -> Job[Experiment]:
    is_file = not isinstance(given, Experiment)
    label = Path(str(given)).name if is_file else f"experiment {index + 1}"
    seed = seed_or_random(None if first_seed is None else checked_seed(first_seed) + index)
    return Job(label, with_metadata(load_experiment(given), metadata), seed, uuid4().hex)


def _calibration_job(
    given: bool | Mapping[str, Any], runs: list[Job[Experiment]], seed: int | None
) -> Job[CalibrationOptions]:
    keywords = dict(given) if isinstance(given, Mapping) else {}
    if runs:
        keywords.setdefault("photons", runs[0].request.photons)
    options = checked_options(keywords)
    return Job(label_of(options), options, seed_or_random(seed), uuid4().hex)


def _checked_and_timed(
    jobs: list[Job[Any]], bench: Bench, db: PathLike | None, progress: StageProgress
) -> list[Job[Any]]:
    """`jobs` with their forecasts. Each is checked for the chip as those before it leave it."""
    if not jobs:
        return []
    outlook, checked = _outlook_behind_queue(bench, db), []
    for job in jobs:
        checked.append(_checked(job, outlook, progress))
        if job is not jobs[-1]:
            outlook = task_for(job).outlook_after(outlook)
    return checked


def _outlook_behind_queue(bench: Bench, db: PathLike | None) -> Outlook:
    """What a new job can expect, once the unfinished entries of `bench` are done."""
    outlook, path = Outlook(bench, db), database_path(db)
    if not (path.exists() and path.stat().st_size):
        return outlook
    with Database(path, read_only=True) as database:
        store = QueueStore(database)
        entries = filter(serves_runs, store.unfinished(bench.name))
        jobs = [store.job(entry.entry) for entry in entries]
    for job in jobs:
        outlook = task_for(job).outlook_after(outlook)
    return outlook


def _check_waiting(store: QueueStore, bench: Bench, progress: StageProgress) -> None:
    """Check the waiting entries again, since the bench may have changed since they were added."""
    outlook, entries = Outlook(bench, store.database.path), in_working_order(store, bench)
    for entry in entries:
        job = store.job(entry.entry)
        if entry.status == "waiting":
            _checked(job, outlook, progress)
        if entry is not entries[-1]:
            outlook = task_for(job).outlook_after(outlook)


def _checked(job: Job[Any], outlook: Outlook, progress: StageProgress) -> Job[Any]:
    try:
        forecast = task_for(job).check(outlook, within(progress, job.label))
    except (InputError, ConfigError) as error:
        refusal = type(error)(f"{job.label}: {error}")
        if outlook.nominal is not None:
            refusal.add_note("This is for a perfect chip, as the queued calibration will see it.")
        elif awaits_calibration(outlook.bench, outlook.db) and not task_for(job).serves_runs:
            refusal.add_note("`labctl queue --calibrate` puts a calibration before the runs.")
        raise refusal from error
    return replace(job, duration_s=forecast.duration_s, remark=forecast.remark)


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
