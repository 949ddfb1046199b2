"""The last step of visible-mle: fit the bench's errors too, and split the covariance by cause."""

from functools import partial

import numpy as np

from labctl.physics.detection import Group
from labctl.physics.fock import Array
from labctl.physics.physical_state import Metric
from labctl.physics.pure_target import FIDELITY
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.counts.systematics import ChipErrors
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.diagnosis.goodness_of_fit import HARMLESS_CHANGE, efficiency_note, likeliest
from labctl.reconstruct.diagnosis.visible_suspects import FaultTests
from labctl.reconstruct.errors.worst_state import worst_case_covariance
from labctl.reconstruct.estimate import Overlaps, Prediction, Shift, Suspect
from labctl.reconstruct.estimators.visible_setup import Reported
from labctl.reconstruct.fitting.adjustment import COUNT_SCATTER_PER_RAD, Adjustment, Propagated
from labctl.reconstruct.fitting.bench_slopes import BenchSlopes
from labctl.reconstruct.fitting.processor_miss import count_scatter_per_rad, dephased_share
from labctl.reconstruct.fitting.scoring import Optimum
from labctl.reconstruct.fitting.visible_model import VisibleModel
from labctl.reconstruct.fitting.visible_size import lit_modes

# The counts determine a figure if the residual of its row has at most this norm. A run of the
# certify schedule, which has no other result, may leave more. The residual is in the error budget.
_MAX_RESIDUAL, _MAX_RESIDUAL_TO_CERTIFY = 0.05, 0.3
# The causes of the two sizes of each error of the chip.
_CHIP_CAUSES = "calibration", "chip_model"
_PROCESSOR_CAUSES = "calibration", "processor"


