"""Forecasting a run's duration and precision, without opening an instrument."""

import json
import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calibration.mesh.rectangle import cell_places
from drivers import ConfigError, LimitError
from labctl.api.measurement.processor_folder import folder_warnings, require_unused, write_folder
from labctl.api.shared import PathLike
from labctl.bench.bench import DEFAULT_BENCH, Bench, load_bench
from labctl.display.text.progress import progress_bar
from labctl.errors import InputError
from labctl.experiment import Experiment, kind_of
from labctl.files.settings import load_experiment
from labctl.physics.emission import ExpectedSource
from labctl.physics.fock import Array
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import use_active_calibration
from labctl.program.caveats import caveats_of, warn_before_running
from labctl.program.compiling import prepare_program, settling_ratio
from labctl.program.elsewhere import Matrices, matrices_for, require_few_entries
from labctl.program.forecast import (
    Undoing,
    assumptions,
    events_for_goal,
    expected_source,
    forecast_of,
    forecast_of_other,
    named_state,
    schedule_named,
    undoing_of,
    why_not_forecast,
)
from labctl.program.program import Program
from labctl.program.wiring import ANY_STATE, event_rate_hz
from labctl.progress import StageProgress, interruptibly, within
from labctl.reconstruct.errors.budget import CAUSES, REMEDIES
from labctl.reconstruct.forecast.certificate import CertifyForecast
from labctl.reconstruct.forecast.expected import Forecast, OutOfReach
from labctl.schedules import Schedule
from labctl.schedules.table import KINDS

log = logging.getLogger(__name__)

# A run to a precision takes about this many passes, unless it is long.
_USUAL_PASSES = 4
# Avoids a division by zero for a configuration that gives no accepted events.
_MIN_ACCEPTANCE = 1e-12
# The fields of `Plan` that have an item for each configuration.
_BY_CONFIGURATION = ("labels", "share", "theta", "phi")
_FORECAST_IS_FOR_PNR = (
    "The forecast is for detectors that resolve the photon number. Threshold detectors give other "
    "error bars."
)


def cells_json(modes: int, theta: Array, phi: Array) -> list[dict[str, Any]]:
    """The cells of a mesh of `modes`, with their `theta` and `phi`, in the order of the light."""
    angles = zip(cell_places(modes), theta.tolist(), phi.tolist(), strict=True)
    return [{"mode": mode, "theta": t, "phi": p} for (_, mode), t, p in angles]


@dataclass(frozen=True)
class Option:
    """The shots and time that one schedule needs for a precision, or a `remark` on why it fails."""

    schedule: str
    configurations: int | None = None
    total_shots: int | None = None
    duration_s: float | None = None
    remark: str = ""


@dataclass(frozen=True)
class Aim:
    """The mean shots and time needed to certify `aim`. `total_shots` is None if out of reach."""

    aim: str
    total_shots: int | None = None
    duration_s: float | None = None


