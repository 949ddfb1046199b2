"""Plain tables of time tags: a time and a channel in each row, as text or as NumPy arrays."""

import re
from decimal import Decimal
from pathlib import Path
from statistics import median

import numpy as np

from drivers.interfaces.device import Array
from drivers.tags.rules import MAX_CHANNEL_NUMBER
from labctl.errors import InputError
from labctl.formats.arrays import Arrays, read_arrays
from labctl.formats.table import Table, canonical, read_table
from labctl.formats.text import read_bytes

# Arrays of tags are read into memory whole, unlike a PTU file, and are copied while sorted.
LIMIT_MB = 512
# A tagger may deliver tags that are this far out of order.
SLACK_PS = 1_000_000

_UNITS_PS = {"ps": 1, "ns": 10**3, "us": 10**6, "ms": 10**9, "s": 10**12}
_TIMES = ("time", "timestamp", "timetag", "tag", "t")
_CHANNELS = ("channel", "channels", "ch", "chan", "input", "detector")
_ALIASES = {name + unit: "time" for name in _TIMES for unit in ("", *_UNITS_PS)}
_ALIASES |= dict.fromkeys(_CHANNELS, "channel")
# 20 hours. Sums of such times stay far from overflowing a 64-bit integer.
_LONGEST_PS = 2**56


def read_tag_table(
    path: Path, tick_ps: float | None, window_ps: int, decimal: str | None
) -> tuple[Array, Array]:
    """The times in ps from the first tag on, and the channels, in order of time.

    Args:
        path: The file. Its rows may be grouped by channel.
        tick_ps: The unit of its times, if the file does not state one.
        window_ps: The times must be written more finely than this.
        decimal: The decimal mark, where text leaves it in doubt.
    """
    arrays = read_arrays(path, read_bytes(path, LIMIT_MB), LIMIT_MB)
    if arrays is None:
        table = read_table(path, ["time", "channel"], _ALIASES, decimal, unnamed_columns=2)
        ticks, channels, title, step = _from_text(table)
    else:
        ticks, channels, title, step = _from_arrays(path, arrays)
    unit_ps = _unit_ps(path, title, tick_ps)
    if step * unit_ps > window_ps:
        raise InputError(
            f"{path}: the times are rounded to {step * unit_ps:.3g} ps, which is more than "
            "window_ps. Save them with all their digits"
        )
    if not float(ticks.max()) * unit_ps < _LONGEST_PS:
        raise InputError(f"{path}: the times span more than 20 hours; is their unit right?")
    if ticks.dtype.kind in "iu" and unit_ps.is_integer():
        times = ticks.astype(np.int64) * int(unit_ps)
    else:
        times = np.rint(ticks * unit_ps).astype(np.int64)
    _require_order(path, times, channels)
    order = np.argsort(times, kind="stable")
    return times[order], channels[order]


def _from_text(table: Table) -> tuple[Array, Array, str, float]:
    """The times since the earliest, the channels, the time column's title, and its resolution."""
    table.find_decimal_mark(table.names if len(table.names) == 2 else ["time", "channel"])
    if table.has("time"):
        times, channels = table.exact("time"), np.array(table.reals("channel"))
        title = " ".join([table.title("time"), *table.units("time")])
    else:
        columns = [table.exact(name) for name in table.names]
        time = _time_column(table.path, [np.array(each, dtype=float) for each in columns])
        times, channels, title = columns[time], np.array(columns[1 - time], dtype=float), ""
    for row in np.flatnonzero(~_is_channel(channels))[:1].tolist():
        raise table.error(row, f"{channels[row]:g} is no channel number", "channel")
    # Whole numbers are a tagger's own ticks. Others may have been rounded when they were saved.
    steps = [10.0 ** int(t.as_tuple().exponent) if isinstance(t, Decimal) else 0 for t in times]
    earliest = min(times)
    are_whole = not any(steps) and max(times) - earliest < 2**63
    ticks = np.array([t - earliest for t in times], dtype=np.int64 if are_whole else float)
    return ticks, channels.astype(np.int16), title, median(steps)


def _from_arrays(path: Path, arrays: Arrays) -> tuple[Array, Array, str, float]:
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        arrays = {name: only[name] for name in only.dtype.names}
    named = {_ALIASES.get(canonical(name)): name for name in arrays}
    if {"time", "channel"} <= set(named):
        title = named["time"]
        times, channels = arrays[title].ravel(), arrays[named["channel"]].ravel()
    elif len(arrays) == 1 and only.ndim == 2 and 2 in only.shape and only.dtype.kind in "iuf":
        columns = list(only.T if only.shape[1] == 2 else only)
        time = _time_column(path, columns)
        times, channels, title = columns[time], columns[1 - time], ""
    else:
        raise InputError(
            f"{path}: an array of two columns is needed, or two arrays or fields named time and "
            "channel"
        )
    if not all(each.dtype.kind in "iuf" and np.isfinite(each).all() for each in (times, channels)):
        raise InputError(f"{path}: the times and channels must be finite real numbers")
    if not 0 < len(times) == len(channels):
        raise InputError(f"{path}: there are {len(times)} times and {len(channels)} channels")
    for tag in np.flatnonzero(~_is_channel(channels))[:1].tolist():
        raise InputError(f"{path}, tag {tag + 1}: {channels[tag]:g} is no channel number")
    if times.dtype.kind == "f":
        step, times = float(np.spacing(np.abs(times).max())), times.astype(float)
    else:
        step, times = 0.0, times.astype(np.uint64 if times.min() >= 0 else np.int64)
    ticks = times - times.min()
    if ticks.min() < 0:
        raise InputError(f"{path}: the times span more than 20 hours")
    return ticks, channels.astype(np.int16), title, step


def _is_channel(values: Array) -> Array:
    return np.asarray((np.abs(values) <= MAX_CHANNEL_NUMBER) & (values == np.round(values)))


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
    stated = next((unit for unit in _UNITS_PS if unit in words[1:]), None)
    if stated is None and tick_ps is None:
        raise InputError(
            f"{path}: the unit of the times is not stated. Name their column as in time_ps or "
            "time (ns), or give tick_ps in the rules file"
        )
    if stated is not None and tick_ps not in (None, _UNITS_PS[stated]):
        raise InputError(
            f"{path}: the times are in {stated}, but the rules say tick_ps = {tick_ps}"
        )
    return float(tick_ps or _UNITS_PS[stated or "ps"])


def _require_order(path: Path, times_ps: Array, channels: Array) -> None:
    """A channel whose time goes back holds a wrapped counter, or several acquisitions."""
    for channel in np.unique(channels):
        (places,) = np.nonzero(channels == channel)
        back_ps = np.maximum.accumulate(times_ps[places]) - times_ps[places]
        for late in np.flatnonzero(back_ps > SLACK_PS)[:1]:
            raise InputError(
                f"{path}, tag {places[late] + 1}: the time on channel {channel} goes back by "
                f"{back_ps[late]:,} ps. Has a counter wrapped, or are two recordings joined?"
            )
