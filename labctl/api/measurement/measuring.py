"""Starting and resuming runs."""

import logging

from labctl.acquire.recording import record_new, record_remaining
from labctl.api.measurement.preparing import new_program, resumed_program
from labctl.api.shared import PathLike, open_store, seed_or_random, warn_of_location
from labctl.api.stored.analysing import analyze
from labctl.bench.bench import DEFAULT_BENCH, load_bench
from labctl.display.text.progress import activity_bar, progress_bar
from labctl.display.text.words import age
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.files.settings import load_experiment
from labctl.plain_numbers import takes_numpy
from labctl.program.program import Program
from labctl.reconstruct import Result
from labctl.store.catalogue import summaries
from labctl.store.runs import RunStore
from labctl.store.sqlite import schema
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)


@takes_numpy
def run(
    experiment: Experiment | PathLike,
    bench: PathLike = DEFAULT_BENCH,
    *,
    seed: int | None = None,
    label: str = "",
    estimator: str | None = None,
    db: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Measure an experiment, store its counts, and return their analysis.

    Args:
        experiment: An `Experiment`, or the path of its TOML file.
        bench: A bench file, or a simulated preset such as "sim:lab".
        seed: The seed of a simulator's noise and of the shuffled order of the configurations. By
            default a random one. It is stored with the run.
        label: Any text by which to find the run later.
        estimator: "visible-mle", "counts-mle", "fock-mle", "parity-mle" or "linear"; see `analyze`
            for the default. An experiment with a `precision` must use the default.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress on a terminal.
    """
    seed = seed_or_random(seed)
    experiment, loaded = load_experiment(experiment), load_bench(bench)
    program, pass_shots = new_program(experiment, loaded, estimator, db, progress)
    warn_of_location(db)
    with (
        open_store(db, create=True) as store,
        progress_bar(_progress_title(program), progress) as advance,
    ):
        _warn_of_crashed_runs(store)
        number = record_new(store, program, seed, label, advance, pass_shots=pass_shots)
    return _analyse_stored(number, estimator, db, progress)


@takes_numpy
def resume(
    run: int | str = "last",
    bench: PathLike | None = None,
    *,
    allow_changes: bool = False,
    db: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Measure the configurations that a stopped run lacks, and return the run's analysis.

    A run that is complete and undamaged is only analysed again.

    Args:
        run: A run's number, or "last".
        bench: The bench file, if it has moved. By default the bench that the run started on.
        allow_changes: Go on although the bench or its calibration has changed. The result then
            carries a warning.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress on a terminal.
    """
    with open_store(db) as store:
        stored = store.load(run)
        if stored.summary.kind == "imported":
            raise InputError(f"run {stored.summary.run} was imported, and has no bench")
        if stored.summary.status != "completed" or stored.damaged:
            store.database.require_writable()
            warn_of_location(db)
            program = resumed_program(
                stored, load_bench(bench or stored.setup.bench.name), db, progress
            )
            with progress_bar(_progress_title(program), progress) as advance:
                record_remaining(store, program, stored, allow_changes, advance)
    return _analyse_stored(stored.summary.run, None, db, progress)


def _progress_title(program: Program) -> str:
    kind, calibration = program.bench.kind, program.calibration
    return f"{kind}, calibration {age(calibration.age_s)}" if calibration else kind


def _analyse_stored(
    number: int, estimator: str | None, db: PathLike | None, progress: bool
) -> Result:
    try:
        with activity_bar("analysing", progress):
            return analyze(number, estimator=estimator, db=db)
    except BaseException as error:
        if database_path(db).exists():
            error.add_note(f"Run {number} is stored whole; only its analysis is missing.")
        else:
            error.add_note(f"The database has been moved or deleted since run {number} ended.")
        raise


def _warn_of_crashed_runs(store: RunStore) -> None:
    for summary in summaries(store.database, schema.runs.c.status.in_(["running", "crashed"])):
        if summary.status == "crashed":
            progress = f"{summary.completed} of {summary.total}"
            log.warning("run %d crashed at %s; `labctl resume` continues it", summary.run, progress)