@dataclass(frozen=True)
class Plan:
    """What `plan` returns: a compiled schedule, with a forecast of its duration and precision.

    A figure that cannot be forecast is None, and `remarks` say why. For the certify schedule, the
    precision and its floor are those of the state fidelity.

    Attributes:
        bench, kind: The bench's name, and whether it is "simulated" or "measured".
        schedule, chip_modes: The schedule's name, and the number of the chip's waveguides.
        event_rate_hz: The rate of accepted events that the forecast assumes.
        events, duration_s: The accepted events of the whole run, and its time on the bench.
        precision: The rms error bar of an entry of rho_HW, or of a value if there is no rho_HW.
        largest_power_mw: The largest total heater power of any configuration.
        largest_error: The largest compile error: the distance between a configuration's predicted
            and wanted matrices.
        options: What each schedule needs to reach the `precision` that was given to `plan`.
        labels, share: Each configuration's label, and its shots relative to the mean.
        theta, phi: Each configuration's cell angles (cells,), in radians.
        precision_floor: The precision after infinitely many counts, set by systematic errors.
        assumed_fidelity: For the certify schedule, the state fidelity that the forecast assumes.
        to_certify: For that schedule, the shots and time needed for each claim.
        expected_error: The rms error for the experiment's own state. The error bars hold for any
            state, and so can be much wider.
        error_budget: The rms contribution of each cause to the error bars.
        floor_cause, floor_remedy: The largest cause of the floor, and what would lower it.
        perfect_chip_precision: If `precision` cannot be forecast, a lower bound on it that leaves
            out the errors that cannot be.
        source: The source's visibility, transmission and g2, as far as the calibration has them.
        undoing: If the settings undo unequal input losses, those losses and the cost in events.
        remarks: The forecast's assumptions, and what it cannot tell.
        warnings: The warnings that will be stored with the run.
        files: The files that were written for another processor, if `plan` was given `write`.
    """

    bench: str
    kind: str
    schedule: str
    chip_modes: int
    event_rate_hz: float | None
    events: int | None
    duration_s: float | None
    precision: float | None
    largest_power_mw: float | None
    largest_error: float | None
    options: list[Option]
    labels: list[dict[str, int]]
    share: list[float]
    theta: list[Array]
    phi: list[Array]
    precision_floor: float | None = None
    assumed_fidelity: float | None = None
    to_certify: list[Aim] = field(default_factory=list)
    expected_error: float | None = None
    error_budget: dict[str, float] = field(default_factory=dict)
    floor_cause: str | None = None
    floor_remedy: str | None = None
    perfect_chip_precision: float | None = None
    source: dict[str, float] = field(default_factory=dict)
    undoing: Undoing | None = None
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        """What `labctl plan --json` prints."""
        return {**self._summary(), "configurations": list(self._configurations())}

    def _summary(self) -> dict[str, Any]:
        summary = {k: v for k, v in vars(self).items() if k not in _BY_CONFIGURATION}
        summary["options"] = [asdict(option) for option in self.options]
        summary["to_certify"] = [asdict(aim) for aim in self.to_certify]
        summary["undoing"] = self.undoing and asdict(self.undoing)
        return summary

    def _configurations(self) -> Iterator[dict[str, Any]]:
        listed = zip(self.labels, self.share, self.theta, self.phi, strict=True)
        for label, share, theta, phi in listed:
            yield {**label, "share": share, "cells": cells_json(self.chip_modes, theta, phi)}


def json_pieces(planned: Plan) -> Iterator[str]:
    """The text of `Plan.to_json`, piece by piece. A large schedule has millions of cells."""
    yield (
        json.dumps(planned._summary(), allow_nan=False).removesuffix("}") + ', "configurations": ['
    )
    for number, configuration in enumerate(planned._configurations()):
        separator = ", " if number else ""
        yield separator + json.dumps(configuration, allow_nan=False)
    yield "]}\n"


