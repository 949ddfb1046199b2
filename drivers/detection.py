"""How light is detected: the description that drivers, calibrations and estimators share.

A bucket is a group of chip outputs whose photons are counted together.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from drivers.readout import HasReadout, Matrix, extended, lose_then_add

# Events by the number of photons in each bucket.
Histogram = Mapping[tuple[int, ...], int]
# Events by click pattern. Bit i is the i-th channel, counted through the buckets in order.
Patterns = Mapping[int, int]
# A readout is applied to up to this many dark counts in one event. More have a chance under 1e-6.
_MAX_DARK_COUNTS = 8


class _Description(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Channel(_Description):
    """One channel of a time tagger, and the detector on it.

    Attributes:
        number: The channel's number on the tagger.
        output: The chip output that it watches. Channels on the same output share that output's
            light evenly, and channels without one share all the light of their bucket.
        efficiency: The chance that its detector registers a photon.
        dark_counts: Its mean number of dark counts in one event.
    """

    number: int
    output: int | None = None
    efficiency: float = Field(default=1.0, gt=0)
    dark_counts: float = Field(default=0.0, ge=0, le=1)


class Leak(_Description):
    """Crosstalk, in which a click on one channel sets off another.

    Attributes:
        source: The channel that clicks first.
        victim: The channel that it sets off.
        chance: The chance that a click does so.
        std: The standard deviation of that chance.
    """

    source: int
    victim: int
    chance: float = Field(ge=0, le=1)
    std: float = Field(default=0.0, ge=0)


class Bucket(_Description, HasReadout):
    """One bucket: a group of chip outputs whose photons are counted together.

    The efficiency acts first, then the dark counts, and last the `readout`.

    Attributes:
        efficiency: The chance that a photon is absorbed. With `channels`, it is their mean.
        dark_counts: The mean number of dark counts in one event. With `channels`, it is their sum.
        detectors: The number of equal click detectors that share the light. Without it, the bucket
            resolves photon number.
        channels: Its channels, which labctl fills in for a time tagger. A driver that gives only
            bucket sums has none, so leave this key out of a bench file.
    """

    efficiency: float = Field(default=1.0, gt=0, le=1)
    dark_counts: float = Field(default=0.0, ge=0, le=1)
    detectors: int | None = Field(default=None, ge=1, le=1024)
    channels: tuple[Channel, ...] | None = None

    @model_validator(mode="after")
    def _readout_is_of_a_counter(self) -> Self:
        if self.readout is not None and self.detectors is not None:
            raise ValueError("readout describes the whole bucket, so leave out detectors")
        return self

    @classmethod
    def of_channels(cls, channels: Sequence[Channel], resolves_number: bool = False) -> Self:
        """The bucket made of `channels`, each a click detector.

        With `resolves_number`, they are instead one detector's channels for 1, 2, ... photons.
        """
        return cls(
            efficiency=min(fmean(channel.efficiency for channel in channels), 1.0),
            dark_counts=math.fsum(channel.dark_counts for channel in channels),
            detectors=None if resolves_number else len(channels),
            channels=tuple(channels),
        )

    def with_readout_of(self, other: HasReadout) -> Self:
        """A copy with the `readout` and `readout_std` of `other`."""
        readout = {"readout": other.readout, "readout_std": other.readout_std}
        return self.model_validate(self.model_dump() | readout)

    @property
    def outputs(self) -> tuple[int, ...]:
        """The chip outputs that its channels watch, each once. Empty for merged light."""
        watched = [channel.output for channel in self.channels or ()]
        return tuple(dict.fromkeys(output for output in watched if output is not None))

    @property
    def is_merged(self) -> bool:
        """Whether all its detectors see the same light."""
        return len(self.outputs) <= 1

    @property
    def reading_matrix(self) -> Matrix | None:
        """The `readout`; or for a channel to each number, one that is right up to the last."""
        if self.readout is None and self.detectors is None and self.channels:
            return tuple(map(tuple, np.eye(len(self.channels) + 1).tolist()))
        return self.readout

    @property
    def capacity(self) -> int | None:
        """The most photons that it can record, if there is such a limit."""
        matrix = self.reading_matrix
        return self.detectors if matrix is None else len(matrix) - 1

    def changed(self, efficiency: float | None = None, dark_counts: float | None = None) -> Self:
        """A copy with another efficiency or other dark counts.

        The channels keep the ratios of their efficiencies, and share new dark counts equally.
        """
        efficiency = self.efficiency if efficiency is None else efficiency
        values: dict[str, Any] = self.model_dump() | {"efficiency": efficiency}
        if dark_counts is not None:
            values["dark_counts"] = dark_counts
        for channel in values["channels"] or ():
            channel["efficiency"] *= efficiency / self.efficiency
            if dark_counts is not None:
                channel["dark_counts"] = dark_counts / len(values["channels"])
        return self.model_validate(values)

    def with_darks_doubled(self) -> Self:
        """A copy in which each channel has twice its dark counts."""
        values: dict[str, Any] = self.model_dump()
        for described in (values, *(values["channels"] or ())):
            described["dark_counts"] = min(2 * described["dark_counts"], 1.0)
        return self.model_validate(values)

    def response(self, most: int) -> NDArray[Any]:
        """The matrix P[recorded, arrived] of photon numbers, each from 0 to `most`.

        It holds for D equal detectors that share the light evenly (D is infinite if the bucket
        resolves number). It is a Markov chain that starts from the dark counts alone. Each photon
        takes k clicks to k + 1 with probability efficiency * (1 - k / D). Any readout follows.
        """
        if (matrix := self.reading_matrix) is not None:
            counter = Bucket(efficiency=self.efficiency, dark_counts=self.dark_counts)
            absorbed = counter.response(most + _MAX_DARK_COUNTS)[:, : most + 1]
            read = extended(matrix, len(absorbed)) @ absorbed
            return np.pad(read, ((0, most), (0, 0)))[: most + 1]
        p_click = self.efficiency * self.next_click(most)
        step = np.diag(1 - p_click) + np.diag(p_click[:-1], -1)
        found = [self.dark_response(most)[:, 0]]
        for _ in range(most):
            found.append(step @ found[-1])
        return np.array(found).T

    def dark_response(self, most: int) -> NDArray[Any]:
        """The matrix P[recorded, k] for k clicks that photons caused, each from 0 to `most`.

        With d = `dark_counts`, the added clicks are Poisson(d) if the bucket resolves number, and
        otherwise Binomial(D - k, 1 - exp(-d / D)) for D detectors. With a readout it also has the
        readings of too many, and each column is divided by the chance that nothing is added.
        """
        if self.reading_matrix is not None:
            return self._readout_factors(most)[0]
        response = np.zeros((most + 1, most + 1))
        for true in range(most + 1):
            for added in range(most + 1 - true):
                response[true + added, true] = self._dark_chance(true, added)
        return response

    def read_in_full(self, most: int) -> NDArray[Any]:
        """The chance that n absorbed photons are read as n, for n = 0..most, without miscounts.

        It leaves out the readings in which a photon was missed and a count added, since those are
        among the events of `dark_response`. It is for a bucket that resolves number.
        """
        if self.reading_matrix is None:
            return np.ones(most + 1)
        return np.diag(self._readout_factors(most)[1])

    def next_click(self, most: int) -> NDArray[Any]:
        """The chance that one more absorbed photon takes k clicks to k + 1, for k = 0..most."""
        if self.detectors is not None:
            return np.maximum(1 - np.arange(most + 1) / self.detectors, 0)
        in_full = self.read_in_full(most + 1)
        return np.asarray(in_full[1:] / np.where(in_full[:-1] > 0, in_full[:-1], 1))

    def _readout_factors(self, most: int) -> tuple[NDArray[Any], NDArray[Any]]:
        return lose_then_add(self.model_copy(update={"efficiency": 1.0}).response(most))

    def _dark_chance(self, fired: int, added: int) -> float:
        if self.detectors is None:
            return math.exp(-self.dark_counts) * self.dark_counts**added / math.factorial(added)
        idle = max(self.detectors - fired, 0)
        fires = -math.expm1(-self.dark_counts / self.detectors)
        return math.comb(idle, added) * fires**added * (1 - fires) ** max(idle - added, 0)


def channels_of(buckets: Sequence[Bucket]) -> list[Channel]:
    """The channels in the order of a pattern's bits."""
    return [channel for bucket in buckets for channel in bucket.channels or ()]


