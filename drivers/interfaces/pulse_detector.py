"""The base class of detectors that give one value for each pulse: a height, an area or a delay."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from drivers.detection import Histogram
from drivers.errors import BenchError, ConfigError
from drivers.interfaces.detector import BucketResponse, Counts
from drivers.interfaces.device import Array, Config, Setup
from drivers.interfaces.gates import SLICES, Gate, GateConfig, GatedDetector
from drivers.interfaces.thresholds import HasThresholds, missing_thresholds, readings_of


class PulseBucket(Config, HasThresholds):
    """One detector whose pulse's height or area tells the photon number.

    Attributes:
        falling: Whether more photons give a smaller value. Two or more thresholds show that by
            their order, so only a single threshold needs this key.
        efficiency: The chance that a photon is absorbed.
        dark_counts: The mean number of dark counts in a trigger.
    """

    falling: bool | None = None
    efficiency: float = Field(default=1.0, gt=0, le=1)
    dark_counts: float = Field(default=0.0, ge=0, le=1)

    @model_validator(mode="after")
    def _direction_agrees(self) -> Self:
        if self.falling is not None and self.falling != self.is_falling:
            raise ValueError(
                f"the thresholds {'fall' if self.is_falling else 'rise'}, which contradicts "
                "`falling`. List them from that of 1 photon to that of the most"
            )
        return self

    @property
    def is_falling(self) -> bool:
        """Whether more photons give a smaller value."""
        if self.thresholds is not None and len(self.thresholds) > 1:
            return self.thresholds[1] < self.thresholds[0]
        return bool(self.falling)

    def read(self, values: Array) -> Array:
        """The photon number that each of `values` reads as."""
        assert self.thresholds is not None
        return readings_of(values, self.thresholds, self.is_falling)


class PulseDetectorConfig(GateConfig):
    """Any detector that gives a pulse value for each trigger, such as a transition-edge sensor.

    Attributes:
        buckets: A table for bucket A and one for bucket B, or one for each mode.
    """

    buckets: list[PulseBucket] = Field(min_length=2)


class PulseDetector(GatedDetector):
    """A detector that gives a value for each bucket and trigger. A driver supplies only `pulses`.

    Every trigger is an event, including those in which every bucket reads 0.
    """

    config_model: ClassVar[type[Config]] = PulseDetectorConfig
    config: PulseDetectorConfig

    @abstractmethod
    def pulses(self, seconds: float) -> Iterator[Array]:
        """Chunks (triggers, buckets) of the pulse values in one gate, in order of time.

        Each trigger has a row, with NaN where a bucket gave no pulse. `seconds` is a whole number
        of milliseconds. Raise `SpoiledExposure` if triggers were lost.
        """

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        return tuple(
            BucketResponse(
                bucket.efficiency,
                bucket.dark_counts,
                readout=bucket.described_readout(),
                readout_std=bucket.readout_std,
            )
            for bucket in self.config.buckets
        )

    def prepare(self, setup: Setup) -> None:
        tops = [len(bucket.thresholds or ()) for bucket in self.config.buckets]
        if all(tops) and sum(tops) < setup.photons:
            raise ConfigError(f"the detector has too few thresholds to see {setup.photons} photons")

    def require_thresholds(self) -> None:
        if missing := [b for b, bucket in enumerate(self.config.buckets) if not bucket.thresholds]:
            raise missing_thresholds(missing)

    def pulse_values(self, seconds: float) -> Array:
        gates, gate_s = self._gates_in(seconds)
        chunks = [chunk for _ in range(gates) for chunk in self._checked_pulses(gate_s)]
        return np.concatenate([np.empty((0, len(self.config.buckets))), *chunks])

    def _count_gate(self, seconds: float) -> Gate:
        histogram: Counter[tuple[int, ...]] = Counter()
        photons = [np.empty(0, dtype=np.uint16)]
        for values in self._checked_pulses(seconds):
            columns = zip(self.config.buckets, values.T, strict=True)
            readings = np.column_stack([bucket.read(column) for bucket, column in columns])
            histogram.update(_histogram_of(readings))
            photons.append(readings.sum(axis=1, dtype=np.uint16))
        # Triggers have no times, so each slice of the gate is an equal share of them.
        slices = [int(part.sum()) for part in np.array_split(np.concatenate(photons), SLICES)]
        return Gate(Counts(dict(histogram), seconds), slices)

    def _checked_pulses(self, seconds: float) -> Iterator[Array]:
        """The chunks of one gate that hold a trigger, as new arrays of floats."""
        self.checkpoint(seconds)
        for chunk in self.pulses(seconds):
            self.checkpoint()
            try:
                values = _as_values(chunk, len(self.config.buckets))
            except ValueError as error:
                raise BenchError(f"{type(self).__name__}.pulses gave {error}") from error
            if len(values):
                yield values


def _as_values(chunk: Any, buckets: int) -> Array:
    """A copy of `chunk`, since a driver may fill its buffer again. Masked values become NaN."""
    try:
        given = np.asanyarray(chunk)
    except ValueError:
        raise ValueError("rows that differ in length. Give NaN where there was no pulse") from None
    if given.dtype.kind not in "iuf":
        raise ValueError(f"values of the type {given.dtype}, where real numbers are needed")
    if given.shape != (0,) and given.shape[1:] != (buckets,):
        raise ValueError(
            f"an array of the shape {given.shape}. It must yield arrays (triggers, {buckets}), "
            "with a column for each bucket of the bench file"
        )
    values: Array = np.ma.filled(given.astype(float), np.nan)
    if np.isinf(values).any():
        bucket = np.nonzero(np.isinf(values))[1][0]
        raise ValueError(
            f"an infinite value for bucket {bucket + 1}. Give NaN where there was no pulse, and "
            "the end of the range for a pulse that is beyond it"
        )
    return values


def _histogram_of(readings: Array) -> Histogram:
    """How often each row of `readings` (triggers, buckets) occurs."""
    ordered = readings[np.lexsort(readings.astype(np.uint8).T)]
    is_first = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    events = np.diff(np.flatnonzero(is_first), append=len(ordered))
    return dict(zip(map(tuple, ordered[is_first].tolist()), events.tolist(), strict=True))
