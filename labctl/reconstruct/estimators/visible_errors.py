"""The last step of visible-mle: fit the bench's errors too, and split the covariance by cause."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics.detection import Group
from labctl.physics.fock import Array
from labctl.physics.operators import Operators
from labctl.physics.pure_target import FIDELITY
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.diagnosis.goodness_of_fit import HARMLESS_CHANGE, efficiency_note, likeliest
from labctl.reconstruct.diagnosis.visible_suspects import FaultTests
from labctl.reconstruct.errors.worst_state import worst_case_covariance
from labctl.reconstruct.estimate import Overlaps, Prediction, Shift, Suspect
from labctl.reconstruct.fitting.adjustment import Adjustment, Posterior
from labctl.reconstruct.fitting.bench_slopes import BenchSlopes
from labctl.reconstruct.fitting.physical_state import Metric
from labctl.reconstruct.fitting.scoring import Optimum
from labctl.reconstruct.fitting.visible_model import VisibleModel
from labctl.reconstruct.fitting.visible_size import lit_modes

# The counts determine a figure if the residual of its row has at most this norm. A run of the
# certify schedule, which has no other result, may leave more. The residual is in the error budget.
_MAX_RESIDUAL, _MAX_RESIDUAL_TO_CERTIFY = 0.05, 0.3
# The chip's errors act in proportion to the state's norm sqrt(tr rho^2), which may be higher than
# that of its completed fit. It is seldom over this many times that, and a higher limit would
# inflate the error bars of mixed states.
_MAX_SCALE = 1.5


class Reported(NamedTuple):
    """The figures `at_centre` + `rows` @ parameters of a state.

    The slices pick the `values`, as real and then imaginary parts; the real coordinates of the
    whole state's `block`; and the figures of a pure `target`. Any may be empty.
    """

    rows: Array
    at_centre: Array
    values: slice
    block: slice
    target: slice


@dataclass(frozen=True)
class Adjusted:
    """The posterior of the visible state, with the bench's errors allowed for.

    Attributes:
        figures: The means of all that is `Reported`.
        root: The factor of the parameters' covariance root root^T.
        covariance: That of the values, widened to hold for every state.
        state, purity: Those of `VisibleModel.completed`.
        causes: Each cause's part of `covariance`.
        surplus: (models, figures), the derivative by each model's `Surplus.size`.
        overlaps: The figures of the pure target, if there is one and its fidelity is determined.
    """

    figures: Array
    root: Array
    covariance: Array
    state: Operators
    purity: float
    causes: dict[str, Array]
    prediction: Prediction
    surplus: Array
    suspects: list[Suspect]
    notes: list[str]
    overlaps: Overlaps | None


def adjust(
    data: Data, options: Options, model: VisibleModel, fit: Optimum, reported: Reported
) -> Adjusted:
    """Correct the `fit` of a `model` for the bench's errors, by generalised least squares.

    With the posterior covariance C, the `reported` rows have the gains g = C rows^T. As C = C C^-1
    C, their covariance is a sum of g^T I g over the terms I of the information C^-1. The counts'
    term gives shot noise and the chip's scatter, the state's prior gives "schedule", and each other
    prior gives its own cause. `data` and `options` are those of the analysis.
    """
    clicks, size, fed_modes = model.clicks, len(fit.parameters), _fed_modes(data)
    backgrounds = data.false_events.uncertain_in(clicks) if data.false_events else {}
    certifies = data.schedule.goal == "state"
    bench = BenchSlopes(model, fit, data.systematics.chip, backgrounds, options.suspects, fed_modes)
    priors = _efficiency_priors(data, clicks, options)
    scatter, shared, scale = np.zeros(2), np.zeros((2, 0)), 1.0
    if bench.chip is not None:
        if bench.open_part is None:
            scale = float(np.clip(bench.purity**-0.5, 1, _MAX_SCALE))
        scatter, shared = scale * bench.chip.scatter_rad, scale * bench.chip.shared_sizes
        priors["chip"] = np.hypot(*shared)
    if "crosstalk" in bench.columns:
        priors["crosstalk"] = np.ones(1)
    adjustment = Adjustment(model, fit, bench, np.hypot(*scatter), certifies, options.progress)
    rows, target_rows = reported.rows[reported.values], reported.rows[reported.target]
    posterior, suspects, notes = adjustment.solve(priors), [], []
    if options.suspects:
        options.progress("looking for faults", 0, 1)
        levels = data.false_events.levels if data.false_events else None
        wanted = target_rows if certifies else rows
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

    parameters = fit.parameters + posterior.step[:size]
    figures, gains = reported.at_centre + reported.rows @ parameters, posterior.gains(reported.rows)
    if len(target_rows):
        # A certificate must hold for every state, so its prior has the variance 1 everywhere. The
        # state's gains are then the residual of each row that the counts do not fix.
        for_any = adjustment.solve(priors, any_state=True)
        figures[reported.target] += target_rows @ (for_any.step - posterior.step)[:size]
        gains[:, reported.target] = for_any.gains(target_rows)
    surplus = adjustment.response(posterior, gains)[bench.columns.get("surplus", slice(0))]
    gains = np.hstack([gains[:, reported.values], gains[:, reported.target]])
    judged = adjustment.judge(posterior, gains, len(target_rows))
    from_prior = model.prior.times(gains[:size].T) @ gains[:size]
    causes = {"shot_noise": judged.shot_noise, "schedule": from_prior + judged.unmodelled}
    causes |= _shared_causes(bench, posterior, gains[size:], shared, judged.open_terms)
    for name, part in zip(("calibration", "chip_model"), _shares(scatter), strict=True):
        if part:
            causes[name] = causes.get(name, 0) + part * judged.scatter

    own, overlaps = slice(len(rows), None), None
    max_residual = _MAX_RESIDUAL_TO_CERTIFY if certifies else _MAX_RESIDUAL
    known = np.linalg.norm(gains[:size, own], axis=0) <= max_residual
    if len(known) and known[FIDELITY]:
        moves = {name: Metric.from_covariance(c[own, own]).moves for name, c in causes.items()}
        del moves["shot_noise"]
        moves["schedule"] = gains[:size, own]
        shifts = [Shift(change) for change in surplus[:, reported.target]]
        found = figures[reported.target]
        overlaps = Overlaps(found, judged.weights, clicks.counts, moves, known, shifts)

    root = posterior.root[:size]
    causes = {name: each[: len(rows), : len(rows)] for name, each in causes.items()}
    causes["schedule"] = causes["schedule"] + worst_case_covariance(
        data, model, parameters, root, gains[:size, : len(rows)], figures[reported.values], causes
    )
    # The first fit's leverages are scaled to the number of parameters that this one determines.
    fitted_variance = fit.fitted_variance(np.random.default_rng(options.seed))
    leverage = np.sum(fitted_variance / fit.at.variance)
    fitted_variance *= model.prior.determined(root) / max(leverage, 1e-9)
    by_bucket = np.zeros(data.counts.shape)
    to_buckets = (clicks.in_buckets[:, None] == data.schedule.outcomes).all(axis=-1)
    np.add.at(by_bucket, clicks.configurations, judged.expected @ to_buckets)
    prediction = Prediction(
        clicks.counts,
        judged.expected,
        fitted_variance,
        configurations=clicks.configurations,
        by_bucket=by_bucket,
        penalty=judged.penalty,
    )
    return Adjusted(
        figures=figures,
        root=root,
        covariance=np.sum(list(causes.values()), axis=0),
        state=bench.state,
        purity=bench.purity,
        causes=causes,
        prediction=prediction,
        surplus=surplus,
        suspects=suspects,
        notes=notes,
        overlaps=overlaps,
    )


def _fed_modes(data: Data) -> Array | None:
    """The photons' input modes as the experiment states them, unless the singles disagree."""
    fed_modes, false = data.systematics.fed_modes, data.false_events
    if fed_modes is None or (false is not None and false.surplus and false.fed is None):
        return None
    return np.asarray(fed_modes[lit_modes(data)])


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
    bench: BenchSlopes, posterior: Posterior, gains: Array, chip_sizes: Array, open_terms: Array
) -> dict[str, Array]:
    """The covariance of the rows that comes from each kind of error that all settings share.

    It is the sum of g g^T / width^2 over that kind's parameters, with their `gains` g and the
    widths of their priors. The chip's part is split in the ratio of the squared `chip_sizes`.
    Its terms also move the rows by `open_terms`, through the open part of the state.
    """
    shifts = np.zeros((bench.width, gains.shape[1]))
    shifts[posterior.columns] = gains / posterior.sizes[:, None]
    by_block = {name: shifts[columns] for name, columns in bench.columns.items()}
    parts = {"efficiencies": np.vstack([by_block["efficiency"], by_block["bucket"]])}
    if "chip" in by_block:
        of_terms = np.stack(
            [by_block["chip"], open_terms] if len(open_terms) else [by_block["chip"]]
        )
        fitted, unexplained = (
            np.vstack(x[:, None] * of_terms) for x in np.sqrt(_shares(chip_sizes))
        )
        parts |= {"calibration": fitted, "chip_model": unexplained}
    if "crosstalk" in by_block:
        parts["crosstalk"] = by_block["crosstalk"]
    return {name: each.T @ each for name, each in parts.items() if each.any()}
