"""The page that lists the keys which commands print with --json."""

from functools import partial
from typing import Any, get_type_hints

import labctl
from docs.generate.catalogue import Catalogue, Nested, Root
from docs.generate.docstrings import docstring_of
from docs.generate.key_rows import key_rows
from docs.generate.markdown import Page, listed
from docs.generate.project import place_of
from docs.generate.records import records_in
from docs.generate.type_words import Noun, Vocabulary
from labctl.metadata import Metadata
from labctl.physics.fock import Array
from labctl.reconstruct.result import Matrix

_NAME = "json"

# For each section: the public function that returns its record, and the commands that print it.
_OUTPUTS = {
    "Result": (
        "run",
        "`labctl run`, `labctl resume` and `labctl analyze` print a result. `labctl demo` adds the "
        "key `report`, which is the path of its report.",
    ),
    "Plan": (
        "plan",
        "`labctl plan` prints a plan. In place of `labels`, `share`, `theta` and `phi`, its JSON "
        "has the list `configurations`. Each item has that configuration's label, its `share`, and "
        "its `cells` with their `mode`, `theta` and `phi`.",
    ),
    "Comparison": ("compare", "`labctl compare` prints a comparison."),
    "Run summary": ("runs", "`labctl runs` prints a list of these."),
    "Export": ("export", "`labctl export` prints this, and adds the file's path as `out`."),
    "Methods": ("methods", "`labctl methods` prints this."),
    "Queue entry": ("queued", "`labctl queue` prints a list of these."),
    "Answer": ("stop", "`labctl stop`, `labctl pause` and `labctl continue` print an answer."),
    "Calibration summary": (
        "calibrate",
        "`labctl calibrate` prints this, and so do `labctl calibration refit`, `adopt` and "
        "`import`. `labctl calibration list` prints a list of these.",
    ),
    "Finding": (
        "check",
        "`labctl check` prints a list of these as `findings`, and `ok`, which is true if they all "
        "are.",
    ),
    "Alignment": ("align", "`labctl align` prints its last reading when it ends."),
    "Layout": ("layout", "`labctl layout` prints this."),
}
_SPECIAL_TYPES: list[tuple[Any, Noun]] = [
    (Matrix, ("complex array", "complex arrays")),
    (Array, ("array", "arrays")),
    (complex, ("complex number", "complex numbers")),
    (Metadata, ("object", "objects")),
]


class JsonCatalogue(Catalogue):
    """Every record that a command prints."""

    def __init__(self) -> None:
        roots = []
        for title, (function, _) in _OUTPUTS.items():
            returned = get_type_hints(getattr(labctl, function))["return"]
            roots.append(Root(_NAME, title, next(records_in(returned))))
        super().__init__(roots)

    def title_of(self, nested: Nested) -> str:
        path = ".".join(nested.path)
        return f"`{nested.roots[0].title.lower().replace(' ', '_')}.{path}`"


def json_page(catalogue: JsonCatalogue) -> Page:
    """The page."""
    page = Page(_NAME)
    for root in catalogue.roots:
        page.heading(2, root.title)
        page.add(_OUTPUTS[root.title][1])
        _add_keys(page, catalogue, root)
        for nested in catalogue.nested_in(root):
            page.heading(3, nested.title)
            _add_keys(page, catalogue, nested)
    for shared in catalogue.shared_on(page):
        page.heading(2, shared.title)
        _add_keys(page, catalogue, shared)
    return page


def _add_keys(page: Page, catalogue: JsonCatalogue, section: Root) -> None:
    record = section.record
    vocabulary = Vocabulary(("object", "objects"), partial(catalogue.link, page), _SPECIAL_TYPES)
    page.prose(page.described(docstring_of(record).prose, place_of(record)))
    keys = catalogue.listed_in(section)
    rows = key_rows(page, record, keys, lambda key: (vocabulary.words(key.annotation),))
    page.table(["Key", "Value", "Meaning"], rows)
    if others := catalogue.listed_elsewhere(section):
        links = listed(page.link(each.title, each.title) for each in others)
        page.add(f"It also has the keys under {links}.")