def wiring_of(buckets: Sequence[Bucket]) -> list[list[tuple[int, int | None]]]:
    """The number and the output of each bucket's channels, without what a calibration measures."""
    return [[(c.number, c.output) for c in bucket.channels or ()] for bucket in buckets]


def capped(histogram: Histogram, buckets: Sequence[Bucket]) -> Histogram:
    """`histogram`, with each reading past the last row of its bucket's readout put in that row."""
    if not any(bucket.readout for bucket in buckets):
        return histogram
    tops = [bucket.capacity if bucket.readout else None for bucket in buckets]
    found: Counter[tuple[int, ...]] = Counter()
    for outcome, events in histogram.items():
        found[tuple(min(n, top or n) for n, top in zip(outcome, tops, strict=True))] += events
    return dict(found)


def bucket_sums(patterns: Patterns, buckets: Sequence[Bucket]) -> Histogram:
    """The histogram of photons per bucket that the click patterns give.

    A bucket's photon number is its number of clicks. If it resolves number, it is instead the
    position, from 1, of the highest channel that fired.
    """
    histogram: Counter[tuple[int, ...]] = Counter()
    for pattern, events in patterns.items():
        outcome, rest = [], pattern
        for bucket in buckets:
            rest, own = divmod(rest, 1 << len(bucket.channels or ()))
            outcome.append(own.bit_length() if bucket.detectors is None else own.bit_count())
        histogram[tuple(outcome)] += events
    return dict(histogram)
