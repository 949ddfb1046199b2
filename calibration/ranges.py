"""The ranges outside which a number in a calibration file cannot have been measured.

They are far wider than any chip needs, so that a failed calibration can be passed on too. They are
no part of the models, because a fit must be free to try any value.
"""

import re
from collections.abc import Iterator
from typing import Any

from calibration.record import Calibration

# The first pattern that matches a number's dotted key gives its range.
_RANGES = (
    (r"_db$", -1e3, 1e3),
    (r"_rad$|\.phase$|rad_per_mw$|rise_per_mw$", -1e6, 1e6),
    (r"resistance_ohm$", 1e-6, 1e15),
    (r"^detector\.(efficiency|dark_counts)$", 0.0, 1.0),
    (r"fidelity$|threshold$", -2.0, 2.0),
    (r"", -1e15, 1e15),
)


def require_in_range(calibration: Calibration) -> None:
    """Raise `ValueError`, with the key, for the first number that is out of its range."""
    for key, numbers in _numbers(calibration.model_dump(), ""):
        low, high = next(limits for pattern, *limits in _RANGES if re.search(pattern, key))
        for number in (min(numbers), max(numbers)):
            if not low <= number <= high:
                raise ValueError(f"{key}: must be from {low:g} to {high:g} (found {number!s:.30})")


def _numbers(value: Any, key: str) -> Iterator[tuple[str, list[float]]]:
    """Each number or list of numbers within `value`, by its dotted key."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _numbers(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, int | float):
        yield key, [value]
    elif isinstance(value, list | tuple) and value:
        if all(isinstance(inner, int | float) for inner in value):
            yield key, list(value)
        else:
            for inner in value:
                yield from _numbers(inner, key)
