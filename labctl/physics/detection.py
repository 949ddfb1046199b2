"""The detector model: how photons at the chip's outputs become recorded clicks.

An outcome is a number of photons for each bucket or group. A click pattern is a bit mask of the
channels that fired.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.detection import (
    Bucket,
    Channel,
    Histogram,
    Leak,
    Patterns,
    bucket_sums,
    capped,
    channels_of,
)
from labctl.physics import fock
from labctl.physics.fock import Array, dagger

__all__ = [
    "Bucket",
    "Channel",
    "Histogram",
    "Leak",
    "Patterns",
    "bucket_sums",
    "capped",
    "channels_of",
]

# The chip outputs that feed each bucket.
Ports = Sequence[Sequence[int]]


def joint_response(buckets: Sequence[Bucket], recorded: Array, arrived: Array) -> Array:
    """The matrix P(recorded | arrived) = prod over b of P_b(recorded_b | arrived_b).

    `recorded` and `arrived` are lists (outcomes, buckets) of outcomes of the independent `buckets`.
    """
    most = int(max(recorded.max(), arrived.max()))
    joint = np.ones((len(recorded), len(arrived)))
    for b, bucket in enumerate(buckets):
        joint *= bucket.response(most)[np.ix_(recorded[:, b], arrived[:, b])]
    return joint


def effects_of(transfer: Array, ports: Ports) -> Array:
    """The one-photon measurement operators (POVM effects) E = T^dagger T, as (..., sets, M, M).

    For each set of `ports`, T holds those rows of `transfer` (..., outputs, M).
    """
    rows = [transfer[..., list(each), :] for each in ports]
    return np.stack([dagger(each) @ each for each in rows], axis=-3)


def clicks_by_bucket(histogram: Histogram, buckets: int) -> Array:
    """The total number of photons that each bucket recorded."""
    clicks = np.zeros(buckets)
    for outcome, events in histogram.items():
        clicks += events * np.array(outcome)
    return clicks


def absorbed_photons(histogram: Histogram, buckets: Sequence[Bucket]) -> Array:
    """`clicks_by_bucket`, corrected for each bucket's readout. Dark counts stay in."""
    found = clicks_by_bucket(histogram, len(buckets))
    for b, bucket in enumerate(buckets):
        if bucket.readout is not None:
            photons = np.arange(len(bucket.readout)) @ bucket.unfolding()
            read = np.minimum([outcome[b] for outcome in histogram], len(photons) - 1).astype(int)
            found[b] = max(photons[read] @ list(histogram.values()), 0)
    return found


def clicks_by_channel(patterns: Patterns, channels: int) -> Array:
    """How often each of the channels fired."""
    fired = np.array(list(patterns), dtype=np.int64)[:, None] >> np.arange(channels) & 1
    return np.asarray(np.array(list(patterns.values()), dtype=float) @ fired)


def outcomes_up_to(buckets: int, photons: int) -> Array:
    """Every outcome (outcomes, buckets) with at most `photons` photons in all."""
    return fock.patterns(buckets + 1, photons)[:, :-1]


def index_up_to(outcomes: Array, photons: int) -> Array:
    """The index of each of the `outcomes` (any, buckets) in `outcomes_up_to(buckets, photons)`."""
    return fock.index_of_patterns(np.column_stack([outcomes, photons - outcomes.sum(axis=1)]))


def after_response(counts: Array, table: Array, bucket: int, response: Array) -> Array:
    """`counts` once one bucket has applied its `response`. Outcomes with too many clicks are lost.

    Args:
        counts: (..., outcomes).
        table: Their outcomes, from `outcomes_up_to`.
        bucket: The index of that bucket.
        response: Its matrix P(clicks after | clicks before).
    """
    found, most = np.zeros(counts.shape), int(table.max())
    for after, before in np.argwhere(response).tolist():
        has_room = table.sum(axis=1) + after - before <= most
        these = np.flatnonzero((table[:, bucket] == before) & has_room)
        moved = table[these]
        moved[:, bucket] = after
        if len(these):
            found[..., index_up_to(moved, most)] += response[after, before] * counts[..., these]
    return found


