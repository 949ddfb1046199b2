"""A chip's layout as a table, with the columns step, element, waveguide and channel."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from calibration.mesh.layout import Layout
from calibration.mesh.table import MAX_ROWS, Element, RowError, elements_of, layout_of, modes_of
from labctl.errors import InputError, first_few
from labctl.formats.table import Table, read_table
from labctl.formats.text import write_text

log = logging.getLogger(__name__)

_COLUMNS = tuple(Element.model_fields)
# What people and programs put where a row has no channel.
_NO_CHANNEL = {"", "-", "\u2013", "\u2014", "na", "n/a", "nan", "none", "null"}


def is_table_name(name: str) -> bool:
    """Whether `name` is meant as a file. Unlike the name of a layout, that has an extension."""
    return bool(Path(name).suffix)


def read_layout_table(path: Path, modes: int | None = None) -> list[Element]:
    """The rows of a table, checked for a chip of `modes`, or else of as many as they need."""
    table = read_table(path, _COLUMNS, {}, max_rows=MAX_ROWS)
    cells = _cells(table)

    def line(row: int) -> str:
        return f"line {table.lines[row]}"

    try:
        rows = elements_of(cells, line)
        layout = layout_of(rows, modes or modes_of(rows), line)
        _require_last_waveguide(layout)
    except RowError as error:
        raise InputError(f"{path}, {error}") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    if bare := [str(guide) for guide in uncoupled_waveguides(layout)]:
        log.warning(
            "%s: no coupler touches waveguide %s. Waveguides count from 0", path, first_few(bare)
        )
    return rows


def require_valid_rows(given: Sequence[Any], modes: int | None) -> None:
    """Check rows that a settings file lists itself, as those of a file are checked."""
    try:
        rows = elements_of(given)
        _require_last_waveguide(layout_of(rows, modes or modes_of(rows)))
    except ValueError as error:
        raise InputError(str(error)) from error


def write_layout_table(path: Path, rows: Sequence[Element]) -> None:
    """Write `rows` as a CSV file."""
    lines = [",".join(_COLUMNS)]
    for row in rows:
        lines.append(",".join("" if cell is None else str(cell) for _, cell in row))
    write_text(path, "\n".join(lines) + "\n")


def uncoupled_waveguides(layout: Layout) -> list[int]:
    """The waveguides that no coupler touches."""
    touched = {guide + arm for _, guide in layout.couplers for arm in (0, 1)}
    return [guide for guide in range(layout.modes) if guide not in touched]


def _require_last_waveguide(layout: Layout) -> None:
    """Refuse a table that is narrower than its chip, since one of the two is misstated."""
    width = max(guide for _, guide in layout.couplers) + 2
    if width < layout.modes:
        raise ValueError(
            f"the chip has {layout.modes} modes, but the couplers reach only the waveguides 0 to "
            f"{width - 1}. Add the rows that are missing, or state {width} modes"
        )


def _cells(table: Table) -> list[dict[str, Any]]:
    """Each row by its columns, with the numbers parsed."""
    for row in table.unit_rows:
        if {"heater", "coupler"} & {cell.lower() for cell in row}:
            raise InputError(f"{table.path}: the row {', '.join(row):.80} has no numbers")
    steps, guides = table.whole_numbers("step"), table.whole_numbers("waveguide")
    columns = zip(steps, table.text("element"), guides, _channels(table), strict=True)
    return [dict(zip(_COLUMNS, row, strict=True)) for row in columns]


def _channels(table: Table) -> list[int | None]:
    channels: list[int | None] = [None] * len(table.rows)
    if not table.has("channel"):
        # With its channels under another title, every heater would get the wrong one.
        titled = zip(table.titles, table.names, strict=True)
        if others := [title for title, name in titled if title and name not in _COLUMNS]:
            raise InputError(
                f"{table.path}: the header has {first_few(others):.200}, but no column channel. "
                "Add it, even if it stays empty"
            )
        return channels
    filled = [i for i, cell in enumerate(table.text("channel")) if cell.lower() not in _NO_CHANNEL]
    part = replace(
        table, rows=[table.rows[i] for i in filled], lines=[table.lines[i] for i in filled]
    )
    for row, channel in zip(filled, part.whole_numbers("channel"), strict=True):
        channels[row] = channel
    return channels
