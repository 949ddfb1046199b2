"""Simulated click detectors, counted channel by channel on a virtual clock."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from drivers import BucketResponse, Config, Counts, Exposure, Setup
from drivers.detection import Bucket, channels_of
from drivers.detector import counts_of, responses_of
from drivers.tags import TagRules
from labctl.physics.fock import Array
from sim_backend.clicks import MAX_CHANNELS, channel_effects, click_law, with_dark_counts
from sim_backend.detector import SimulatedDetector
from sim_backend.source import Source, SourceConfig


class Truth(Config):
    """Each channel's real values, of which a run is told nothing."""

    efficiency: list[float]
    dark_rate_hz: list[float]


class ClicksConfig(TagRules):
    """The keys of a time tagger, as a lab declares them. Without a `truth`, they are right."""

    window_ps: int = Field(default=2000, gt=0, le=10**9)
    truth: Truth | None = None
    source: SourceConfig = Field(default_factory=SourceConfig)

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        channels = sum(len(bucket.channels) for bucket in self.buckets)
        if channels > MAX_CHANNELS or any(bucket.kind == "number" for bucket in self.buckets):
            raise ValueError(f"only click detectors are simulated, and at most {MAX_CHANNELS}")
        if self.truth and not channels == len(self.truth.efficiency) == len(
            self.truth.dark_rate_hz
        ):
            raise ValueError(f"truth needs {channels} efficiencies and as many dark rates")
        self.true_buckets()
        return self

    def true_buckets(self) -> tuple[Bucket, ...]:
        """The detectors as they are."""
        if self.truth is None:
            return self.describe_buckets()
        buckets, first = [], 0
        for declared in self.buckets:
            own = slice(first, first + len(declared.channels))
            values = {name: listed[own] for name, listed in self.truth.model_dump().items()}
            true = type(declared).model_validate(declared.model_dump() | values)
            buckets.append(true.describe(self.window_ps * 1e-12))
            first = own.stop
        return tuple(buckets)


class SimulatedClicks(SimulatedDetector):
    """Driver `sim-clicks`. Every pulse is an event, as with a sync channel."""

    config_model = ClicksConfig
    config: ClicksConfig

    def identify(self) -> str:
        return "simulated click detectors"

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        return responses_of(self.describe_buckets())

    def describe_buckets(self) -> tuple[Bucket, ...]:
        return self.config.describe_buckets()

    def prepare(self, setup: Setup) -> None:
        self._setup, self._source = setup, Source(self.config.source, setup)
        self._buckets = self.config.true_buckets()
        masks = np.arange(1 << len(channels_of(self._buckets)))
        self._accepted = np.bitwise_count(masks) == setup.photons

    def _law(self, transfer: Array) -> Array:
        effects = channel_effects(transfer, self._buckets, self._setup.wiring)
        return with_dark_counts(click_law(self._source, effects), self._buckets)

    def count(self, exposure: Exposure) -> Counts:
        counts, seconds = self._sample(exposure)
        patterns = {int(mask): int(counts[mask]) for mask in np.flatnonzero(counts)}
        return counts_of(patterns, self._buckets, seconds)
