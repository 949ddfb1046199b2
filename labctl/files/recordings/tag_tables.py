"""Plain tables of time tags: a time and a channel in each row, as text or as arrays."""

import re
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from statistics import median

import numpy as np

from drivers.interfaces.device import Array
from drivers.tags.checks import Remark
from drivers.tags.rules import MAX_CHANNEL_NUMBER
from labctl.errors import InputError, first_few
from labctl.files.recordings import tag_marks
from labctl.files.recordings.tag_marks import ErrorAt, RowType
from labctl.files.recordings.tag_stream import LONGEST_PS, SLACK_PS, Recording
from labctl.formats.arrays import Arrays, read_arrays
from labctl.formats.table import Table, canonical, read_table
from labctl.formats.text import read_bytes
from labctl.formats.workbook import refuse_unsaved

# Arrays of tags are read into memory whole, unlike a PTU file, and are copied while sorted.
LIMIT_MB = 512

_UNITS_PS = {"ps": 1, "ns": 10**3, "us": 10**6, "ms": 10**9, "s": 10**12}
_TIMES = ("time", "timestamp", "timetag", "tag", "t", "times", "timestamps", "timetags", "tags")
_CHANNELS = ("channel", "channels", "ch", "chan", "input", "detector")
_ALIASES = {name + unit: "time" for name in _TIMES for unit in ("", *_UNITS_PS)}
_ALIASES |= dict.fromkeys(_CHANNELS, "channel")
# A number may end in zeros by chance, but not most of this many.
_ENOUGH_TIMES = 10
# A spreadsheet keeps this many digits, and writes zeros for the rest.
_SPREADSHEET_DIGITS = 15


@dataclass(frozen=True)
class _Columns:
    """A table's times since the earliest, its channels, and its `others` by title.

    `title` is that of the times, and `step` how coarsely they were rounded, in their own unit.
    """

    ticks: Array
    channels: Array
    others: Arrays
    title: str
    step: float
    error: ErrorAt


def read_tag_table(
    path: Path, tick_ps: float | None, window_ps: int, decimal: str | None
) -> Recording:
    """The clicks in a table. Any overflow that it marks is left out, with a remark.

    Args:
        path: The file. Its rows may be grouped by channel.
        tick_ps: The unit of its times, if the file does not state one.
        window_ps: The times must be written more finely than this.
        decimal: The decimal mark, where text leaves it in doubt.
    """
    raw = read_bytes(path, LIMIT_MB)
    arrays = read_arrays(path, raw, LIMIT_MB)
    if arrays is None:
        table = read_table(path, ["time", "channel"], _ALIASES, decimal, unnamed_columns=2)
        columns = _from_text(table)
    elif any(each.size > 1 for each in arrays.values()):
        columns = _from_arrays(path, arrays)
    else:
        columns = _from_arrays(path, read_arrays(path, raw, LIMIT_MB, nested=True) or {})
    unit_ps = _unit_ps(path, columns.title, tick_ps)
    times = _in_ps(path, columns, unit_ps, window_ps)
    types = tag_marks.row_types(columns.others, len(times), columns.error)
    is_click = types == RowType.CLICK
    for row in np.flatnonzero(is_click & ~_is_channel(columns.channels))[:1].tolist():
        raise columns.error(row, f"{columns.channels[row]:g} is no channel number")
    channels = np.where(is_click, columns.channels, 0).astype(np.int16)
    _require_order(times, channels, is_click, columns.error)
    overflows = tag_marks.overflows(times, types, columns.error)
    remarks = tag_marks.column_remarks(path.name, columns.others)
    stretches = _stretches(times[is_click], channels[is_click], overflows)
    if overflows:
        left_out = int(is_click.sum()) - sum(len(kept) for kept, _ in stretches)
        remarks.append(_overflow_remark(path, overflows, int(times.max()), left_out))
    # Whole numbers are a tagger's own ticks. The rounding of any others was checked above.
    own_tick_ps = 0.0 if columns.step else unit_ps
    return Recording([[stretch] for stretch in stretches], own_tick_ps, remarks=remarks)


