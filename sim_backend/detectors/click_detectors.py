"""Simulated click detectors, counted channel by channel on a virtual clock."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from drivers import BucketResponse, Config, Counts, Exposure, Setup
from drivers.detection import Bucket, channels_of
from drivers.interfaces.detector import counts_of, responses_of
from drivers.tags.rules import Port, TagRules
from labctl.physics.fock import Array
from sim_backend.detectors.detector import SimulatedDetector
from sim_backend.source.clicks import (
    MAX_CHANNELS,
    channel_effects,
    click_distribution,
    with_crosstalk,
    with_dark_counts,
)
from sim_backend.source.source import SimulatedSource, SourceConfig

_BY_CHANNEL = ("efficiency", "dark_rate_hz", "outputs")

Chance = Annotated[float, Field(ge=0, le=1)]


class Truth(Config):
    """Each channel's true properties, which only the simulation sees.

    `outputs` are the outputs that the channels really watch. A row of `crosstalk` has a channel,
    another that its click triggers, and the chance of that. Afterpulses come about 100 ns after
    the dead time.
    """

    efficiency: list[float]
    dark_rate_hz: list[float]
    outputs: list[Port] | None = None
    cables_ps: list[int] | None = None
    crosstalk: list[tuple[int, int, Chance]] = Field(default_factory=list)
    dead_time_ps: int = Field(default=0, ge=0)
    afterpulsing: Chance = 0.0


class LabConfig(TagRules):
    """A time tagger's keys, as a lab declares them. Without a `truth`, they are also true."""

    window_ps: int = Field(default=2000, gt=0, le=10**9)
    truth: Truth | None = None
    source: SourceConfig = Field(default_factory=SourceConfig)

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        channels = self.detector_channels
        truth = self.truth
        if len(channels) > MAX_CHANNELS or any(bucket.kind == "number" for bucket in self.buckets):
            raise ValueError(f"only click detectors are simulated, and at most {MAX_CHANNELS}")
        if self.herald_channels and self.source.kind != "heralded":
            raise ValueError('herald_channels need a simulated source of the kind "heralded"')
        if truth is None:
            return self
        for name in (*_BY_CHANNEL, "cables_ps"):
            if (values := getattr(truth, name)) is not None and len(values) != len(channels):
                raise ValueError(f"truth.{name} needs {len(channels)} values, one for each channel")
        if any(a == b or not {a, b} <= set(channels) for a, b, _ in truth.crosstalk):
            raise ValueError("a row of truth.crosstalk needs two different detector channels")
        self.true_buckets()
        return self

    def true_buckets(self) -> tuple[Bucket, ...]:
        """The declared buckets, with the values in `truth` in place of the declared ones."""
        if self.truth is None:
            return self.describe_buckets()
        truth = self.truth.model_dump(include=set(_BY_CHANNEL), exclude_none=True)
        buckets = []
        first = 0
        for declared in self.buckets:
            own = slice(first, first + len(declared.channels))
            values = {name: listed[own] for name, listed in truth.items()}
            true = type(declared).model_validate(declared.model_dump() | values)
            buckets.append(true.describe(self.dark_window_s))
            first = own.stop
        return tuple(buckets)


class ClicksConfig(LabConfig):
    """Driver `sim-clicks`."""

    @property
    def dark_window_s(self) -> float:
        """The time in which a dark count joins an event: one window for each pulse."""
        return self.window_ps * 1e-12

    @model_validator(mode="after")
    def _pulse_by_pulse(self) -> Self:
        truth = self.truth
        timed = truth and (truth.dead_time_ps or truth.afterpulsing or truth.cables_ps)
        if timed or self.source.continuous or self.dead_time_ps or self.accidental_delay_ps:
            raise ValueError(
                "dead time, afterpulses, cables, accidentals and a continuous source arise in the "
                'time tags: use driver = "sim-tags"'
            )
        return self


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
        self._setup = setup
        self._source = SimulatedSource(self.config.source, setup)
        self._buckets = self.config.true_buckets()
        masks = np.arange(1 << len(channels_of(self._buckets)))
        self._accepted = np.bitwise_count(masks) == setup.photons

    def _distribution(self, transfer: Array) -> Array:
        effects = channel_effects(transfer, self._buckets, self._setup.wiring)
        clicks = with_dark_counts(click_distribution(self._source, effects), self._buckets)
        bit = self.config.detector_channels.index
        truth = self.config.truth
        leaks = [(bit(a), bit(b), chance) for a, b, chance in truth.crosstalk] if truth else []
        return with_crosstalk(clicks, leaks)

    def count(self, exposure: Exposure) -> Counts:
        counts, seconds = self._sample(exposure)
        patterns = {int(mask): int(counts[mask]) for mask in np.flatnonzero(counts)}
        return counts_of(patterns, self._buckets, seconds)
