"""The figures of a plan, from a compiled program: events, durations and precision."""

import numpy as np

from drivers import ConfigError, LimitError
from labctl.api.measurement.plan_record import Aim, Option, Plan
from labctl.errors import InputError
from labctl.physics.emission import ExpectedSource
from labctl.physics.fock import Array
from labctl.program.caveats import caveats_of
from labctl.program.compiling import settling_ratio
from labctl.program.forecast import (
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
from labctl.program.scanning import moving_time_s
from labctl.progress import StageProgress, within
from labctl.reconstruct.errors.budget import CAUSES, REMEDIES
from labctl.reconstruct.forecast.certificate import CertifyForecast
from labctl.reconstruct.forecast.expected import Forecast, OutOfReach
from labctl.schedules import Schedule
from labctl.schedules.table import KINDS

# A run to a precision takes about this many passes, unless it is long.
_USUAL_PASSES = 4
# Avoids a division by zero for a configuration that gives no accepted events.
_MIN_ACCEPTANCE = 1e-12
_OF_A_SCAN = (
    "The events and the duration are those of the whole scan, if the knob leaves the rate as it "
    "is. The precision, and what any aim or schedule needs, are for one point."
)


def plan_of(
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
    move_s = _moving_s(program) / (len(schedule) * program.points)
    every, scan = program.every_setting(), program.scan
    powers = [s.power_mw for s in every if s.power_mw is not None]
    remarks = [obstacle] if obstacle else assumptions(program, source)
    if scan is not None:
        remarks.append(_OF_A_SCAN)
    compared_names = _comparable_schedules(schedule) if precision else []
    aims = forecast.aims() if isinstance(forecast, CertifyForecast) else {}
    planned = Plan(
        bench=bench.name,
        kind=bench.kind,
        schedule=schedule.name,
        chip_modes=bench.chip.modes,
        event_rate_hz=rate_hz,
        events=None if events is None else round(events.sum() * program.points),
        duration_s=_duration_s(program, counting_s),
        precision=reported.precision if reported else None,
        largest_power_mw=max((float(p.sum()) for p in powers), default=None),
        largest_error=max((s.error for s in every if s.error is not None), default=None),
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
        remarks=remarks,
        scan={"knob": scan.table.knob, "points": program.points} if scan else None,
        warnings=caveats_of(program),
    )
    return planned, events


def duration_of(program: Program, rate_hz: float | None, progress: StageProgress) -> float | None:
    """The `duration_s` of the plan alone, which needs none of the fits for the precision."""
    forecast = forecast_of(program, expected_source(program)[0], progress)
    return _duration_s(program, _exposures(program, forecast, rate_hz)[1])


def _comparable_schedules(schedule: Schedule) -> list[str]:
    """The names of the schedules with the same goal, certifying ones first; or its own name."""
    kinds = [kind for kind in KINDS.values() if schedule.goal in kind.compared_for]
    kinds.sort(key=lambda kind: not kind.certifies)
    return [kind.name for kind in kinds] or [schedule.name]


def _moving_s(program: Program) -> float:
    """The time spent on changing the chip's settings and on turning any knob, over all passes."""
    experiment = program.experiment
    passes = experiment.passes if experiment.precision is None else _USUAL_PASSES
    return moving_time_s(program, passes)


def _duration_s(program: Program, counting_s: float | None) -> float | None:
    if counting_s is None:
        return None
    whole_s = _moving_s(program) + program.points * counting_s
    return min(whole_s, program.experiment.max_duration_s or np.inf)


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
