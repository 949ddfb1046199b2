"""What a run would do, without doing it."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from calibration.mesh.layout import layout
from drivers import ConfigError, LimitError
from labctl.api.shared import PathLike
from labctl.bench.bench import DEFAULT_BENCH, Bench, load_bench
from labctl.display.text.progress import working
from labctl.errors import InputError
from labctl.experiment import Experiment, kind_of
from labctl.files.settings import load_experiment
from labctl.physics.fock import Array
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import calibrate_from
from labctl.program.caveats import caveats_of, warn_before_running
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
from labctl.program.program import (
    ANY_STATE,
    Program,
    Progress,
    event_rate_hz,
    moving_share,
    prepare_program,
)
from labctl.reconstruct.errors.budget import CAUSES, REMEDIES
from labctl.reconstruct.forecast.certificate import CertifyForecast
from labctl.reconstruct.forecast.clicks import ExpectedSource
from labctl.reconstruct.forecast.expected import Forecast, OutOfReach
from labctl.schedules import Schedule
from labctl.schedules.table import KINDS

# A run to a precision takes about this many, unless it is long.
_USUAL_PASSES = 4
_BY_CONFIGURATION = ("labels", "share", "theta", "phi")


def cells_json(modes: int, theta: Array, phi: Array) -> list[dict[str, Any]]:
    """The cells of one mesh, in the order in which light meets them."""
    angles = zip(layout(modes), theta.tolist(), phi.tolist(), strict=True)
    return [{"mode": mode, "theta": t, "phi": p} for (_, mode), t, p in angles]


@dataclass(frozen=True)
class Option:
    """What one schedule takes to reach a precision, or a `remark` on why it cannot."""

    schedule: str
    configurations: int | None = None
    total_shots: int | None = None
    duration_s: float | None = None
    remark: str = ""


@dataclass(frozen=True)
class Aim:
    """What it takes, on average, to certify something. Without `total_shots` it is out of reach."""

    aim: str
    total_shots: int | None = None
    duration_s: float | None = None


@dataclass(frozen=True)
class Plan:
    """A checked schedule. `labels`, `share`, `theta` and `phi` have an item for each configuration.

    `precision` is the rms error bar that an entry of rho_HW will have; or, without one, a value.
    `precision_floor` is what endless counting leaves of it. For the certify schedule, both are of
    the state fidelity, in a state that has the `assumed_fidelity`; and `to_certify` lists what each
    aim takes. A figure that cannot be forecast is None, and `remarks` say why.

    Attributes:
        expected_error: The rms error for the experiment's own state. The bars hold for any state,
            and so can be much wider.
        error_budget: The rms part of the precision that each cause has.
        floor_cause, floor_remedy: The cause with the largest part of the floor, and what lowers it.
        perfect_chip_precision: If `precision` cannot be forecast, what it would be without the
            errors that stand in the way. It is a lower bound.
        source: Those of its visibility, transmission and g2 that the forecast has from the
            calibration.
        undoing: If the settings undo the inputs' losses, what that costs.
        remarks: What the forecast takes for granted, and what it cannot tell.
        warnings: Those that the run will be stored with.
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


def json_pieces(found: Plan) -> Iterator[str]:
    """The text of `Plan.to_json`, piece by piece. A large schedule has millions of cells."""
    yield json.dumps(found._summary(), allow_nan=False).removesuffix("}") + ', "configurations": ['
    for number, configuration in enumerate(found._configurations()):
        yield ", " * bool(number) + json.dumps(configuration, allow_nan=False)
    yield "]}\n"


@takes_numpy
def plan(
    experiment: Experiment | PathLike,
    bench: PathLike = DEFAULT_BENCH,
    *,
    precision: float | None = None,
    rate_hz: float | None = None,
    fidelity: float | None = None,
    db: PathLike | None = None,
    progress: bool = True,
) -> Plan:
    """Compile and check an experiment for a bench. No instrument is opened.

    Args:
        experiment: An experiment, or its file.
        bench: A bench file, or a preset.
        precision: With it, `options` say what each schedule takes to reach it.
        rate_hz: The rate of accepted events, with the light spread evenly over the buckets.
        fidelity: For the certify schedule, the state fidelity that is expected. By default that of
            the experiment's state, or 0.9 if that is the target itself.
        db: The database that has the chip's calibration.
        progress: Whether a terminal shows the progress.
    """
    if precision is not None and not 1e-5 <= precision <= 0.2:
        raise InputError(f"the precision must be from 1e-5 to 0.2 (found {precision})")
    if rate_hz is not None and not 1e-9 <= rate_hz <= 1e12:
        raise InputError(f"the event rate must be from 1e-9 to 1e12 a second (found {rate_hz})")
    if fidelity is not None and not 0 <= fidelity <= 1:
        raise InputError(f"the fidelity must be from 0 to 1 (found {fidelity})")
    wanted, rig = load_experiment(experiment), load_bench(bench)
    if fidelity is not None and not kind_of(wanted).certifies:
        raise InputError('an expected fidelity is only for schedule = "certify"')
    with working("planning", progress) as advance:
        program = _checked(wanted, rig, db, advance, rate_hz)
        return _plan_of(program, precision, rate_hz or event_rate_hz(rig), fidelity)


def duration_on(
    wanted: Experiment, rig: Bench, db: PathLike | None, progress: Progress, rate_hz: float | None
) -> float | None:
    """The checks and the `duration_s` of a plan, without the fits that only its precision needs."""
    program = _checked(wanted, rig, db, progress, rate_hz)
    forecast = forecast_of(program, expected_source(program)[0])
    return _duration_s(program, _exposures(program, forecast, rate_hz)[1])


