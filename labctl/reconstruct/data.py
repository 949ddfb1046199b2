"""What an estimator is given, and what it gives back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError, some
from labctl.physics.detection import Bucket, Histogram, Patterns, Ports, effects_of, joint_response
from labctl.physics.fock import Array
from labctl.schedules import Schedule

SAMPLES = 400


class Record(NamedTuple):
    """One configuration in one pass. `transfer` (outputs, M) is what a calibration predicts."""

    repeat: int
    configuration: int
    histogram: Histogram
    patterns: Patterns | None = None
    transfer: Array | None = None


@dataclass(frozen=True)
class Data:
    """The accepted events of a run: those with exactly N recorded photons.

    Attributes:
        by_pass: (passes, configurations, outcomes), in the order of `schedule.outcomes`.
        one_short, surplus: All events with N - 1, and with more than N, photons.
        records: All the events as they were stored.
        wired_ports: The rows of the transfer matrices that feed each bucket.
    """

    schedule: Schedule
    by_pass: Array
    buckets: tuple[Bucket, ...]
    one_short: float = 0.0
    surplus: float = 0.0
    records: tuple[Record, ...] = ()
    wired_ports: Ports | None = None

    @classmethod
    def gather(
        cls,
        schedule: Schedule,
        records: Iterable[Record],
        buckets: tuple[Bucket, ...],
        wired_ports: Ports | None = None,
    ) -> "Data":
        """Collect the records of a run."""
        listed = tuple(records)
        index = {tuple(outcome): i for i, outcome in enumerate(schedule.outcomes.tolist())}
        passes = 1 + max((record.repeat for record in listed), default=0)
        by_pass = np.zeros((passes, len(schedule), len(index)))
        one_short = surplus = 0.0
        for repeat, configuration, histogram, _, _ in listed:
            for outcome, count in histogram.items():
                extra = sum(outcome) - schedule.photons
                if extra == 0:
                    by_pass[repeat, configuration, index[outcome]] += count
                one_short += count * (extra == -1)
                surplus += count * (extra > 0)
        return cls(schedule, by_pass, buckets, one_short, surplus, listed, wired_ports)

    @cached_property
    def has_transfers(self) -> bool:
        """Whether the chip's matrix is known for every record."""
        return bool(self.records) and all(r.transfer is not None for r in self.records)

    @cached_property
    def has_patterns(self) -> bool:
        """Whether every record says which channels fired."""
        described = all(bucket.channels for bucket in self.buckets)
        return (
            described and bool(self.records) and all(r.patterns is not None for r in self.records)
        )

    @property
    def is_merged(self) -> bool:
        """Whether the detectors of each bucket all see the same light."""
        return all(bucket.is_merged for bucket in self.buckets)

    @property
    def ports(self) -> Ports:
        """The outputs that feed each bucket: as wired, or else those of the schedule itself."""
        if self.has_transfers and self.wired_ports:
            return self.wired_ports
        return self.schedule.ports

    @cached_property
    def effects(self) -> Array | None:
        """The calibrated T_b^dagger T_b (configurations, buckets, M, M), as a mean over passes."""
        if not self.has_transfers:
            return None
        schedule = self.schedule
        effects = np.zeros(
            (len(schedule), schedule.buckets, schedule.modes, schedule.modes), complex
        )
        taken = np.zeros(len(schedule))
        for record in self.records:
            assert record.transfer is not None
            effects[record.configuration] += effects_of(record.transfer, self.ports)
            taken[record.configuration] += 1
        return np.asarray(effects / np.maximum(taken, 1)[:, None, None, None])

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
    """How to analyse. With `samples` = 0 there are no error bars. `rank` may be "auto".

    With `buckets_only`, click patterns are not used.
    """

    samples: int = 0
    seed: int = 0
    rank: int | str = "free"
    efficiency_std: float = 0.0
    buckets_only: bool = False


@dataclass(frozen=True)
class Prediction:
    """The `seen` and `expected` counts (configurations, outcomes), and the variance `absorbed`.

    `strain` is the deviance that it then costs to make the state physical. A fit with outcomes of
    its own also gives what it expects `by_bucket`, for those of the schedule.
    `diagonal_scatter` is the error of the diagonal of rho_HW that the residuals imply, over the
    one that shot noise gives.
    """

    seen: Array
    expected: Array
    absorbed: Array
    strain: float = 0.0
    by_bucket: Array | None = None
    diagonal_scatter: float = 1.0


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
    notes: list[str] = field(default_factory=list)
