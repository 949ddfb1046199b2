"""How real detectors turn photons into recorded numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.detection import Bucket, Channel, Histogram, Leak, Patterns, bucket_sums, channels_of
from labctl.physics import fock
from labctl.physics.fock import Array, dagger

__all__ = ["Bucket", "Channel", "Histogram", "Leak", "Patterns", "bucket_sums", "channels_of"]

# The chip outputs that feed each bucket.
Ports = Sequence[Sequence[int]]


def joint_response(buckets: Sequence[Bucket], recorded: Array, arrived: Array) -> Array:
    """P(recorded | arrived) between two lists of outcomes, each (outcomes, buckets)."""
    most = int(max(recorded.max(), arrived.max()))
    return _product([bucket.response(most) for bucket in buckets], recorded, arrived)


def _product(responses: Sequence[Array], after: Array, before: Array) -> Array:
    joint = np.ones((len(after), len(before)))
    for b, response in enumerate(responses):
        joint *= response[np.ix_(after[:, b], before[:, b])]
    return joint


def effects_of(transfer: Array, ports: Ports) -> Array:
    """T^dagger T over each set of `ports`, from `transfer` (..., outputs, M): (..., sets, M, M)."""
    rows = [transfer[..., list(each), :] for each in ports]
    return np.stack([dagger(each) @ each for each in rows], axis=-3)


def clicks_by_bucket(histogram: Histogram, buckets: int) -> Array:
    """How many photons each of the buckets saw."""
    clicks = np.zeros(buckets)
    for outcome, events in histogram.items():
        clicks += events * np.array(outcome)
    return clicks


def clicks_by_channel(patterns: Patterns, channels: int) -> Array:
    """How often each of the channels fired."""
    fired = np.array(list(patterns), dtype=np.int64)[:, None] >> np.arange(channels) & 1
    return np.asarray(np.array(list(patterns.values()), dtype=float) @ fired)


def outcomes_up_to(buckets: int, photons: int) -> Array:
    """Every outcome (outcomes, buckets) with at most that many photons."""
    return fock.patterns(buckets + 1, photons)[:, :-1]


def dark_events(buckets: Sequence[Bucket], counts: Array, photons: int) -> Array:
    """How many of `counts` (..., outcomes_up_to) owe a click to a dark count.

    The events with fewer clicks are the ones that a dark count completes, and they were counted.
    So this needs neither the state nor the losses.
    """
    outcomes = outcomes_up_to(len(buckets), photons)
    response = _product([b.dark_response(photons) for b in buckets], outcomes, outcomes)
    without_darks = counts @ np.linalg.inv(response).T
    return np.asarray(np.maximum(counts - without_darks * np.diag(response), 0))


@dataclass(frozen=True)
class Group:
    """Detectors that see the same light, so that it tells nothing which of them fired.

    `bucket` is the index of the bucket that they belong to, `ports` the chip outputs that feed
    them, `bits` their places in a click pattern, and `detectors` their description.
    """

    bucket: int
    ports: tuple[int, ...]
    bits: int
    detectors: Bucket

    @property
    def lowest_bit(self) -> int:
        """The pattern in which only its first channel fired."""
        return self.bits & -self.bits

    def clicks(self, pattern: int) -> int:
        """The photons that it recorded in an event with that click pattern."""
        own = pattern & self.bits
        if self.detectors.detectors is None:
            return (own // self.lowest_bit).bit_length()
        return own.bit_count()

    def all_seen(self, most: int) -> Array:
        """The chance that n arriving photons give n clicks, for n = 0..most."""
        described = self.detectors
        if described.detectors is None:
            return np.asarray(described.efficiency ** np.arange(most + 1))
        efficiencies = [channel.efficiency for channel in described.channels or ()]
        shares = np.array(efficiencies or [described.efficiency] * described.detectors)
        # Entry n sums, over every n different detectors, the product of their chances.
        sums = np.zeros(most + 1)
        sums[0] = 1
        for share in shares / described.detectors:
            sums[1:] += share * sums[:-1]
        return np.asarray(sums * [math.factorial(n) for n in range(most + 1)])


def groups_of(buckets: Sequence[Bucket], ports: Ports) -> list[Group]:
    """A group for each merged bucket, and one for each output that is watched on its own."""
    groups, first_bit = [], 0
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
    """Each whole bucket as a group, without bits."""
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