class Adjusted:
    """The `fit` of a `model`, corrected for the bench's errors by generalised least squares.

    With the posterior covariance C, the `reported` rows have the gains g = C rows^T. As C = C C^-1
    C, their covariance is a sum of g^T I g over the terms I of the information C^-1. The counts'
    term gives shot noise and the chip's scatter, the state's prior gives "schedule", and each other
    prior gives its own cause. `data` and `options` are those of the analysis.

    Attributes:
        figures: The means of all that is reported.
        completed: The state at which the bench's errors act.
        root: The factor of the parameters' covariance root root^T.
        surplus: (models, figures), the derivative by each model's `Surplus.size`.
        block_causes: For pooling, each cause's covariance of the whole state, if that is reported.
        suspects, notes: The faults that were tested, and what was done about them.
    """

    def __init__(
        self, data: Data, options: Options, model: VisibleModel, fit: Optimum, reported: Reported
    ) -> None:
        self._data, self._model, self._fit, self._reported = data, model, fit, reported
        self._seed, self._certifies = options.seed, data.schedule.goal == "state"
        backgrounds = {}
        if (false := data.false_events) is not None:
            backgrounds = false.uncertain_in(model.clicks)
            backgrounds |= false.readout_in(model.clicks, fit.at.signal * fit.at.chances)
        chip, size = data.systematics.chip, len(fit.parameters)
        self.completed = model.completed(fit, _fed_modes(data), options.progress)
        self.bench = BenchSlopes(
            model.clicks, fit, chip, backgrounds, options.suspects, self.completed
        )
        self._priors = _efficiency_priors(data, model.clicks, options) | self.bench.priors()
        scatter = COUNT_SCATTER_PER_RAD
        if data.systematics.is_processor:
            scatter = count_scatter_per_rad(len(model.clicks.groups))
        adjustment = Adjustment(model, fit, self.bench, self._certifies, options.progress, scatter)
        if "readout" in backgrounds:
            # Fewer false events look like a more mixed state, which the prior would prefer.
            model.prior = model.prior.sparing(adjustment.imitation("readout"))
        self._posterior = adjustment.solve(self._priors)
        self.suspects: list[Suspect] = []
        self.notes: list[str] = []
        if options.suspects:
            options.progress("looking for faults", 0, 0)
            self._test_faults(adjustment)

        posterior, target_rows = self._posterior, reported.rows[reported.target]
        self._parameters, self.root = fit.parameters + posterior.step[:size], posterior.root[:size]
        self.figures = reported.at_centre + reported.rows @ self._parameters
        gains = posterior.gains(reported.rows)
        if len(target_rows):
            # A certificate must hold for every state, so its prior has the variance 1 everywhere.
            for_any = adjustment.solve(self._priors, any_state=True)
            self.figures[reported.target] += target_rows @ (for_any.step - posterior.step)[:size]
            gains[:, reported.target] = for_any.gains(target_rows)
        responses = adjustment.response(posterior, gains)
        self.surplus = responses[self.bench.columns.get("surplus", slice(0))]
        gains = np.hstack([gains[:, reported.values], gains[:, reported.target]])
        self._judged, self._gains = (
            adjustment.judge(posterior, gains, len(target_rows)),
            gains[:size],
        )
        moved = self.figures - reported.at_centre
        moved = np.append(moved[reported.values], moved[reported.target])
        self._causes = self._by_cause(gains, self._judged, moved)
        self.block_causes: dict[str, Array] = {}
        if options.for_pooling and data.schedule.goal == "fock":
            gains = posterior.gains(reported.rows[reported.block])
            moved = (self.figures - reported.at_centre)[reported.block]
            self.block_causes = self._by_cause(gains, adjustment.judge(posterior, gains), moved)

    def _test_faults(self, adjustment: Adjustment) -> None:
        false, reported, groups = self._data.false_events, self._reported, self._model.clicks.groups
        rows = reported.rows[reported.target if self._certifies else reported.values]
        levels, is_processor = false.levels if false else None, self._data.systematics.is_processor
        tests_of = partial(FaultTests, adjustment, groups, levels, rows, is_processor=is_processor)
        tests = tests_of(self._posterior)
        self.suspects = tests.suspects()
        first = likeliest(self.suspects)
        if not first or first.cause != "efficiency":
            return
        if (change := tests.efficiency_change(first)) <= HARMLESS_CHANGE:
            # Efficiencies that are only a little off are no fault: widen their prior and fit them.
            self._priors["efficiency"] = np.hypot(self._priors["efficiency"], HARMLESS_CHANGE / 2)
            self._posterior = adjustment.solve(self._priors)
            self.suspects = tests_of(self._posterior).suspects()
            self.notes = [efficiency_note(change, "fitted them")]

    def _by_cause(self, gains: Array, judged: Propagated, from_centre: Array) -> dict[str, Array]:
        """Each cause's covariance of the figures that have those `gains`, and were so `judged`.

        `from_centre` is how far the figures are from those of the maximally mixed state.

        An error that all settings share moves them by its gains over the width of its prior. The
        chip's part is split in the ratio of the squares of its two sizes.
        """
        bench, posterior = self.bench, self._posterior
        state_gains, bench_gains = np.split(gains, [len(self._fit.parameters)])
        shifts = np.zeros((bench.width, bench_gains.shape[1]))
        shifts[posterior.columns] = bench_gains / posterior.sizes[:, None]
        by_block = {name: shifts[columns] for name, columns in bench.columns.items()}
        moves = {"efficiencies": np.vstack([by_block["efficiency"], by_block["bucket"]])}
        moves |= {name: by_block[name] for name in ("crosstalk", "readout") if name in by_block}
        causes = {name: each.T @ each for name, each in moves.items()}
        if bench.chip is not None:
            of_terms = [by_block["chip"], judged.open_terms][: 1 + (bench.open_part is not None)]
            shares = zip(_shares(bench.shared_sizes), _shares(bench.scatter_rad), strict=True)
            names = _PROCESSOR_CAUSES if self._data.systematics.is_processor else _CHIP_CAUSES
            for name, (shared, scattered) in zip(names, shares, strict=True):
                causes[name] = sum(x.T * shared @ x for x in of_terms) + scattered * judged.scatter
        if bench.chip is not None and self._data.systematics.is_processor:
            causes["processor"] += self._dephasing(bench.chip, from_centre)
        from_prior = self._model.prior.times(state_gains.T) @ state_gains
        always = {"shot_noise": judged.shot_noise, "schedule": from_prior + judged.unmodelled}
        return always | {name: each for name, each in causes.items() if each.any()}

    def _dephasing(self, chip: ChipErrors, from_centre: Array) -> Array:
        """The covariance from a shift towards the maximally mixed state, which is the centre."""
        clicks = self._model.clicks
        shift = dephased_share(chip, clicks.transfers.shape[1], clicks.photons) * from_centre
        return np.outer(shift, shift)

    def causes(self) -> dict[str, Array]:
        """Each cause's covariance of the values, widened to hold for every state."""
        own, data, model = self._reported.values, self._data, self._model
        causes = {name: each[own, own] for name, each in self._causes.items()}
        added = worst_case_covariance(
            data, model, self._parameters, self.root, self._gains[:, own], self.figures[own], causes
        )
        return causes | {"schedule": causes["schedule"] + added}

    def overlaps(self) -> Overlaps | None:
        """The figures of the pure target, if there is one and its fidelity is determined."""
        own, target = slice(self._reported.values.stop, None), self._reported.target
        # Under the prior of variance 1, the gains are the residual that the counts do not fix.
        residuals = self._gains[:, own]
        most = _MAX_RESIDUAL_TO_CERTIFY if self._certifies else _MAX_RESIDUAL
        known = np.linalg.norm(residuals, axis=0) <= most
        if not (len(known) and known[FIDELITY]):
            return None
        moves = {
            name: Metric.from_covariance(c[own, own]).moves for name, c in self._causes.items()
        }
        moves["schedule"] = residuals
        del moves["shot_noise"]
        shifts = [Shift(change) for change in self.surplus[:, target]]
        counts = self._model.clicks.counts
        return Overlaps(self.figures[target], self._judged.weights, counts, moves, known, shifts)

    def prediction(self) -> Prediction:
        """The fitted counts, with the bench's fitted errors."""
        clicks, fit, expected = self._model.clicks, self._fit, self._judged.expected
        # The first fit's leverages are scaled to the number of parameters that this one determines.
        variance = fit.fitted_variance(np.random.default_rng(self._seed))
        leverage = max(np.sum(variance / fit.at.variance), 1e-9)
        variance *= self._model.prior.determined(self.root) / leverage
        by_bucket = np.zeros(self._data.counts.shape)
        to_buckets = (clicks.in_buckets[:, None] == self._data.schedule.outcomes).all(axis=-1)
        np.add.at(by_bucket, clicks.configurations, expected @ to_buckets)
        rows, penalty = clicks.configurations, self._judged.penalty
        return Prediction(clicks.counts, expected, variance, 0.0, rows, by_bucket, penalty)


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
