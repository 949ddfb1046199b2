"""A chip's calibrations over time."""

from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from labctl.display.calibrations.history import Entry
from labctl.display.figures.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, WIDTH

_MARKERS: dict[str, dict[str, Any]] = {
    "full calibration": {"marker": "o", "ms": 6, "color": BLUE, "zorder": 3},
    "refresh": {"marker": "o", "ms": 3.5, "color": BLUE, "mfc": "white"},
    "with a problem": {"marker": "^", "ms": 6, "color": ORANGE, "zorder": 4},
    "not validated": {"marker": "s", "ms": 4.5, "color": "#666666", "mfc": "white"},
    "failed": {"marker": "x", "ms": 6, "color": RED, "mew": 1.5, "zorder": 5},
}
_DETECTOR_STYLES: list[Any] = [
    {"color": colour, "marker": marker}
    for marker in ".+"
    for colour in (BLUE, ORANGE, GREEN, PURPLE, "black", GREY)
]
# For ticks of years, months, days, hours, minutes and seconds; and for one that starts the next up.
_TIME_FORMATS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
_START_FORMATS = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]
_CORNER_FORMATS = ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d"]
# An axis that does not start at zero spans at least this share of its values, to not magnify noise.
_LEAST_SPAN = 0.02
# The room at each end of the time axis: a share of its span, and at least some seconds.
_TIME_MARGIN, _LEAST_MARGIN = 0.04, timedelta(seconds=30)
# A failure is drawn at the top edge if it is over this many times the largest other value.
_OFF_SCALE = 3.0


class _Quantity(NamedTuple):
    title: str
    of: Callable[[Entry], float | None]
    from_zero: bool


def _infidelity(entry: Entry) -> float | None:
    return None if entry.summary.fidelity is None else 1 - entry.summary.fidelity


_QUANTITIES = (
    _Quantity("Expected error of rho_HW", lambda entry: entry.summary.expected_error, True),
    _Quantity("1 − validation fidelity", _infidelity, True),
    _Quantity(
        "Offsets moved since the last full one (rad rms)", lambda entry: entry.moved_rad, True
    ),
    _Quantity("Mean resistance (ohm)", lambda entry: entry.mean_ohm, False),
    _Quantity("Photons' visibility", lambda entry: entry.visibility, False),
)


def over_time(figure: Figure, entries: list[Entry]) -> None:
    """A panel for each quantity, with a point for each of `entries` that has measured it."""
    figure.set_size_inches(WIDTH, 5.6)
    # Fixed margins, since the automatic layout would take longer than all the rest.
    figure.set_layout_engine("none")
    margins = {"left": 0.095, "right": 0.98, "bottom": 0.11, "top": 0.885}
    *panels, last = figure.subplots(
        3, 2, gridspec_kw=margins | {"hspace": 0.4, "wspace": 0.26}
    ).flat
    for axes, quantity in zip(panels, _QUANTITIES, strict=True):
        _draw_quantity(axes, entries, quantity)
    _draw_efficiencies(last, entries)
    for index, axes in enumerate([*panels, last]):
        _time_axis(axes, entries, is_labelled=index >= len(panels) - 1)
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
        if not axes.lines:
            axes.text(0.5, 0.5, "not measured", ha="center", va="center", transform=axes.transAxes)
            axes.set_yticks([])
    kinds = {_kind_of(entry) for entry in entries}
    shown = [Line2D([], [], ls="", label=k, **style) for k, style in _MARKERS.items() if k in kinds]
    figure.legend(handles=shown, loc="upper center", ncols=len(shown), handletextpad=0.2)


def _days(moment: datetime) -> float:
    """`moment` on Matplotlib's axis of time."""
    return float(date2num(moment))  # type: ignore[no-untyped-call]


def _kind_of(entry: Entry) -> str:
    summary = entry.summary
    if summary.passed is None:
        return "not validated"
    if not summary.passed:
        return "failed"
    if entry.outcome.level != "good":
        return "with a problem"
    return "full calibration" if summary.method == "fit" else "refresh"


def _draw_quantity(axes: Axes, entries: list[Entry], quantity: _Quantity) -> None:
    axes.set_title(quantity.title, loc="left", y=1)
    values = np.array([quantity.of(entry) for entry in entries], dtype=float)
    times = np.array([_days(entry.made) for entry in entries])
    kinds = np.array([_kind_of(entry) for entry in entries])
    is_known = np.isfinite(values)
    sound = values[is_known & (kinds != "failed")]
    if quantity.from_zero and len(sound) and sound.max() > 0:
        # One failure must not flatten all the other points.
        is_off_scale = is_known & (values > _OFF_SCALE * sound.max())
        top = 1.2 * values[is_known & ~is_off_scale].max()
        axes.set_ylim(0, top)
        values = np.where(is_off_scale, top, values)
        if is_off_scale.any():
            axes.set_title("× on top: off scale", loc="right", y=1, size=7, color=RED)
    elif is_known.any():
        low, high = values[is_known].min(), values[is_known].max()
        margin = max(0.1 * (high - low), (_LEAST_SPAN * abs(high) - (high - low)) / 2) or 1
        axes.set_ylim(low - margin, high + margin)
    for kind, style in _MARKERS.items():
        if (chosen := is_known & (kinds == kind)).any():
            axes.plot(times[chosen], values[chosen], ls="", clip_on=False, **style)


def _draw_efficiencies(axes: Axes, entries: list[Entry]) -> None:
    """A line for each detector. Its points from failed calibrations are crosses, off the line."""
    axes.set_title("Relative efficiency of each detector", loc="left", y=1)
    names = list(dict.fromkeys(name for entry in entries for name in entry.efficiencies))
    for name, style in zip(names, cycle(_DETECTOR_STYLES)):
        known = [entry for entry in entries if name in entry.efficiencies]
        times = np.array([_days(entry.made) for entry in known])
        values = np.array([entry.efficiencies[name] for entry in known])
        failed = np.array([entry.summary.passed is False for entry in known])
        axes.plot(times[~failed], values[~failed], lw=0.6, ms=3.5, label=name, **style)
        if failed.any():
            axes.plot(times[failed], values[failed], "x", color=RED, ms=4)
    if 0 < len(names) <= len(_DETECTOR_STYLES):
        lines, labels = axes.get_legend_handles_labels()
        labels[1:] = [label.split()[-1] for label in labels[1:]]
        low, high = axes.get_ylim()
        axes.set_ylim(low - (0.3 if len(names) <= 6 else 0.6) * (high - low), high)
        spacing = {"columnspacing": 0.8, "handlelength": 1, "handletextpad": 0.3, "borderpad": 0}
        axes.legend(lines, labels, loc="lower center", ncols=6, fontsize=7, **spacing)


def _time_axis(axes: Axes, entries: list[Entry], is_labelled: bool) -> None:
    first, last = entries[0].made, entries[-1].made
    margin = max(_TIME_MARGIN * (last - first), _LEAST_MARGIN)
    axes.set_xlim(_days(first - margin), _days(last + margin))
    zone = last.astimezone().tzinfo
    formats = _TIME_FORMATS, _CORNER_FORMATS, _START_FORMATS
    locator = AutoDateLocator(zone, minticks=2, maxticks=5)  # type: ignore[no-untyped-call]
    formatter = ConciseDateFormatter(locator, zone, *formats)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(formatter)
    axes.tick_params(labelbottom=is_labelled)
    axes.xaxis.get_offset_text().set_visible(is_labelled)
    if is_labelled:
        axes.set_xlabel("local time", loc="left")
