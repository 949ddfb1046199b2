"""The pages that list the keys of experiment files and bench files, and of every driver."""

from functools import partial
from typing import Any

from pydantic import BaseModel

from docs.generate.catalogue import Catalogue, Nested, Root
from docs.generate.docstrings import docstring_of
from docs.generate.key_rows import key_rows
from docs.generate.markdown import Page, listed
from docs.generate.project import entry_points, place_of
from docs.generate.records import Key
from docs.generate.type_words import Noun, Vocabulary, literal
from drivers import Actuator, Chip, Detector, HeaterSource, PowerMeter, Switch
from drivers.readout import HasReadout
from labctl.bench.bench import BenchFile
from labctl.experiment import Experiment, Pair, Unitary
from labctl.files.readouts import ReadoutFile
from labctl.files.recordings.reader import RecordingRules
from labctl.metadata import Metadata
from labctl.scan_table import ScanTable
from labctl.schedules.table import KINDS

_EXPERIMENT, _BENCH = "experiment-file", "bench-file"
_INSTRUMENTS, _SIMULATOR = "instrument-keys", "simulator-keys"

# For each kind of driver: its heading, and the tables of a bench file that can name it.
_KINDS_OF_DRIVER: dict[type, tuple[str, list[str]]] = {
    Chip: ("Chips", ["[chip]"]),
    HeaterSource: ("Heater sources", ["[[heaters]]"]),
    Detector: ("Detectors", ["[detector]"]),
    PowerMeter: ("Power meters", ["[[meters]]"]),
    Switch: ("Switches", ["[laser_switch]", "[meter_switch]"]),
    Actuator: ("Actuators", ["[actuators.NAME]"]),
}
_OTHER_FILES = [
    Root(_INSTRUMENTS, "A readout file", ReadoutFile),
    Root(_INSTRUMENTS, "The rules file of a recording", RecordingRules),
]
_SPECIAL_TYPES: list[tuple[Any, Noun]] = [
    (Pair, ("complex number", "complex numbers")),
    (Unitary, ("matrix", "matrices")),
    (Metadata, ("table", "tables")),
]
# What a key accepts, where the reader of the file converts or checks more than the type shows.
_SCHEDULES = [f'`"{name}"`' for name, kind in KINDS.items() if not kind.from_script]
_ACCEPTED: dict[tuple[type, str], str] = {
    (Experiment, "schedule"): listed(_SCHEDULES, "or"),
    (ScanTable, "phase_mode"): "whole number of at least 0, or a list of them",
    (ScanTable, "values"): "list of numbers, or a table of `start`, `stop` and `points`",
    (HasReadout, "readout"): "list of rows of numbers, or a file's name",
    (HasReadout, "readout_std"): "number, list of rows of numbers, or a file's name",
}


class FileCatalogue(Catalogue):
    """Every table that an experiment file or a bench file can have."""

    def __init__(self) -> None:
        self._kinds: dict[Root, type] = {}
        drivers = entry_points("labctl.drivers")
        for page in (_INSTRUMENTS, _SIMULATOR):
            for name, driver in drivers.items():
                if name.startswith("sim-") == (page == _SIMULATOR):
                    kind = next(each for each in _KINDS_OF_DRIVER if issubclass(driver, each))
                    self._kinds[Root(page, f"`{name}`", driver.config_model)] = kind
        files = [
            Root(_EXPERIMENT, "Top-level keys", Experiment),
            Root(_BENCH, "Top-level keys", BenchFile),
        ]
        super().__init__([*files, *self._kinds, *_OTHER_FILES])

    def drivers_on(self, page: Page, kind: type) -> list[Root]:
        """The sections of `page` that are for drivers of that `kind`."""
        return [root for root, its in self._kinds.items() if root.page == page.name and its is kind]

    def title_of(self, nested: Nested) -> str:
        first = nested.roots[0]
        path = ".".join(nested.path)
        if first not in self._kinds:
            return f"`[{path}]`"
        table = _KINDS_OF_DRIVER[self._kinds[first]][1][0].strip("[]")
        drivers = [each for each in nested.roots if each.page == first.page and each in self._kinds]
        return f"`{table}.{path}` of {listed(each.title for each in drivers)}"


def file_pages(catalogue: FileCatalogue) -> list[Page]:
    """The pages of the two files, and then those of the real and of the simulated drivers."""
    files = [_file_page(catalogue, root) for root in catalogue.roots[:2]]
    return [*files, _drivers_page(catalogue, _INSTRUMENTS), _drivers_page(catalogue, _SIMULATOR)]


def _file_page(catalogue: FileCatalogue, root: Root) -> Page:
    page = Page(root.page)
    for section in (root, *catalogue.nested_in(root), *catalogue.shared_on(page)):
        _add_section(page, catalogue, section, level=2)
    return page


def _drivers_page(catalogue: FileCatalogue, name: str) -> Page:
    page = Page(name)
    for kind, (title, tables) in _KINDS_OF_DRIVER.items():
        where = listed((f"`{table}`" for table in tables), "or")
        drivers = catalogue.drivers_on(page, kind)
        _add_group(page, catalogue, title, f"These drivers go in the table {where}.", drivers)
    shared = "Several tables have these keys. Each of those tables links to its groups."
    _add_group(page, catalogue, "Shared keys", shared, catalogue.shared_on(page))
    others = [root for root in _OTHER_FILES if root.page == name]
    _add_group(page, catalogue, "Other files", "These are TOML files of their own.", others)
    return page


def _add_group(
    page: Page, catalogue: FileCatalogue, title: str, lead: str, sections: list[Root]
) -> None:
    if not sections:
        return
    page.heading(2, title)
    page.add(lead)
    for section in sections:
        _add_section(page, catalogue, section, level=3)
        for nested in catalogue.nested_in(section):
            _add_section(page, catalogue, nested, level=4)


def _add_section(page: Page, catalogue: FileCatalogue, section: Root, level: int) -> None:
    record = section.record
    vocabulary = Vocabulary(("table", "tables"), partial(catalogue.link, page), _SPECIAL_TYPES)

    def facts(key: Key) -> tuple[str, str]:
        accepted = (_ACCEPTED.get((base, key.name)) for base in record.__mro__)
        return next(filter(None, accepted), "") or vocabulary.words(key.annotation), _default(key)

    page.heading(level, section.title)
    page.prose(page.described(docstring_of(record).first_paragraph, place_of(record)))
    rows = key_rows(page, record, catalogue.listed_in(section), facts)
    page.table(["Key", "Value", "Default", "Meaning"], rows)
    if others := catalogue.listed_elsewhere(section):
        links = listed(page.link(each.title, each.title, each.page) for each in others)
        page.add(f"{'More keys are' if rows else 'Its keys are'} listed under {links}.")


def _default(key: Key) -> str:
    if key.is_required:
        return "required"
    if key.default in (None, "", [], (), {}) or isinstance(key.default, BaseModel):
        return "not set"
    return f"`{literal(key.default)}`"
