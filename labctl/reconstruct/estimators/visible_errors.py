"""The last step of visible-mle: fit the bench's errors too, and split the covariance by cause."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.physics.detection import Group
from labctl.physics.fock import Array
from labctl.physics.pure_target import FIDELITY
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.diagnosis.goodness_of_fit import HARMLESS_CHANGE, efficiency_note, likeliest
from labctl.reconstruct.diagnosis.visible_suspects import FaultTests
from labctl.reconstruct.errors import worst_state
from labctl.reconstruct.estimate import Overlaps, Prediction, Shift, Suspect
from labctl.reconstruct.fitting.adjustment import Adjustment, Posterior
from labctl.reconstruct.fitting.physical_state import Metric
from labctl.reconstruct.fitting.visible_model import VisibleFit, VisibleModel
from labctl.reconstruct.fitting.visible_slopes import BenchSlopes

# The counts determine a figure if the residual of its row has at most this norm. A run of the
# certify schedule, which has no other result, may leave more. The residual is in the error budget.
_MAX_RESIDUAL, _MAX_RESIDUAL_TO_CERTIFY = 0.05, 0.3
# The limit on `_scale_to_pure`. A pure state's norm is seldom more than this many times that of its
# completed fit, and a higher limit would inflate the error bars of mixed states.
_MAX_SCALE = 1.5


@dataclass(frozen=True)
class Adjusted:
    """The posterior of the visible state, with the bench's errors allowed for.

    Attributes:
        parameters, root: Its mean, and the factor of its covariance root root^T.
        covariance: That of the rows that were asked for, widened to hold for every state.
        completed: The state from `VisibleModel.completed`.
        causes: Each cause's part of `covariance`.
        surplus: (models, parameters), the derivative by each model's `Surplus.size`.
        overlaps: The figures of the pure target, if there is one and its fidelity is determined.
    """

    parameters: Array
    root: Array
    covariance: Array
    completed: Array
    causes: dict[str, Array]
    prediction: Prediction
    surplus: Array
    suspects: list[Suspect]
    notes: list[str]
    overlaps: Overlaps | None


class _Figures(NamedTuple):
    """A target's figures. `gains` (free parameters, figures) is the covariance times their rows."""

    values: Array
    gains: Array
    surplus: Array
    known: Array