@takes_numpy
def plan(
    experiment: Experiment | PathLike,
    bench: PathLike = DEFAULT_BENCH,
    *,
    precision: float | None = None,
    rate_hz: float | None = None,
    fidelity: float | None = None,
    write: PathLike | None = None,
    db: PathLike | None = None,
    progress: bool = True,
) -> Plan:
    """Compile and check an experiment, and forecast its duration and precision.

    No instrument is opened, and no run is stored.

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
    experiment, loaded = load_experiment(experiment), load_bench(bench)
    if fidelity is not None and not kind_of(experiment).certifies:
        raise InputError('an expected fidelity is only for schedule = "certify"')
    with progress_bar("planning", progress) as advance:
        if write is not None:
            _require_writable(Path(write), experiment, rate_hz)
            program = _checked_program(
                experiment, loaded, db, advance, rate_hz, require_few_entries
            )
            return _written_plan(Path(write), program, precision, rate_hz, fidelity, advance)
        program = _checked_program(experiment, loaded, db, advance, rate_hz)
        rate_hz = rate_hz or event_rate_hz(loaded)
        return interruptibly(partial(_plan_of, program, precision, rate_hz, fidelity), advance)[0]


def forecast_duration_s(
    experiment: Experiment,
    bench: Bench,
    db: PathLike | None,
    progress: StageProgress,
    rate_hz: float | None,
) -> float | None:
    """Check `experiment` on `bench` as `plan` does, but forecast only the duration.

    That skips the fits for the precision. `db` and `rate_hz` are as for `plan`, and `progress`
    follows the work.
    """
    program = _checked_program(experiment, bench, db, progress, rate_hz)

    def counting_s(progress: StageProgress) -> float | None:
        forecast = forecast_of(program, expected_source(program)[0], progress)
        return _exposures(program, forecast, rate_hz)[1]

    return _duration_s(program, interruptibly(counting_s, within(progress, "forecasting")))


def _checked_program(
    experiment: Experiment,
    bench: Bench,
    db: PathLike | None,
    progress: StageProgress,
    rate_hz: float | None,
    check_schedule: Callable[[Schedule], None] = lambda _: None,
) -> Program:
    calibration, check = use_active_calibration(bench, db), Program.require_estimator
    program = prepare_program(
        experiment, bench, calibration, rate_hz, ANY_STATE, progress, check, check_schedule
    )
    warn_before_running(program)
    return program


def _require_writable(folder: Path, experiment: Experiment, rate_hz: float | None) -> None:
    require_unused(folder)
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
        planned, events = _plan_of(program, precision, rate_hz, fidelity, progress)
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


def _plan_of(
    program: Program,
    precision: float | None,
    rate_hz: float | None,
    fidelity: float | None,
    progress: StageProgress,
) -> tuple[Plan, Array | None]:
    """The plan, and the events (configurations,) that it expects, if they are known."""
    bench, schedule, settings = program.bench, program.schedule, program.settings
    source, assumed = expected_source(program, fidelity)
    forecast = forecast_of(program, source, within(progress, f"{schedule.name} schedule"))
    obstacle = why_not_forecast(program)
    events, counting_s = _exposures(program, forecast, rate_hz)
    budget = None if events is None else forecast.budget(events)
    floor = None if obstacle else forecast.floor
    reported = None if obstacle else budget
    knows_state = forecast.clicks is not None and named_state(program) is not None
    move_s = _moving_s(program) / len(schedule)
    powers = [s.power_mw for s in settings if s.power_mw is not None]
    compared_names = _comparable_schedules(schedule) if precision else []
    aims = forecast.aims() if isinstance(forecast, CertifyForecast) else {}
    planned = Plan(
        bench=bench.name,
        kind=bench.kind,
        schedule=schedule.name,
        chip_modes=bench.chip.modes,
        event_rate_hz=rate_hz,
        events=None if events is None else round(events.sum()),
        duration_s=_duration_s(program, counting_s),
        precision=reported.precision if reported else None,
        largest_power_mw=max((float(p.sum()) for p in powers), default=None),
        largest_error=max((s.error for s in settings if s.error is not None), default=None),
        options=[
            _option(program, name, source, forecast, precision or 0, rate_hz, move_s, progress)
            for name in compared_names
        ],
        labels=[dict(zip(schedule.label_names, x, strict=True)) for x in schedule.labels.tolist()],
        share=schedule.share.tolist(),
        theta=[setting.theta for setting in settings],
        phi=[setting.phi for setting in settings],
        precision_floor=floor.precision if floor else None,
        assumed_fidelity=assumed,
        to_certify=[
            Aim(name)
            if needed is None
            else Aim(
                name, round(needed.sum()), _time_for_events_s(forecast, needed, rate_hz, move_s)
            )
            for name, needed in aims.items()
        ],
        expected_error=reported.expected_error if reported and knows_state else None,
        error_budget=reported.causes if reported else {},
        floor_cause=floor.largest_cause if floor else None,
        floor_remedy=REMEDIES[floor.largest_cause] if floor else None,
        perfect_chip_precision=budget.precision if budget and obstacle else None,
        source=source.figures(),
        undoing=undoing_of(program, source, rate_hz, progress),
        remarks=[obstacle] if obstacle else assumptions(program, source),
        warnings=caveats_of(program),
    )
    return planned, events


def _comparable_schedules(schedule: Schedule) -> list[str]:
    """The names of the schedules with the same goal, certifying ones first; or its own name."""
    kinds = [kind for kind in KINDS.values() if schedule.goal in kind.compared_for]
    kinds.sort(key=lambda kind: not kind.certifies)
    return [kind.name for kind in kinds] or [schedule.name]


def _moving_s(program: Program) -> float:
    """The time spent on changing the chip's settings, over all passes."""
    experiment = program.experiment
    passes = experiment.passes if experiment.precision is None else _USUAL_PASSES
    return passes * program.bench.chip.moving_time_s(program.settings)


