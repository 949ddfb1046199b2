"""Simulated buckets behind a simulated chip. Their cost does not depend on the number of shots."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field

from drivers import (
    BucketResponse,
    Config,
    ConfigError,
    Counts,
    Detector,
    Device,
    Exposure,
    Setup,
)
from labctl.physics import fock
from labctl.physics.detection import Bucket, joint_response
from labctl.physics.fock import Array
from sim_backend.instruments import switch_position
from sim_backend.optics import find_optics
from sim_backend.source import Source, SourceConfig
from sim_backend.statistics import bucket_effects

_MAX_RESPONSE = 50_000_000


class BucketsConfig(Config):
    """`buckets` are the truth. Unless `declared`, a run is not told their efficiency or darks."""

    buckets: list[Bucket] | None = None
    declared: bool = True
    source: SourceConfig = Field(default_factory=SourceConfig)


class SimulatedBuckets(Detector):
    """Driver `sim-buckets`."""

    config_model = BucketsConfig
    config: BucketsConfig
    simulated = True

    def __init__(self, config: BucketsConfig) -> None:
        super().__init__(config)
        self._buckets = config.buckets or [Bucket(), Bucket()]

    def identify(self) -> str:
        return "simulated buckets"

    def attach(self, peers: Mapping[str, Device]) -> None:
        self._peers, self._optics = peers, find_optics(peers)

    def wait(self, seconds: float) -> None:
        self._optics.wait(seconds)

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        hidden = set() if self.config.declared else {"efficiency", "dark_counts"}
        return tuple(BucketResponse(**b.model_dump(exclude=hidden)) for b in self._buckets)

    def prepare(self, setup: Setup) -> None:
        kinds = len(setup.wiring.buckets) + 1
        self._setup = setup
        self._buckets = self.config.buckets or [Bucket()] * (kinds - 1)
        if len(self._buckets) != kinds - 1:
            raise ConfigError(
                f"{kinds - 1} buckets are needed, but {len(self._buckets)} are listed"
            )
        self._source = Source(self.config.source, setup)
        arrived = fock.patterns(kinds, self._source.photons)[:, :-1]
        self._response, recorded = None, arrived
        if any(bucket != Bucket() for bucket in self._buckets):
            # Room for two dark counts in an event; more are left out, and the rest rescaled.
            most = self._source.photons + 2 * any(b.dark_counts for b in self._buckets)
            if fock.dimension(kinds, most) * len(arrived) > _MAX_RESPONSE:
                raise ConfigError("too many outcomes to simulate imperfect detectors on each mode")
            recorded = fock.patterns(kinds, most)[:, :-1]
            self._response = joint_response(self._buckets, recorded, arrived)
        self.outcomes = [tuple(outcome) for outcome in recorded.tolist()]
        self._accepted = recorded.sum(axis=1) == setup.photons

    @property
    def event_rate_hz(self) -> float:
        """With the light spread evenly over the buckets' ports."""
        wiring = self._setup.wiring
        ports = [port for bucket in wiring.buckets for port in bucket]
        light = np.eye(self._optics.waveguides)[:, wiring.inputs]
        passed = np.sum(np.abs(self._optics.transfer(light, (0,))) ** 2) / light.shape[1]
        spread = np.zeros(light.shape, dtype=complex)
        turns = np.outer(np.arange(len(ports)), np.arange(light.shape[1])) / len(ports)
        spread[ports] = np.exp(2j * np.pi * turns) * np.sqrt(passed / len(ports))
        accepted = self._probabilities(spread)[self._accepted].sum()
        return float(self.config.source.pulse_rate_hz * accepted)

    def probabilities(self, seed: tuple[int, ...]) -> Array:
        """The exact probability of each of `outcomes` in one pulse."""
        light = np.eye(self._optics.waveguides)[:, self._setup.wiring.inputs]
        lit = switch_position(self._peers, "laser_switch") in (None, len(light) + 2)
        return self._probabilities(self._optics.transfer(light * lit, seed))

    def _probabilities(self, transfer: Array) -> Array:
        effects = bucket_effects(transfer, self._setup.wiring.buckets)
        found = self._source.arrivals(effects[None])[0]
        if self._response is not None:
            found = self._response @ found
        # Rounding dust would make the random stream depend on the platform's arithmetic.
        found[found < 1e-15] = 0
        return np.asarray(found / found.sum())

    def count(self, exposure: Exposure) -> Counts:
        rate_hz = self.config.source.pulse_rate_hz
        most = min(round(exposure.seconds * rate_hz), 10**17)
        rng = np.random.default_rng([2, *exposure.seed])
        chances = self.probabilities(exposure.seed)
        counts = sample(chances, self._accepted, exposure.events, most, rng)
        seconds = max(int(counts.sum()), 1) / rate_hz
        self.wait(seconds)
        seen = zip(self.outcomes, counts.tolist(), strict=True)
        return Counts({outcome: n for outcome, n in seen if n}, seconds)


def sample(
    chances: Array, accepted: Array, events: int | None, most: int, rng: np.random.Generator
) -> Array:
    """The counts of pulses up to the `events`-th accepted one, or of `most` pulses."""
    good, bad = chances * accepted, chances * ~accepted
    if events is None or good.sum() * most < events:
        return rng.multinomial(most, chances)
    counts = rng.multinomial(events, good / good.sum())
    if bad.any():
        misses = rng.negative_binomial(events, min(good.sum(), 1.0))
        counts += rng.multinomial(misses, bad / bad.sum())
    return counts