def adjust(
    data: Data,
    options: Options,
    model: VisibleModel,
    fit: VisibleFit,
    rows: Array,
    fed_modes: Array | None,
    target_rows: Array | None = None,
) -> Adjusted:
    """Correct a fit for the bench's errors, by one step of generalised least squares.

    With the posterior covariance C, the rows have the gains g = C rows^T. As C = C C^-1 C, their
    covariance is a sum of g^T I g over the terms I of the information C^-1. The counts' term gives
    shot noise and the chip's scatter, the state's prior gives "schedule", and each other prior
    gives its own cause.

    Args:
        data, options: The run, and how to analyse it.
        model, fit: The model of the visible state, and its fit without the bench's errors.
        rows: (any, parameters), the linear functions of the state whose errors are wanted.
        fed_modes: As for `VisibleModel.completed`.
        target_rows: The rows of a `PureTarget`, if there is one.
    """
    clicks, chip, size = model.clicks, data.systematics.chip, len(fit.parameters)
    bench = BenchSlopes(model, fit, chip, _backgrounds(data, clicks), options.suspects, fed_modes)
    priors = _efficiency_priors(data, clicks, options)
    scatter, shared = np.zeros(2), np.zeros((2, 0))
    if bench.chip is not None:
        scale = 1.0 if fed_modes is not None else _scale_to_pure(bench.state)
        scatter, shared = scale * bench.chip.scatter_rad, scale * bench.chip.shared_sizes
        priors["chip"] = np.hypot(*shared)
    if "crosstalk" in bench.columns:
        priors["crosstalk"] = np.ones(1)
    certifies = data.schedule.goal == "state"
    adjustment = Adjustment(model, fit, bench, float(np.hypot(*scatter)), nulling=certifies)

    posterior, suspects, notes = adjustment.solve(priors), [], []
    if options.suspects:
        levels = data.false_events.levels if data.false_events else None
        wanted = target_rows if certifies and target_rows is not None else rows
        trials = FaultTests(adjustment, posterior, clicks.groups, levels, wanted)
        suspects = trials.suspects()
        first, change = likeliest(suspects), np.inf
        if first and first.cause == "efficiency":
            change = trials.efficiency_change(first)
        if change <= HARMLESS_CHANGE:
            # Efficiencies that are only a little off are no fault: widen their prior and fit them.
            priors["efficiency"] = np.hypot(priors["efficiency"], HARMLESS_CHANGE / 2)
            posterior, notes = adjustment.solve(priors), [efficiency_note(change, "fitted them")]
            suspects = FaultTests(adjustment, posterior, clicks.groups, levels, wanted).suspects()

    gains = posterior.root @ (rows @ posterior.root[:size]).T
    figures = None
    if target_rows is not None:
        max_residual = _MAX_RESIDUAL_TO_CERTIFY if certifies else _MAX_RESIDUAL
        figures = _figures(adjustment, priors, fit, target_rows, max_residual)
    if figures is not None:
        gains = np.hstack([gains, figures.gains])
    judged = adjustment.judge(posterior, gains, gains.shape[1] - len(rows))
    causes = {
        "shot_noise": judged.shot_noise,
        "schedule": gains[:size].T @ model.prior @ gains[:size],
    }
    causes |= _shared_causes(bench, posterior, gains[size:], shared)
    for name, part in zip(("calibration", "chip_model"), _shares(scatter), strict=True):
        if part:
            causes[name] = causes.get(name, 0) + part * judged.scatter
    overlaps = None
    if figures is not None:
        own = slice(len(rows), None)
        moves = {
            name: Metric.from_covariance(each[own, own]).moves for name, each in causes.items()
        }
        del moves["shot_noise"]
        moves["schedule"] = figures.gains[:size]
        shifts = [Shift(change) for change in figures.surplus]
        overlaps = Overlaps(
            figures.values, judged.weights, clicks.counts, moves, figures.known, shifts
        )

    parameters = fit.parameters + posterior.step[:size]
    causes = {name: each[: len(rows), : len(rows)] for name, each in causes.items()}
    worst_case = worst_state.worst_case_covariance(
        data, model, parameters, posterior.root[:size], rows, causes
    )
    causes["schedule"] = causes["schedule"] + worst_case
    spread = rows @ posterior.root[:size]

    fitted_variance = model.fitted_variance(fit, np.random.default_rng(options.seed))
    determined = model.determined(posterior.root[:size])
    # The first fit's leverages are scaled to the number of parameters that this one determines.
    fitted_variance *= determined / max(model.determined(fit.root, fit.stiffness), 1e-9)
    prediction = Prediction(clicks.counts, judged.expected, fitted_variance, penalty=judged.penalty)
    surplus = np.zeros((0, size))
    if "surplus" in bench.columns:
        surplus = adjustment.response(posterior, "surplus")
    return Adjusted(
        parameters=parameters,
        root=posterior.root[:size],
        covariance=spread @ spread.T + worst_case,
        completed=bench.state,
        causes=causes,
        prediction=replace(prediction, configurations=clicks.configurations),
        surplus=surplus,
        suspects=suspects,
        notes=notes,
        overlaps=overlaps,
    )


def _scale_to_pure(completed: Array) -> float:
    """The factor on the chip's errors, for a state that may be purer than the `completed` one.

    Their effect on the counts grows with the state's norm sqrt(tr rho^2), which is at most 1.
    """
    return float(np.clip(1 / np.linalg.norm(completed), 1, _MAX_SCALE))


