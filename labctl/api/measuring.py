"""Starting and resuming runs."""

import logging
import secrets
from collections.abc import Iterator
from typing import Any
from uuid import uuid4

from labctl.acquire.bench import DEFAULT_BENCH, load_bench
from labctl.acquire.calibration_use import calibrate_from
from labctl.acquire.caveats import caveats_of, input_phases_of, warn_before_running
from labctl.acquire.loop import record
from labctl.acquire.program import Program, compile_program, prepare_program, wire
from labctl.api.analysing import analyze
from labctl.api.shared import PathLike, check_seed, open_store
from labctl.display.progress import progress_bar
from labctl.errors import InputError, some
from labctl.experiment import Experiment
from labctl.files.settings import load_experiment
from labctl.reconstruct import Result
from labctl.reconstruct.estimators import choose_estimator
from labctl.store import schema
from labctl.store.catalogue import summaries
from labctl.store.location import database_path, location_warning
from labctl.store.records import Run, RunSetup
from labctl.store.runs import RunStore

log = logging.getLogger(__name__)

# What the [source] table changes of a run shows in its wiring.
_FREE_TO_CHANGE = (".name", ".settings.acquisition", ".settings.source")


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
    """Acquire, store and reconstruct. Without a `seed`, one is drawn and stored."""
    check_seed(seed)
    wanted, rig = load_experiment(experiment), load_bench(bench)
    program = prepare_program(wanted, rig, calibrate_from(rig, db))
    schedule = program.schedule
    choose_estimator(estimator, program.data())
    warn_before_running(program)
    uuid, chosen = uuid4().hex, secrets.randbelow(2**31) if seed is None else seed
    _warn_of_location(db)
    with open_store(db, create=True) as store, progress_bar(rig.kind, progress) as advance:
        _warn_of_orphans(store)

        def begin(instruments: dict[str, str]) -> int:
            snapshot = _snapshot(program, instruments)
            setup = RunSetup(
                wanted,
                schedule,
                program.buckets,
                snapshot,
                chosen,
                caveats_of(program),
                input_phases=input_phases_of(program),
            )
            with store.database.writing():
                number = store.create(setup, rig.kind, label, uuid)
                store.log(number, "info", f"started on {rig.name} with seed {chosen}")
            return number

        number = record(store, program, uuid, begin, advance)
    return _analysed(number, estimator, db)


def resume(
    run: int | str = "last",
    bench: PathLike | None = None,
    *,
    allow_changes: bool = False,
    db: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Measure what a stopped run lacks, on the bench that it started on, and reconstruct."""
    with open_store(db) as store:
        stored = store.load(run)
        if stored.summary.kind == "imported":
            raise InputError(f"run {stored.summary.run} was imported, and has no bench")
        if stored.summary.status != "completed":
            _warn_of_location(db)
            _continue(store, stored, bench, allow_changes, progress)
    return _analysed(stored.summary.run, None, db)


def _continue(
    store: RunStore, stored: Run, bench: PathLike | None, allow_changes: bool, progress: bool
) -> None:
    summary, setup = stored.summary, stored.setup
    rig = load_bench(bench or setup.bench["name"])
    if rig.kind != summary.kind:
        raise InputError(f"run {summary.run} is {summary.kind}, but {rig.name} is not")
    wiring, calibration = wire(rig, setup.experiment), calibrate_from(rig, store.database.path)
    program = compile_program(setup.experiment, setup.schedule, rig, wiring, calibration)

    def changes(instruments: dict[str, str]) -> str:
        found = some(list(_differences(setup.bench, _snapshot(program, instruments))))
        if found and not allow_changes:
            raise InputError(
                f"the bench has changed since run {summary.run} started: {found}. "
                "Restore it, or add --allow-changes"
            )
        return found

    def begin(instruments: dict[str, str]) -> int:
        if found := changes(instruments):
            store.add_caveat(summary.run, f"The run was resumed on a changed bench: {found}.")
        store.set_status(summary.run, "running", f"resumed; it was {summary.status}")
        return summary.run

    changes(setup.bench["instruments"])
    with progress_bar(rig.kind, progress) as advance:
        record(store, program, summary.uuid, begin, advance)


def _snapshot(program: Program, instruments: dict[str, str]) -> dict[str, Any]:
    wiring = {
        "inputs": list(program.wiring.inputs),
        "buckets": [*map(list, program.wiring.buckets)],
    }
    calibration = program.calibration.uuid if program.calibration else None
    used = {"instruments": instruments, "wiring": wiring, "calibration": calibration}
    return program.bench.snapshot() | used


def _differences(was: Any, now: Any, place: str = "") -> Iterator[str]:
    if isinstance(was, dict) and isinstance(now, dict):
        for key in sorted(was.keys() | now.keys()):
            # A later release may add a setting; the old run then had its default.
            added = key not in was and not isinstance(now[key], dict) and place.count(".") > 1
            if f"{place}.{key}" not in _FREE_TO_CHANGE and not added:
                yield from _differences(was.get(key), now.get(key), f"{place}.{key}")
    elif _without_unset(was) != _without_unset(now):
        name = place.removeprefix(".settings").lstrip(".")
        yield f"{name} was {str(was)[:60]} and is {str(now)[:60]}"


def _without_unset(value: Any) -> Any:
    """Tables in a list, such as buckets, may have gained a key in a later release."""
    if isinstance(value, list):
        return [_without_unset(item) for item in value]
    if isinstance(value, dict):
        return {key: _without_unset(item) for key, item in value.items() if item is not None}
    return value


def _analysed(number: int, estimator: str | None, db: PathLike | None) -> Result:
    try:
        return analyze(number, estimator=estimator, db=db)
    except BaseException as error:
        error.add_note(f"Run {number} is stored whole; only its analysis is missing.")
        raise


def _warn_of_location(db: PathLike | None) -> None:
    if warning := location_warning(str(database_path(db))):
        log.warning("%s", warning)


def _warn_of_orphans(store: RunStore) -> None:
    for found in summaries(store.database, schema.runs.c.status == "running"):
        if found.status == "crashed":
            progress = f"{found.completed} of {found.total}"
            log.warning("run %d crashed at %s; `labctl resume` continues it", found.run, progress)
