"""Long lists in columns, laid out by hand: rich takes most of a second over a thousand rows."""

from collections.abc import Iterable, Sequence

from labctl.display.text.words import printable
from labctl.metadata import Metadata, assignment_texts

# In characters. `labctl metadata` shows all of a run's.
_METADATA_WIDTH = 80


def column_lines(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """A line for the `header` and for each of the `rows`, with their cells under each other."""
    cells = [[printable(str(cell)).replace("\n", " ") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def brief_metadata(metadata: Metadata) -> str:
    """The keys that fit a column, with their values. No value is cut short."""
    shown: list[str] = []
    for text in assignment_texts(metadata):
        if len(", ".join([*shown, text])) <= _METADATA_WIDTH:
            shown.append(text)
    if hidden := len(metadata) - len(shown):
        shown.append(f"({hidden} not shown)")
    return ", ".join(shown)