def _checked(
    wanted: Experiment, rig: Bench, db: PathLike | None, progress: Progress, rate_hz: float | None
) -> Program:
    program = prepare_program(wanted, rig, calibrate_from(rig, db), rate_hz, ANY_STATE, progress)
    program.require_estimator(None)
    warn_before_running(program)
    return program


def _plan_of(
    program: Program, precision: float | None, rate_hz: float | None, fidelity: float | None
) -> Plan:
    rig, schedule, settings = program.bench, program.schedule, program.settings
    source, assumed = expected_source(program, fidelity)
    forecast, obstacle = forecast_of(program, source), why_not_forecast(program)
    events, counting_s = _exposures(program, forecast, rate_hz)
    budget = None if events is None else forecast.budget(events)
    floor, known = (None, None) if obstacle else (forecast.floor, budget)
    knows_state = forecast.clicks is not None and named_state(program) is not None
    move_s = _moving_s(program) / len(schedule)
    powers = [s.power_mw for s in settings if s.power_mw is not None]
    names = _compared_with(schedule) if precision else []
    aims = forecast.aims() if isinstance(forecast, CertifyForecast) else {}
    return Plan(
        bench=rig.name,
        kind=rig.kind,
        schedule=schedule.name,
        chip_modes=rig.chip.modes,
        event_rate_hz=rate_hz,
        events=None if events is None else round(events.sum()),
        duration_s=_duration_s(program, counting_s),
        precision=known.precision if known else None,
        largest_power_mw=max((float(p.sum()) for p in powers), default=None),
        largest_error=max((s.error for s in settings if s.error is not None), default=None),
        options=[
            _option(program, name, source, forecast, precision or 0, rate_hz, move_s)
            for name in names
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
            else Aim(name, round(needed.sum()), _seconds(forecast, needed, rate_hz, move_s))
            for name, needed in aims.items()
        ],
        expected_error=known.expected_error if known and knows_state else None,
        error_budget=known.causes if known else {},
        floor_cause=floor.largest_cause if floor else None,
        floor_remedy=REMEDIES[floor.largest_cause] if floor else None,
        perfect_chip_precision=budget.precision if budget and obstacle else None,
        source=source.figures(),
        undoing=undoing_of(program, source, rate_hz),
        remarks=[obstacle] if obstacle else assumptions(program, source),
        warnings=caveats_of(program),
    )


def _compared_with(schedule: Schedule) -> list[str]:
    """The schedules that serve the same goal, with any that certifies first; or else itself."""
    kinds = [kind for kind in KINDS.values() if schedule.goal in kind.compared_for]
    kinds.sort(key=lambda kind: not kind.certifies)
    return [kind.name for kind in kinds] or [schedule.name]


def _moving_s(program: Program) -> float:
    wanted = program.experiment
    passes = wanted.passes if wanted.precision is None else _USUAL_PASSES
    return passes * program.bench.chip.moving_time_s(program.settings)


def _duration_s(program: Program, counting_s: float | None) -> float | None:
    if counting_s is None:
        return None
    return min(_moving_s(program) + counting_s, program.experiment.max_duration_s or np.inf)


def _exposures(
    program: Program, forecast: Forecast, rate_hz: float | None
) -> tuple[Array | None, float | None]:
    """The events of each configuration, and the whole counting time, as far as they are known."""
    each, passes = range(len(program.schedule)), program.experiment.passes
    shots = passes * np.array([program.shots(i) or np.inf for i in each])
    seconds = passes * np.array([program.seconds(i) for i in each])
    if program.experiment.precision is not None:
        shots = events_for_goal(program, forecast)
        seconds = np.full(len(shots), np.inf)
    if rate_hz is None:
        return (shots, None) if np.isfinite(shots).all() else (None, float(seconds.sum()))
    rates = rate_hz * np.maximum(forecast.acceptance, 1e-12)
    seconds = np.minimum(seconds, shots / rates)
    return seconds * rates, float(seconds.sum())


def _option(
    program: Program,
    name: str,
    source: ExpectedSource,
    own: Forecast,
    precision: float,
    rate_hz: float | None,
    move_s: float,
) -> Option:
    """What the schedule `name` takes. `own` is the forecast of the program's."""

    def forecast_for(schedule: Schedule) -> Forecast:
        return own if schedule == own.schedule else forecast_of_other(program, schedule, source)

    kind = KINDS[name]
    try:
        forecast = own if kind.whole_chip else forecast_for(schedule_named(program, name))
        if forecast.floor is None and own.floor and precision < own.floor.precision:
            return Option(name, remark="not forecast, as its floor is not known")
        events = forecast.events_for(precision)
        if kind.uses_moving_share and rate_hz:
            budget = {"shots": None, "exposure_s": None, "total_shots": round(events.sum())}
            wanted = program.experiment.model_copy(update=budget | {"precision": None})
            quicker = schedule_named(program, name, moving_share(wanted, program.bench, rate_hz))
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
    seconds = _seconds(forecast, events, rate_hz, move_s)
    return Option(name, len(events), round(events.sum()), seconds, remark)


def _seconds(
    forecast: Forecast, events: Array, rate_hz: float | None, move_s: float
) -> float | None:
    if not rate_hz:
        return None
    return float(np.sum(events / (rate_hz * np.maximum(forecast.acceptance, 1e-12)) + move_s))
