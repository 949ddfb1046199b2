"""A program's forecast: its source, its kind, its assumptions, and the cost of input losses."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.record import Calibration
from labctl.errors import InputError
from labctl.experiment import StateSpec, as_matrix, build_schedule, kind_of, pure_target_of
from labctl.physics.detection import Bucket
from labctl.physics.emission import ExpectedSource
from labctl.physics.fock import Array
from labctl.program.caveats import unknown_phases_of
from labctl.program.compiling import compile_program, input_transmissions, settling_ratio
from labctl.program.nominal import NominalCalibration
from labctl.program.program import Program
from labctl.program.wiring import ANY_STATE
from labctl.progress import StageProgress, no_progress, within
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.data import Data
from labctl.reconstruct.errors.budget import CAUSES, REMEDIES
from labctl.reconstruct.estimators import visible_mle
from labctl.reconstruct.estimators.table import choose_estimator
from labctl.reconstruct.forecast.certificate import CertifyForecast, noisy_target
from labctl.reconstruct.forecast.clicks import ExpectedClicks
from labctl.reconstruct.forecast.expected import Forecast, OutOfReach, PatternForecast
from labctl.schedules import Schedule
from labctl.schedules.certify import DESIGN_FIDELITY

# Variances are compared at this many events, which is enough for them to fall as 1 / events.
_EVENTS = 1e7


def expected_source(
    program: Program, fidelity: float | None = None
) -> tuple[ExpectedSource, float | None]:
    """The source as the calibration found it; and for the certify schedule, its fidelity.

    That is `fidelity` if given, or else the experiment's state's. If that state is the target
    itself, it is `DESIGN_FIDELITY`.
    """
    experiment, calibration = program.experiment, program.calibration
    spec = named_state(program) or StateSpec.model_validate(ANY_STATE)
    source = ExpectedSource(spec.build(experiment.modes, experiment.photons))
    # The analysis of an indistinguishability models only the lit modes, and so no white noise.
    if spec.fock is not None and (not spec.white or kind_of(experiment).for_fock_state):
        unitary = None if spec.unitary is None else as_matrix(spec.unitary)
        source = replace(source, pattern=tuple(spec.fock), unitary=unitary)
    if calibration is not None and _uses_transfer_matrices(program):
        if calibration.visibility is not None and source.pattern is not None:
            source = replace(source, visibility=float(np.clip(calibration.visibility, 0, 1)))
        if calibration.detector and (measured := calibration.detector.source):
            source = replace(source, transmission=measured.transmission, surplus=measured.surplus)
    if not kind_of(experiment).certifies or (target := pure_target_of(experiment)) is None:
        return source, None
    predicted = target.fidelity_of(source.state) * source.identical_weight
    if fidelity is None and predicted < 1 - 1e-6:
        return source, predicted
    fidelity = DESIGN_FIDELITY if fidelity is None else max(fidelity, 1 / len(target.vector))
    noisy = noisy_target(target, fidelity)
    return ExpectedSource(noisy, transmission=source.transmission, surplus=source.surplus), fidelity


def named_state(program: Program) -> StateSpec | None:
    """The state that the experiment prepares, describes or aims at, if any."""
    experiment = program.experiment
    return (
        experiment.preparation.state()
        if experiment.preparation
        else experiment.state or experiment.target_spec
    )


def _uses_transfer_matrices(program: Program) -> bool:
    """Whether the analysis will be visible-mle with the chip's calibrated matrices."""
    if program.schedule.kind.whole_chip:
        return False
    data = program.data()
    return data.has_transfers and visible_mle.obstacle(data) is None


def forecast_of(
    program: Program, source: ExpectedSource, progress: StageProgress = no_progress
) -> Forecast:
    """The forecast for the program's own schedule. `progress` follows each of its analyses."""
    if program.schedule.kind.whole_chip:
        return PatternForecast(program.schedule)
    clicks = ExpectedClicks(program.data(), source) if _uses_transfer_matrices(program) else None
    return _forecast_for(program, program.schedule, source, clicks, progress)


