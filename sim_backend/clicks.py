"""Click detectors behind a chip: which of them fire, pulse by pulse."""

from collections.abc import Sequence

import numpy as np

from drivers import Wiring
from drivers.detection import Bucket, channels_of
from labctl.physics import fock
from labctl.physics.fock import Array
from sim_backend.source import Source
from sim_backend.statistics import bucket_effects

MAX_CHANNELS = 16


def channel_effects(transfer: Array, buckets: Sequence[Bucket], wiring: Wiring) -> Array:
    """For each channel and then for loss, the operator with which one photon makes it fire."""
    ports, shares = [], []
    for bucket, merged in zip(buckets, wiring.buckets, strict=True):
        watched = [channel.output for channel in bucket.channels or ()]
        for channel in bucket.channels or ():
            ports.append(merged if channel.output is None else (channel.output,))
            shares.append(channel.efficiency / watched.count(channel.output))
    effects = bucket_effects(transfer, tuple(ports), loss=False) * np.array(shares)[:, None, None]
    lost = np.eye(transfer.shape[1]) - effects.sum(axis=0)
    return np.concatenate([effects, lost[None]])


def click_law(source: Source, effects: Array) -> Array:
    """The chance of every bit mask in one pulse, from photons alone. Bit c is channel c."""
    channels = len(effects) - 1
    fired = fock.patterns(channels + 1, source.photons)[:, :-1] > 0
    masks = fired @ (1 << np.arange(channels))
    return np.bincount(masks, source.arrivals(effects[None])[0], minlength=1 << channels)


def with_dark_counts(law: Array, buckets: Sequence[Bucket]) -> Array:
    """`law` when each channel may also fire on its own."""
    law = law.copy()
    for bit, channel in enumerate(channels_of(buckets)):
        by_bit = law.reshape(-1, 2, 1 << bit)
        fires = -np.expm1(-channel.dark_counts) * by_bit[:, 0]
        by_bit[:, 0] -= fires
        by_bit[:, 1] += fires
    return law