def _duration_s(program: Program, counting_s: float | None) -> float | None:
    if counting_s is None:
        return None
    return min(_moving_s(program) + counting_s, program.experiment.max_duration_s or np.inf)


def _exposures(
    program: Program, forecast: Forecast, rate_hz: float | None
) -> tuple[Array | None, float | None]:
    """The events (configurations,) and the total counting time. Either is None if unknown.

    Configuration c counts until it has its shots or its time is up, summed over the passes:

        rate_c = rate_hz * acceptance_c,   t_c = min(seconds_c, shots_c / rate_c)
        events_c = rate_c * t_c
    """
    configurations, passes = range(len(program.schedule)), program.experiment.passes
    shots = passes * np.array([program.shots(i) or np.inf for i in configurations])
    seconds = passes * np.array([program.seconds(i) for i in configurations])
    if program.experiment.precision is not None:
        shots = events_for_goal(program, forecast)
        seconds = np.full(len(shots), np.inf)
    if rate_hz is None:
        return (shots, None) if np.isfinite(shots).all() else (None, float(seconds.sum()))
    rates = rate_hz * np.maximum(forecast.acceptance, _MIN_ACCEPTANCE)
    seconds = np.minimum(seconds, shots / rates)
    return seconds * rates, float(seconds.sum())


def _option(
    program: Program,
    name: str,
    source: ExpectedSource,
    own_forecast: Forecast,
    precision: float,
    rate_hz: float | None,
    move_s: float,
    progress: StageProgress,
) -> Option:
    """What the schedule `name` needs for `precision`. `own_forecast` is for the program's own."""
    progress = within(progress, f"{name} schedule")
    progress("", 0, 0)

    def forecast_for(schedule: Schedule) -> Forecast:
        return (
            own_forecast
            if schedule == own_forecast.schedule
            else forecast_of_other(program, schedule, source, progress)
        )

    kind = KINDS[name]
    try:
        forecast = (
            own_forecast
            if kind.whole_chip
            else forecast_for(schedule_named(program, name, progress))
        )
        if (
            forecast.floor is None
            and own_forecast.floor
            and precision < own_forecast.floor.precision
        ):
            return Option(name, remark="not forecast, as its floor is not known")
        events = forecast.events_for(precision)
        if kind.uses_settling_ratio and rate_hz:
            update = {"shots": None, "exposure_s": None, "total_shots": round(events.sum())}
            experiment = program.experiment.model_copy(update=update | {"precision": None})
            quicker = schedule_named(
                program, name, progress, settling_ratio(experiment, program.bench, rate_hz)
            )
            if quicker != forecast.schedule:
                forecast = forecast_for(quicker)
                events = forecast.events_for(precision)
    except LimitError:
        return Option(name, remark="out of this chip's limits")
    except OutOfReach as error:
        return Option(name, remark=f"{error} ({CAUSES[error.cause]})")
    except (InputError, ConfigError) as error:
        return Option(name, remark=str(error).partition(":")[0])
    remark = ""
    if (needed := forecast.schedule.buckets) != len(program.buckets):
        remark = f"needs {needed} detectors, taken as perfect, as is the chip"
    elif not kind.whole_chip and forecast.clicks is None and program.data().has_transfers:
        remark = "a lower bound: shot noise alone, on a perfect chip"
    seconds = _time_for_events_s(forecast, events, rate_hz, move_s)
    return Option(name, len(events), round(events.sum()), seconds, remark)


def _time_for_events_s(
    forecast: Forecast, events: Array, rate_hz: float | None, move_s: float
) -> float | None:
    """The time for `events`: sum_c (events_c / (rate_hz acceptance_c) + move_s)."""
    if not rate_hz:
        return None
    rates = rate_hz * np.maximum(forecast.acceptance, _MIN_ACCEPTANCE)
    return float(np.sum(events / rates + move_s))
