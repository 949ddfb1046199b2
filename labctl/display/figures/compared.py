"""Figures of two results together: their entries with the differences, or their scans."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from labctl.display.figures.canvas import BLUE, ORANGE, RED, WIDTH
from labctl.display.text.scan import fit_name, with_unit
from labctl.display.text.words import counted
from labctl.reconstruct.curves import Curve
from labctl.reconstruct.result import Scan

# The two sides differ in shape as well as in colour, for a grey print.
_SIDES: tuple[dict[str, Any], ...] = (
    {"color": BLUE, "fmt": "o"},
    {"color": ORANGE, "fmt": "s", "markerfacecolor": "white"},
)
# With more labels along the axis they would crowd each other, so some are skipped.
_MAX_TICKS = 50
# With more points than this, error bars would merge into a band.
_MAX_BARS = 300

# A number's name, and its value and standard deviation on the first side and on the second.
Row = tuple[str, float, float | None, float, float | None]


def differences(
    figure: Figure,
    rows: Sequence[Row],
    sizes: Sequence[float | None],
    names: tuple[str, str],
    limit: float | None,
    left_out: int,
    undetermined: int,
) -> None:
    """Draw on `figure` the `rows` of two sides with those `names`, and their differences.

    Args:
        sizes: Each difference in error bars, or None without error bars.
        limit: The size that chance rarely exceeds, if the sides are independent.
        left_out, undetermined: The numbers that are not drawn for lack of room, or of a value.
    """
    labels, first, first_std, second, second_std = zip(*rows, strict=True)
    places, has_sizes = np.arange(len(rows)), None not in sizes
    figure.set_size_inches(WIDTH, 4.6 if has_sizes else 3.4)
    grid = figure.subplots(1 + has_sizes, sharex=True, squeeze=False)[:, 0]
    top, bottom = grid[0], grid[-1]
    top.axhline(0, color="black", linewidth=0.5)
    sides = zip((-0.15, 0.15), (first, second), (first_std, second_std), names, _SIDES, strict=True)
    for shift, values, stds, name, style in sides:
        bars, label = (None, name) if None in stds else (stds, f"{name} ± 1 standard deviation")
        size = 2 if len(rows) > _MAX_TICKS else 3.5
        top.errorbar(places + shift, values, bars, label=label, ms=size, linewidth=0.9, **style)
    top.set_ylabel("value")
    omitted = [
        f"{counted(left_out, 'smaller difference')}" if left_out else "",
        f"{counted(undetermined, 'undetermined value')}" if undetermined else "",
    ]
    if any(omitted):
        top.set_title(f"Not drawn: {' and '.join(filter(None, omitted))}", loc="left")
    if has_sizes:
        _draw_sizes(bottom, np.array(sizes), limit)
        bottom.set_ylabel(f"{names[1]} − {names[0]}\nin error bars")
    step = 1 + (len(rows) - 1) // _MAX_TICKS
    ticks = [_as_text(label) for label in labels[::step]]
    bottom.set_xticks(places[::step], ticks, rotation=90, size=7 if len(ticks) > 20 else None)
    bottom.set_xlim(-0.7, len(rows) - 0.3)
    figure.legend(loc="outside upper right", ncols=3)


def _draw_sizes(axes: Axes, sizes: Any, limit: float | None) -> None:
    stands_out = np.abs(sizes) > (limit or np.inf)
    if limit is not None:
        axes.axhspan(-limit, limit, color="#e8e8e8", label="what chance explains")
    axes.bar(np.arange(len(sizes)), sizes, 0.6, color=np.where(stands_out, RED, "#555555"))
    axes.axhline(0, color="black", linewidth=0.5)
    reach = 1.15 * max(np.abs(sizes).max(), limit or 1.0)
    axes.set_ylim(-reach, reach)


def scans(
    figure: Figure, scans: tuple[Scan, Scan], curves: tuple[Curve, Curve], names: tuple[str, str]
) -> None:
    """Draw on `figure` the `curves` of two `scans` with those `names`, each with its fit."""
    figure.set_size_inches(WIDTH, 3.8)
    axes = figure.subplots()
    for curve, name, style in zip(curves, names, _SIDES, strict=True):
        is_dense = len(curve.x) > _MAX_BARS
        label = f"{name} (error bars not drawn)" if is_dense else f"{name} ± 1 standard deviation"
        bars, size = (None, 1.2) if is_dense else (curve.std, 3.5)
        axes.errorbar(curve.x, curve.y, bars, label=label, ms=size, linewidth=0.8, **style)
        if (fit := curve.fit) is not None:
            label = f"{name}, fitted {fit_name(fit)}" + ("" if fit.good else ": BAD FIT")
            line = "-" if fit.good else "--"
            axes.plot(fit.x, fit.y, line, color=style["color"], linewidth=1, label=label)
    for i, (scan, curve) in enumerate(zip(scans, curves, strict=True)):
        is_bad = np.isin(curve.points, [each.point for each in scan.points if not each.fit.good])
        if is_bad.any():
            x, y = np.array([curve.x, curve.y])[:, is_bad]
            axes.plot(x, y, "x+"[i], color=RED, ms=8, label=f"{names[i]}, point with a BAD FIT")
    axes.set_xlabel(_as_text(with_unit(scans[0].knob, scans[0].unit)))
    axes.set_ylabel(_as_text(with_unit(curves[0].name, curves[0].unit)))
    if curves[0].unit:
        axes.update_datalim([(curves[0].x[0], 0)])
        axes.yaxis.set_major_formatter(EngFormatter(sep=" "))
        axes.autoscale_view()
    figure.legend(loc="outside upper right", ncols=2)


def _as_text(text: str) -> str:
    """The user's name or unit, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")
