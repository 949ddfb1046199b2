"""The outcomes that a state gives on a chip whose only flaws are the losses that are undone.

The precision that a run will reach: its own analysis, of the counts that it should give.

The precision of the shares that the unitaries schedule measures.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.errors import InputError
from labctl.physics import fock, hw
from labctl.physics.detection import Bucket, joint_response
from labctl.physics.fock import Array
from labctl.physics.state import State
from labctl.reconstruct.analysis.state import reconstruct
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.precision import bars_by_cause, in_quadrature, rms, widest
from labctl.reconstruct.forecast.clicks import ExpectedClicks
from labctl.reconstruct.result import Result
from labctl.schedules import Schedule

_SAMPLES = 200
# Mean events of a configuration that stand for endless counting.
_ENDLESS = 1e9
_CLEAR_OF_FLOOR = 1.1
# The search for events takes a fit in each round. Without a floor the variance is near 1 / events.
_ROUNDS, _ROUNDS_WITH_FLOOR = 2, 6
# It extrapolates over a factor on the events up to this, which errs by a few percent at most.
_NEAR = 1.4
# The variance above the floor is taken to fall as a power of the events, within these.
_POWERS = (0.3, 1.5)
# A bias past this many times the schedule's part of the bars has another cause, with its own part.
_MOST_BIAS_IN_BARS = 2.0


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
        """The rms error for the very state that was forecast.

        The bars allow for what the schedule leaves open in the worst state. This has the state's
        own bias in place of that.
        """
        rest = dict(self.causes)
        bias = min(self.bias, _MOST_BIAS_IN_BARS * rest.pop("schedule", 0.0))
        return float(np.linalg.norm([bias, *rest.values()]))

    @property
    def largest_cause(self) -> str:
        """The cause with the largest part."""
        return max(self.causes, key=self.causes.__getitem__)


class OutOfReach(InputError):
    """A precision that is too near a `floor`, or under it. `cause` is that floor's largest."""

    def __init__(self, floor: Budget) -> None:
        super().__init__(f"out of reach, as its floor is {floor.precision:.2g}")
        self.cause = floor.largest_cause


class Forecast:
    """`acceptance` is each configuration's rate of accepted events, over that of an even split.

    `chances` (configurations, outcomes) are those of the accepted events. The precision is that of
    the bucket sums, unless `clicks` are given. With `every_bar`, no error bar exceeds it.
    """

    _every_bar = False

    def __init__(
        self,
        schedule: Schedule,
        state: State,
        buckets: tuple[Bucket, ...],
        clicks: ExpectedClicks | None = None,
        every_bar: bool = False,
    ) -> None:
        self.clicks, self._every_bar = clicks, every_bar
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
        return replace(self._data, by_pass=(events[:, None] * self.chances)[None])

    def _analysed(self, events: Array) -> tuple[dict[str, Array], float]:
        """The result's `bars_by_cause`, and its rms bias."""
        options = Options(samples=_SAMPLES, suspects=False, whole_state=False)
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
        """That of the result, with `events` in each configuration."""
        bars, bias = self._analysed(events)
        whole = in_quadrature(list(bars.values()))
        precision = widest(whole) if self._every_bar else rms(whole)
        return Budget(precision, {cause: rms(each) for cause, each in bars.items()}, bias)

    @cached_property
    def floor(self) -> Budget | None:
        """What endless counting would leave, if the chip's errors are known."""
        chip = self.clicks.systematics.chip if self.clicks else None
        if chip is None or not chip.is_assessed:
            return None
        return self.budget(_ENDLESS * self.schedule.share)

    def events_for(self, precision: float) -> Array:
        """The events of each configuration that reach `precision`, unless the floor forbids it."""
        floor = self.floor.precision if self.floor else 0.0
        if self.floor and precision < _CLEAR_OF_FLOOR * floor:
            raise OutOfReach(self.floor)
        allowed, share = precision**2 - floor**2, self.schedule.share
        most = _ENDLESS if floor else np.inf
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
            if 1 / _NEAR < mean / earlier[0] < _NEAR:
                break
        return np.asarray(np.maximum(mean * share, 1))


class PatternForecast(Forecast):
    """For the widest error bar that a share can have, and a rate that no unitary changes."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.clicks = schedule, None
        self.acceptance = np.ones(len(schedule))

    def _analysed(self, events: Array) -> tuple[dict[str, Array], float]:
        return {"shot_noise": np.array([0.5 / np.sqrt(max(events.min(), 1))])}, 0.0


def target_chances(schedule: Schedule, state: State, buckets: tuple[Bucket, ...]) -> Array:
    """The chances (configurations, outcomes) of the accepted events, for merged `buckets`."""
    if not schedule.has_norm:
        return np.asarray(Forecast(schedule, state, buckets).chances)
    cosines, bases = np.linalg.eigh(schedule.asked_of_chip(slice(None)))
    arriving = [
        fock.split_probabilities((1 - each) / 2, schedule.photons)
        @ _occupation_behind(schedule.passed, state, basis)
        for each, basis in zip(cosines, bases, strict=True)
    ]
    recorded = arriving @ joint_response(buckets, schedule.outcomes, schedule.outcomes).T
    return np.asarray(recorded / recorded.sum(axis=1, keepdims=True))


def _occupation_behind(passed: Array, state: State, basis: Array) -> Array:
    """`State.occupation` behind inputs that pass those powers (M,), of the photons that all pass.

    The maximally mixed part is right to first order in the differences between the inputs.
    """
    filtered = np.sqrt(passed)[:, None] * basis
    by_mode = np.sum(np.abs(filtered) ** 2, axis=0)
    mixed = np.prod(by_mode ** fock.patterns(state.modes, state.photons), axis=1)
    pure = replace(state, white=0.0).occupation(filtered)
    return np.asarray(pure + state.white * mixed / len(mixed))
