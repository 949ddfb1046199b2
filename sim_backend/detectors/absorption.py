"""What the detectors on a time tagger absorb in one pulse, and which heralds fire in it."""

from collections.abc import Sequence

import numpy as np

from drivers import ConfigError, Wiring
from drivers.detection import Bucket
from labctl.physics.fock import Array
from sim_backend.source.clicks import channel_effects, channel_light, click_distribution
from sim_backend.source.numbers import absorbed_outcomes, absorbed_photons
from sim_backend.source.source import SimulatedSource


def detector_light(
    buckets: Sequence[Bucket], wiring: Wiring
) -> list[tuple[tuple[int, ...], float]]:
    """The outputs and the efficiency of each detector of the `buckets`.

    A bucket that resolves photon number is one detector, and any other has one for each channel.
    """
    if (needed := len(wiring.buckets)) != len(buckets):
        raise ConfigError(f"{needed} buckets are needed, but {len(buckets)} are listed")
    light = []
    for bucket, merged in zip(buckets, wiring.buckets, strict=True):
        if bucket.detectors is None:
            light.append((bucket.outputs or merged, bucket.efficiency))
        else:
            light += channel_light(bucket, merged)
    return light


class Absorption:
    """The outcomes of a pulse, for the `source` and the true `buckets`. Outcome 0 is nothing."""

    def __init__(self, source: SimulatedSource, buckets: Sequence[Bucket], wiring: Wiring) -> None:
        light = detector_light(buckets, wiring)
        self._source = source
        self._buckets = buckets
        self._wiring = wiring
        self._ports, self._efficiencies = zip(*light, strict=True)
        # Click detectors need no photon numbers, which have many more outcomes than bit masks.
        self._only_clicks = all(bucket.detectors is not None for bucket in buckets)
        if self._only_clicks:
            photons = np.arange(1 << len(light))[:, None] >> np.arange(len(light)) & 1
        else:
            absorbed = absorbed_outcomes(source, len(light))
            self._order = np.argsort(absorbed.sum(axis=1), kind="stable")
            photons = absorbed[self._order]
        self._photons = photons.T.astype(np.int16, order="C")

    def law(self, transfer: Array) -> Array:
        """The chance of each outcome, for the chip's `transfer` (outputs, M)."""
        if self._source.config.kind == "heralded":
            heralds = range(self._source.heralds)
            masks = range(1 << len(heralds))
            fired = [[bool(mask >> bit & 1) for bit in heralds] for mask in masks]
            law = np.concatenate([self._chances(transfer, each) for each in fired])
        else:
            law = self._chances(transfer, None)
        return np.asarray(law / law.sum())

    def photons(self, outcomes: Array) -> Array:
        """The photons (detectors, outcomes) absorbed. For a click detector, 1 may mean more."""
        return np.asarray(self._photons.take(outcomes % self._photons.shape[1], axis=1))

    def heralds(self, outcomes: Array) -> Array:
        """The bit mask of the heralds that fire in each of the `outcomes`."""
        return np.asarray(outcomes // self._photons.shape[1])

    def _chances(self, transfer: Array, fired: Sequence[bool] | None) -> Array:
        if self._only_clicks:
            effects = channel_effects(transfer, self._buckets, self._wiring)
            return click_distribution(self._source, effects, fired)
        chances = absorbed_photons(self._source, transfer, self._ports, self._efficiencies, fired)
        return np.asarray(chances[self._order])
