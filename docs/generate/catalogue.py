"""Finds every table that some records lead to, and gives each key one section to be listed in."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from docs.generate.markdown import Page
from docs.generate.records import Key, keys_of, lineage, own_keys, records_in

# The keys that lead from a file's top level, or from a driver's table, to a table inside it.
KeyPath = tuple[str, ...]


@dataclass(frozen=True)
class Root:
    """A `record` that has a section with this `title` on the `page` of that name."""

    page: str
    title: str
    record: type


@dataclass
class Nested:
    """A `record` that is the value of a key. `path` leads to it from the first of its `roots`."""

    record: type
    path: KeyPath
    roots: list[Root] = field(default_factory=list)


class Catalogue:
    """The tables under some `roots`. A subclass gives the titles of the nested ones.

    A base class that several tables share has a section of its own, so its keys are listed once.
    The keys of any other base class are listed with the one table that has them.
    """

    def __init__(self, roots: Sequence[Root]) -> None:
        self.roots = roots
        self._nested: dict[type, Nested] = {}
        self._homes: dict[type, Root] = {}
        for root in roots:
            self._homes.setdefault(root.record, root)
        for root in roots:
            self._walk(root)
        for each in self._nested.values():
            self._homes[each.record] = Root(each.roots[0].page, self.title_of(each), each.record)
        self._shared = list(self._shared_bases())
        self._homes |= {each.record: each for each in self._shared}

    def title_of(self, nested: Nested) -> str:
        """The heading of a table that is inside another."""
        raise NotImplementedError

    def home_of(self, record: type) -> Root | None:
        """The section that lists the keys of `record`, if it has one."""
        return self._homes.get(record)

    def link(self, page: Page, text: str, record: type) -> str:
        """A link on `page` to the section of `record`."""
        home = self._homes[record]
        return page.link(text, home.title, home.page)

    def nested_in(self, root: Root) -> list[Root]:
        """The sections of the tables that are first met under `root`."""
        inside = (each for each in self._nested.values() if each.roots[0] is root)
        return [self._homes[each.record] for each in sorted(inside, key=lambda each: each.path)]

    def shared_on(self, page: Page) -> list[Root]:
        """The sections of the shared base classes that are first met on `page`."""
        return [each for each in self._shared if each.page == page.name]

    def listed_elsewhere(self, section: Root) -> list[Root]:
        """The other sections whose keys also belong to the table of `section`."""
        homes = (self._homes.get(each) for each in lineage(section.record) if own_keys(each))
        return [home for home in homes if home is not None and home is not section]

    def listed_in(self, section: Root) -> list[Key]:
        """The keys to list in `section`."""
        here = [
            each for each in lineage(section.record) if self._homes.get(each) in (None, section)
        ]
        names = {key.name for each in here for key in own_keys(each)}
        return [key for key in keys_of(section.record) if key.name in names]

    def _walk(self, root: Root) -> None:
        """Visit the tables under `root` level by level, so that each gets its shortest path."""
        waiting: deque[tuple[type, KeyPath]] = deque([(root.record, ())])
        while waiting:
            record, path = waiting.popleft()
            for key in keys_of(record):
                for inner in records_in(key.annotation):
                    if inner in self._homes:
                        continue
                    nested = self._nested.setdefault(inner, Nested(inner, (*path, key.name)))
                    if root not in nested.roots:
                        nested.roots.append(root)
                        waiting.append((inner, (*path, key.name)))

    def _shared_bases(self) -> Iterator[Root]:
        heirs: dict[type, list[Root]] = {}
        for home in self._homes.values():
            for base in lineage(home.record):
                if base not in self._homes and own_keys(base):
                    heirs.setdefault(base, []).append(home)
        pages = [root.page for root in self.roots]
        for base, homes in heirs.items():
            if len(homes) > 1:
                first_page = min((home.page for home in homes), key=pages.index)
                yield Root(first_page, _shared_title(base), base)


def _shared_title(base: type) -> str:
    """A heading from the name of a class: "Heater source keys" from HeaterSourceConfig."""
    name = base.__name__.strip("_").removeprefix("Has").removesuffix("Config")
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return f"{words.capitalize()} keys".replace("Visa", "VISA")