def _in_ps(path: Path, columns: _Columns, unit_ps: float, window_ps: int) -> Array:
    ticks = columns.ticks
    if columns.step * unit_ps > window_ps:
        raise InputError(
            f"{path}: the times are rounded to {columns.step * unit_ps:.3g} ps, which is more than "
            "window_ps. Save them with all their digits"
        )
    if not float(ticks.max()) * unit_ps < LONGEST_PS:
        raise InputError(f"{path}: the times span more than 20 hours; is their unit right?")
    if len(ticks) >= _ENOUGH_TIMES and np.array_equal(ticks, np.arange(len(ticks))):
        raise InputError(f"{path}: the column that is taken for the times only numbers the rows")
    if ticks.dtype.kind in "iu" and unit_ps.is_integer():
        return ticks.astype(np.int64) * int(unit_ps)
    return np.asarray(np.rint(ticks * unit_ps).astype(np.int64))


def _stretches(
    times_ps: Array, channels: Array, overflows: list[tuple[int, int]]
) -> list[tuple[Array, Array]]:
    """The sorted tags between the overflows, each part with its times from its first tag."""
    order = np.argsort(times_ps, kind="stable")
    numbers = tag_marks.stretch_numbers(times_ps[order], overflows)
    parts = np.split(order[numbers >= 0], 1 + np.flatnonzero(np.diff(numbers[numbers >= 0])))
    return [(times_ps[part] - times_ps[part[0]], channels[part]) for part in parts if len(part)]


def _overflow_remark(
    path: Path, overflows: list[tuple[int, int]], span_ps: int, left_out: int
) -> Remark:
    lost_ps = sum(min(end, span_ps) - max(begin, 0) for begin, end in overflows)
    how_often = "once" if len(overflows) == 1 else f"{len(overflows):,} times"
    text = (
        f"the tagger of {path.name} overflowed {how_often} and lost tags. That time is left out: "
        f"{1e-12 * lost_ps:.3g} s of {1e-12 * span_ps:.3g} s, with {left_out:,} recorded tags"
    )
    return Remark(True, text)


def _without_row_numbers(titles: list[str]) -> list[str]:
    """The titles that may be the times'. Beside another, a column "TAG #" numbers the rows."""
    return [title for title in titles if canonical(title) != "tag"] or titles


def _from_text(table: Table) -> _Columns:
    titled = list(zip(table.titles, table.names, strict=True))
    for_times = _without_row_numbers([title for title, name in titled if name == "time"])
    table.names = [
        "" if name == "time" and title not in for_times else name for title, name in titled
    ]
    others = {}
    if table.has("time"):
        table.find_decimal_mark(["time", "channel"])
        times, channels = table.exact("time"), np.array(table.reals("channel"))
        title = " ".join([table.title("time"), *table.units("time")])
        for column, name in enumerate(table.names):
            if name not in ("time", "channel"):
                cells = [row[column] if column < len(row) else "" for row in table.rows]
                refuse_unsaved(cells if tag_marks.is_mark(table.titles[column]) else ())
                # NumPy gives every cell the room of the longest.
                label = table.titles[column] or f"column {column + 1}"
                others[label] = np.array(cells, dtype="U40")
    else:
        table.find_decimal_mark(table.names)
        columns = [table.exact(name) for name in table.names]
        time = _time_column(table.path, [np.array(each, dtype=float) for each in columns])
        times, channels, title = columns[time], np.array(columns[1 - time], dtype=float), ""
    earliest = min(times)
    are_whole = all(isinstance(t, int) for t in times) and max(times) - earliest < 2**63
    ticks = np.array([t - earliest for t in times], dtype=np.int64 if are_whole else float)
    return _Columns(ticks, channels, others, title, _rounding(times), table.error)


def _rounding(times: list[int | Decimal]) -> float:
    """The step to which written `times` were rounded, or 0 if they are a tagger's whole ticks.

    A spreadsheet rounds only its large numbers, so each order of magnitude is judged apart.
    """
    steps = defaultdict(list)
    for time in times:
        number = Decimal(time)
        digits = number.adjusted() + 1
        step = 10.0 ** int(number.as_tuple().exponent) if isinstance(time, Decimal) else 0.0
        if (surplus := digits - _SPREADSHEET_DIGITS) > 0 and int(time) % 10**surplus == 0:
            step = max(step, 10.0**surplus)
        steps[digits].append(step)
    groups = [each for each in steps.values() if len(each) >= _ENOUGH_TIMES]
    groups.append([step for each in steps.values() for step in each])
    return max(map(median, groups))


