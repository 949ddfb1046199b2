"""Compiling and checking the program of a new or a resumed run."""

from functools import partial

from labctl.acquire.background import ended_by_late_refusal
from labctl.acquire.loop import remaining_steps
from labctl.acquire.to_precision import first_passes
from labctl.api.shared import PathLike
from labctl.bench.bench import Bench
from labctl.errors import InputError
from labctl.experiment import Experiment, at_point
from labctl.program.calibration_use import use_active_calibration
from labctl.program.caveats import warn_before_running
from labctl.program.compiling import CompileNow, compile_program, prepare_program
from labctl.program.early_start import compile_all, compile_first, compile_sample
from labctl.program.forecast import events_for_goal, expected_source, forecast_of
from labctl.program.program import Program
from labctl.program.scanning import require_movable
from labctl.program.wiring import wire
from labctl.progress import StageProgress, interruptibly, within
from labctl.store.records import Run


def compile_now_for(experiment: Experiment) -> CompileNow:
    """How much a new run of `experiment` must compile in order to be checked."""
    if experiment.precision is None:
        return compile_sample
    return partial(compile_all, reason="the precision's forecast needs them")


def new_program(
    experiment: Experiment,
    bench: Bench,
    estimator: str | None,
    seed: int,
    db: PathLike | None,
    progress: StageProgress,
) -> tuple[Program, list[int] | None]:
    """Compile `experiment` for `bench`, and check that `estimator` could analyse it.

    Of a long schedule, only the settings that a run with `seed` needs first may be compiled. `db`
    has the calibration, and `progress` follows the work. The second value is the mean shots of a
    configuration in each of the first passes, or None unless the run is to a precision.
    """
    if experiment.precision is not None and estimator is not None:
        raise InputError(
            "a precision is that of the default estimator. Leave out the estimator, and name it "
            "to `labctl analyze` afterwards"
        )
    calibration = use_active_calibration(bench, db)
    check = partial(Program.require_estimator, name=estimator)
    program = prepare_program(
        experiment,
        bench,
        calibration,
        progress=progress,
        check=check,
        compile_now=compile_now_for(experiment),
    )
    warn_before_running(program)
    if experiment.precision is None:
        order = [configuration for _, configuration in program.steps(seed, passes=1)]
        return compile_first(program, order, progress), None

    def forecast_events(progress: StageProgress) -> float:
        forecast = forecast_of(program, expected_source(program)[0], progress)
        return float(events_for_goal(program, forecast).sum())

    events = interruptibly(forecast_events, within(progress, "forecasting"))
    return program, first_passes(program, events)


def resumed_program(
    stored: Run, bench: Bench, db: PathLike | None, progress: StageProgress
) -> Program:
    """Compile the schedule of the `stored` run for `bench`, with the active calibration in `db`.

    As in `new_program`, later settings may be left to the run. `progress` follows the work.
    """
    summary, setup = stored.summary, stored.setup
    if bench.kind != summary.kind:
        raise InputError(f"run {summary.run} is {summary.kind}, but {bench.name} is not")
    wiring = wire(bench, at_point(setup.experiment, 0))
    require_movable(setup.experiment, bench)
    calibration = use_active_calibration(bench, db)
    compile_now: CompileNow = compile_sample
    if ended_by_late_refusal(stored):
        compile_now = partial(compile_all, reason="a setting was refused before")
    program = compile_program(
        setup.experiment, setup.schedule, bench, wiring, calibration, progress, compile_now
    )
    order = [configuration for _, configuration in remaining_steps(program, stored)]
    return compile_first(program, order, progress)
