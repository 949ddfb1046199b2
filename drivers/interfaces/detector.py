"""The interface of a detector, which counts the photons in each bucket of outputs."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from drivers.detection import Bucket, Histogram, Patterns, bucket_sums
from drivers.errors import ConfigError
from drivers.interfaces.device import Array, Device


@dataclass(frozen=True)
class BucketResponse:
    """What is known of one bucket.

    `dark_counts` is the mean number of dark counts in one event's window. `detectors` is the
    number of click detectors that share the light equally, or None if the bucket resolves photon
    number.

    `readout[k][n]` is the chance that such a bucket reads k when n photons were absorbed, after
    `efficiency` has acted. Its last row means "that many or more". `readout_std` has the standard
    deviation of each entry, or is one number for all the wrong readings.
    """

    efficiency: float = 1.0
    dark_counts: float = 0.0
    detectors: int | None = None
    readout: Sequence[Sequence[float]] | None = None
    readout_std: Sequence[Sequence[float]] | float | None = None


def responses_of(buckets: Sequence[Bucket]) -> tuple[BucketResponse, ...]:
    """The description of each bucket as a whole, without its channels."""
    return tuple(BucketResponse(**b.model_dump(exclude={"channels"})) for b in buckets)


@dataclass(frozen=True)
class Exposure:
    """How long to count: for `seconds`, or until `events` had exactly `photons` photons.

    With both, whichever comes first. Under `min_click_rate_hz` the source counts as dark, and a
    driver may give up early. A simulator draws its noise from `seed`.
    """

    photons: int
    seconds: float
    events: int | None = None
    min_click_rate_hz: float = 0.0
    seed: tuple[int, ...] = (0,)


@dataclass(frozen=True)
class Counts:
    """Events by outcome, as in {(n_a, n_b): events}, including events that lost photons.

    A time tagger adds the same events as `patterns`: {bit mask: events}, where bit i is the i-th
    channel, counted through the buckets in order. `accidentals` are the patterns in windows at a
    fixed delay from those events, empty windows included. They measure accidental coincidences.
    """

    histogram: Histogram
    seconds: float
    patterns: Patterns | None = None
    accidentals: Patterns | None = None

    def accepted(self, photons: int) -> int:
        """The number of events with exactly that many photons."""
        return sum(n for outcome, n in self.histogram.items() if sum(outcome) == photons)

    @property
    def clicks(self) -> int:
        """The number of photons seen in all events."""
        return sum(n * sum(outcome) for outcome, n in self.histogram.items())


def counts_of(
    patterns: Patterns,
    buckets: Sequence[Bucket],
    seconds: float,
    accidentals: Patterns | None = None,
) -> Counts:
    """The `Counts` of some click patterns, with the histogram that follows from them.

    Args:
        patterns, accidentals: Events and delayed windows by click pattern, as in `Counts`.
        buckets: The buckets, whose channels are the bits of a pattern.
        seconds: The counting time.
    """
    return Counts(bucket_sums(patterns, buckets), seconds, dict(patterns), accidentals)


class Detector(Device):
    """Counts photons in two buckets, A and B, or in one for each mode (the direct schedule)."""

    @property
    @abstractmethod
    def response(self) -> tuple[BucketResponse, ...]:
        """One description for each bucket, which is stored with the run."""

    def describe_buckets(self) -> tuple[Bucket, ...]:
        """`response`, with each channel where the driver tells its channels apart."""
        return tuple(Bucket.model_validate(each, from_attributes=True) for each in self.response)

    @property
    def event_rate_hz(self) -> float | None:
        """The expected rate of accepted events after `prepare`, if the driver knows it."""
        return None

    @abstractmethod
    def count(self, exposure: Exposure) -> Counts:
        """Count from now on. Raise `SpoiledExposure` rather than return doubtful counts."""

    def require_thresholds(self) -> None:
        """Raise `ConfigError` if a bucket cannot count yet, as it lacks the thresholds for that."""

    def pulse_values(self, seconds: float) -> Array:
        """The values (triggers, buckets) of the pulses in that time, before any threshold.

        A value is a height, an area or a delay, and NaN where a bucket gave no pulse.
        """
        raise ConfigError("this detector gives no pulse values")