def _from_arrays(path: Path, arrays: Arrays) -> _Columns:
    def error(row: int, cause: str) -> InputError:
        return InputError(f"{path}, tag {row + 1}: {cause}")

    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        arrays = {name: only[name] for name in only.dtype.names}
    title, times, channels, others = _arrays_by_role(path, arrays)
    if not all(each.dtype.kind in "iuf" and np.isfinite(each).all() for each in (times, channels)):
        raise InputError(f"{path}: the times and channels must be finite real numbers")
    if not 0 < len(times) == len(channels):
        raise InputError(f"{path}: there are {len(times)} times and {len(channels)} channels")
    columns = {name: each for name, each in others.items() if len(each) == len(times)}
    for name, values in others.items():
        has_types = any(map(tag_marks.is_mark, columns))
        if not has_types and tag_marks.is_mark(name) and tag_marks.says_yes(values).any():
            raise InputError(f"{path}: its {name} says that tags were lost, but not which")
    if times.dtype.kind == "f":
        step, times = float(np.spacing(np.abs(times).max())), times.astype(float)
    else:
        step, times = 0.0, times.astype(np.uint64 if times.min() >= 0 else np.int64)
    ticks = times - times.min()
    if ticks.min() < 0:
        raise InputError(f"{path}: the times span more than 20 hours")
    return _Columns(ticks, channels, columns, title, step, error)


def _arrays_by_role(path: Path, arrays: Arrays) -> tuple[str, Array, Array, Arrays]:
    """The name of the times, the times, the channels, and the other arrays, all flat."""
    # A field of a MATLAB struct is known by its own name.
    flat = {name.rpartition(".")[2]: each.ravel() for name, each in arrays.items()}
    roles = {name: _ALIASES.get(canonical(name)) for name in flat}
    for_times = _without_row_numbers([name for name in flat if roles[name] == "time"])
    for_channels = [name for name in flat if roles[name] == "channel"]
    if len(for_times) == len(for_channels) == 1 and len(flat) == len(arrays):
        return for_times[0], flat.pop(for_times[0]), flat.pop(for_channels[0]), flat
    only: Array = next(iter(arrays.values()), np.empty(0))
    if len(arrays) == 1 and only.ndim == 2 and 2 in only.shape and only.dtype.kind in "iuf":
        columns = list(only.T if only.shape[1] == 2 else only)
        time = _time_column(path, columns)
        return "", columns[time], columns[1 - time], {}
    raise InputError(
        f"{path}: an array of two columns is needed, or one array or field named time and one "
        f"named channel. It has {first_few(list(arrays)) or 'no names'}"
    )


def _is_channel(values: Array) -> Array:
    in_range = (values >= -MAX_CHANNEL_NUMBER) & (values <= MAX_CHANNEL_NUMBER)
    return np.asarray(in_range & (values == np.round(values)))


def _time_column(path: Path, columns: list[Array]) -> int:
    """Which of two columns without names holds the times."""
    could_be_channels = [bool(_is_channel(column[:1000]).all()) for column in columns]
    if could_be_channels.count(True) != 1:
        raise InputError(
            f"{path}: it is not clear which column holds the times; name them time and channel"
        )
    return could_be_channels.index(False)


def _unit_ps(path: Path, title: str, tick_ps: float | None) -> float:
    words = re.split(r"[\W_]+", re.sub("[µμ]", "u", title).lower())
    units = {unit for unit in _UNITS_PS if unit in words[1:]}
    # A title such as "time (10 ps)" or "time_ns (ps)" leaves the unit to the rules.
    has_factor = any(word.isdecimal() and int(word) != 1 for word in words)
    stated = units.pop() if len(units) == 1 and not has_factor else None
    if stated is None and tick_ps is None:
        raise InputError(
            f"{path}: the unit of the times is not stated plainly. Name their column as in "
            "time_ps or time (ns), or give tick_ps in the rules file"
        )
    if stated is not None and tick_ps not in (None, _UNITS_PS[stated]):
        raise InputError(
            f"{path}: the times are in {stated}, but the rules say tick_ps = {tick_ps}"
        )
    return float(tick_ps or _UNITS_PS[stated or "ps"])


def _require_order(times_ps: Array, channels: Array, is_click: Array, error: ErrorAt) -> None:
    """A channel whose time goes back holds a wrapped counter, or several acquisitions."""
    for channel in np.unique(channels[is_click]):
        (places,) = np.nonzero(is_click & (channels == channel))
        back_ps = np.maximum.accumulate(times_ps[places]) - times_ps[places]
        for late in np.flatnonzero(back_ps > SLACK_PS)[:1]:
            raise error(
                int(places[late]),
                f"the time on channel {channel} goes back by {back_ps[late]:,} ps. Has a counter "
                "wrapped, or are two recordings joined?",
            )
