"""A run's metadata: the user's own keys, each with a text or a number."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import date, time
from difflib import get_close_matches
from typing import Any

from labctl.errors import InputError, first_few
from labctl.plain_numbers import plain

Value = bool | int | float | str
Metadata = dict[str, Value]

# Every listing of the runs reads all their metadata, so a long text belongs in a note.
MAX_KEYS, MAX_KEY_LENGTH, MAX_TEXT_LENGTH = 100, 100, 1000
# A filter of `labctl runs` puts one of these between a key and its value.
COMPARISONS = "=<>~!"
# Without a leading zero, so that a serial number such as 007 stays text.
_NUMBER = re.compile(r"[+-]?((0|[1-9][0-9]{0,14})(\.[0-9]+)?|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")


def checked_metadata(given: Any) -> Metadata:
    """`given` as it is stored. A date becomes text, and a nested table gives dotted keys."""
    if not isinstance(given, Mapping):
        raise InputError('metadata must be a table of keys and values, as in sample = "QD 7"')
    found = _flattened(plain(given), "")
    if len(found) > MAX_KEYS:
        raise InputError(f"a run has at most {MAX_KEYS} keys of metadata (found {len(found)})")
    return {_checked_key(key): _checked_value(key, value) for key, value in found.items()}


def parse_assignments(assignments: Iterable[str]) -> Metadata:
    """The metadata in texts such as "sample=QD 7" and "temperature_k=4.2"."""
    found: dict[str, Value] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"{assignment!r} must be KEY=VALUE, as in temperature_k=4.2")
        found[key.strip()] = parse_value(text)
    return checked_metadata(found)


def parse_value(text: str) -> Value:
    """A typed value: a number, true or false, or else text. In double quotes it is always text."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] == '"':
        return text[1:-1]
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    return {"true": True, "false": False}.get(text, text)


def value_text(value: Value) -> str:
    """The inverse of `parse_value`. A text is in quotes only if it would not be read as itself."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and (not value or parse_value(value) != value):
        return f'"{value}"'
    return str(value)


def assignment_texts(metadata: Metadata) -> list[str]:
    """Each key with its value, as in "sample=QD 7"."""
    return [f"{key}={value_text(value)}" for key, value in metadata.items()]


def nearest_key_advice(key: str, known: Iterable[str]) -> str:
    """The end of a message on a `key` that is not among the `known` ones. It may be empty."""
    by_folded = {each.casefold(): each for each in sorted(known)}
    if close := get_close_matches(key.casefold(), by_folded, n=1):
        return f"; did you mean {by_folded[close[0]]}?"
    return f"; the keys are {first_few(list(by_folded.values()))}" if by_folded else ""


def _flattened(table: Mapping[Any, Any], prefix: str) -> dict[str, Any]:
    if len(prefix) > MAX_KEY_LENGTH:
        raise InputError(f"a key of the metadata has at most {MAX_KEY_LENGTH} characters")
    found: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            found |= _flattened(value, f"{prefix}{key}.")
        else:
            found[f"{prefix}{key}"] = value
    return found


def _checked_key(key: str) -> str:
    if not (0 < len(key.strip()) <= MAX_KEY_LENGTH and key.isprintable()):
        raise InputError(
            f"a key of the metadata has 1 to {MAX_KEY_LENGTH} printable characters "
            f"(found {key!r:.120})"
        )
    if set(key) & set(COMPARISONS):
        raise InputError(f"the key {key!r} must have none of {' '.join(COMPARISONS)} in it")
    return key.strip()


def _checked_value(key: str, value: Any) -> Value:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, str):
        if len(value) > MAX_TEXT_LENGTH:
            raise InputError(f"{key} has over {MAX_TEXT_LENGTH:,} characters; make it a note")
        # An undecodable argument has lone surrogates, which no file can hold.
        return value.encode("utf-8", "backslashreplace").decode("utf-8")
    if isinstance(value, int) and abs(value) < 2**63:
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    raise InputError(f"{key} must be a text or a finite number (found {value!r:.100})")
