"""Writing settings as TOML that people will read and edit."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

Table = dict[str, Any]

_WIDTH = 100
# A comment starts in this column, if its key and value end before it.
_COMMENT_COLUMN = 32


def commented_toml(tables: Table, comments: Mapping[str, str]) -> str:
    """The text of `tables`, with `comments` by dotted key. That of "" heads the file.

    The items of a list of tables share their keys' comments, which only the first one shows.
    """
    text = "\n".join([*_table_lines(tables, "", "", dict(comments)), ""])
    return text.replace("\n\n\n", "\n\n").lstrip("\n")


def toml_pair(key: str, value: Any) -> str:
    """The line `key = value`. Numbers keep all their digits."""
    is_bare = key.isascii() and key.isidentifier()
    return f"{key if is_bare else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    """TOML spells numbers, strings and booleans as JSON does."""
    if isinstance(value, dict):
        return "{ " + ", ".join(toml_pair(key, each) for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def _table_lines(table: Table, place: str, header: str, unused: dict[str, str]) -> Iterator[str]:
    yield from _comment_lines(unused.pop(place, ""))
    yield header
    prefix = f"{place}." if place else ""
    sections = {key: value for key, value in table.items() if _is_section(value, place)}
    for key, value in table.items():
        if key not in sections:
            yield from _pair_lines(key, value, unused.pop(prefix + key, ""))
    for key, value in sections.items():
        name, is_list = prefix + key, isinstance(value, list)
        for each in value if is_list else [value]:
            yield ""
            yield from _table_lines(each, name, f"[[{name}]]" if is_list else f"[{name}]", unused)


def _is_section(value: Any, place: str) -> bool:
    """Whether `value` gets headers of its own. Inner lists of tables do if their items are long."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        return not place or any(len(_value(each)) > _WIDTH - 4 for each in value)
    return isinstance(value, dict)


def _pair_lines(key: str, value: Any, comment: str) -> list[str]:
    line = toml_pair(key, value)
    is_nested = isinstance(value, list) and any(isinstance(each, list | dict) for each in value)
    if is_nested:
        items = [f"  {_value(each)}," for each in value]
    elif isinstance(value, list) and len(line) > _WIDTH:
        items = textwrap.wrap(
            _value(value)[1:-1], _WIDTH, initial_indent="  ", subsequent_indent="  "
        )
    else:
        beside = f"{line:<{_COMMENT_COLUMN - 2}}  # {comment}"
        if comment and len(beside) <= _WIDTH:
            return [beside]
        return [*_comment_lines(comment), line]
    return [*_comment_lines(comment), toml_pair(key, []).removesuffix("]"), *items, "]"]


def _comment_lines(comment: str) -> list[str]:
    return [
        line
        for paragraph in comment.splitlines()
        for line in textwrap.wrap(paragraph, _WIDTH, initial_indent="# ", subsequent_indent="# ")
    ]
