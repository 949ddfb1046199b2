"""A run kept as one PTU recording for each configuration."""

from pathlib import Path

from drivers import Counts
from drivers.instruments.ptu import count_recording
from drivers.tag_rules import TagRules
from labctl.files.counts import configurations_of
from labctl.files.settings import Document
from labctl.files.table import Table
from labctl.schedules import Schedule


def load_rules(path: Path) -> TagRules:
    """The channels, window and delays in a TOML file."""
    document = Document.read(path)
    return document.check(TagRules, document.tables)


def read_recordings(table: Table, schedule: Schedule, rules: TagRules) -> dict[int, Counts]:
    """The events in the files of the column `file`, relative to the table's folder."""
    configurations = configurations_of(table, schedule)
    paths = [(table.path.parent / name.replace("\\", "/")).resolve() for name in table.text("file")]
    first_row: dict[int | Path, int] = {}
    for row, (configuration, path) in enumerate(zip(configurations, paths, strict=True)):
        if not path.is_file():
            raise table.error(row, f"there is no file {path}", "file")
        for key in (configuration, path):
            if first_row.setdefault(key, row) != row:
                raise table.error(row, f"duplicate of line {table.lines[first_row[key]]}")
    return {
        configuration: count_recording(path, rules)
        for configuration, path in zip(configurations, paths, strict=True)
    }
