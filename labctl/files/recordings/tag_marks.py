"""The other columns of a table of tags, which mark an overflow or an error, or number the rows.

The types of row are those of Swabian's Time Tagger. It marks the begin and the end of an overflow,
and between them only says how many tags it missed.
"""

import re
from collections.abc import Callable, Mapping
from enum import IntEnum

import numpy as np

from drivers.interfaces.device import Array
from drivers.tags.checks import Remark
from labctl.errors import InputError, first_few
from labctl.formats.table import canonical

# Makes the error for a row and a cause.
ErrorAt = Callable[[int, str], InputError]

# These match a column's `canonical` name.
_TYPE_COLUMN = re.compile(r"(event|tag|record)?(type|kind)s?")
_LOSS_COLUMN = re.compile(r".*(overflow|missed|lost|dropped|error|invalid).*")
_NUMBER_COLUMN = re.compile(r"tag|tagn(o|r|umber)|(tag)?index")
_NO = ("", "0", "0.0", "0,0", "false", "no", "none")


class RowType(IntEnum):
    """What a row is, by Swabian's codes."""

    CLICK = 0
    ERROR = 1
    OVERFLOW_BEGIN = 2
    OVERFLOW_END = 3
    MISSED_EVENTS = 4


_TYPE_NAMES = {name.replace("_", "").lower(): code for name, code in RowType.__members__.items()}
_TYPE_NAMES |= dict.fromkeys(("timetag", "tag", "photon"), RowType.CLICK)
_TYPE_NAMES |= {str(int(code)): code for code in RowType}


def is_mark(title: str) -> bool:
    """Whether a column of this title tells clicks from other rows."""
    name = canonical(title)
    return bool(_TYPE_COLUMN.fullmatch(name) or _LOSS_COLUMN.fullmatch(name))


def says_yes(values: Array) -> Array:
    """Where a column of flags or numbers, as text or not, is set."""
    if values.dtype.kind in "biuf":
        return np.asarray(values != 0)
    return np.asarray(~np.isin(np.char.lower(values.astype(str)), _NO))


def row_types(columns: Mapping[str, Array], rows: int, error: ErrorAt) -> Array:
    """The `RowType` of each row. A row that a column of losses flags is never a click."""
    types = np.zeros(rows, dtype=np.int8)
    for title, values in columns.items():
        if _TYPE_COLUMN.fullmatch(canonical(title)):
            types = np.maximum(types, _types_in(title, values, error))
    for title, values in columns.items():
        if _LOSS_COLUMN.fullmatch(canonical(title)):
            types[(types == RowType.CLICK) & says_yes(values)] = RowType.MISSED_EVENTS
    for row in np.flatnonzero(types == RowType.ERROR)[:1].tolist():
        cause = "the tagger marks an error, so its times cannot be trusted. Record it again"
        raise error(row, cause)
    return types


def _types_in(title: str, values: Array, error: ErrorAt) -> Array:
    distinct, first_rows, places = np.unique(values, return_index=True, return_inverse=True)
    codes = []
    for value, row in zip(distinct.tolist(), first_rows.tolist(), strict=True):
        # As in 2, 2.0, "2 (OverflowBegin)" and "TagType.OverflowBegin".
        text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
        code = _TYPE_NAMES.get(canonical(re.sub(r"^[A-Za-z]+\.|[.,]0+$", "", text)))
        if code is None or text.startswith("-"):
            cause = (
                f"{text[:40]!r} in column {title} is no known type of row. Keep only the clicks, "
                "and drop that column"
            )
            raise error(row, cause)
        codes.append(code)
    return np.asarray(np.array(codes, dtype=np.int8)[places])


def overflows(times_ps: Array, types: Array, error: ErrorAt) -> list[tuple[int, int]]:
    """The first and last time of each overflow. One may reach past either end of the recording.

    Tags that were lost outside every overflow are refused, since nothing says from when to when.
    """
    marked = np.flatnonzero(types != RowType.CLICK)
    marked = marked[np.argsort(times_ps[marked], kind="stable")]
    edges = marked[types[marked] != RowType.MISSED_EVENTS].tolist()
    found = []
    begins_inside = bool(edges) and types[edges[0]] == RowType.OVERFLOW_END
    begin_ps = -1 if begins_inside else None
    for row in edges:
        if types[row] == RowType.OVERFLOW_BEGIN:
            begin_ps = int(times_ps[row]) if begin_ps is None else begin_ps
        elif begin_ps is None:
            raise error(row, "an overflow ends here, but none had begun")
        else:
            found.append((begin_ps, int(times_ps[row])))
            begin_ps = None
    if begin_ps is not None:
        found.append((begin_ps, int(times_ps.max()) + 1))
    for row in marked[stretch_numbers(times_ps[marked], found) >= 0][:1].tolist():
        cause = (
            "the row marks an overflow or lost tags, and nothing says for how long they were lost. "
            "Record it again at a lower rate, or keep only the rows before this one"
        )
        raise error(row, cause)
    return found


def stretch_numbers(times_ps: Array, overflows_ps: list[tuple[int, int]]) -> Array:
    """For each time, the number of overflows before it, or -1 if it lies within one."""
    begins, ends = np.reshape(np.array(overflows_ps, dtype=np.int64), (-1, 2)).T
    begun = np.searchsorted(begins, times_ps, side="right")
    return np.where(begun == np.searchsorted(ends, times_ps), begun, -1)


def column_remarks(name: str, columns: Mapping[str, Array]) -> list[Remark]:
    """Remarks on the other `columns` of the file `name`, if they may mean that rows are amiss."""
    remarks = []
    unread = []
    for title, values in columns.items():
        if is_mark(title) or len(np.unique(values)) == 1:
            continue
        numbers = _whole_numbers(values)
        if numbers is None or len(np.unique(numbers)) < len(numbers):
            unread.append(title)
            continue
        missing = int(np.ptp(numbers)) + 1 - len(numbers)
        if missing and _NUMBER_COLUMN.fullmatch(canonical(title)):
            text = (
                f"{name} lacks {missing:,} of the tags that its column {title} numbers. That is "
                "harmless only if they were of channels that are not used"
            )
            remarks.append(Remark(True, text))
    if unread:
        text = f"every row is taken for a click, whatever its {first_few(unread)}"
        remarks.append(Remark(False, text))
    return remarks


def _whole_numbers(values: Array) -> Array | None:
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        return None
    return numbers if np.all((np.abs(numbers) < 2**53) & (numbers == np.round(numbers))) else None
