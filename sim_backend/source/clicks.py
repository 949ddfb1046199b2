"""The probability of each click pattern in one pulse, for each kind of source.

A pattern is a bit mask in which bit c is set if channel c fired. A distribution is an array
(2^channels,) indexed by that mask.
"""

from collections.abc import Sequence

import numpy as np

from drivers import Wiring
from drivers.detection import Bucket
from labctl.physics import fock
from labctl.physics.fock import Array
from sim_backend.source.permanents import repeated_permanent
from sim_backend.source.source import SimulatedSource
from sim_backend.source.statistics import bucket_effects

# A distribution has 2^channels entries, so each further channel doubles time and memory.
MAX_CHANNELS = 16


def channel_light(bucket: Bucket, merged: tuple[int, ...]) -> list[tuple[tuple[int, ...], float]]:
    """For each click detector of a bucket: its outputs, and the share of their light that it sees.

    The share is its efficiency over the number of channels that share that light. A channel without
    an output of its own watches the `merged` outputs of its bucket.
    """
    watched = [channel.output for channel in bucket.channels or ()]
    return [
        (
            merged if channel.output is None else (channel.output,),
            channel.efficiency / watched.count(channel.output),
        )
        for channel in bucket.channels or ()
    ]


def channel_effects(transfer: Array, buckets: Sequence[Bucket], wiring: Wiring) -> Array:
    """The effects (channels + 1, M, M) for one photon to fire each channel, or else to be lost.

    E_c = (efficiency_c / s_c) T_c^dagger T_c, where T_c has the rows of the outputs that channel c
    watches, and s_c channels share that light. The last effect is 1 - sum(E_c).

    Args:
        transfer: The chip's matrix T (outputs, M).
        buckets: The true detectors.
        wiring: Gives a bucket's outputs, for channels that have no output of their own.
    """
    light = [
        each
        for bucket, merged in zip(buckets, wiring.buckets, strict=True)
        for each in channel_light(bucket, merged)
    ]
    ports, shares = zip(*light, strict=True)
    effects = bucket_effects(transfer, ports, loss=False) * np.array(shares)[:, None, None]
    lost = np.eye(transfer.shape[1]) - effects.sum(axis=0)
    return np.concatenate([effects, lost[None]])


def click_distribution(
    source: SimulatedSource, effects: Array, fired: Sequence[bool] | None = None
) -> Array:
    """The chance of every bit mask in one pulse, from photons alone. Bit c is channel c.

    Args:
        source: The source.
        effects: From `channel_effects`.
        fired: Whether each watched herald fired. The chances are then joint with that. Without
            it, they are for the pulses in which all fired.
    """
    channels = len(effects) - 1
    if source.is_down_conversion:
        distribution = _down_converted(source, effects[:-1], fired)
    else:
        clicked = fock.patterns(channels + 1, source.interfering_photons)[:, :-1] > 0
        masks = clicked @ (1 << np.arange(channels))
        arrivals = source.arrivals(effects[None])[0]
        distribution = np.bincount(masks, arrivals, minlength=1 << channels)
    for chances in source.independent_photons(effects[:-1]):
        distribution = _with_independent_photon(distribution, chances)
    return distribution


def _down_converted(source: SimulatedSource, effects: Array, fired: Sequence[bool] | None) -> Array:
    """`click_distribution` of the down-converted photons, for `effects` (channels, M, M).

    With D_c = `source.input_effects`, and the photon numbers n of `source.emissions`,

        Q(mask) = sum over n of P(n) <n| G(1 - sum of D_c for c outside the mask) |n>

    is the chance that no channel outside the mask fires. The chance of exactly that mask follows by
    inclusion and exclusion (Moebius inversion).
    """
    channels = len(effects)
    detected = source.input_effects(effects)
    may_fire = np.arange(1 << channels)[:, None] >> np.arange(channels) & 1
    no_click = np.eye(detected.shape[1]) - np.tensordot(1 - may_fire, detected, axes=1)
    distribution = np.zeros(len(no_click))
    for numbers, chance in source.emissions(fired):
        distribution += chance * repeated_permanent(no_click, numbers)
    # So far an entry is the chance that no channel outside its mask fires.
    for bit in range(channels):
        by_bit = distribution.reshape(-1, 2, 1 << bit)
        by_bit[:, 1] -= by_bit[:, 0]
    return np.maximum(distribution, 0)


def _with_independent_photon(distribution: Array, chances: Array) -> Array:
    """`distribution` with an independent photon that fires each channel with those `chances`."""
    found = distribution * (1 - chances.sum())
    for bit, chance in enumerate(chances):
        found.reshape(-1, 2, 1 << bit)[:, 1] += chance * distribution.reshape(-1, 2, 1 << bit).sum(
            axis=1
        )
    return np.asarray(found)


def with_crosstalk(distribution: Array, leaks: Sequence[tuple[int, int, float]]) -> Array:
    """`distribution` with crosstalk between channels.

    For each of the `leaks` (a, b, chance) in turn, a click on bit a triggers bit b with that
    chance.
    """
    distribution = distribution.copy()
    masks = np.arange(len(distribution))
    for source, victim, chance in leaks:
        exposed = masks[(masks >> source & 1 == 1) & (masks >> victim & 1 == 0)]
        moved = chance * distribution[exposed]
        distribution[exposed] -= moved
        distribution[exposed | 1 << victim] += moved
    return distribution


def with_dark_counts(distribution: Array, buckets: Sequence[Bucket]) -> Array:
    """`distribution` when each click detector also fires by itself.

    That has the chance 1 - exp(-dark_counts). The channels of a bucket that resolves photon number
    are left alone, since its dark counts act before its readout.
    """
    distribution = distribution.copy()
    channels = [(bucket, channel) for bucket in buckets for channel in bucket.channels or ()]
    for bit, (bucket, channel) in enumerate(channels):
        if bucket.detectors is not None:
            by_bit = distribution.reshape(-1, 2, 1 << bit)
            fires = -np.expm1(-channel.dark_counts) * by_bit[:, 0]
            by_bit[:, 0] -= fires
            by_bit[:, 1] += fires
    return distribution
