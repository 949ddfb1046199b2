"""What an estimator is given, and what it gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.errors import InputError, some
from labctl.physics.detection import Bucket, joint_response
from labctl.physics.fock import Array
from labctl.schedules import Schedule

SAMPLES = 400

Record = tuple[int, int, Mapping[tuple[int, ...], float]]


@dataclass(frozen=True)
class Data:
    """The accepted events of a run: those with exactly N recorded photons.

    Attributes:
        by_pass: (passes, configurations, outcomes), in the order of `schedule.outcomes`.
        one_short, surplus: All events with N - 1, and with more than N, photons.
        effects: (configurations, buckets, M, M), the T_b^dagger T_b that a calibration predicts.
    """

    schedule: Schedule
    by_pass: Array
    buckets: tuple[Bucket, ...]
    one_short: float = 0.0
    surplus: float = 0.0
    effects: Array | None = None

    @classmethod
    def gather(
        cls,
        schedule: Schedule,
        records: Iterable[Record],
        buckets: tuple[Bucket, ...],
        effects: Array | None = None,
    ) -> "Data":
        """Collect (pass, configuration, histogram) records."""
        listed = list(records)
        index = {tuple(outcome): i for i, outcome in enumerate(schedule.outcomes.tolist())}
        passes = 1 + max((repeat for repeat, _, _ in listed), default=0)
        by_pass = np.zeros((passes, len(schedule), len(index)))
        one_short = surplus = 0.0
        for repeat, configuration, histogram in listed:
            for outcome, count in histogram.items():
                extra = sum(outcome) - schedule.photons
                if extra == 0:
                    by_pass[repeat, configuration, index[outcome]] += count
                one_short += count * (extra == -1)
                surplus += count * (extra > 0)
        return cls(schedule, by_pass, buckets, one_short, surplus, effects)

    @cached_property
    def counts(self) -> Array:
        """(configurations, outcomes), summed over passes."""
        return np.asarray(self.by_pass.sum(axis=0))

    @cached_property
    def totals(self) -> Array:
        """The accepted events of each configuration."""
        return np.asarray(self.counts.sum(axis=1))

    @cached_property
    def response(self) -> Array:
        """P(recorded outcome | outcome at the buckets), up to a factor: (outcomes, outcomes)."""
        outcomes = self.schedule.outcomes
        response = joint_response(self._buckets_with_loss(), outcomes, outcomes)
        return np.asarray(response / (response.max() or 1))

    def _buckets_with_loss(self) -> list[Bucket]:
        """The buckets, with any loss that the stated efficiencies leave out.

        Common loss cancels in the accepted events, except that it sets how often a dark count
        stands in for a lost photon. The events that are one photon short measure it.
        """
        accepted = self.totals.sum()
        if not (self.one_short and accepted and any(b.dark_counts for b in self.buckets)):
            return list(self.buckets)
        photons = self.schedule.photons
        dark = sum(bucket.dark_counts for bucket in self.buckets)
        true = max(accepted - dark * self.one_short, 0.1 * accepted)
        seen = photons * true / (photons * true + self.one_short)
        # Two photons on one click detector also leave an event one short, without any loss.
        crowding = np.mean([1 / (b.detectors or np.inf) for b in self.buckets]) / len(self.buckets)
        apart = max(1 - (photons - 1) * crowding, 0.1)
        found = seen / (apart + seen * (photons - 1) * crowding / 2)
        scale = min(1.0, found / np.mean([bucket.efficiency for bucket in self.buckets]))
        return [b.model_copy(update={"efficiency": b.efficiency * scale}) for b in self.buckets]

    def require_complete(self, estimator: str) -> None:
        """Refuse a run in which some configuration has no accepted event."""
        empty = np.flatnonzero(self.totals == 0).tolist()
        if empty:
            raise InputError(
                f"{estimator} needs every configuration, but {len(empty)} of {len(self.schedule)} "
                f"have no events: {some([f'({self.schedule.describe(i)})' for i in empty])}. "
                "counts-mle can analyse an unfinished run that determines the state"
            )


@dataclass(frozen=True)
class Options:
    """How to analyse. With `samples` = 0 there are no error bars. `rank` may be "auto"."""

    samples: int = 0
    seed: int = 0
    rank: int | str = "free"
    efficiency_std: float = 0.0


@dataclass(frozen=True)
class Prediction:
    """A fit's `expected` counts (configurations, outcomes), and the variance that it `absorbed`.

    `strain` is the deviance that it then costs to make the state physical.
    """

    expected: Array
    absorbed: Array
    strain: float = 0.0


@dataclass(frozen=True)
class Estimate:
    """`values` (K,) of the schedule's observables, and `replicas` (samples, K) that scatter alike.

    A fit to every outcome adds its `prediction`, and a fit of the whole state adds that.
    """

    values: Array
    converged: bool = True
    replicas: Array | None = None
    prediction: Prediction | None = None
    rho_fock: Array | None = None
    fock_replicas: Array | None = None
    rank: int | None = None
