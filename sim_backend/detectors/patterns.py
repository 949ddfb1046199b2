"""The patterns on a time tagger's channels, from buckets of either kind.

A bucket of click detectors fires a channel for each detector that absorbed a photon. A bucket that
resolves photon number fires its k-th channel when it reads k, and its last one when it reads more.
"""

from collections.abc import Sequence

import numpy as np

from drivers import Wiring
from drivers.detection import Bucket, channels_of
from labctl.physics.fock import Array
from sim_backend.detectors.absorption import detector_light
from sim_backend.detectors.readings import reading_chances
from sim_backend.source.clicks import channel_effects, click_distribution
from sim_backend.source.numbers import absorbed_outcomes, absorbed_photons
from sim_backend.source.source import SimulatedSource


class PatternLaw:
    """The distribution of a pulse's bit mask, for the `source` and the true `buckets`.

    It includes the dark counts and the readout of a bucket that resolves number. The dark counts
    of click detectors are left to the caller. A heralded source's pulses are those with heralds.
    """

    def __init__(self, source: SimulatedSource, buckets: Sequence[Bucket], wiring: Wiring) -> None:
        self._ports, self._efficiencies = zip(*detector_light(buckets, wiring), strict=True)
        self._source = source
        self._buckets = buckets
        self._wiring = wiring
        self._only_clicks = all(bucket.detectors is not None for bucket in buckets)
        self._responses = [each for bucket in buckets for each in self._responses_of(bucket)]
        if not self._only_clicks:
            self._absorbed = absorbed_outcomes(source, len(self._ports))

    def _responses_of(self, bucket: Bucket) -> list[Array]:
        """For each detector of `bucket`, the matrix P[mask of its channels, absorbed]."""
        channels, photons = len(bucket.channels or ()), self._source.photons
        if bucket.detectors is not None:
            lit = np.arange(photons + 1) > 0
            return [np.array([~lit, lit], dtype=float)] * channels
        masks = [0, *(1 << bit for bit in range(channels))]
        response = np.zeros((1 << channels, photons + 1))
        response[masks] = reading_chances(bucket, photons, top=channels)
        return [response]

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
