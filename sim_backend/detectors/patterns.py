"""The patterns on a time tagger's channels, from buckets of either kind.

A bucket of click detectors fires a channel for each detector that absorbed a photon. A bucket that
resolves photon number fires its k-th channel when it reads k, and its last one when it reads more.
"""

from collections.abc import Sequence

import numpy as np

from drivers import ConfigError, Wiring
from drivers.detection import Bucket, channels_of
from labctl.physics.fock import Array
from sim_backend.detectors.readings import reading_chances
from sim_backend.source.clicks import channel_effects, channel_light, click_distribution
from sim_backend.source.numbers import absorbed_outcomes, absorbed_photons
from sim_backend.source.source import SimulatedSource


class PatternLaw:
    """The distribution of a pulse's bit mask, for the `source` and the true `buckets`.

    It includes the dark counts and the readout of a bucket that resolves number. The dark counts
    of click detectors are left to the caller. A heralded source's pulses are those with heralds.
    """

    def __init__(self, source: SimulatedSource, buckets: Sequence[Bucket], wiring: Wiring) -> None:
        if (needed := len(wiring.buckets)) != len(buckets):
            raise ConfigError(f"{needed} buckets are needed, but {len(buckets)} are listed")
        self._source = source
        self._buckets = buckets
        self._wiring = wiring
        self._only_clicks = all(bucket.detectors is not None for bucket in buckets)
        # For each detector: its outputs, its efficiency, and P[mask of its channels, absorbed].
        self._ports: list[tuple[int, ...]] = []
        self._efficiencies: list[float] = []
        self._responses: list[Array] = []
        for bucket, merged in zip(buckets, wiring.buckets, strict=True):
            if bucket.detectors is None:
                self._add_counter(bucket, merged)
            else:
                self._add_click_detectors(bucket, merged)
        if not self._only_clicks:
            self._absorbed = absorbed_outcomes(source, len(self._ports))

    def _add_counter(self, bucket: Bucket, merged: tuple[int, ...]) -> None:
        channels = len(bucket.channels or ())
        masks = [0, *(1 << bit for bit in range(channels))]
        response = np.zeros((1 << channels, self._source.photons + 1))
        response[masks] = reading_chances(bucket, self._source.photons, top=channels)
        self._ports.append(bucket.outputs or merged)
        self._efficiencies.append(bucket.efficiency)
        self._responses.append(response)

    def _add_click_detectors(self, bucket: Bucket, merged: tuple[int, ...]) -> None:
        lit = np.arange(self._source.photons + 1) > 0
        for ports, share in channel_light(bucket, merged):
            self._ports.append(ports)
            self._efficiencies.append(share)
            self._responses.append(np.array([~lit, lit], dtype=float))

    def chances(self, transfer: Array) -> Array:
        """The chance (2^channels,) of each mask. `transfer` (outputs, M) is the chip's matrix."""
        if self._only_clicks:
            # Click detectors need no photon numbers, which have many more outcomes than masks.
            effects = channel_effects(transfer, self._buckets, self._wiring)
            return click_distribution(self._source, effects)
        chances = absorbed_photons(self._source, transfer, self._ports, self._efficiencies)
        # Each row of `keys` is a mask of the detectors done so far, then the photons of the others.
        keys = np.column_stack([np.zeros(len(chances), dtype=int), self._absorbed])
        place = 1
        for response in self._responses:
            keys, chances = _read_next(keys, chances, response, place)
            place *= len(response)
        return np.bincount(keys[:, 0], chances, minlength=place)


def _read_next(keys: Array, chances: Array, response: Array, place: int) -> tuple[Array, Array]:
    """Replace the photon number in the second column of `keys` by bits of the mask in the first.

    Args:
        keys, chances: The outcomes so far, and their chances.
        response: That detector's P[mask of its channels, absorbed].
        place: The value of its lowest bit in the whole mask.
    """
    possible = np.flatnonzero(response.any(axis=1))
    joint = response[possible][:, keys[:, 1]] * chances
    own, rows = np.nonzero(joint)
    masks = keys[rows, 0] + place * possible[own]
    return np.column_stack([masks, keys[rows, 2:]]), joint[own, rows]


def photons_read(buckets: Sequence[Bucket]) -> Array:
    """The number of photons (2^channels,) that each bit mask stands for."""
    masks = np.arange(1 << len(channels_of(buckets)))
    total = np.zeros(len(masks), dtype=int)
    for bucket in buckets:
        masks, own = np.divmod(masks, 1 << len(bucket.channels or ()))
        if bucket.detectors is None:
            total += np.searchsorted(1 << np.arange(len(bucket.channels or ())), own, side="right")
        else:
            total += np.bitwise_count(own)
    return total
