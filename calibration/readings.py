"""The raw readings of a calibration, as they are stored."""

from typing import Any

from pydantic import TypeAdapter

from drivers import Config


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


class DelayReading(Reading):
    """`delays` has rows [channel, ps], with None where a channel shows no peak."""

    delays: list[tuple[int, int | None]]


_ANY_READING: TypeAdapter[Reading] = TypeAdapter(
    ElectricalReading | OpticalReading | CountReading | DelayReading
)


def parse_reading(stored: Any) -> Reading:
    """The reading that a stored JSON value holds. Its keys tell its kind."""
    return _ANY_READING.validate_python(stored)
