"""All that is checked and chosen before a run starts or goes on."""

from labctl.acquire.to_precision import first_passes
from labctl.api.shared import PathLike
from labctl.bench.bench import Bench
from labctl.display.text.progress import working
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.program.calibration_use import calibrate_from
from labctl.program.caveats import warn_before_running
from labctl.program.forecast import events_for_goal, expected_source, forecast_of
from labctl.program.program import Program, compile_program, prepare_program, wire
from labctl.store.records import Run


def new_program(
    wanted: Experiment, bench: Bench, estimator: str | None, db: PathLike | None, progress: bool
) -> tuple[Program, list[int] | None]:
    """The checked program; and for a run to a precision, the shots of its first passes."""
    if wanted.precision is not None and estimator is not None:
        raise InputError(
            "a precision is that of the default estimator. Leave out the estimator, and name it "
            "to `labctl analyze` afterwards"
        )
    with working("compiling", progress) as advance:
        program = prepare_program(wanted, bench, calibrate_from(bench, db), progress=advance)
        program.require_estimator(estimator)
        warn_before_running(program)
        if wanted.precision is None:
            return program, None
        forecast = forecast_of(program, expected_source(program)[0])
        return program, first_passes(program, float(events_for_goal(program, forecast).sum()))


def program_of(stored: Run, bench: Bench, db: PathLike | None, progress: bool) -> Program:
    """The program with which a stored run goes on."""
    summary, setup = stored.summary, stored.setup
    if bench.kind != summary.kind:
        raise InputError(f"run {summary.run} is {summary.kind}, but {bench.name} is not")
    wiring, calibration = wire(bench, setup.experiment), calibrate_from(bench, db)
    with working("compiling", progress) as advance:
        return compile_program(
            setup.experiment, setup.schedule, bench, wiring, calibration, advance
        )
