"""The base class of the time taggers' drivers, and the tag rate on each input."""

import math
import sys
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from drivers.detection import Bucket
from drivers.errors import ConfigError, SpoiledExposure
from drivers.interfaces.detector import BucketResponse, Counts, Detector, Exposure, counts_of
from drivers.interfaces.device import Array, Config, Setup
from drivers.tags.counting import TagCounter
from drivers.tags.pulses import counter_for
from drivers.tags.rules import TagRules

# With fewer gaps between its tags, a detector might look regular by chance.
_MIN_CLOCK_GAPS = 20
# A clock's gaps differ by less than this share. It allows for jitter; random gaps vary far more.
_CLOCK_SPREAD = 0.02
# A gate is cut into slices to find a drop in the light. More see shorter drops, but are noisier.
_SLICES = 8
# Standard deviations by which the light must drop. Every gate is tested, so chance must not do it.
_SIGMAS = 7
# Clicks come in bunches of N photons, so their standard deviation is above Poisson's.
_BUNCHING_FACTOR = 1.5


class InputRate(NamedTuple):
    """The tag rate on one input. `is_clock` is true for regular tags, such as a laser's sync."""

    hz: float
    is_clock: bool


def joined(chunks: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Concatenate chunks of (times, channels) into one such pair."""
    listed = [(np.empty(0, np.int64), np.empty(0, np.int16)), *chunks]
    times, channels = zip(*listed, strict=True)
    return np.concatenate(times), np.concatenate(channels)


def rates_of(times_ps: Array, channels: Array, seconds: float) -> dict[int, InputRate]:
    """The rate of each channel that has a tag: tags / `seconds`, or 1 / (mean gap) for a clock.

    `times_ps` and `channels` (tags,) are the tags that were recorded in that time.
    """
    rates = {}
    for channel in np.unique(channels).tolist():
        gaps = np.diff(times_ps[channels == channel])
        if len(gaps) >= _MIN_CLOCK_GAPS and np.ptp(gaps) < _CLOCK_SPREAD * np.median(gaps):
            rates[channel] = InputRate(float(1e12 / gaps.mean()), is_clock=True)
        else:
            rates[channel] = InputRate((len(gaps) + 1) / seconds, is_clock=False)
    return rates


class TagDetectorConfig(TagRules):
    """Settings of any time tagger. An exposure is a series of gates of at most `gate_s`.

    An exposure is spoiled if the click rate in any eighth of a gate is significantly under
    `steadiness` times the rate in the best eighth.
    """

    gate_s: float = Field(default=1.0, ge=0.001, le=60)
    steadiness: float = Field(default=0.5, ge=0, lt=1)


class TagDetector(Detector):
    """A detector whose buckets are channels of a time tagger. A driver supplies only `tags`."""

    config_model: ClassVar[type[Config]] = TagDetectorConfig
    config: TagDetectorConfig

    def __init__(self, config: TagDetectorConfig) -> None:
        super().__init__(config)
        self.rules: TagRules = config

    @abstractmethod
    def tags(self, seconds: float) -> Iterator[tuple[Array, Array]]:
        """Chunks of (times in ps, channels) from one gate, in order and with wraps undone.

        `seconds` is a whole number of milliseconds. Raise `SpoiledExposure` if tags were lost.
        """

    def filtered_sync_period_ps(self) -> float | None:
        """The laser's period, if the next gate will hold only the sync tags next to a click.

        It is asked before each gate. None means that every sync tag is there.
        """
        return None

    def rates_by_input(self, seconds: float) -> dict[int, InputRate]:
        """The rate of each input that has tags, including inputs that the bench file omits."""
        period_ps, sync = self.filtered_sync_period_ps(), self.rules.sync_channel
        rates = rates_of(*joined(self.tags(seconds)), seconds)
        if period_ps is not None and sync in rates:
            rates[sync] = InputRate(1e12 / period_ps, is_clock=True)
        return rates

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        return self.rules.response

    def describe_buckets(self) -> tuple[Bucket, ...]:
        # A subclass's own `response` takes precedence over the bench file.
        if self.response != self.rules.response:
            return super().describe_buckets()
        return self.rules.describe_buckets()

    def set_delays(self, delays_ps: dict[int, int]) -> None:
        """Use measured delays in place of the configured ones."""
        self.rules = self.config.model_copy(update={"delays_ps": delays_ps})

    def prepare(self, setup: Setup) -> None:
        if sum(len(bucket.channels) for bucket in self.rules.buckets) < setup.photons:
            raise ConfigError(f"the detector has too few channels to see {setup.photons} photons")

    def count(self, exposure: Exposure) -> Counts:
        gates = math.ceil(exposure.seconds / self.config.gate_s - 1e-9)
        gate_s = max(round(exposure.seconds / gates, 3), 0.001)
        buckets = self.rules.describe_buckets()
        patterns: Counter[int] = Counter()
        delayed: Counter[int] = Counter()
        least, most = sys.maxsize, 0
        for done in range(1, gates + 1):
            counter = counter_for(self.rules, self.filtered_sync_period_ps())
            slices = self._gate(gate_s, counter)
            patterns.update(counter.finish())
            delayed.update(counter.accidentals)
            least, most = min(least, *slices), max(most, *slices)
            self._require_light(sum(slices), least, most, exposure.min_click_rate_hz * gate_s)
            counts = counts_of(patterns, buckets, done * gate_s, dict(delayed) or None)
            if exposure.events and counts.accepted(exposure.photons) >= exposure.events:
                break
        return counts

    def _gate(self, seconds: float, counter: TagCounter) -> list[int]:
        """Feed one gate to `counter`, and return its clicks in each slice of time."""
        slices, edges = np.zeros(_SLICES, dtype=int), None
        detectors = self.rules.detector_channels
        self.checkpoint(seconds)
        for times, channels in self.tags(seconds):
            self.checkpoint()
            if len(times):
                counter.feed(times, channels)
                if edges is None:
                    edges = int(times[0]) + np.linspace(0, seconds * 1e12, _SLICES + 1).astype(int)
                slices += np.diff(np.searchsorted(times[np.isin(channels, detectors)], edges))
        return [int(clicks) for clicks in slices]

    def _require_light(self, clicks: int, least: int, most: int, floor: float) -> None:
        """Raise `SpoiledExposure` if the source is dark or unsteady, beyond Poisson noise.

        `clicks` is the gate's total, and `floor` its allowed minimum. `least` and `most` are the
        extremes among the slices so far, whose difference has the variance least + most.
        """
        if floor - clicks > _SIGMAS * math.sqrt(floor):
            raise SpoiledExposure(
                f"the source is dark: {clicks} clicks in a gate, under {floor:.0f}"
            )
        significant = most - least > _BUNCHING_FACTOR * _SIGMAS * math.sqrt(most + least)
        if significant and least < self.config.steadiness * most:
            raise SpoiledExposure(
                f"the click rate fell to {least / most:.0%} of its best during the exposure"
            )
