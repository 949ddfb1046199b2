"""The rows of a table of keys."""

from collections.abc import Callable, Sequence

from docs.generate.markdown import Page, inline
from docs.generate.project import place_of
from docs.generate.records import Key, entry_for


def key_rows(
    page: Page, record: type, keys: Sequence[Key], facts: Callable[[Key], tuple[str, ...]]
) -> list[list[str]]:
    """A row for each of the `keys` of `record`: its name, its `facts` and its meaning.

    Keys that are described together share a row. If their facts differ, each has a line of it.
    """
    groups: dict[tuple[tuple[str, ...], str], list[Key]] = {}
    for key in keys:
        names, meaning = entry_for(record, key)
        page.described(meaning, place_of(record, key.attribute))
        groups.setdefault((names, meaning), []).append(key)
    rows = []
    for (_, meaning), group in groups.items():
        columns = zip(*map(facts, group), strict=True)
        cells = [each[0] if len(set(each)) == 1 else "<br>".join(each) for each in columns]
        rows.append(["<br>".join(f"`{key.name}`" for key in group), *cells, inline(meaning)])
    return rows
