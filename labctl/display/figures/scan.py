"""Figures of a scan: each curve with its fit, and the fit's residuals."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from labctl.display.figures.canvas import BLUE, ORANGE, RED, WIDTH
from labctl.display.text.scan import fit_name, parameter_text, with_unit
from labctl.reconstruct.curves import Curve
from labctl.reconstruct.result import Scan

# With more points than this, error bars would merge into a band, and an SVG file grow large.
_MAX_BARS = 300
# The numbers of a fit that stand over its figure. The report's tables have the others.
_IN_TITLE = ("visibility", "centre", "width", "period", "maximum")


def main_curve(figure: Figure, scan: Scan) -> None:
    """Draw on `figure` the first curve of `scan`, and under it the residuals of any fit."""
    curve = scan.curves[0]
    if (fit := curve.fit) is None:
        figure.set_size_inches(WIDTH, 3.2)
        bottom = figure.subplots()
        _draw_curve(bottom, scan, curve)
    else:
        figure.set_size_inches(WIDTH, 4.0)
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        _draw_curve(top, scan, curve)
        shown = [name for name in _IN_TITLE if name in fit.parameters]
        numbers = (f"{n} {parameter_text(scan, curve, n, fit.parameters[n])}" for n in shown)
        top.set_title(_as_text(",  ".join(numbers).replace("+-", "±")))
        bottom.axhspan(-2, 2, color="#eeeeee")
        bottom.plot(curve.x, fit.residuals, "o", color=BLUE, **_dots(curve))
        limit = max(4.0, 1.1 * np.abs(fit.residuals).max())
        bottom.set(ylabel="residual (σ)", ylim=(-limit, limit))  # noqa: RUF001
    bottom.set_xlabel(_as_text(with_unit(scan.knob, scan.unit)))
    _add_legend(figure)


def other_curves(figure: Figure, scan: Scan) -> None:
    """Draw on `figure` each curve of `scan` but the first."""
    curves: Sequence[Curve] = scan.curves[1:]
    columns = min(len(curves), 2)
    rows = -(-len(curves) // columns)
    figure.set_size_inches(WIDTH, 0.7 + 2.0 * rows)
    for place, curve in enumerate(curves, start=1):
        axes = figure.add_subplot(rows, columns, place)
        _draw_curve(axes, scan, curve)
        axes.set_xlabel(_as_text(with_unit(scan.knob, scan.unit)))
    _add_legend(figure)


def _add_legend(figure: Figure) -> None:
    """One legend for all the axes, with each label once."""
    keys: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
    figure.legend(list(keys.values()), list(keys), loc="outside upper right", ncols=3)


def _draw_curve(axes: Axes, scan: Scan, curve: Curve) -> None:
    bars = curve.std if len(curve.x) <= _MAX_BARS else None
    label = "points (error bars not drawn)" if bars is None else "points ± 1 standard deviation"
    axes.errorbar(
        curve.x, curve.y, bars, fmt="o", color=BLUE, linewidth=0.8, label=label, **_dots(curve)
    )
    badly_fitted = [point.point for point in scan.points if not point.fit.good]
    if (is_bad := np.isin(curve.points, badly_fitted)).any():
        x, y = np.array([curve.x, curve.y])[:, is_bad]
        axes.plot(x, y, "x", color=RED, markersize=7, zorder=4, label="point with a BAD FIT")
    if (fit := curve.fit) is not None:
        label = f"fitted {fit_name(fit)}" + ("" if fit.good else ": BAD FIT")
        # A few points lie over the line. A dense cloud of them would hide it.
        order = 3 if bars is None else 1
        style = "-" if fit.good else "--"
        axes.plot(fit.x, fit.y, style, color=ORANGE, linewidth=1.2, label=label, zorder=order)
    name = re.sub(r"^rate of (?=\d)", "rate of the click pattern\n", curve.name)
    axes.set_ylabel(with_unit(name.replace(" behind", "\nbehind"), curve.unit))
    # A running scan keeps its place on the axis, and shows what is still to come.
    axes.update_datalim([(value, curve.y[0]) for value in (min(scan.values), max(scan.values))])
    if curve.unit:
        axes.update_datalim([(curve.x[0], 0)])
        axes.yaxis.set_major_formatter(EngFormatter(sep=" "))
    axes.autoscale_view()


def _dots(curve: Curve) -> dict[str, Any]:
    many = len(curve.x) > _MAX_BARS
    return {"markersize": 1.2 if many else 3, "rasterized": many}


def _as_text(text: str) -> str:
    """The user's name or unit, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")
