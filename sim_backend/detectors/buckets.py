"""Simulated buckets that give only their sums."""

import numpy as np
from pydantic import Field

from drivers import BucketResponse, Config, ConfigError, Counts, Exposure, Setup
from labctl.physics import fock
from labctl.physics.detection import Bucket, joint_response
from labctl.physics.fock import Array
from sim_backend.detectors.detector import SimulatedDetector
from sim_backend.source.source import SimulatedSource, SourceConfig
from sim_backend.source.statistics import bucket_effects

# Bounds the detectors' response matrix (recorded, arrived) to 400 MB.
_MAX_RESPONSE_ENTRIES = 50_000_000


class BucketsConfig(Config):
    """The true `buckets`. Unless `declared`, a run is not told their efficiency or dark counts."""

    buckets: list[Bucket] | None = None
    declared: bool = True
    source: SourceConfig = Field(default_factory=SourceConfig)


class SimulatedBuckets(SimulatedDetector):
    """Driver `sim-buckets`."""

    config_model = BucketsConfig
    config: BucketsConfig

    def __init__(self, config: BucketsConfig) -> None:
        super().__init__(config)
        self._buckets = config.buckets or [Bucket(), Bucket()]

    def identify(self) -> str:
        return "simulated buckets"

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        hidden = {"channels"}
        if not self.config.declared:
            hidden |= {"efficiency", "dark_counts"}
        return tuple(BucketResponse(**b.model_dump(exclude=hidden)) for b in self._buckets)

    def prepare(self, setup: Setup) -> None:
        # A photon ends in one of the buckets, or is lost.
        kinds = len(setup.wiring.buckets) + 1
        self._setup = setup
        self._buckets = self.config.buckets or [Bucket()] * (kinds - 1)
        if len(self._buckets) != kinds - 1:
            raise ConfigError(
                f"{kinds - 1} buckets are needed, but {len(self._buckets)} are listed"
            )
        if self.config.source.kind or self.config.source.continuous:
            raise ConfigError('a source with a kind needs driver = "sim-clicks" or "sim-tags"')
        self._source = SimulatedSource(self.config.source, setup)
        arrived = fock.patterns(kinds, self._source.photons)[:, :-1]
        self._response = None
        recorded = arrived
        if any(bucket != Bucket() for bucket in self._buckets):
            # Room for two dark counts in an event; more are left out, and the rest rescaled.
            most = self._source.photons
            if any(b.dark_counts for b in self._buckets):
                most += 2
            if fock.dimension(kinds, most) * len(arrived) > _MAX_RESPONSE_ENTRIES:
                raise ConfigError("too many outcomes to simulate imperfect detectors on each mode")
            recorded = fock.patterns(kinds, most)[:, :-1]
            self._response = joint_response(self._buckets, recorded, arrived)
        self.outcomes = [tuple(outcome) for outcome in recorded.tolist()]
        self._accepted = recorded.sum(axis=1) == setup.photons

    def _distribution(self, transfer: Array) -> Array:
        effects = bucket_effects(transfer, self._setup.wiring.buckets)
        found = self._source.arrivals(effects[None])[0]
        return np.asarray(found if self._response is None else self._response @ found)

    def count(self, exposure: Exposure) -> Counts:
        counts, seconds = self._sample(exposure)
        seen = zip(self.outcomes, counts.tolist(), strict=True)
        return Counts({outcome: n for outcome, n in seen if n}, seconds)
