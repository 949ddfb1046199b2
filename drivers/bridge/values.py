"""Whether a value that an instrument reports is the one that was asked for."""

import math
from typing import Any

Value = bool | int | float | str

# Ranges are at most a decade apart, and may be reported up to 5 % from their nominal value.
_RANGE_RATIOS = (0.95, 10.0)
# Two significant digits, as in an integration time of 0.12 power line cycles.
_ROUNDING = 0.05
# SCPI's short forms have three or four letters. A shorter reply could match by chance.
_SHORTEST_KEYWORD = 3


def as_number(value: Any) -> float | None:
    """`value` as a number, if it is one. "on" and true are 1, and "off" and false are 0."""
    if isinstance(value, str):
        value = {"on": 1, "off": 0}.get(value.strip().lower(), value)
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def is_same(found: Any, wanted: Value) -> bool:
    """Whether `found` is `wanted`, apart from spelling and a relative difference of 1e-6."""
    found_number, wanted_number = as_number(found), as_number(wanted)
    if found_number is not None and wanted_number is not None:
        return math.isclose(found_number, wanted_number, rel_tol=1e-6)
    reply, word = str(found).strip().lower(), str(wanted).lower()
    # SCPI answers with the short form of a keyword, as FRON for "front".
    is_short_form = reply.isalpha() and len(reply) >= _SHORTEST_KEYWORD and word.startswith(reply)
    return reply == word or is_short_form


def is_rounded(name: str, found: Any, wanted: Value) -> bool:
    """Whether `found` is `wanted`, or what an instrument may round the parameter `name` to.

    A range is rounded up to the next that exists. Any other whole number must be exact, because it
    may be a mode, a channel, or a wavelength that the library has clipped.
    """
    if is_same(found, wanted):
        return True
    number = as_number(found)
    if number is None or isinstance(wanted, bool | str):
        return False
    if "range" in name.rpartition(".")[2].lower():
        lowest, highest = _RANGE_RATIOS
        return lowest * wanted <= number < highest * wanted
    if float(wanted).is_integer():
        return False
    return abs(number - wanted) <= min(_ROUNDING * abs(wanted), 1.0)