def dark_events(buckets: Sequence[Bucket], counts: Array, photons: int) -> Array:
    """The expected number of events of each outcome with a dark count or a reading of too many.

    With R the matrix P(recorded clicks | clicks from light), this is counts - diag(R) R^-1 counts,
    clipped at 0. Added counts complete events with fewer clicks, and those were counted too, so
    neither the state nor the losses are needed.

    Args:
        buckets: The detectors, with their dark counts.
        counts: (..., outcomes), in the order of `outcomes_up_to`.
        photons: The most clicks in any of those outcomes.
    """
    table = outcomes_up_to(len(buckets), photons)
    without_darks, diagonal = counts, np.ones(len(table))
    for b, bucket in enumerate(buckets):
        if bucket.dark_counts or bucket.readout:
            response = bucket.dark_response(photons)
            inverse = np.tril(np.linalg.inv(response))
            without_darks = after_response(without_darks, table, b, inverse)
            diagonal *= np.diag(response)[table[:, b]]
    return np.asarray(np.maximum(counts - without_darks * diagonal, 0))


@dataclass(frozen=True)
class Group:
    """Detectors that see the same light, so that only their number of clicks carries information.

    Attributes:
        bucket: The index of the bucket that they belong to.
        ports: The chip outputs that feed them.
        bits: The mask of their channels in a click pattern, or 0 for a whole bucket's sum.
        detectors: Their number, efficiency and dark counts.
    """

    bucket: int
    ports: tuple[int, ...]
    bits: int
    detectors: Bucket

    @property
    def lowest_bit(self) -> int:
        """The click pattern in which only the group's first channel fired."""
        return self.bits & -self.bits

    def clicks(self, pattern: int) -> int:
        """The number of photons that the group recorded in an event with that click pattern."""
        own = pattern & self.bits
        if self.detectors.detectors is None:
            return (own // self.lowest_bit).bit_length()
        return own.bit_count()

    def all_seen(self, most: int) -> Array:
        """The probability that n arriving photons give n clicks, for n = 0..most.

        It is eta^n `read_in_full` for a detector that resolves photon number. For D click detectors
        it is n! e_n(eta_1 / D, ..., eta_D / D), with e_n the elementary symmetric polynomial.
        """
        described = self.detectors
        if described.detectors is None:
            absorbed = described.efficiency ** np.arange(most + 1)
            return np.asarray(absorbed * described.read_in_full(most))
        efficiencies = [channel.efficiency for channel in described.channels or ()]
        shares = np.array(efficiencies or [described.efficiency] * described.detectors)
        sums = np.zeros(most + 1)
        sums[0] = 1
        for share in shares / described.detectors:
            sums[1:] += share * sums[:-1]
        return np.asarray(sums * [math.factorial(n) for n in range(most + 1)])


def all_seen(groups: Sequence[Group], arrivals: Array) -> Array:
    """The probability that each of the `arrivals` (any, groups) is recorded as it is."""
    most = int(arrivals.max())
    chances = [group.all_seen(most)[n] for group, n in zip(groups, arrivals.T, strict=True)]
    return np.asarray(np.prod(chances, axis=0))


def groups_of(buckets: Sequence[Bucket], ports: Ports) -> list[Group]:
    """A group for each merged bucket, and one for each output that is watched on its own."""
    groups = []
    first_bit = 0
    for b, bucket in enumerate(buckets):
        channels = bucket.channels or ()
        if bucket.is_merged:
            bits = ((1 << len(channels)) - 1) << first_bit
            groups.append(Group(b, tuple(ports[b]), bits, bucket))
        else:
            for output in bucket.outputs:
                own = [i for i, channel in enumerate(channels) if channel.output == output]
                bits = sum(1 << (first_bit + i) for i in own)
                groups.append(
                    Group(b, (output,), bits, Bucket.of_channels([channels[i] for i in own]))
                )
        first_bit += len(channels)
    return groups


def each_bucket(buckets: Sequence[Bucket], ports: Ports) -> list[Group]:
    """Each whole bucket as one group, with `bits` = 0."""
    return [Group(b, tuple(ports[b]), 0, bucket) for b, bucket in enumerate(buckets)]


def each_channel(buckets: Sequence[Bucket], ports: Ports) -> list[Group]:
    """Each detector as a group, in the order of the channels. Several may have the same ports."""
    detectors = []
    for group in groups_of(buckets, ports):
        if group.detectors.detectors is None:
            detectors.append(group)
            continue
        bits = [1 << i for i in range(group.bits.bit_length()) if group.bits >> i & 1]
        for bit, channel in zip(bits, group.detectors.channels or (), strict=True):
            detectors.append(replace(group, bits=bit, detectors=Bucket.of_channels([channel])))
    return sorted(detectors, key=lambda group: group.bits)
