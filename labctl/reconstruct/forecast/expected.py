"""The precision that a run will reach, from the analysis of its expected counts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock, hw
from labctl.physics.detection import Bucket, effects_of, joint_response, outcomes_up_to
from labctl.physics.emission import ExpectedSource
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.analysis.state import reconstruct
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.precision import bars_by_cause, in_quadrature, largest_error_bar, rms
from labctl.reconstruct.forecast.clicks import ExpectedClicks
from labctl.reconstruct.result import Result
from labctl.schedules import Schedule

# Replicas in each analysis: half the usual, for speed. An error bar is then good to about 5 %.
_SAMPLES = 200
# Mean events of a configuration that stand for endless counting.
_ENDLESS_EVENTS = 1e9
# A goal must be this many times the floor, since the events needed diverge as it gets closer.
_FLOOR_MARGIN = 1.1
# Each round of the search for events costs a fit. Without a floor the variance is nearly
# proportional to 1 / events, so fewer are needed.
_ROUNDS, _ROUNDS_WITH_FLOOR = 2, 6
# The search ends with an extrapolation by less than this factor, which errs by a few percent.
_MAX_EXTRAPOLATION = 1.4
# The variance above the floor falls as events^-p. These limits on p guard against a noisy slope.
_POWERS = (0.3, 1.5)
# Bias beyond this many times the "schedule" row has another cause, which has a row of its own.
_MAX_BIAS_IN_BARS = 2.0


@dataclass(frozen=True)
class Budget:
    """A `precision`, and the rms part of it that each of `budget.CAUSES` has.

    `bias` is the rms error of the result when its counts have no noise.
    """

    precision: float
    causes: dict[str, float]
    bias: float

    @property
    def expected_error(self) -> float:
        """The rms error for the particular state that was forecast.

        The cause "schedule" allows for the worst state, so it is replaced by this state's own bias:
        error = sqrt(bias^2 + the sum of the other causes' squares).
        """
        rest = dict(self.causes)
        bias = min(self.bias, _MAX_BIAS_IN_BARS * rest.pop("schedule", 0.0))
        return float(np.linalg.norm([bias, *rest.values()]))

    @property
    def largest_cause(self) -> str:
        """The cause with the largest part."""
        return max(self.causes, key=self.causes.__getitem__)


class OutOfReach(InputError):
    """A precision that is under the `floor` or too near it. `cause` is the floor's largest part."""

    def __init__(self, floor: Budget) -> None:
        super().__init__(f"out of reach, as its floor is {floor.precision:.2g}")
        self.cause = floor.largest_cause


class Forecast:
    """The expected counts and error budget of a run.

    Args:
        schedule, state, buckets: What is measured, on which state, and with which detectors.
        clicks: The expected clicks on a calibrated bench. Without them the chip is taken as
            perfect, and only the bucket sums are used.
        every_bar: Whether the precision is the widest error bar, rather than their rms.
        progress: Follows each analysis.

    Attributes:
        acceptance: (configurations,), the rate of accepted events over that of an even split.
        chances: (configurations, outcomes), the probabilities of the accepted events.
    """

    _every_bar = False

    def __init__(
        self,
        schedule: Schedule,
        state: State,
        buckets: tuple[Bucket, ...],
        clicks: ExpectedClicks | None = None,
        every_bar: bool = False,
        progress: StageProgress = no_progress,
    ) -> None:
        self.clicks, self._every_bar, self._progress = clicks, every_bar, progress
        self.schedule, chances = schedule, np.empty((len(schedule), len(schedule.outcomes)))
        occupations = np.array([state.occupation(basis) for basis in schedule.bases])
        for first in np.unique(schedule.twins):
            alike = schedule.twins == first
            chances[alike] = occupations[schedule.family[alike]] @ schedule.design(first[None])[0].T
        self._data = Data(schedule, chances[None], buckets)
        recorded = chances @ self._data.response.T
        even = (
            fock.orderings(schedule.buckets, schedule.photons) / schedule.buckets**schedule.photons
        )
        self.acceptance = recorded.sum(axis=1) / np.sum(self._data.response @ even)
        if schedule.is_direct:
            # To undo the losses, every input sheds light until it passes as little as the worst.
            self.acceptance *= (schedule.passed.min() / schedule.passed.mean()) ** schedule.photons
        self.chances = recorded / np.maximum(recorded.sum(axis=1, keepdims=True), 1e-300)

    def data(self, events: Array) -> Data:
        """A run without noise that has `events` in each configuration."""
        if self.clicks:
            return self.clicks.data(events)
        if self._data.has_readout:
            return self._with_every_outcome(events)
        return replace(self._data, by_pass=(events[:, None] * self.chances)[None])

    def _with_every_outcome(self, events: Array) -> Data:
        """`data` with the short and over events too, from which miscounting is corrected."""
        schedule, buckets = self.schedule, self._data.buckets
        table = outcomes_up_to(len(buckets), schedule.photons + 1)
        recorded = self._data.counts @ joint_response(buckets, table, schedule.outcomes).T
        accepted = recorded[:, table.sum(axis=1) == schedule.photons].sum(axis=1)
        recorded *= (events / np.maximum(accepted, 1e-300))[:, None]
        outcomes = [tuple(outcome) for outcome in table.tolist()]
        records = [
            Record(0, i, dict(zip(outcomes, row, strict=True)))
            for i, row in enumerate(recorded.tolist())
        ]
        return Data.gather(schedule, records, buckets)

    def _analysed(self, events: Array) -> tuple[dict[str, Array], float]:
        """The result's `bars_by_cause`, and its rms bias."""
        options = Options(
            samples=_SAMPLES, suspects=False, whole_state=False, progress=self._progress
        )
        result = reconstruct(self.data(events), None, None, options)
        return bars_by_cause(result), self._bias(result)

    def _bias(self, result: Result) -> float:
        if self.clicks is None:
            return 0.0
        truth = self.clicks.source.expectations(self.schedule.observables)
        if result.rho_hw is not None:
            return rms(result.rho_hw - hw.reduced_state(truth, self.schedule.photons))
        if result.operators is not None:
            # The first operator is the identity.
            return rms((result.operators.ravel() - truth)[1:])
        return rms(np.array([each.value for each in (result.expectations or {}).values()]) - truth)

    def budget(self, events: Array) -> Budget:
        """The error budget of a run with `events` (configurations,)."""
        bars, bias = self._analysed(events)
        whole = in_quadrature(list(bars.values()))
        precision = largest_error_bar(whole) if self._every_bar else rms(whole)
        return Budget(precision, {cause: rms(each) for cause, each in bars.items()}, bias)

    @cached_property
    def floor(self) -> Budget | None:
        """What endless counting would leave, if the chip's errors are known."""
        chip = self.clicks.systematics.chip if self.clicks else None
        if chip is None or not chip.is_assessed:
            return None
        return self.budget(_ENDLESS_EVENTS * self.schedule.share)

    def events_for(self, precision: float) -> Array:
        """The events (configurations,) that reach `precision`. Raises `OutOfReach` near the floor.

        This is the secant method on log(variance - floor^2) against log n, for the mean events n.
        Each round multiplies n by (excess / allowed)^(1 / p), where excess = variance - floor^2,
        allowed = precision^2 - floor^2, and -p is the slope between the last two rounds, at first
        -1.
        """
        floor = self.floor.precision if self.floor else 0.0
        if self.floor and precision < _FLOOR_MARGIN * floor:
            raise OutOfReach(self.floor)
        allowed, share = precision**2 - floor**2, self.schedule.share
        most = _ENDLESS_EVENTS if floor else np.inf
        mean, power = max(self.schedule.modes / (len(share) * allowed), 1), 1.0
        earlier: tuple[float, float] | None = None
        for _ in range(_ROUNDS_WITH_FLOOR if floor else _ROUNDS):
            found = self.budget(np.maximum(mean * share, 1)).precision
            excess = max(found**2 - floor**2, 1e-3 * allowed)
            if earlier is not None:
                fall = np.log(earlier[1] / excess) / np.log(mean / earlier[0])
                power = float(np.clip(fall, *_POWERS))
            earlier = mean, excess
            mean = float(np.clip(mean * (excess / allowed) ** (1 / power), 1, most))
            if 1 / _MAX_EXTRAPOLATION < mean / earlier[0] < _MAX_EXTRAPOLATION:
                break
        return np.asarray(np.maximum(mean * share, 1))


class PatternForecast(Forecast):
    """For the unitaries schedule: a share of n events has an error of at most 0.5 / sqrt(n).

    The rate of events is taken to be the same for every unitary.
    """

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.clicks = schedule, None
        self.acceptance = np.ones(len(schedule))

    def _analysed(self, events: Array) -> tuple[dict[str, Array], float]:
        return {"shot_noise": np.array([0.5 / np.sqrt(max(events.min(), 1))])}, 0.0


def target_chances(schedule: Schedule, state: State, buckets: tuple[Bucket, ...]) -> Array:
    """The chances (configurations, outcomes) of the accepted events of `state` in `schedule`.

    The `buckets` are taken as merged, and the chip as perfect but for the losses that are undone.
    """
    if not schedule.has_norm:
        return np.asarray(Forecast(schedule, state, buckets).chances)
    arriving = ExpectedSource(state).arrivals(effects_of(schedule.transfers(), schedule.ports))
    recorded = arriving @ joint_response(buckets, schedule.outcomes, schedule.outcomes).T
    return np.asarray(recorded / recorded.sum(axis=1, keepdims=True))
