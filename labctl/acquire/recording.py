"""A run from its start or resumption to its end: the bench is held, and the outcome stored."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from uuid import uuid4

from drivers import Setting
from labctl.acquire.knob import Knob, devices_of
from labctl.acquire.loop import Acquisition
from labctl.acquire.resuming import WiringAdapter, require_unchanged
from labctl.acquire.to_precision import measure_to_precision
from labctl.checks.fingerprint import ExpectedFingerprint, Fingerprint, take_fingerprint
from labctl.errors import StoreError
from labctl.program.caveats import caveats_of, input_phases_of
from labctl.program.program import Program
from labctl.progress import StageProgress, interruptibly
from labctl.safety.connection import Connection
from labctl.safety.guardian.pulse import RunLocation
from labctl.safety.hold import Hold
from labctl.safety.logs import RunLog
from labctl.safety.safe_state import message_for_log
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
    progress: StageProgress,
    *,
    pass_shots: list[int] | None = None,
    uuid: str | None = None,
    hold: Hold | None = None,
    started: Callable[[int], None] = lambda _: None,
) -> int:
    """Measure `program` as a new run in `store`, and return its id. A refused bench leaves no run.

    Args:
        seed, label: The run's random seed, and the user's name for it.
        progress: Follows the measuring, and the analyses of a run to a precision.
        pass_shots: For a run to a precision, the mean shots in each of its first passes.
        uuid, hold: A queue's identifier for the run, and its hold on the bench.
        started: Called with the run's id, in the transaction that creates the run.
    """
    bench, uuid = program.bench, uuid or uuid4().hex
    with _recording(store, program, uuid, hold) as (connection, run_log):
        fingerprint = _fingerprint(connection, program, store, progress)
        record = _bench_record(program, fingerprint)
        if positions := Knob(connection, program).starting_position():
            record = record.model_copy(update={"positions": positions})
        setup = RunSetup(
            program.whole_experiment,
            program.schedule,
            program.buckets,
            record,
            seed,
            caveats_of(program) + fingerprint.caveats,
            input_phases=input_phases_of(program),
            pass_shots=pass_shots,
        )
        with store.database.writing():
            number = store.create(setup, bench.kind, label, uuid)
            store.log(number, "info", f"started on {bench.name} with seed {seed}")
            started(number)
        run_log.start(number)
        _measure(connection, program, store, number, progress)
    return number


def record_remaining(
    store: RunStore,
    program: Program,
    run: Run,
    allow_changes: bool,
    progress: StageProgress,
    *,
    hold: Hold | None = None,
    started: Callable[[int], None] = lambda _: None,
) -> None:
    """Resume `run`, and measure what it lacks.

    Args:
        allow_changes: Whether to go on although the bench has changed since the run started.
        hold: A queue's hold on the bench. With one, a refreshed calibration is allowed.
        store, program, progress, started: As in `record_new`.
    """
    bench, number = program.bench, run.summary.run

    def changes(instruments: dict[str, str]) -> str:
        now = _bench_record(program, Fingerprint(instruments))
        return require_unchanged(run, bench, now, allow_changes, in_queue=hold is not None)

    # These two refuse any change that shows in the files, before an instrument is opened.
    changes(run.setup.bench.instruments)
    WiringAdapter(run, program)
    with _recording(store, program, run.summary.uuid, hold) as (connection, run_log):
        changed = changes(connection.identities)
        fingerprint = _fingerprint(connection, program, store, progress)
        caveats = [f"The run was resumed on a changed bench: {changed}."] if changed else []
        with store.database.writing():
            for caveat in caveats + fingerprint.caveats:
                store.add_caveat(number, caveat)
            store.withdraw_damaged(run)
            store.add_resume(run, _bench_record(program, fingerprint))
            store.set_status(number, "running", f"resumed; it was {run.summary.status}")
            started(number)
        run_log.start(number)
        _warn_of_other_software(run)
        _measure(connection, program, store, number, progress)


def _measure(
    connection: Connection, program: Program, store: RunStore, number: int, progress: StageProgress
) -> None:
    if program.experiment.precision is None:
        Acquisition(connection, program, store, store.load(number)).measure_all(progress)
    else:
        measure_to_precision(connection, program, store, number, progress)
    if program.actuator is not None:
        Knob(connection, program).return_to(store.setup(number).bench.positions)


@contextmanager
def _recording(
    store: RunStore, program: Program, uuid: str, hold: Hold | None
) -> Iterator[tuple[Connection, RunLog]]:
    """Yield an open connection and a log. Once the log has a run, its final status is stored."""
    bench, path = program.bench, store.database.path
    place, purpose = RunLocation(database=path, uuid=uuid), f"labctl run into {path}"
    with live(path, uuid), RunLog(store) as run_log:
        try:
            with Connection(
                bench, devices_of(program), purpose, place, database=path, hold=hold
            ) as connection:
                connection.open(admit_source=True)
                yield connection, run_log
        except BaseException as error:
            if run_log.run is not None:
                status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
                # The database may be what failed. The run then shows as crashed.
                with suppress(StoreError):
                    run_log.flush()
                    store.set_status(run_log.run, status, message_for_log(error))
                if name := program.actuator:
                    error.add_note(f"The actuator {name} stays where the scan has left it.")
                error.add_note(f"Stored data are kept. Continue with: labctl resume {run_log.run}")
            raise
        if run_log.run is not None:
            run_log.flush()
            store.set_status(run_log.run, "completed")


def _fingerprint(
    connection: Connection, program: Program, store: RunStore, progress: StageProgress
) -> Fingerprint:
    """Take the fingerprint, and check the schedule's limits again with the measured resistances."""
    bench = program.bench
    expected = ExpectedFingerprint.of(bench, program.calibration, store.database.path)
    fingerprint = take_fingerprint(connection, expected)
    if settings := _settings_to_check(connection, program, progress):
        with bench.blamed():
            bench.chip.power_guard.require_within_limits([s.drive for s in settings])
    return fingerprint


def _settings_to_check(
    connection: Connection, program: Program, progress: StageProgress
) -> Sequence[Setting]:
    """Those compiled so far; or all, if the measured resistances put the later ones in doubt."""
    if (deferred := program.deferred) is None:
        return program.every_setting()
    if (reason := deferred.reason_to_wait()) is None:
        return deferred.ready()

    def unless_stopped(stage: str, done: int, total: int) -> None:
        connection.raise_if_stopped()
        progress(stage, done, total)

    connection.rest()
    connection.hold.show(activity="preparing a run")
    return interruptibly(partial(deferred.compile_all, reason=reason), unless_stopped)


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
