"""The input of every estimator: a run's counts (`Data`), and how to analyse them (`Options`)."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from labctl.errors import first_few
from labctl.physics.detection import (
    Bucket,
    Ports,
    all_seen,
    capped,
    dark_events,
    each_bucket,
    effects_of,
    index_up_to,
    joint_response,
    outcomes_up_to,
)
from labctl.physics.fock import Array
from labctl.physics.pure_target import PureTarget
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.background.false_events import FalseEvents, find_false_events
from labctl.reconstruct.counts.levels import Levels, Record, by_setting, sort_events
from labctl.reconstruct.counts.systematics import Systematics
from labctl.schedules import Schedule
from labctl.schedules.reduced import Reduced, reduce
from labctl.schedules.undoing import norm_weights

# The default number of replicas. An error bar is then good to 1 / sqrt(2 * 400) = 3.5 %.
SAMPLES = 400


@dataclass(frozen=True)
class Data:
    """The counts of a run, with all that is known of the bench that took them.

    An event is accepted if it has exactly N recorded photons.

    Attributes:
        by_pass: The accepted events (passes, configurations, outcomes), in the order of
            `schedule.outcomes`.
        short_events, surplus: The number of events with N - 1 photons, and with more than N.
        records: All the events as they were stored.
        wired_ports: The rows of the transfer matrices that feed each bucket.
        systematics: What is known of the bench's errors.
        false_events: The background that the estimators subtract, beside what detectors add.
        target: The state whose fidelity is wanted, if it is pure.
    """

    schedule: Schedule
    by_pass: Array
    buckets: tuple[Bucket, ...]
    short_events: float = 0.0
    surplus: float = 0.0
    records: tuple[Record, ...] = ()
    wired_ports: Ports | None = None
    systematics: Systematics = field(default_factory=Systematics)
    false_events: FalseEvents | None = None
    target: PureTarget | None = None

    @classmethod
    def gather(
        cls,
        schedule: Schedule,
        records: Iterable[Record],
        buckets: tuple[Bucket, ...],
        wired_ports: Ports | None = None,
        systematics: Systematics | None = None,
    ) -> "Data":
        """Sum the records of a run into arrays of counts.

        Args:
            schedule: The configurations that were measured.
            records: The counts of each exposure.
            buckets: The detectors' description.
            wired_ports, systematics: As the attributes of those names.
        """
        listed = tuple(r._replace(histogram=capped(r.histogram, buckets)) for r in records)
        index = {tuple(outcome): i for i, outcome in enumerate(schedule.outcomes.tolist())}
        passes = 1 + max((record.repeat for record in listed), default=0)
        by_pass = np.zeros((passes, len(schedule), len(index)))
        short_events = surplus = 0.0
        for repeat, configuration, histogram, *_ in listed:
            for outcome, count in histogram.items():
                extra = sum(outcome) - schedule.photons
                if extra == 0:
                    by_pass[repeat, configuration, index[outcome]] += count
                elif extra == -1:
                    short_events += count
                elif extra > 0:
                    surplus += count
        known = systematics or Systematics()
        return cls(schedule, by_pass, buckets, short_events, surplus, listed, wired_ports, known)

    def with_false_events(self) -> "Data":
        """A copy with `false_events`, if the run has short events, click patterns or a readout."""
        if not (self.totals.any() and (self.short_events or self.has_patterns or self.has_readout)):
            return self
        settings = by_setting(self.with_transfers())
        levels = Levels(settings, self.buckets, self.ports, self.schedule.photons)
        transfers = np.array([setting.transfer for setting in settings])
        false = find_false_events(levels, transfers, self.systematics)
        buckets = self.buckets
        if false.has_darks:
            buckets = tuple(bucket.changed(dark_counts=0) for bucket in buckets)
        return replace(self, buckets=buckets, false_events=false)

    def with_transfers(self) -> list[Record]:
        """The records, each with a transfer matrix: a perfect chip's, unless all have their own."""
        if self.has_transfers:
            return list(self.records)
        schedule, records = self.schedule, list(self.records)
        if not records:
            outcomes = [tuple(outcome) for outcome in schedule.outcomes.tolist()]
            for i, counts in enumerate(self.counts):
                records.append(Record(0, i, dict(zip(outcomes, counts, strict=True))))
        perfect = schedule.transfers()
        return [r._replace(transfer=perfect[r.configuration], power_mw=None) for r in records]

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
    def has_readout(self) -> bool:
        """Whether any bucket has a readout matrix."""
        return any(bucket.readout for bucket in self.buckets)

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
        """The accepted events (configurations, outcomes), summed over passes."""
        return np.asarray(self.by_pass.sum(axis=0))

    @cached_property
    def false_counts(self) -> Array:
        """The part of `counts` that `false_events` explain, and any readings of too many."""
        summed, photons = np.zeros(self.counts.shape), self.schedule.photons
        if self._measures_added_counts:
            (counts,), _ = sort_events(
                self.records, None, [outcomes_up_to(len(self.buckets), photons)]
            )
            added = dark_events(self.buckets, counts, photons)
            accepted = added[:, index_up_to(self.schedule.outcomes, photons)]
            np.add.at(summed, [record.configuration for record in self.records], accepted)
        false = self.false_events
        if false is not None:
            buckets = each_bucket(self.buckets, self.ports)
            events = false.levels.merged(false.events, buckets, self.schedule.outcomes)
            np.add.at(summed, [setting.configuration for setting in false.levels.settings], events)
        return summed

    @cached_property
    def totals(self) -> Array:
        """The accepted events of each configuration."""
        return np.asarray(self.counts.sum(axis=1))

    @cached_property
    def norm(self) -> tuple[float, float]:
        """The factor that undoing the input losses puts on every value, and its relative error.

        The factor is 1 / <S>, where S holds the inputs' transmissions. One configuration measures
        it as sum(w n) / sum(n), with the `norm_weights` w and the counts n = response^-1 (counts -
        false). The error is Poisson noise, propagated to first order.
        """
        if not self.schedule.has_norm:
            return 1.0, 0.0
        place, weights = norm_weights(self.schedule)
        counts = self.counts[place] - self.false_counts[place]
        if counts.sum() <= 0:
            return 1.0, 0.0
        inverse = np.linalg.pinv(self.response)
        weighted, plain = weights @ inverse, inverse.sum(axis=0)
        norm = float(weighted @ counts / (plain @ counts))
        variance = (weighted - norm * plain) ** 2 @ (self.counts[place] + 0.5)
        return norm, float(np.sqrt(variance) / (weighted @ counts))

    @cached_property
    def reduced(self) -> Reduced:
        """The schedule's linear model, for values in front of any losses that it undoes."""
        reduced = reduce(self.schedule)
        scale = np.full(len(reduced.value_base), 1 / self.norm[0])
        if self.schedule.gives_operators:
            # The first of the L(k, l) is the identity, whose value is 1 with any losses.
            scale[0] = 1
        return replace(
            reduced,
            value_base=scale * reduced.value_base,
            value_slopes=scale[:, None, None] * reduced.value_slopes,
        )

    @cached_property
    def response(self) -> Array:
        """P(recorded outcome | outcome at the buckets), up to a factor: (outcomes, outcomes).

        A dark count or a reading of too many can stand in for a lost photon. With a readout, such
        events are among the `false_counts` if the run has its short events. Otherwise they are in
        this matrix.
        """
        outcomes = self.schedule.outcomes
        if self._measures_added_counts:
            response = np.diag(all_seen(each_bucket(self.buckets, self.ports), outcomes))
        else:
            response = joint_response(self._buckets_with_loss(), outcomes, outcomes)
        return np.asarray(response / (response.max() or 1))

    @property
    def _measures_added_counts(self) -> bool:
        """Misread events are too many to be modelled from an estimated loss, as dark counts are."""
        return self.has_readout and bool(self.short_events)

    def _buckets_with_loss(self) -> list[Bucket]:
        """The buckets, with their efficiencies lowered by any loss that the stated ones leave out.

        Common loss cancels in the accepted events, except that it sets how often a dark count
        stands in for a lost photon. The short events measure the transmission t, through

            short / true = (N (1 - t) / t + N (N - 1) c / 2) / (1 - (N - 1) c),

        where c is the probability that two photons collide on one click detector.
        """
        accepted = self.totals.sum()
        if not (self.short_events and accepted and any(b.dark_counts for b in self.buckets)):
            return list(self.buckets)
        photons = self.schedule.photons
        dark = sum(bucket.dark_counts for bucket in self.buckets)
        true = max(accepted - dark * self.short_events, 0.1 * accepted)
        apparent = photons * true / (photons * true + self.short_events)
        # Two photons on one click detector also leave an event one short, without any loss.
        collision = np.mean([1 / (b.detectors or np.inf) for b in self.buckets]) / len(self.buckets)
        no_collision = max(1 - (photons - 1) * collision, 0.1)
        transmission = apparent / (no_collision + apparent * (photons - 1) * collision / 2)
        scale = min(1.0, transmission / np.mean([bucket.efficiency for bucket in self.buckets]))
        return [b.model_copy(update={"efficiency": b.efficiency * scale}) for b in self.buckets]

    def empty_configurations(self) -> str | None:
        """A sentence that names the configurations without any accepted event, if there are any."""
        if not (empty := np.flatnonzero(self.totals == 0).tolist()):
            return None
        names = first_few([f"({self.schedule.describe(i)})" for i in empty], 4)
        return f"{len(empty)} of {len(self.schedule)} configurations have no events: {names}"


@dataclass(frozen=True)
class Options:
    """How to analyse a run.

    Attributes:
        samples: The number of random replicas for the error bars. With 0 there are no error bars.
        seed: The seed of those replicas.
        rank: The rank of fock-mle's state: a number, "free" or "auto".
        efficiency_std: A further standard deviation of each bucket's efficiency.
        buckets_only: Whether to ignore the click patterns.
        suspects: Whether to look for faults of the bench.
        whole_state: Whether visible-mle gives the full schedule's rho, which takes longest.
        progress: Follows a long analysis.
        for_pooling: Whether the estimate will be averaged with others before it is made physical.
    """

    samples: int = 0
    seed: int = 0
    rank: int | str = "free"
    efficiency_std: float = 0.0
    buckets_only: bool = False
    suspects: bool = True
    whole_state: bool = True
    progress: StageProgress = no_progress
    for_pooling: bool = False
