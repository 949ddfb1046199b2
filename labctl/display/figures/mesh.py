"""Drawing a layout: its waveguides, with a box on each heater or on each coupler.

The unit of x is a position along the chip, as in `Layout.positions`, and that of y a waveguide.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from calibration.mesh.layout import Layout
from labctl.display.figures.canvas import BLUE, GREY, ORANGE, WIDTH
from labctl.physics.fock import Array

Part = Literal["heater", "coupler"]

# A part's box, as (shift along the chip, shift across it, width, height). A heater lies half a
# position before the coupler of its step, and a coupler between its two waveguides.
_BOXES = {"heater": (-0.5, 0.0, 0.58, 0.74), "coupler": (0.0, 0.5, 0.62, 1.3)}
# A heater that is only marked is this share of its box, which leaves room for a coupler's box.
_MARK_SHARE = 0.45
# A coupler is this long, and brings each of its waveguides this far towards the other.
_BEND_LENGTH, _BEND_DEPTH = 0.5, 0.44
# In points. A number is left out if it would have to be smaller than print can show.
_LARGEST_TEXT, _SMALLEST_TEXT = 8.0, 4.5
# The width of a digit, and the height of a line, relative to the size of the font.
_DIGIT_WIDTH, _LINE_HEIGHT = 0.64, 1.05
# In inches: what the axes' labels and the title take of a drawing, and what a colour bar takes.
_MARGIN_ACROSS, _MARGIN_DOWN, _COLOUR_BAR = 0.6, 0.9, 0.7
# The inches for a position and for a waveguide in a floor plan, so that three digits can be read.
_PLAN_POSITION, _PLAN_WAVEGUIDE = 0.36, 0.3
# In square inches and inches. As a PNG file that is 63 million pixels, and PDF allows no wider
# page.
_LARGEST_PLAN, _WIDEST_PLAN = 700.0, 200.0
# Enough for 14 modes. Each number takes milliseconds to draw, and the live page must keep up.
_MOST_VALUES_WRITTEN = 200
_MOST_STEP_LABELS_PER_INCH = 4
_NO_EFFECT, _EDGE = "#bbbbbb", "#555555"
# How every figure of a calibration shows a part that was not measured.
UNMEASURED: Any = {
    "facecolor": "white",
    "edgecolor": "#888888",
    "hatch": "//////",
    "linewidth": 0.3,
}


@dataclass(frozen=True)
class Scale:
    """A colour map by name, the values at its ends, its bar's label, and a number's decimals."""

    colours: str
    limits: tuple[float, float]
    label: str
    digits: int


def mesh_height(modes: int) -> float:
    """The height in inches of one drawing of the mesh in a report."""
    return min(1.3 + 0.23 * modes, 5.5)


def draw_values(axes: Axes, layout: Layout, part: Part, values: Array, scale: Scale) -> None:
    """Draw `layout`, `WIDTH` by `mesh_height`, with one of `values` on each `part`.

    A part whose value is NaN is hatched. Without any value there is no colour bar.
    """
    _draw_waveguides(axes, layout, WIDTH)
    if part == "coupler":
        _draw_boxes(
            axes, _centres(layout, "heater"), _size("heater") * _MARK_SHARE, facecolor=_EDGE
        )
    boxes = _draw_boxes(
        axes,
        _centres(layout, part),
        _size(part),
        array=values,
        cmap=colormaps[scale.colours].with_extremes(bad="none"),
        norm=Normalize(*scale.limits),
    )
    if (is_missing := np.isnan(values)).any():
        _draw_boxes(axes, _centres(layout, part)[is_missing], _size(part), **UNMEASURED)
    if is_missing.all():
        return
    if len(values) <= _MOST_VALUES_WRITTEN:
        texts = ["" if np.isnan(value) else f"{value:.{scale.digits}f}" for value in values]
        inches = WIDTH - _COLOUR_BAR, mesh_height(layout.modes)
        _label_boxes(axes, layout, part, texts, boxes.to_rgba(values), inches)
    assert axes.figure is not None
    axes.figure.colorbar(boxes, ax=axes, label=scale.label, pad=0.015, aspect=25)


def cross_out(axes: Axes, layout: Layout, heaters: list[int]) -> Line2D:
    """Mark those `heaters` of a drawn `layout` as dead, and return the mark for a legend."""
    x, y = _centres(layout, "heater")[heaters].T
    (crosses,) = axes.plot(x, y, "X", color="k", ms=11, mec="w", zorder=5, label="dead heater")
    return crosses


def heater_mark() -> Line2D:
    """For a legend: how a drawing of the couplers marks a heater."""
    return Line2D([], [], ls="", marker="s", ms=5, color=_EDGE, label="heater")


def floor_plan(figure: Figure, layout: Layout, channels: Sequence[int | None]) -> None:
    """The chip with each heater's channel, at a size at which they can be read.

    A heater whose channel is None is one that the chip lacks.
    """
    # The legend takes as much room as two waveguides.
    height = _MARGIN_DOWN + _PLAN_WAVEGUIDE * (layout.modes + 2)
    width = max(_MARGIN_ACROSS + _PLAN_POSITION * _length(layout), WIDTH)
    inches = min(width, _LARGEST_PLAN / height, _WIDEST_PLAN), height
    figure.set_size_inches(*inches)
    axes = figure.subplots()
    _draw_waveguides(axes, layout, inches[0])

    kinds = {
        "heater": ORANGE,
        "only for input phases": BLUE,
        "no effect": _NO_EFFECT,
        "absent": "w",
    }
    kind_of = np.full(len(layout.heaters), "heater", dtype=object)
    kind_of[layout.input_heaters] = "only for input phases"
    kind_of[layout.idle_heaters] = "no effect"
    kind_of[[channel is None for channel in channels]] = "absent"
    colours = to_rgba_array([kinds[kind] for kind in kind_of])
    _draw_boxes(axes, _centres(layout, "heater"), _size("heater"), facecolors=colours)
    texts = ["" if channel is None else str(channel) for channel in channels]
    _label_boxes(axes, layout, "heater", texts, colours, inches)

    shown = [Patch(fc=c, ec=GREY, label=kind) for kind, c in kinds.items() if kind in kind_of]
    figure.legend(handles=shown, loc="outside upper left", ncols=len(shown))
    axes.set_xlabel("step (light goes from left to right; two waveguides meet at each coupler)")
    axes.set_title(f"{str(layout).capitalize()}, with each heater's channel", loc="left")


def _length(layout: Layout) -> int:
    return len(layout.segments)


def _centres(layout: Layout, part: Part) -> Array:
    places = layout.heaters if part == "heater" else layout.couplers
    return np.asarray(layout.positions(places) + np.array(_BOXES[part][:2]))


def _size(part: Part) -> Array:
    return np.array(_BOXES[part][2:])


def _draw_waveguides(axes: Axes, layout: Layout, width_inches: float) -> None:
    """The waveguides, which bend together at each coupler, and the axes around them."""
    left, right = -1.0, _length(layout) - 0.5
    along = np.linspace(-0.5, 0.5, 13)
    bend = np.stack([_BEND_LENGTH * along, _BEND_DEPTH * np.cos(np.pi * along) ** 2], axis=1)
    pieces = [[np.array([[left, guide]])] for guide in range(layout.modes)]
    for position, guide in layout.positions(layout.couplers).tolist():
        pieces[guide].append(bend + np.array([position, guide]))
        pieces[guide + 1].append(bend * [1, -1] + [position, guide + 1])
    lines = [np.vstack([*each, [right, guide]]) for guide, each in enumerate(pieces)]
    axes.add_collection(LineCollection(lines, colors="#777777", linewidths=0.7, zorder=1))

    steps = sorted({step for step, _ in layout.heaters + layout.couplers})
    stride = int(np.ceil(_length(layout) / (_MOST_STEP_LABELS_PER_INCH * width_inches)))
    steps = steps[::stride]
    ticks = layout.positions(tuple((step, 0) for step in steps))[:, 0] - 0.25
    axes.set_xticks(ticks, [str(step) for step in steps])
    axes.set_yticks(range(0, layout.modes, 1 if layout.modes <= 32 else 4))
    axes.set(xlim=(left, right), xlabel="step (light goes from left to right)")
    axes.set(ylim=(layout.modes - 0.5, -0.5), ylabel="waveguide")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _draw_boxes(axes: Axes, centres: Array, size: Array, **colouring: Any) -> PolyCollection:
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * size / 2
    style: Any = {"linewidth": 0.3, "edgecolor": _EDGE} | colouring
    boxes = PolyCollection(list(centres[:, None] + corners), zorder=2, **style)
    axes.add_collection(boxes)
    return boxes


def _label_boxes(
    axes: Axes,
    layout: Layout,
    part: Part,
    texts: list[str],
    colours: Array,
    inches: tuple[float, float],
) -> None:
    """Write `texts` in the boxes of a drawing of that size, upright or turned, if they fit."""
    unit_across = (inches[0] - _MARGIN_ACROSS) / (_length(layout) + 0.5)
    unit_down = (inches[1] - _MARGIN_DOWN) / layout.modes
    box_points = 72 * _size(part) * [unit_across, unit_down]
    # A decimal point is half as wide as a digit.
    digits = max(len(text) - text.count(".") / 2 for text in texts) or 1
    text_shape = np.array([_DIGIT_WIDTH * digits, _LINE_HEIGHT])
    upright, turned = min(box_points / text_shape), min(box_points / text_shape[::-1])
    # Turned text is harder to read, so it must be much larger to be chosen.
    is_turned = upright < 0.75 * min(turned, _LARGEST_TEXT)
    size = min(turned if is_turned else upright, _LARGEST_TEXT)
    if size < _SMALLEST_TEXT:
        return
    luminances = colours[:, :3] @ [0.3, 0.6, 0.1]
    for (x, y), text, luminance in zip(_centres(layout, part), texts, luminances, strict=True):
        axes.text(
            x,
            y,
            text,
            ha="center",
            va="center_baseline",
            size=size,
            rotation=90 if is_turned else 0,
            rotation_mode="anchor",
            color="black" if luminance > 0.5 else "white",
            in_layout=False,
        )
