"""A run from its start or resumption to its end: the bench is held, and the outcome stored."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from uuid import uuid4

from labctl.acquire.loop import Acquisition
from labctl.acquire.resuming import Joining, require_unchanged
from labctl.acquire.to_precision import measure_to_precision
from labctl.checks.fingerprint import Expected, Fingerprint, take_fingerprint
from labctl.errors import StoreError
from labctl.program.caveats import caveats_of, input_phases_of
from labctl.program.program import Program, Progress
from labctl.safety.connection import Connection
from labctl.safety.guardian.pulse import RunPlace
from labctl.safety.hold import Hold
from labctl.safety.logs import RunLog
from labctl.safety.safe_state import for_the_record
from labctl.store.bench_record import BenchRecord, WiringRecord
from labctl.store.records import Run, RunSetup, versions
from labctl.store.runs import RunStore
from labctl.store.sqlite.liveness import live

log = logging.getLogger(__name__)


def record_new(
    store: RunStore,
    program: Program,
    seed: int,
    label: str,
    progress: Progress,
    *,
    pass_shots: list[int] | None = None,
    uuid: str | None = None,
    hold: Hold | None = None,
    started: Callable[[int], None] = lambda _: None,
) -> int:
    """Measure `program` as a new run, and return its id. A bench that is refused leaves no run.

    A run to a precision starts with `pass_shots`. A queue gives the run's `uuid`, and its `hold`,
    and adds to the run's record in `started`, which is given its id.
    """
    bench, uuid = program.bench, uuid or uuid4().hex
    with _recording(store, program, uuid, hold) as (connection, journal):
        fingerprint = _fingerprint(connection, program, store)
        setup = RunSetup(
            program.experiment,
            program.schedule,
            program.buckets,
            _bench_record(program, fingerprint),
            seed,
            caveats_of(program) + fingerprint.caveats,
            input_phases=input_phases_of(program),
            pass_shots=pass_shots,
        )
        with store.database.writing():
            number = store.create(setup, bench.kind, label, uuid)
            store.log(number, "info", f"started on {bench.name} with seed {seed}")
            started(number)
        journal.start(number)
        _measure(connection, program, store, number, progress)
    return number


def record_rest(
    store: RunStore,
    program: Program,
    run: Run,
    allow_changes: bool,
    progress: Progress,
    *,
    hold: Hold | None = None,
    started: Callable[[int], None] = lambda _: None,
) -> None:
    """Measure what `run` lacks. Under a queue's `hold`, the calibration may have been refreshed."""
    bench, number = program.bench, run.summary.run

    def changes(instruments: dict[str, str]) -> str:
        now = _bench_record(program, Fingerprint(instruments))
        return require_unchanged(run, bench, now, allow_changes, in_queue=hold is not None)

    # All that the files can tell is refused before an instrument is opened.
    changes(run.setup.bench.instruments)
    Joining(run, program)
    with _recording(store, program, run.summary.uuid, hold) as (connection, journal):
        changed = changes(connection.identities)
        fingerprint = _fingerprint(connection, program, store)
        caveats = [f"The run was resumed on a changed bench: {changed}."] * bool(changed)
        with store.database.writing():
            for caveat in caveats + fingerprint.caveats:
                store.add_caveat(number, caveat)
            store.withdraw_damaged(run)
            store.add_resume(run, _bench_record(program, fingerprint))
            store.set_status(number, "running", f"resumed; it was {run.summary.status}")
            started(number)
        journal.start(number)
        _warn_of_other_software(run)
        _measure(connection, program, store, number, progress)


def _measure(
    connection: Connection, program: Program, store: RunStore, number: int, progress: Progress
) -> None:
    if program.experiment.precision is None:
        Acquisition(connection, program, store, store.load(number)).measure_all(progress)
    else:
        measure_to_precision(connection, program, store, number, progress)


@contextmanager
def _recording(
    store: RunStore, program: Program, uuid: str, hold: Hold | None
) -> Iterator[tuple[Connection, RunLog]]:
    """The open bench, and a log. Once that has a run, the way the block ends is its status."""
    bench, path = program.bench, store.database.path
    place, purpose = RunPlace(database=path, uuid=uuid), f"labctl run into {path}"
    with live(path, uuid), RunLog(store) as journal:
        try:
            with Connection(
                bench, bench.for_counting, purpose, place, database=path, hold=hold
            ) as connection:
                connection.open(admit_source=True)
                yield connection, journal
        except BaseException as error:
            if journal.run is not None:
                status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
                # The database may be what failed. The run then shows as crashed.
                with suppress(StoreError):
                    journal.flush()
                    store.set_status(journal.run, status, for_the_record(error))
                error.add_note(f"Stored data are kept. Continue with: labctl resume {journal.run}")
            raise
        if journal.run is not None:
            journal.flush()
            store.set_status(journal.run, "completed")


def _fingerprint(connection: Connection, program: Program, store: RunStore) -> Fingerprint:
    """Take it, and check the whole schedule again with the resistances that it has found."""
    bench = program.bench
    expected = Expected.of(bench, program.calibration, store.database.path)
    fingerprint = take_fingerprint(connection, expected)
    with bench.blamed():
        bench.chip.power_guard.require_within_limits([s.drive for s in program.settings])
    return fingerprint


def _bench_record(program: Program, fingerprint: Fingerprint) -> BenchRecord:
    wiring, calibration = program.wiring, program.calibration
    return BenchRecord(
        name=program.bench.name,
        settings=program.bench.settings(),
        instruments=fingerprint.instruments,
        wiring=WiringRecord(inputs=list(wiring.inputs), buckets=list(map(list, wiring.buckets))),
        calibration=calibration.uuid if calibration else None,
        calibration_age_s=round(calibration.age_s) if calibration else None,
        resistance_ohm=fingerprint.resistance_ohm,
    )


def _warn_of_other_software(run: Run) -> None:
    first = run.setup.versions
    changed = [f"{name} {now}" for name, now in versions().items() if first.get(name) != now]
    if changed:
        log.warning("run %d goes on under other software: %s", run.summary.run, ", ".join(changed))
