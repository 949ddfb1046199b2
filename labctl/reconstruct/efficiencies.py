"""The detectors' relative efficiencies, from a source whose state is not known."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from labctl.physics import fock
from labctl.physics.detection import Bucket, Group, Ports, groups_of
from labctl.physics.fock import Array
from labctl.reconstruct.clicks import tally
from labctl.reconstruct.data import Record
from labctl.reconstruct.diagnostics import pearson
from labctl.reconstruct.visible_model import VisibleModel, is_affordable

# The width of the prior on the logarithm of an efficiency. It only fixes their common factor.
_SPREAD = 2.0


@dataclass(frozen=True)
class Efficiencies:
    """`relative` has an array for each bucket, with a value for each channel or a single one.

    `misfit` is the rms relative error of the counts beyond shot noise. `from_singles` is set if
    the state was too large to fit, and each click was taken as a photon of its own.
    """

    relative: list[Array]
    misfit: float
    from_singles: bool


def fit_efficiencies(
    records: Sequence[Record], buckets: Sequence[Bucket], ports: Ports, photons: int
) -> Efficiencies:
    """Fit the efficiencies together with the source's visible state.

    Each record is one setting of the chip with its transfer matrix. The state is a nuisance, but
    fitting it allows for two photons on one detector and for whatever the settings missed.
    """
    by_channel = all(b.channels for b in buckets) and all(r.patterns is not None for r in records)
    groups = _each_channel(buckets, ports) if by_channel else _each_bucket(buckets, ports)
    assert records[0].transfer is not None
    modes, outcomes = records[0].transfer.shape[1], fock.dimension(len(groups), photons)
    from_singles = not is_affordable(modes, photons, len(records), len(groups), outcomes)
    if from_singles:
        records, photons = [_as_singles(record, groups) for record in records], 1
    clicks = tally(records, groups, buckets, photons, use_patterns=by_channel)
    with threadpool_limits(1):
        model = VisibleModel(clicks, efficiency_spread=_SPREAD)
        fit = model.fit()
        absorbed = model.absorbed(fit, np.random.default_rng(0))
    rows, dof, _ = pearson(clicks.counts, fit.expected, absorbed)
    factors = np.exp(fit.parameters[model.size :])
    owners = np.array([group.bucket for group in groups])
    relative = [factors[owners == b] for b in range(len(buckets))]
    misfit = np.sqrt(max(rows.sum() - dof, 0) / clicks.counts.sum())
    return Efficiencies(relative, float(misfit), from_singles)


def _each_bucket(buckets: Sequence[Bucket], ports: Ports) -> list[Group]:
    """The buckets as perfectly efficient groups."""
    perfect = {"efficiency": 1.0, "channels": None}
    return [
        Group(b, tuple(ports[b]), 0, bucket.model_copy(update=perfect))
        for b, bucket in enumerate(buckets)
    ]


def _each_channel(buckets: Sequence[Bucket], ports: Ports) -> list[Group]:
    """Each detector as a group, in the order of the channels. It loses only the others' light."""
    detectors = []
    for group in groups_of(buckets, ports):
        shared = group.detectors
        if shared.detectors is None:
            detectors.append(replace(group, detectors=shared.changed(efficiency=1.0)))
            continue
        bits = [1 << i for i in range(group.bits.bit_length()) if group.bits >> i & 1]
        for bit, channel in zip(bits, shared.channels or (), strict=True):
            alone = Bucket(efficiency=1 / len(bits), dark_counts=channel.dark_counts, detectors=1)
            detectors.append(replace(group, bits=bit, detectors=alone))
    return sorted(detectors, key=lambda group: group.bits)


def _as_singles(record: Record, groups: list[Group]) -> Record:
    """The record with every recorded photon as an event of its own."""
    histogram: Counter[tuple[int, ...]] = Counter()
    for outcome, events in record.histogram.items():
        for b, photons in enumerate(outcome):
            histogram[tuple(int(other == b) for other in range(len(outcome)))] += events * photons
    patterns: Counter[int] = Counter()
    for pattern, events in (record.patterns or {}).items():
        for group in groups:
            patterns[group.lowest_bit] += events * group.clicks(pattern)
    return record._replace(histogram=histogram, patterns=patterns)
