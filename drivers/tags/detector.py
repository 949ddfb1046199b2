"""The base class of the time taggers' drivers, and the tag rate on each input."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from drivers.detection import Bucket
from drivers.errors import ConfigError
from drivers.interfaces.detector import BucketResponse, counts_of
from drivers.interfaces.device import Array, Config, Setup
from drivers.interfaces.gates import SLICES, Gate, GateConfig, GatedDetector
from drivers.tags.pulses import counter_for
from drivers.tags.rise_times import delays_of, with_measured_delays
from drivers.tags.rules import TagRules

# With fewer gaps between its tags, a detector might look regular by chance.
_MIN_CLOCK_GAPS = 20
# A clock's gaps differ by less than this share. It allows for jitter; random gaps vary far more.
_CLOCK_SPREAD = 0.02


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


class TagDetectorConfig(GateConfig, TagRules):
    """Any time tagger. It has the rules for its events, `gate_s` and `steadiness`."""


class TagDetector(GatedDetector):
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
        """Use measured delays in place of the configured ones, except on rise-time channels."""
        delays_ps = with_measured_delays(self.config, delays_ps)
        self.rules = self.config.model_copy(update={"delays_ps": delays_ps})

    def prepare(self, setup: Setup) -> None:
        rise_times = self.rules.rise_times.values()
        is_known = all(bucket.thresholds for bucket in rise_times)
        if is_known and sum(bucket.top_reading for bucket in self.rules.buckets) < setup.photons:
            lacking = "thresholds" if rise_times else "channels"
            raise ConfigError(f"the detector has too few {lacking} to see {setup.photons} photons")

    def require_thresholds(self) -> None:
        self.rules.require_thresholds()

    def pulse_values(self, seconds: float) -> Array:
        """The delays in ps (triggers, buckets) after the sync tag, for the rise-time buckets.

        Only triggers with such a tag have a row. A bucket of another kind has NaN throughout.
        """
        if not self.rules.rise_times:
            raise ConfigError(
                'this detector gives no pulse values, since no bucket has the kind "rise_time"'
            )
        gates, gate_s = self._gates_in(seconds)
        found = []
        for _ in range(gates):
            period_ps = self.filtered_sync_period_ps()
            found.append(delays_of(self._gate_tags(gate_s), self.rules, period_ps))
        return np.concatenate(found)

    def _count_gate(self, seconds: float) -> Gate:
        counter = counter_for(self.rules, self.filtered_sync_period_ps())
        slices, edges = np.zeros(SLICES, dtype=int), None
        detectors = self.rules.detector_channels
        for times, channels in self._gate_tags(seconds):
            counter.feed(times, channels)
            if edges is None:
                edges = int(times[0]) + np.linspace(0, seconds * 1e12, SLICES + 1).astype(int)
            slices += np.diff(np.searchsorted(times[np.isin(channels, detectors)], edges))
        patterns = counter.finish()
        counts = counts_of(patterns, self.rules.describe_buckets(), seconds, counter.accidentals)
        return Gate(counts, slices.tolist())

    def _gate_tags(self, seconds: float) -> Iterator[tuple[Array, Array]]:
        """The chunks of one gate that hold a tag, with a checkpoint at each."""
        self.checkpoint(seconds)
        for times, channels in self.tags(seconds):
            self.checkpoint()
            if len(times):
                yield times, channels
