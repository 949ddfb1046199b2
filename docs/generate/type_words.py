"""Types, bounds and values in plain words."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from docs.generate.markdown import listed
from docs.generate.records import is_record

# The singular and the plural.
Noun = tuple[str, str]

_NOUNS: dict[Any, Noun] = {
    bool: ("true or false", "true or false"),
    int: ("whole number", "whole numbers"),
    float: ("number", "numbers"),
    str: ("text", "texts"),
    Path: ("path", "paths"),
    Any: ("any value", "values"),
}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


@dataclass(frozen=True)
class Vocabulary:
    """The words for the types of one kind of file.

    Attributes:
        table: What a set of keys with their values is called.
        link: Makes a link with some text to the section of a record.
        special: Types that have a name of their own.
    """

    table: Noun
    link: Callable[[str, type], str]
    special: Sequence[tuple[Any, Noun]] = ()

    def words(self, kind: Any, plural: bool = False, bounds: Sequence[Any] = ()) -> str:
        """The type `kind` with its `bounds`, as in "list of whole numbers from 0 to 255"."""
        origin, inside = get_origin(kind), get_args(kind)
        for special, noun in self.special:
            if special == kind:
                return noun[plural]
        if origin is Annotated:
            return self.words(inside[0], plural, [*bounds, *inside[1:]])
        if origin in (Union, UnionType):
            if float in inside:
                inside = tuple(each for each in inside if each is not int)
            # Python's cache of types makes the order of a union depend on the order of imports.
            choices = {self.words(each, plural, bounds) for each in inside if each is not NoneType}
            ordered = sorted(choices, key=lambda choice: (_visible_length(choice), choice))
            return ("; or " if any("," in each for each in ordered) else ", or ").join(ordered)
        if origin is Literal:
            return listed(sorted(f"`{literal(each)}`" for each in inside), "or")
        if is_record(kind):
            return self.link(self.table[plural], kind)
        if origin in (dict, Mapping):
            return self._table_words(inside[1], plural)
        if origin in (list, tuple, Sequence):
            return self._list_words(kind, plural, _limits(bounds))
        if kind not in _NOUNS:
            raise ValueError(f"docs/generate/type_words.py has no words for the type {kind}")
        return _NOUNS[kind][plural] + _range_words(_limits(bounds))

    def _table_words(self, values: Any, plural: bool) -> str:
        if values is Any:
            return self.table[plural]
        return f"{self.table[plural]} of {self.words(values, plural=True)}"

    def _list_words(self, kind: Any, plural: bool, limits: dict[str, Any]) -> str:
        noun, inside = "lists" if plural else "list", get_args(kind)
        if get_origin(kind) is not tuple or inside[-1] is ...:
            return f"{noun} of {_length_words(limits)}{self.words(inside[0], plural=True)}"
        if all(each == inside[0] for each in inside):
            return f"{noun} of {len(inside)} {self.words(inside[0], plural=True)}"
        return f"{noun} of the form ({', '.join(self.words(each) for each in inside)})"


def literal(value: Any) -> str:
    """A value as it is written in a TOML file."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, bool | str):
        return json.dumps(value)
    return _number(value)


def _number(value: float) -> str:
    """A number that reads back exactly, with an exponent if that saves many zeros."""
    plain = str(int(value)) if value == int(value) else repr(value)
    short = re.sub(r"e\+?(-?)0*", r"e\1", f"{value:g}")
    return short if float(short) == value else plain


def _visible_length(markdown: str) -> int:
    return len(re.sub(r"\]\(.*?\)", "", markdown))


def _limits(bounds: Iterable[Any]) -> dict[str, Any]:
    """The limits that pydantic's constraints state, by the names of `Field`'s arguments."""
    found: dict[str, Any] = {}
    for each in bounds:
        if isinstance(each, FieldInfo):
            found |= _limits(each.metadata)
        for name in (*_BOUNDS, "min_length", "max_length"):
            if getattr(each, name, None) is not None:
                found[name] = getattr(each, name)
    return found


def _range_words(limits: dict[str, Any]) -> str:
    if "max_length" in limits:
        return f" of up to {limits['max_length']} characters"
    if "ge" in limits and "le" in limits:
        return f" from {_number(limits['ge'])} to {_number(limits['le'])}"
    parts = [f"{word} {_number(limits[name])}" for name, word in _BOUNDS.items() if name in limits]
    if not parts:
        return ""
    return (" of " if parts[0].startswith("at ") else " ") + " and ".join(parts)


def _length_words(limits: dict[str, Any]) -> str:
    least, most = limits.get("min_length"), limits.get("max_length")
    if most is not None:
        return f"{least} to {most} " if least else f"up to {most} "
    return f"{least} or more " if least else ""
