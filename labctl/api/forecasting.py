"""Choosing the state and the kind of forecast that a plan rests on."""

from dataclasses import replace

from labctl.acquire.program import (
    ANY_STATE,
    Program,
    compile_program,
    passed_by_inputs,
)
from labctl.errors import InputError
from labctl.experiment import Experiment, StateSpec, pure_target_of
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.reconstruct.certify_forecast import CertifyForecast, noisy_target
from labctl.reconstruct.click_forecast import ExpectedClicks, can_forecast_clicks
from labctl.reconstruct.forecast import Forecast
from labctl.reconstruct.pattern_forecast import PatternForecast
from labctl.schedules import Schedule
from labctl.schedules.certify import DESIGN_FIDELITY


def expected_state(wanted: Experiment, fidelity: float | None) -> tuple[State, float | None]:
    """The state to forecast for; and for the certify schedule, its fidelity."""
    spec = wanted.preparation.state() if wanted.preparation else wanted.state or wanted.target_spec
    state = (spec or StateSpec.model_validate(ANY_STATE)).build(wanted.modes, wanted.photons)
    if wanted.schedule != "certify" or (target := pure_target_of(wanted)) is None:
        return state, None
    own = target.fidelity_of(state)
    if fidelity is None and own < 1 - 1e-6:
        return state, own
    fidelity = DESIGN_FIDELITY if fidelity is None else max(fidelity, 1 / len(target.vector))
    return noisy_target(target, fidelity), fidelity


def forecast_of(program: Program, state: State) -> Forecast:
    """For the program's own schedule."""
    if program.schedule.goal == "patterns":
        return PatternForecast(program.schedule)
    schedule, buckets, clicks, data = program.schedule, program.buckets, None, program.data()
    if data.has_transfers and can_forecast_clicks(schedule):
        clicks = ExpectedClicks(
            schedule, state, buckets, data.records, data.ports, data.systematics
        )
    return _forecast_for(program, schedule, state, buckets, clicks)


def events_for_goal(program: Program, forecast: Forecast) -> Array:
    """The events of each configuration for the experiment's precision, if the floor allows it."""
    goal = program.experiment.precision
    assert goal is not None
    try:
        return forecast.events_for(goal)
    except InputError as error:
        advice = "Ask for less, or calibrate with a smaller target_error" * bool(forecast.floor)
        raise InputError(f"a precision of {goal:g} is {error}. {advice}".strip()) from error


def _forecast_for(
    program: Program,
    schedule: Schedule,
    state: State,
    buckets: tuple[Bucket, ...],
    clicks: ExpectedClicks | None = None,
) -> Forecast:
    """Of the state fidelity if that is what the experiment is for, and else of the entries."""
    wanted = program.experiment
    if wanted.schedule != "certify" or (target := pure_target_of(wanted)) is None:
        return Forecast(schedule, state, buckets, clicks, every_bar=wanted.precision is not None)
    if clicks is None and (passed := input_powers(program)) is not None:
        # Such a forecast knows no losses, so it is for the state that the settings project on.
        behind = target.through_losses(passed)
        target, state = behind, noisy_target(behind, target.fidelity_of(state))
    return CertifyForecast(schedule, state, buckets, clicks, target)


def input_powers(program: Program) -> Array | None:
    """As `passed_by_inputs`."""
    return passed_by_inputs(program.experiment, program.wiring, program.calibration)


def forecast_of_other(program: Program, schedule: Schedule, state: State) -> Forecast:
    """For another schedule on the same bench. It is compiled only if its matrices would be used."""
    if schedule.buckets != len(program.buckets):
        return Forecast(schedule, state, (Bucket(),) * schedule.buckets)
    if not (program.data().has_transfers and can_forecast_clicks(schedule)):
        return _forecast_for(program, schedule, state, program.buckets)
    if schedule != program.schedule:
        program = compile_program(
            program.experiment, schedule, program.bench, program.wiring, program.calibration
        )
    return forecast_of(replace(program, schedule=schedule), state)
