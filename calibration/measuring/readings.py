"""The raw readings of a calibration, as they are stored."""

from typing import Any, Self

from pydantic import TypeAdapter

from drivers import Config, Counts


class Reading(Config):
    """What was measured while the heaters had `drive`, in V or mA."""

    drive: list[float]


class ElectricalReading(Reading):
    """`measured` is a row of V and a row of mA, or None if the source cannot measure."""

    measured: list[list[float]] | None


class OpticalReading(Reading):
    """`watts` has a row for each of `lights`, with the power at each output."""

    lights: list[int]
    watts: list[list[float]]


class CountReading(Reading):
    """`counts` has rows [n_a, n_b, events], and `patterns` rows [bit mask, events].

    `accidentals` are the patterns of a delayed window.
    """

    counts: list[list[int]]
    patterns: list[tuple[int, int]] | None = None
    accidentals: list[tuple[int, int]] | None = None
    seconds: float

    @classmethod
    def of(cls, drive: list[float], counts: Counts) -> Self:
        """The stored form of `counts`, which were taken at `drive`."""
        return cls(
            drive=drive,
            counts=[[*outcome, events] for outcome, events in counts.histogram.items()],
            patterns=None if counts.patterns is None else list(counts.patterns.items()),
            accidentals=list(counts.accidentals.items()) if counts.accidentals else None,
            seconds=counts.seconds,
        )

    def as_counts(self) -> Counts:
        """The inverse of `of`."""
        histogram = {tuple(outcome): events for *outcome, events in self.counts}
        patterns = None if self.patterns is None else dict(self.patterns)
        return Counts(histogram, self.seconds, patterns, dict(self.accidentals or ()) or None)


class SettlingReading(Reading):
    """The `light` at each output or group, `times_s` after the drive was set.

    A row is None where there was no time to sample it. One sample took `look_s`.
    """

    times_s: list[float]
    light: list[list[float] | None]
    look_s: float


class DelayReading(Reading):
    """`delays` has rows [channel, ps], with None where a channel shows no peak."""

    delays: list[tuple[int, int | None]]


_ANY_READING: TypeAdapter[Reading] = TypeAdapter(
    ElectricalReading | OpticalReading | CountReading | DelayReading | SettlingReading
)


def parse_reading(stored: Any) -> Reading:
    """The reading that a stored JSON value holds. Its keys tell its kind."""
    return _ANY_READING.validate_python(stored)
