"""Conditions on a run's metadata, such as "sample=QD 7" and "temperature_k<5"."""

import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from labctl.errors import InputError
from labctl.metadata import COMPARISONS, Metadata, Value, checked_metadata, parse_value, value_text

Where = str | Iterable[str] | Mapping[str, Any]

_ORDERS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_CONDITION = re.compile(f"([^{COMPARISONS}]*)([{COMPARISONS}]*)(.*)", re.DOTALL)
# ISO dates are the only texts whose alphabetical order is their real one: "QD 10" is before "QD 7".
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


@dataclass(frozen=True)
class Condition:
    """A `key` that a run must have, and unless `comparison` is empty, a test of its value.

    `text` is the `value` as it was typed, so that "wafer=7" finds the text "7" and the number 7.
    """

    key: str
    comparison: str = ""
    value: Value = ""
    text: str = ""

    def holds_for(self, metadata: Metadata) -> bool:
        """Whether a run with `metadata` meets it. One that lacks the key never does."""
        if self.key not in metadata or self.cannot_compare(metadata):
            return False
        found = metadata[self.key]
        if self.comparison in _ORDERS:
            # A stored time is compared only as finely as the condition states it.
            cut = found[: len(self.text)] if isinstance(found, str) else found
            return _ORDERS[self.comparison](cut, self.value)
        if self.comparison == "~":
            return self.text.casefold() in _as_text(found).casefold()
        return not self.comparison or self._equals(found) == (self.comparison == "=")

    def cannot_compare(self, metadata: Metadata) -> bool:
        """Whether the run's value has no order with this one, as "4 K" has none with 5."""
        if self.comparison not in _ORDERS or self.key not in metadata:
            return False
        is_alike = _is_number if _is_number(self.value) else _is_date
        return not is_alike(metadata[self.key])

    def _equals(self, found: Value) -> bool:
        if _is_number(found) and _is_number(self.value):
            return found == self.value
        return _as_text(found) == self.text


def conditions_of(where: Where | None) -> list[Condition]:
    """The conditions in one text or several, or in a mapping of the values that keys must have."""
    if isinstance(where, Mapping):
        wanted = checked_metadata(where).items()
        return [Condition(key, "=", value, _as_text(value)) for key, value in wanted]
    texts = where if isinstance(where, Iterable) and not isinstance(where, str) else [where]
    return [] if where is None else [parse_condition(text) for text in texts]


def parse_condition(text: object) -> Condition:
    """The condition KEY, or KEY with one of = != < <= > >= ~ and a value."""
    parts = _CONDITION.fullmatch(text) if isinstance(text, str) else None
    key, comparison, typed = (part.strip() for part in parts.groups()) if parts else ("", "", "")
    comparison = "=" if comparison == "==" else comparison
    if not key or comparison not in ("", "=", "!=", "~", *_ORDERS):
        raise InputError(
            f"{text!r:.120} is no condition; write KEY, or KEY with one of = != < <= > >= ~ and a "
            'value, as in "temperature_k<5"'
        )
    if comparison and not typed:
        raise InputError(f'{text!r:.120} lacks a value; an empty text is written ""')
    value = parse_value(typed)
    if comparison in _ORDERS and not (_is_number(value) or _is_date(value)):
        raise InputError(
            f"{text!r:.120}: {comparison} needs a number without a unit, or a date as in 2027-01-31"
        )
    return Condition(key, comparison, value, value if isinstance(value, str) else typed)


def _is_number(value: Value) -> bool:
    return not isinstance(value, str | bool)


def _is_date(value: Value) -> bool:
    return isinstance(value, str) and _DATE.match(value) is not None


def _as_text(value: Value) -> str:
    return value if isinstance(value, str) else value_text(value)
