"""What a run would do, without doing it."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from calibration.mesh import layout
from drivers import ConfigError, LimitError
from labctl.acquire.bench import DEFAULT_BENCH, Bench, load_bench
from labctl.acquire.calibration_use import calibrate_from
from labctl.acquire.caveats import warn_before_running
from labctl.acquire.program import (
    ANY_STATE,
    Program,
    Progress,
    event_rate_hz,
    moving_share,
    prepare_program,
)
from labctl.api.forecasting import (
    events_for_goal,
    expected_state,
    forecast_of,
    forecast_of_other,
    input_powers,
)
from labctl.api.shared import PathLike
from labctl.display.progress import working
from labctl.errors import InputError
from labctl.experiment import Experiment, build_schedule
from labctl.files.settings import load_experiment
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.plain_numbers import takes_numpy
from labctl.reconstruct.certify_forecast import CertifyForecast
from labctl.reconstruct.click_forecast import can_forecast_clicks
from labctl.reconstruct.forecast import Forecast

# A run to a precision takes about this many, unless it is long.
_USUAL_PASSES = 4
_BY_CONFIGURATION = ("labels", "share", "theta", "phi")
_TOMOGRAPHY = ("standard", "compact", "optimal", "full", "direct")
# The schedules that `options` compares, by the goal of the experiment's own.
_COMPARED = {"hw": _TOMOGRAPHY, "fock": _TOMOGRAPHY, "state": ("certify", "full")}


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

    `precision` is the expected rms error of an entry of rho_HW; or, without one, of a value.
    `precision_floor` is what the errors of the chip's calibration leave of it after endless
    counting. It is None if those errors are not known, or the state is too large to forecast them.

    For the certify schedule, both are of the state fidelity, in a state that has the
    `assumed_fidelity`; and `to_certify` lists what each aim takes.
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

    def to_json(self) -> dict[str, Any]:
        """What `labctl plan --json` prints."""
        return {**self._summary(), "configurations": list(self._configurations())}

    def _summary(self) -> dict[str, Any]:
        summary = {k: v for k, v in vars(self).items() if k not in _BY_CONFIGURATION}
        summary["options"] = [asdict(option) for option in self.options]
        summary["to_certify"] = [asdict(aim) for aim in self.to_certify]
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
    with working("planning", progress) as advance:
        return plan_on(wanted, rig, db, advance, precision, rate_hz, fidelity)


def plan_on(
    wanted: Experiment,
    rig: Bench,
    db: PathLike | None,
    progress: Progress,
    precision: float | None = None,
    rate_hz: float | None = None,
    fidelity: float | None = None,
) -> Plan:
    """`plan`, for a bench that is loaded already."""
    if fidelity is not None and wanted.schedule != "certify":
        raise InputError('an expected fidelity is only for schedule = "certify"')
    program = prepare_program(wanted, rig, calibrate_from(rig, db), rate_hz, ANY_STATE, progress)
    program.require_estimator(None)
    warn_before_running(program)
    schedule, settings, rate = program.schedule, program.settings, rate_hz or event_rate_hz(rig)
    state, assumed = expected_state(wanted, fidelity)
    forecast = forecast_of(program, state)
    events, counting_s = _exposures(program, forecast, rate)
    passes = wanted.passes if wanted.precision is None else _USUAL_PASSES
    moving_s = passes * rig.chip.moving_time_s(settings)
    move_s = moving_s / len(schedule)
    duration_s = None if counting_s is None else moving_s + counting_s
    if duration_s and wanted.max_duration_s:
        duration_s = min(duration_s, wanted.max_duration_s)
    powers = [s.power_mw for s in settings if s.power_mw is not None]
    names = _COMPARED.get(schedule.goal, (schedule.name,)) if precision else ()
    aims = forecast.aims() if isinstance(forecast, CertifyForecast) else {}
    return Plan(
        bench=rig.name,
        kind=rig.kind,
        schedule=schedule.name,
        chip_modes=rig.chip.modes,
        event_rate_hz=rate,
        events=None if events is None else round(events.sum()),
        duration_s=duration_s,
        precision=None if events is None else forecast.precision(events),
        largest_power_mw=max((float(p.sum()) for p in powers), default=None),
        largest_error=max((s.error for s in settings if s.error is not None), default=None),
        options=[
            _option(program, name, state, precision or 0, rate, move_s, forecast.floor)
            for name in names
        ],
        labels=[dict(zip(schedule.label_names, x, strict=True)) for x in schedule.labels.tolist()],
        share=schedule.share.tolist(),
        theta=[setting.theta for setting in settings],
        phi=[setting.phi for setting in settings],
        precision_floor=forecast.floor,
        assumed_fidelity=assumed,
        to_certify=[
            Aim(name)
            if needed is None
            else Aim(name, round(needed.sum()), _seconds(forecast, needed, rate, move_s))
            for name, needed in aims.items()
        ],
    )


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
    state: State,
    precision: float,
    rate_hz: float | None,
    move_s: float,
    own_floor: float | None,
) -> Option:
    if name == "unitaries":
        forecast = forecast_of(program, state)
        events = forecast.events_for(precision)
        seconds = _seconds(forecast, events, rate_hz, move_s)
        return Option(name, len(events), round(events.sum()), seconds)
    wanted, remark = program.experiment.model_copy(update={"schedule": name}), ""
    needed = program.schedule.modes if name == "direct" else 2
    if needed != len(program.buckets):
        remark = f"needs {needed} detectors, taken as perfect"
    elif program.calibration and not can_forecast_clicks(program.schedule):
        remark = "shot noise alone"
    try:
        forecast = forecast_of_other(
            program, build_schedule(wanted, passed=input_powers(program)), state
        )
        if forecast.floor is None and precision < (own_floor or 0):
            return Option(name, remark="not forecast, as its floor is not known")
        events = forecast.events_for(precision)
        if name == "optimal" and rate_hz:
            budget = {"shots": None, "exposure_s": None, "total_shots": round(events.sum())}
            share = moving_share(wanted.model_copy(update=budget), program.bench, rate_hz)
            if (quicker := build_schedule(wanted, share)) != forecast.schedule:
                forecast = forecast_of_other(program, quicker, state)
                events = forecast.events_for(precision)
    except LimitError:
        return Option(name, remark="out of this chip's limits")
    except (InputError, ConfigError) as error:
        return Option(name, remark=str(error).partition(":")[0])
    seconds = _seconds(forecast, events, rate_hz, move_s)
    return Option(name, len(events), round(events.sum()), seconds, remark)


def _seconds(
    forecast: Forecast, events: Array, rate_hz: float | None, move_s: float
) -> float | None:
    if not rate_hz:
        return None
    return float(np.sum(events / (rate_hz * np.maximum(forecast.acceptance, 1e-12)) + move_s))