def _figures(
    adjustment: Adjustment,
    priors: dict[str, Array],
    fit: VisibleFit,
    rows: Array,
    max_residual: float,
) -> _Figures | None:
    """The target's figures, or None if the counts do not determine the fidelity.

    A certificate must hold for every state, so the prior has the variance 1 in every direction.
    """
    posterior, size = adjustment.solve(priors, any_state=True), len(fit.parameters)
    gains = posterior.root @ (rows @ posterior.root[:size]).T
    # Under that prior, the state's gains are the residual of each row that the counts do not fix.
    known = np.linalg.norm(gains[:size], axis=0) <= max_residual
    if not known[FIDELITY]:
        return None
    surplus = np.zeros((0, size))
    if "surplus" in adjustment.bench.columns:
        surplus = adjustment.response(posterior, "surplus")
    return _Figures(rows @ (fit.parameters + posterior.step[:size]), gains, surplus @ rows.T, known)


def with_false_events(clicks: Clicks, data: Data) -> Clicks:
    """`clicks`, with the false events of `data` added to those from dark counts."""
    if (false := data.false_events) is None:
        return clicks
    return replace(clicks, false=clicks.false + false.events @ clicks.merging(false.levels))


def _backgrounds(data: Data, clicks: Clicks) -> dict[str, Array]:
    """The sets of false events (sets, settings, outcomes) whose sizes are uncertain."""
    if (false := data.false_events) is None:
        return {}
    sets = {"crosstalk": false.leaks, "surplus": [each.shape for each in false.surplus.values()]}
    merging = clicks.merging(false.levels)
    return {name: np.array(events) @ merging for name, events in sets.items() if events}


def _efficiency_priors(data: Data, clicks: Clicks, options: Options) -> dict[str, Array]:
    """The relative errors of each group's efficiency, and of each bucket's."""
    of_buckets = np.array([options.efficiency_std / bucket.efficiency for bucket in data.buckets])
    of_groups, known = np.zeros(len(clicks.groups)), data.systematics.efficiency_std
    for b, errors in enumerate(known or ()):
        numbers = [channel.number for channel in data.buckets[b].channels or ()]
        if len(errors) != len(numbers):
            of_buckets[b] = np.hypot(of_buckets[b], np.mean(errors))
            continue
        by_number = dict(zip(numbers, errors, strict=True))
        for g, group in enumerate(clicks.groups):
            if group.bucket == b:
                of_groups[g] = np.mean([by_number[number] for number in _channel_numbers(group)])
    return {"efficiency": of_groups, "bucket": of_buckets}


def _channel_numbers(group: Group) -> list[int]:
    return [channel.number for channel in group.detectors.channels or ()]


def _shares(sizes: Array) -> Array:
    """Each part's share (2, ...) of a variance, from the two standard deviations `sizes`."""
    return np.asarray(sizes**2 / np.maximum(np.sum(sizes**2, axis=0), 1e-300))


def _shared_causes(
    bench: BenchSlopes, posterior: Posterior, gains: Array, chip_sizes: Array
) -> dict[str, Array]:
    """The covariance of the rows that comes from each kind of error that all settings share.

    It is the sum of g g^T / width^2 over that kind's parameters, with their `gains` g and the
    widths of their priors. The chip's part is split in the ratio of the squared `chip_sizes`.
    """
    shifts = np.zeros((bench.width, gains.shape[1]))
    shifts[posterior.columns] = gains / posterior.sizes[:, None]
    by_block = {name: shifts[columns] for name, columns in bench.columns.items()}
    parts = {"efficiencies": np.vstack([by_block["efficiency"], by_block["bucket"]])}
    if "chip" in by_block:
        fitted, unexplained = np.sqrt(_shares(chip_sizes))[..., None] * by_block["chip"]
        parts |= {"calibration": fitted, "chip_model": unexplained}
    if "crosstalk" in by_block:
        parts["crosstalk"] = by_block["crosstalk"]
    return {name: each.T @ each for name, each in parts.items() if each.any()}
