"""Rounding a number to its error, as a paper does."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

# Numbers whose last digit lies outside these powers of ten are written with an exponent.
_PLAIN_PLACES = range(-9, 7)
# A float has no more digits than this, however small its error is said to be.
_MAX_DIGITS = 13


def is_symmetric(value: float, std: float, interval: tuple[float, float]) -> bool:
    """Whether +- `std` may stand for the 95 % `interval` of a figure that is at most 1.

    It may not if one side is over twice the other, or if the interval or value + 2 std reaches 1.
    """
    shorter, longer = sorted([value - interval[0], interval[1] - value])
    return max(value + 2 * std, interval[1]) < 1 - 1e-9 and longer <= 2 * shorter


def last_place(value: float, error: float | None) -> int:
    """The power of ten of the last digit: the error's second; without one, the fourth decimal."""
    if not (error and math.isfinite(error)):
        return -4
    exponent = Decimal(f"{error:.1e}").adjusted() - 1
    return max(exponent, Decimal(value).adjusted() - _MAX_DIGITS) if value else exponent


def nearest(value: float, place: int) -> str:
    """`value` rounded at the power of ten `place`."""
    return _rounded(value, place, ROUND_HALF_EVEN)


def down(value: float, place: int) -> str:
    """A lower bound, rounded so that it still holds."""
    return _rounded(value, place, ROUND_FLOOR)


def up(value: float, place: int) -> str:
    """An upper bound, rounded so that it still holds."""
    return _rounded(value, place, ROUND_CEILING)


def plus_minus(value: float, std: float | None) -> str:
    """As in 0.9931 +- 0.0012, 12340 +- 120 or (1.503 +- 0.021)e-12."""
    place = last_place(value, std)
    if std is None:
        return nearest(value, place)
    if place in _PLAIN_PLACES:
        return f"{nearest(value, place)} +- {nearest(std, place)}"
    exponent = Decimal(max(abs(value), std)).adjusted()
    scaled = (nearest(each / 10.0**exponent, place - exponent) for each in (value, std))
    return "({} +- {})e{}".format(*scaled, exponent)


def _rounded(value: float, place: int, mode: str) -> str:
    if not math.isfinite(value):
        return str(value)
    steps = Decimal(repr(float(value))).scaleb(-place).to_integral_value(mode)
    # As an integer it has no negative zero.
    return f"{Decimal(int(steps)).scaleb(place):f}"