def forecast_of_other(
    program: Program, schedule: Schedule, source: ExpectedSource, progress: StageProgress
) -> Forecast:
    """The forecast for `source` with another `schedule`, on the bench of `program`.

    The schedule is compiled only if the analysis would use its matrices. `progress` follows that,
    and each of the forecast's analyses.
    """
    if schedule.buckets != len(program.buckets):
        return Forecast(schedule, source.state, (Bucket(),) * schedule.buckets, progress=progress)
    if not _uses_transfer_matrices(program):
        return _forecast_for(program, schedule, source, None, progress)
    compiled = compile_program(
        program.experiment, schedule, program.bench, program.wiring, program.calibration, progress
    )
    compiled.require_estimator()
    return forecast_of(compiled, source, progress)


def _forecast_for(
    program: Program,
    schedule: Schedule,
    source: ExpectedSource,
    clicks: ExpectedClicks | None,
    progress: StageProgress,
) -> Forecast:
    """A forecast of the state fidelity if the experiment certifies, and else of the entries."""
    experiment, state, buckets = program.experiment, source.state, program.buckets
    if not kind_of(experiment).certifies or (target := pure_target_of(experiment)) is None:
        every_bar = experiment.precision is not None
        return Forecast(schedule, state, buckets, clicks, every_bar, progress)
    if (
        clicks is None
        and schedule.kind.certifies
        and (passed := _undone_transmissions(program)) is not None
    ):
        # Such a forecast knows no losses, so it is for the state that the settings project on.
        filtered = target.through_losses(passed)
        target, state = filtered, noisy_target(filtered, target.fidelity_of(state))
    return CertifyForecast(schedule, state, buckets, clicks, target, progress)


def schedule_named(
    program: Program, name: str, progress: StageProgress, settling_ratio: float = 0.0
) -> Schedule:
    """The schedule `name` for the experiment and the input losses of `program`.

    `progress` and `settling_ratio` are as for `build_schedule`.
    """
    experiment = program.experiment.model_copy(update={"schedule": name})
    passed = input_transmissions(experiment, program.wiring, program.calibration)
    return build_schedule(experiment, settling_ratio, passed, progress)


def events_for_goal(program: Program, forecast: Forecast) -> Array:
    """The events of each configuration for the experiment's precision, if the floor allows it."""
    goal = program.experiment.precision
    assert goal is not None
    try:
        return forecast.events_for(goal)
    except OutOfReach as error:
        raise InputError(
            f"a precision of {goal:g} is {error}. Its largest part is: {CAUSES[error.cause]}. "
            f"Ask for less, or {REMEDIES[error.cause]}"
        ) from error


def _undone_transmissions(program: Program) -> Array | None:
    """The inputs' relative power transmissions (M,), if the settings undo them."""
    if program.schedule.kind.certifies:
        return input_transmissions(program.experiment, program.wiring, program.calibration)
    return program.schedule.passed if program.schedule.undoes_losses else None


def why_not_forecast(program: Program) -> str | None:
    """Why the forecast's precision will not hold on this bench, if that is known."""
    if unknown_phases_of(program):
        return (
            "The precision and its floor cannot be forecast: the input phases are unknown, which "
            "leaves the result undetermined. The events and durations for a precision are those "
            "that stable phases would need."
        )
    if program.schedule.kind.whole_chip or not (data := program.data()).has_transfers:
        return None
    if (reason := visible_mle.obstacle(data)) is None:
        return None
    return (
        f"The precision and its floor cannot be forecast. That needs visible-mle, but {reason}. "
        f"{choose_estimator(None, data)} will analyse the run, and the errors of the chip and the "
        "source come on top of its shot noise. The events and durations for a precision are "
        "therefore lower bounds."
    )


def assumptions(program: Program, source: ExpectedSource) -> list[str]:
    """What a forecast takes for granted, for lack of knowledge."""
    if program.schedule.kind.whole_chip:
        return ["The precision is shot noise alone."]
    found = _gaps_of_calibration(program.calibration, source)
    if source.transmission is None and any(bucket.readout for bucket in program.buckets):
        found.append(
            "The readout matrices and their errors are allowed for too, with no loss but the "
            "stated efficiencies. More loss makes more events that are read too high, and can "
            "widen the error bars severalfold."
        )
    if named_state(program) is None:
        found.append("The experiment names no state, so this is for the maximally mixed one.")
    if unstated := [CAUSES[c] for c, size in program.systematics().plane.items() if size is None]:
        found.append(
            f"The bench file states no error for the {' or the '.join(unstated)}, so neither the "
            "forecast nor the error bars have that."
        )
    return found


