"""Changing a stored run's metadata. Each change is logged with the old value."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from labctl.errors import InputError
from labctl.metadata import Metadata, checked_metadata, nearest_key_advice, value_text
from labctl.store.catalogue import RunSummary
from labctl.store.runs import RunStore
from labctl.store.sqlite import schema


def change_metadata(
    store: RunStore, run: int | str, values: Metadata, removed: Sequence[str]
) -> RunSummary:
    """Give `run` the `values`, and take the `removed` keys from it. Returns its new summary.

    Reading, writing and logging are one transaction, so that two changes at once both last.
    """
    if both := [key for key in removed if key in values]:
        raise InputError(f"{both[0]} cannot be both set and removed")
    with store.database.writing() as connection:
        summary = store.summary(run)
        old = summary.metadata
        for key in removed:
            if key not in old:
                advice = nearest_key_advice(key, old)
                raise InputError(f"run {summary.run} has no key {key} in its metadata{advice}")
        new = checked_metadata({k: v for k, v in (old | values).items() if k not in removed})
        change = schema.runs.update().where(schema.runs.c.id == summary.run)
        connection.execute(change.values(metadata=new))
        for message in _changes(old, new):
            store.log(summary.run, "info", f"metadata: {message}")
    return replace(summary, metadata=new)


def _changes(old: Metadata, new: Metadata) -> Iterator[str]:
    before, after = ({k: value_text(v) for k, v in each.items()} for each in (old, new))
    for key in before | after:
        if key not in after:
            yield f"removed {key}, which was {before[key]}"
        elif key not in before:
            yield f"added {key}={after[key]}"
        elif before[key] != after[key]:
            yield f"set {key}={after[key]}, which was {before[key]}"
