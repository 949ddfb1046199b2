"""A visible-state fit with the bench's errors: its estimate, and what each cause adds to it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.physics.detection import Group
from labctl.physics.fock import Array
from labctl.physics.pure_target import FIDELITY
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.diagnosis.goodness_of_fit import HARMLESS_CHANGE, efficiency_note, likeliest
from labctl.reconstruct.diagnosis.visible_suspects import Trials
from labctl.reconstruct.errors import worst_state
from labctl.reconstruct.estimate import Overlaps, Prediction, Shift, Suspect
from labctl.reconstruct.fitting.adjustment import Adjustment, Posterior
from labctl.reconstruct.fitting.physical_state import Metric
from labctl.reconstruct.fitting.visible_model import VisibleFit, VisibleModel
from labctl.reconstruct.fitting.visible_slopes import BenchSlopes

# The counts determine a figure if they leave less than this of its row. A run that is made
# for nothing else may leave more; either way it is in the error budget.
_MOST_LEFT, _MOST_LEFT_BY_DESIGN = 0.05, 0.3
# A pure state is seldom more than this many times as long as its completion.
_MOST_SCALE = 1.5


@dataclass(frozen=True)
class Adjusted:
    """The model's `parameters`. Their posterior has the covariance `root` `root`^T.

    `covariance` is that of the rows that were asked for, widened to hold for every state, and
    `causes` splits it. `surplus` (estimates, parameters) is what one more unit of each estimate of
    surplus photons would change. `completed` is as from `VisibleModel.completed`.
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
    """A target's figures, before the counts are weighed. `gains` is as for `Adjustment.judge`."""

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
    """Allow for all that is known of the bench's errors. `rows` (any, parameters) are wanted.

    `fed_modes` are as for `VisibleModel.completed`. `target_rows` are those of a `PureTarget`.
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
        trials = Trials(adjustment, posterior, clicks.groups, levels, wanted)
        suspects = trials.suspects()
        first, change = likeliest(suspects), np.inf
        if first and first.cause == "efficiency":
            change = trials.efficiency_change(first)
        if change <= HARMLESS_CHANGE:
            priors["efficiency"] = np.hypot(priors["efficiency"], HARMLESS_CHANGE / 2)
            posterior, notes = adjustment.solve(priors), [efficiency_note(change, "fitted them")]
            suspects = Trials(adjustment, posterior, clicks.groups, levels, wanted).suspects()

    gains = posterior.root @ (rows @ posterior.root[:size]).T
    figures = None
    if target_rows is not None:
        most_left = _MOST_LEFT_BY_DESIGN if certifies else _MOST_LEFT
        figures = _figures(adjustment, priors, fit, target_rows, most_left)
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

    absorbed = model.absorbed(fit, np.random.default_rng(options.seed))
    determined = model.determined(posterior.root[:size])
    absorbed *= determined / max(model.determined(fit.root, fit.stiffness), 1e-9)
    prediction = Prediction(clicks.counts, judged.expected, absorbed, penalty=judged.penalty)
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

    What they do to the counts grows with the state's length, which is 1 if it is pure.
    """
    return float(np.clip(1 / np.linalg.norm(completed), 1, _MOST_SCALE))


def _figures(
    adjustment: Adjustment, priors: dict[str, Array], fit: VisibleFit, rows: Array, most_left: float
) -> _Figures | None:
    """None if the counts leave the fidelity open.

    A certificate must hold for every state, so the usual prior, of a typical state, is not used.
    """
    posterior, size = adjustment.solve(priors, any_state=True), len(fit.parameters)
    gains = posterior.root @ (rows @ posterior.root[:size]).T
    # Under that prior, the gains of the state are what the counts leave of each row.
    known = np.linalg.norm(gains[:size], axis=0) <= most_left
    if not known[FIDELITY]:
        return None
    surplus = np.zeros((0, size))
    if "surplus" in adjustment.bench.columns:
        surplus = adjustment.response(posterior, "surplus")
    return _Figures(rows @ (fit.parameters + posterior.step[:size]), gains, surplus @ rows.T, known)


def with_false_events(clicks: Clicks, data: Data) -> Clicks:
    """`clicks` with the run's false events beside its dark counts."""
    if (false := data.false_events) is None:
        return clicks
    return replace(clicks, false=clicks.false + false.events @ clicks.merging(false.levels))


def _backgrounds(data: Data, clicks: Clicks) -> dict[str, Array]:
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
                of_groups[g] = np.mean([by_number[number] for number in _numbers(group)])
    return {"efficiency": of_groups, "bucket": of_buckets}


def _numbers(group: Group) -> list[int]:
    return [channel.number for channel in group.detectors.channels or ()]


def _shares(sizes: Array) -> Array:
    """The parts (2, ...) of a variance whose two standard deviations are `sizes`."""
    return np.asarray(sizes**2 / np.maximum(np.sum(sizes**2, axis=0), 1e-300))


def _shared_causes(
    bench: BenchSlopes, posterior: Posterior, gains: Array, chip_sizes: Array
) -> dict[str, Array]:
    """The covariance that the prior of each kind of shared error leaves."""
    moves = np.zeros((bench.width, gains.shape[1]))
    moves[posterior.columns] = gains / posterior.sizes[:, None]
    of = {name: moves[columns] for name, columns in bench.columns.items()}
    parts = {"efficiencies": np.vstack([of["efficiency"], of["bucket"]])}
    if "chip" in of:
        fitted, unexplained = np.sqrt(_shares(chip_sizes))[..., None] * of["chip"]
        parts |= {"calibration": fitted, "chip_model": unexplained}
    if "crosstalk" in of:
        parts["crosstalk"] = of["crosstalk"]
    return {name: each.T @ each for name, each in parts.items() if each.any()}