def _gaps_of_calibration(calibration: Calibration | None, source: ExpectedSource) -> list[str]:
    if calibration is None:
        return [
            "There is no calibration, so the chip is taken as perfect, the photons as identical "
            "and the source as clean. The precision is shot noise alone, and no floor is known."
        ]
    if isinstance(calibration, NominalCalibration):
        figures = ", ".join(f"{name} {value:g}" for name, value in source.figures().items())
        chip = "the errors that a good calibration leaves"
        if calibration.uncertainty is None:
            chip = "no errors of the chip"
        return [
            f"The error bars assume {chip}, the detectors as declared, and a source of identical "
            f"photons{figures and f' ({figures})'}. A calibration measures all of those."
        ]
    found = []
    if calibration.uncertainty is None:
        found.append(
            "The calibration has no uncertainty, so the precision leaves out the errors of the "
            "chip, and no floor is known. `labctl calibrate` measures one."
        )
    if source.transmission is None and source.state.photons > 1:
        found.append(
            "The calibration has no figures of the source, which is taken to have no surplus "
            "photons. `labctl calibrate --drift` measures them."
        )
    return found


@dataclass(frozen=True)
class Undoing:
    """What it costs to undo the inputs' losses.

    Attributes:
        loss_db: Each input's loss relative to the best one.
        event_factor: The shot-noise variance with those losses, over that with equal inputs; so the
            factor on the events needed. Both are for an otherwise perfect chip with ideal buckets.
            It is None if the system is too large to compute it.
    """

    loss_db: list[float]
    event_factor: float | None


def undoing_of(
    program: Program, source: ExpectedSource, rate_hz: float | None, progress: StageProgress
) -> Undoing | None:
    """That cost for `program` with `source`, or None if its settings undo no losses.

    `rate_hz` is the event rate, on which the schedule for equal inputs may depend. `progress`
    follows the search for that schedule, and the two analyses.
    """
    if (passed := _undone_transmissions(program)) is None:
        return None
    experiment, progress = program.experiment, within(progress, "cost of the input losses")
    ratio = settling_ratio(experiment, program.bench, rate_hz)
    plain = build_schedule(experiment, ratio, progress=progress)
    clean = ExpectedSource(source.state, source.pattern, source.unitary, source.visibility)
    with_losses = _shot_noise_variance(
        program, program.schedule, clean, passed / passed.max(), progress
    )
    without = _shot_noise_variance(program, plain, clean, np.ones(len(passed)), progress)
    factor = with_losses / without if with_losses and without else None
    return Undoing((10 * np.log10(passed.max() / passed)).tolist(), factor)


def _shot_noise_variance(
    program: Program,
    schedule: Schedule,
    source: ExpectedSource,
    passed: Array,
    progress: StageProgress,
) -> float | None:
    """The variance at `_EVENTS` events, for inputs with the transmissions `passed` (M,)."""
    clicks, buckets = None, (Bucket(),) * schedule.buckets
    # The other schedules have a model of their own with the losses in it, which is far quicker.
    if schedule.goal in ("fock", "state"):
        transfers = schedule.unitaries()[..., : schedule.modes] * np.sqrt(passed)
        records = [Record(0, i, {}, transfer=each) for i, each in enumerate(transfers)]
        uncounted = Data.gather(schedule, records, buckets)
        if visible_mle.obstacle(uncounted):
            return None
        clicks = ExpectedClicks(uncounted, source)
    forecast = Forecast(schedule, source.state, buckets, clicks, progress=progress)
    if schedule.kind.certifies and (target := pure_target_of(program.experiment)):
        forecast = CertifyForecast(schedule, source.state, buckets, clicks, target, progress)
    return forecast.budget(_EVENTS * schedule.share / len(schedule)).causes["shot_noise"] ** 2
