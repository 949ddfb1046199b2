"""Forecasting a run's duration and precision, without opening an instrument."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from calibration.record import Calibration
from drivers import Actuator
from labctl.api.measurement.before_calibration import (
    awaits_calibration,
    nominal_bench,
    plan_before_calibration,
    processor_forecast,
)
from labctl.api.measurement.plan_figures import plan_of
from labctl.api.measurement.plan_record import Plan
from labctl.api.measurement.processor_folder import folder_warnings, require_unused, write_folder
from labctl.api.shared import PathLike
from labctl.bench.bench import DEFAULT_BENCH, Bench, load_bench
from labctl.display.text.progress import progress_bar
from labctl.errors import InputError
from labctl.experiment import Experiment, kind_of
from labctl.files.settings import load_experiment
from labctl.physics.fock import Array
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import use_active_calibration
from labctl.program.caveats import warn_before_running
from labctl.program.compiling import prepare_program
from labctl.program.elsewhere import Matrices, matrices_for, require_few_entries
from labctl.program.program import Program
from labctl.program.wiring import ANY_STATE, event_rate_hz
from labctl.progress import StageProgress, interruptibly
from labctl.schedules import Schedule

log = logging.getLogger(__name__)

_FORECAST_IS_FOR_PNR = (
    "The forecast is for detectors that resolve the photon number. Threshold detectors give other "
    "error bars."
)


@takes_numpy
def plan(
    experiment: Experiment | PathLike,
    bench: PathLike = DEFAULT_BENCH,
    *,
    precision: float | None = None,
    rate_hz: float | None = None,
    fidelity: float | None = None,
    write: PathLike | None = None,
    actuators: Mapping[str, Actuator] | None = None,
    db: PathLike | None = None,
    progress: bool = True,
) -> Plan:
    """Compile and check an experiment, and forecast its duration and precision.

    No instrument is opened, and no run is stored. A heater chip without a calibration is taken as
    a perfect one of its layout, and the plan then also says what its calibration will take.

    Args:
        experiment: An `Experiment`, or the path of its TOML file.
        bench: A bench file, or a simulated preset such as "sim:lab".
        precision: A wanted rms error bar, from 1e-5 to 0.2. The plan's `options` then say what each
            schedule needs to reach it.
        rate_hz: Accepted events a second, with the light spread evenly over the buckets. By default
            the bench file's `acquisition.event_rate_hz`, or a simulator's own rate.
        fidelity: Only for the certify schedule: the state fidelity that you expect. By default that
            of the experiment's state, or 0.9 if that state is the target itself.
        write: A new or empty folder. It gets the schedule's matrices for a processor that labctl
            does not drive, with tables to fill in and import. They are for an ideal chip, so give
            no `bench`.
        actuators: As for `run`. They are not moved.
        db: The database with the chip's calibration; by default $LABCTL_DB, or else labctl.db.
        progress: Whether to show the progress on a terminal.
    """
    if precision is not None and not 1e-5 <= precision <= 0.2:
        raise InputError(f"the precision must be from 1e-5 to 0.2 (found {precision})")
    if rate_hz is not None and not 1e-9 <= rate_hz <= 1e12:
        raise InputError(f"the event rate must be from 1e-9 to 1e12 a second (found {rate_hz})")
    if fidelity is not None and not 0 <= fidelity <= 1:
        raise InputError(f"the fidelity must be from 0 to 1 (found {fidelity})")
    if write is not None and str(bench) != DEFAULT_BENCH:
        raise InputError(
            f"the matrices for another processor are those of an ideal chip, and owe nothing to "
            f"{bench} or its calibration; leave out the bench"
        )
    experiment, loaded = load_experiment(experiment), load_bench(bench, actuators)
    if fidelity is not None and not kind_of(experiment).certifies:
        raise InputError('an expected fidelity is only for schedule = "certify"')
    with progress_bar("planning", progress) as advance:
        if write is not None:
            _require_writable(Path(write), experiment, rate_hz)
            program = _checked_program(
                experiment, loaded, None, advance, rate_hz, require_few_entries
            )
            return _written_plan(Path(write), program, precision, rate_hz, fidelity, advance)

        def plan_with(bench: Bench, calibration: Calibration | None) -> Plan:
            program = _checked_program(experiment, bench, calibration, advance, rate_hz)
            rate = rate_hz or event_rate_hz(bench)
            return interruptibly(partial(plan_of, program, precision, rate, fidelity), advance)[0]

        if awaits_calibration(loaded, db):
            return plan_before_calibration(
                nominal_bench(loaded, experiment.photons, rate_hz), plan_with
            )
        if (calibration := use_active_calibration(loaded, db)) is not None:
            return plan_with(loaded, calibration)
        found = plan_with(loaded, None)
        return replace(found, calibration=processor_forecast(loaded, experiment.photons, rate_hz))


def _checked_program(
    experiment: Experiment,
    bench: Bench,
    calibration: Calibration | None,
    progress: StageProgress,
    rate_hz: float | None,
    check_schedule: Callable[[Schedule], None] = lambda _: None,
) -> Program:
    check = Program.require_estimator
    program = prepare_program(
        experiment, bench, calibration, rate_hz, ANY_STATE, progress, check, check_schedule
    )
    warn_before_running(program)
    return program


def _require_writable(folder: Path, experiment: Experiment, rate_hz: float | None) -> None:
    require_unused(folder)
    if experiment.scan is not None:
        raise InputError("a scan needs a bench that labctl drives; leave out [scan], or --write")
    if experiment.exposure_s is not None and rate_hz is None:
        raise InputError(
            "another processor is asked for shots, so exposure_s needs an event rate. Give "
            "--rate, or else shots, total_shots or precision"
        )


def _written_plan(
    folder: Path,
    program: Program,
    precision: float | None,
    rate_hz: float | None,
    fidelity: float | None,
    progress: StageProgress,
) -> Plan:
    """The plan of `program` on the ideal bench, with its matrices written into `folder`."""
    experiment = program.experiment

    def work(progress: StageProgress) -> tuple[Plan, Array | None, Matrices]:
        planned, events = plan_of(program, precision, rate_hz, fidelity, progress)
        progress("matrices", 0, 0)
        return planned, events, matrices_for(experiment, program.schedule)

    planned, events, matrices = interruptibly(work, progress)
    assert events is not None
    files = write_folder(folder, experiment, matrices, [max(1, round(n)) for n in events.tolist()])
    remarks = [*planned.remarks, _FORECAST_IS_FOR_PNR]
    warnings = folder_warnings(matrices)
    for warning in warnings:
        log.warning("%s", warning)
    return replace(planned, files=files, remarks=remarks, warnings=planned.warnings + warnings)
