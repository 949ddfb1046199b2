"""Simulated transition-edge sensors, one for each bucket, on a virtual clock."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy.signal import lfilter

from drivers import ConfigError, Counts, Exposure, PulseDetector, PulseDetectorConfig, Setup
from drivers.detection import Bucket
from labctl.physics.fock import Array
from sim_backend.detectors.detector import SimulatedDetector, begin_exposure
from sim_backend.detectors.readings import reading_chances
from sim_backend.detectors.tes_pulses import Tes
from sim_backend.source.numbers import absorbed_outcomes, absorbed_photons
from sim_backend.source.source import SimulatedSource, SourceConfig
from sim_backend.source.wave_packets import Delays

# Pulses are drawn this many at a time, which stays in the processor's cache.
_CHUNK_PULSES = 1 << 15
# With more joint outcomes than this, drawing each pulse is quicker than listing their chances.
_MAX_LISTED_OUTCOMES = 1_000_000
# A bucket has at most one dark count on average, so more than these have a chance under 1e-10.
_MAX_DARK_COUNTS = 12


class TesTruth(Tes):
    """A transition-edge sensor as it really is. Energies are in units of one photon's.

    Attributes:
        efficiency: The true efficiency. Without this key, it is as declared.
        dark_counts: The true mean number of dark counts in a trigger, each a stray photon with the
            full energy. Without this key, it is as declared.
    """

    efficiency: float | None = Field(default=None, gt=0, le=1)
    dark_counts: float | None = Field(default=None, ge=0, le=1)


class TesSource(SourceConfig):
    """The true photon source, with a default pulse rate that leaves a sensor the time to cool."""

    pulse_rate_hz: float = Field(default=1e5, gt=0, le=1e8)


class TesConfig(PulseDetectorConfig):
    """Simulated transition-edge sensors, which give a pulse height for each trigger.

    Attributes:
        truth: A table for each bucket's sensor, which only the simulation sees.
        source: The true photon source. For a heralded one, each trigger is a pulse in which the
            heralds fired.
        pulse_by_pulse: Draw every pulse, even where the histogram could be drawn at once.
        seed: The seed of the pulses that are read outside a run, as by `labctl pulses`. A run's
            pulses follow its `--seed`.
    """

    gate_s: float = Field(default=0.05, ge=0.001, le=60)
    truth: list[TesTruth] | None = None
    source: TesSource = Field(default_factory=TesSource)
    pulse_by_pulse: bool = False
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        if self.truth is not None and len(self.truth) != len(self.buckets):
            raise ValueError(f"truth needs {len(self.buckets)} tables, one for each bucket")
        if self.source.continuous:
            raise ValueError(
                "these sensors are read once in each pulse, and a continuous source has no pulses: "
                'use driver = "sim-tags"'
            )
        return self


class SimulatedTes(PulseDetector, SimulatedDetector):
    """Driver `sim-tes`.

    If no pulse reaches into the next, `count` draws the histogram at once from the law of the
    readings. Otherwise it draws every pulse, and counts them as a real sensor's are counted.
    """

    config_model = TesConfig
    config: TesConfig

    def __init__(self, config: TesConfig) -> None:
        super().__init__(config)
        self._sensors = config.truth or [TesTruth()] * len(config.buckets)
        self._true_buckets = []
        for declared, sensor in zip(config.buckets, self._sensors, strict=True):
            keys = {"efficiency", "dark_counts"}
            true = sensor.model_dump(include=keys, exclude_none=True)
            self._true_buckets.append(Bucket(**declared.model_dump(include=keys) | true))
        self._carry_over = [each.carry_over(config.source.pulse_rate_hz) for each in self._sensors]
        self._restart((config.seed,))

    def _restart(self, seed: tuple[int, ...]) -> None:
        """Begin a new random stream, with cold sensors."""
        self._seed = seed
        self._rng = np.random.default_rng([14, *seed])
        # The energy that earlier pulses leave in each sensor at the next trigger.
        self._warmth = np.zeros((len(self._sensors), 1))

    def identify(self) -> str:
        return "simulated transition-edge sensors"

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        buckets, needed = self.config.buckets, len(setup.wiring.buckets)
        if len(buckets) != needed:
            raise ConfigError(f"{needed} buckets are needed, but {len(buckets)} are listed")
        self._setup = setup
        self._source = SimulatedSource(self.config.source, setup)
        self._absorbed = absorbed_outcomes(self._source, needed)
        # The latest transfer matrix and delays with their law; the latest gains with readouts.
        self._cached_law: tuple[Array, Delays | None, Array] | None = None
        self._cached_readouts: tuple[list[float], list[Array]] | None = None
        self._shape = [len(bucket.thresholds or ()) + 1 for bucket in buckets]
        outcomes = math.prod(max(size, self._source.photons + 1) for size in self._shape)
        self._is_listed = min(self._shape) > 1 and outcomes <= _MAX_LISTED_OUTCOMES
        if self._is_listed:
            self._readings = np.indices(self._shape, dtype=np.int8).reshape(needed, -1).T
            self._accepted = self._readings.sum(axis=1) == setup.photons

    @property
    def event_rate_hz(self) -> float | None:  # type: ignore[override]
        """As for any simulated detector, but without pile-up. It needs thresholds."""
        return super().event_rate_hz if self._is_listed else None

    def count(self, exposure: Exposure) -> Counts:
        if self.config.pulse_by_pulse or any(self._carry_over) or not self._is_listed:
            self._restart(exposure.seed)
            return super().count(exposure)
        counts, seconds = self._sample(exposure)
        seen = np.flatnonzero(counts)
        outcomes = map(tuple, self._readings[seen].tolist())
        return Counts(dict(zip(outcomes, counts[seen].tolist(), strict=True)), seconds)

    def pulses(self, seconds: float) -> Iterator[Array]:
        transfer = begin_exposure(self._peers, self._source, self._setup, self._seed)
        law = self._absorbed_law(transfer)
        sensors = self._sensors_now()
        triggers = round(seconds * self.config.source.pulse_rate_hz)
        for first in range(0, triggers, _CHUNK_PULSES):
            drawn = self._rng.choice(len(law), min(_CHUNK_PULSES, triggers - first), p=law)
            yield np.column_stack(
                [self._values(b, each, self._absorbed[drawn, b]) for b, each in enumerate(sensors)]
            )
        self.wait(seconds)

    def _values(self, bucket: int, sensor: Tes, absorbed: Array) -> Array:
        """The next values of that bucket's `sensor`, in pulses that leave it `absorbed` photons."""
        if dark_counts := self._true_buckets[bucket].dark_counts:
            absorbed = absorbed + self._rng.poisson(dark_counts, len(absorbed))
        energies = sensor.energies(absorbed, self._rng)
        if share := self._carry_over[bucket]:
            # E[t] = energies[t] + share E[t - 1]
            energies, self._warmth[bucket] = lfilter(
                [1], [1, -share], energies, zi=self._warmth[bucket]
            )
        return sensor.values(energies, self._rng)

    def _sensors_now(self) -> list[TesTruth]:
        return [sensor.after(self._optics.now()) for sensor in self._sensors]

    def _absorbed_law(self, transfer: Array) -> Array:
        """The chance of each row of `self._absorbed`."""
        cached, delays = self._cached_law, self._source.delays
        if cached is None or not np.array_equal(transfer, cached[0]) or delays != cached[1]:
            efficiencies = [bucket.efficiency for bucket in self._true_buckets]
            law = absorbed_photons(self._source, transfer, self._setup.wiring.buckets, efficiencies)
            self._cached_law = cached = transfer, delays, law / law.sum()
        return cached[2]

    def _readouts(self) -> list[Array]:
        """Each bucket's true P[reading, absorbed] at present, with its dark counts."""
        sensors = self._sensors_now()
        gains = [sensor.gain for sensor in sensors]
        if self._cached_readouts is None or gains != self._cached_readouts[0]:
            photons = self._source.photons
            readouts = []
            for sensor, declared, true in zip(
                sensors, self.config.buckets, self._true_buckets, strict=True
            ):
                assert declared.thresholds is not None
                most = photons + (_MAX_DARK_COUNTS if true.dark_counts else 0)
                readout = sensor.readout(declared.thresholds, most, declared.is_falling)
                readouts.append(readout @ reading_chances(true, photons, top=most))
            self._cached_readouts = gains, readouts
        return self._cached_readouts[1]

    def _distribution(self, transfer: Array) -> Array:
        joint = np.zeros([self._source.photons + 1] * len(self._sensors))
        joint[tuple(self._absorbed.T)] = self._absorbed_law(transfer)
        for readout in self._readouts():
            # Each step replaces the first axis by a last one, so the buckets end in their order.
            joint = np.tensordot(joint, readout, axes=(0, 1))
        return joint.ravel()
