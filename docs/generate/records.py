"""The keys of a record, which is a pydantic model, a dataclass or a named tuple."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from pydantic import BaseModel

from docs.generate.docstrings import docstring_of


@dataclass(frozen=True)
class Key:
    """One key of a record.

    Attributes:
        name: As it is written in a file.
        attribute: As it is written in Python.
        annotation: Its type, with any bounds.
        is_required, default: Whether a file must give it, and its value otherwise. They are known
            only for a pydantic model.
    """

    name: str
    attribute: str
    annotation: Any
    is_required: bool = False
    default: Any = None


def is_record(kind: Any) -> bool:
    """Whether the type `kind` has keys."""
    if get_origin(kind) or not isinstance(kind, type) or kind is BaseModel:
        return False
    return issubclass(kind, BaseModel) or is_dataclass(kind) or hasattr(kind, "_fields")


def records_in(annotation: Any) -> Iterator[type]:
    """The records inside a type such as `list[Bucket] | None`."""
    if is_record(annotation):
        yield annotation
    inside = get_args(annotation)
    for each in inside[:1] if get_origin(annotation) is Annotated else inside:
        yield from records_in(each)


def lineage(record: type) -> list[type]:
    """The `record`, and the records that it inherits from, the nearest first."""
    return [each for each in record.__mro__ if is_record(each)]


def keys_of(record: Any) -> list[Key]:
    """Every key of `record`, the inherited ones included."""
    if issubclass(record, BaseModel):
        return [
            Key(
                name=field.alias or name,
                attribute=name,
                annotation=field.rebuild_annotation(),
                is_required=field.is_required(),
                default=field.get_default(call_default_factory=True),
            )
            for name, field in record.model_fields.items()
        ]
    hints = get_type_hints(record, include_extras=True)
    names = record._fields if issubclass(record, tuple) else [each.name for each in fields(record)]
    return [Key(name, name, hints[name]) for name in names]


def own_keys(record: type) -> list[Key]:
    """The keys that `record` declares itself, or describes in its own words."""
    declared, docstring = inspect.get_annotations(record), docstring_of(record)
    return [
        key
        for key in keys_of(record)
        if key.attribute in declared or docstring.names_with(key.attribute)
    ]


def entry_for(record: type, key: Key) -> tuple[tuple[str, ...], str]:
    """The nearest description of `key` in the lineage of `record`, and the names that share it."""
    for each in lineage(record):
        docstring = docstring_of(each)
        if names := docstring.names_with(key.name) or docstring.names_with(key.attribute):
            return names, docstring.entries[names]
    return (key.name,), ""
