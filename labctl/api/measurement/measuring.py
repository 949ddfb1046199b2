"""Starting and resuming runs."""

import logging
from collections.abc import Mapping
from typing import Any

from drivers import Actuator
from labctl.acquire.recording import record_new, record_remaining
from labctl.api.measurement.preparing import new_program, resumed_program
from labctl.api.shared import PathLike, if_interrupted, open_store, seed_or_random, warn_of_location
from labctl.api.stored.analysing import analyse_measured
from labctl.bench.bench import DEFAULT_BENCH, load_bench
from labctl.display.text.progress import progress_bar
from labctl.display.text.words import age
from labctl.errors import InputError
from labctl.experiment import Experiment, with_metadata
from labctl.files.settings import load_experiment
from labctl.plain_numbers import takes_numpy
from labctl.program.program import Program
from labctl.reconstruct import Result
from labctl.schedules.script import SCRIPT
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
    metadata: Mapping[str, Any] | None = None,
    actuators: Mapping[str, Actuator] | None = None,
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
        metadata: Keys with text or numbers, beside those of the experiment's [metadata].
        actuators: Actuators for a [scan] by name, beside those of the bench file. Any function can
            be one, through `drivers.Actuator.from_function`.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress on a terminal.
    """
    seed = seed_or_random(seed)
    experiment = with_metadata(load_experiment(experiment), metadata)
    loaded = load_bench(bench, actuators)
    with (
        if_interrupted("Nothing was measured, and no run is stored."),
        progress_bar("preparing", progress) as advance,
    ):
        program, pass_shots = new_program(experiment, loaded, estimator, seed, db, advance)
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
    actuators: Mapping[str, Actuator] | None = None,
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
        actuators: Those that were given to `run`, if any were.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress on a terminal.
    """
    with open_store(db) as store:
        stored = store.load(run)
        stored.require_analysable()
        if stored.summary.kind == "imported":
            raise InputError(f"run {stored.summary.run} was imported, and has no bench")
        if stored.summary.status != "completed" or stored.damaged:
            store.database.require_writable()
            warn_of_location(db)
            loaded = load_bench(bench or stored.setup.bench.name, actuators)
            with (
                if_interrupted(f"Continue with: labctl resume {stored.summary.run}"),
                progress_bar("preparing", progress) as advance,
            ):
                program = resumed_program(stored, loaded, db, advance)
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
        with progress_bar("analysing", progress) as advance:
            return analyse_measured(number, estimator, db, advance)
    except BaseException as error:
        if database_path(db).exists():
            error.add_note(f"Run {number} is stored whole; only its analysis is missing.")
            if isinstance(error, KeyboardInterrupt):
                option = f" --estimator {estimator}" if estimator else ""
                error.add_note(f"Continue with: labctl analyze {number}{option}")
        else:
            error.add_note(f"The database has been moved or deleted since run {number} ended.")
        raise


def _warn_of_crashed_runs(store: RunStore) -> None:
    for summary in summaries(store.database, schema.runs.c.status.in_(["running", "crashed"])):
        if summary.status == "crashed" and summary.schedule != SCRIPT.name:
            progress = f"{summary.completed} of {summary.total}"
            log.warning("run %d crashed at %s; `labctl resume` continues it", summary.run, progress)
