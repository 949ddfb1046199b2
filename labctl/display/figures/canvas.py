"""What all figures share: size, colour-blind-safe colours, a source label, a caution, saving."""

import io
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from labctl.formats.text import replacing

# Okabe and Ito's colours.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
GREY = "#999999"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED)
# The colour map for values on either side of a centre.
DIVERGING = "RdBu_r"
FORMATS = ("pdf", "svg", "png")
# The width of a two-column figure, in inches.
WIDTH = 7.2
# Bars of what is calculated, such as a target, are hollow. What is measured is a dot.
CALCULATED_BARS: Any = {"facecolor": "none", "edgecolor": "#b07800", "linewidth": 0.8}

Drawing = Callable[[Figure], None]

# In inches.
_BANNER_HEIGHT, _BANNER_GAP = 0.28, 0.06
_GRAVE_COLOUR, _CAUTION_COLOUR = "#b34e00", "#f7dd9c"
_STYLE: Any = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "labctl",
}
_LOCK = threading.RLock()


@dataclass(frozen=True)
class Panel:
    """A figure that is not drawn yet."""

    title: str
    drawing: Drawing


@contextmanager
def _styled() -> Iterator[None]:
    # Matplotlib's settings and caches are shared by all threads.
    with _LOCK, matplotlib.rc_context(_STYLE):
        yield


def draw(drawing: Drawing, mark: str) -> Figure:
    """A new figure, with a `mark` in its corner that says where the data came from."""
    with _styled():
        figure = Figure(figsize=(WIDTH, 2.8), layout="constrained")
        drawing(figure)
        figure.supxlabel(mark, x=0.995, ha="right", size=8, color="#444444")
    return figure


def with_caution(drawing: Drawing, text: str, is_grave: bool) -> Drawing:
    """`drawing`, under a coloured banner with that `text`."""

    def draw_both(figure: Figure) -> None:
        drawing(figure)
        bottom = _make_room_on_top(figure, _BANNER_HEIGHT)
        fill, ink = (_GRAVE_COLOUR, "white") if is_grave else (_CAUTION_COLOUR, "black")
        figure.add_artist(Rectangle((0, bottom), 1, 1 - bottom, color=fill, linewidth=0, zorder=0))
        middle = (1 + bottom) / 2
        figure.text(0.5, middle, text, ha="center", va="center", size=11, weight="bold", color=ink)

    return draw_both


def _make_room_on_top(figure: Figure, inches: float) -> float:
    """Make `figure` higher by an empty strip, and return where that starts, from 0 to 1."""
    height = figure.get_figheight() + inches
    figure.set_figheight(height)
    bottom = 1 - inches / height
    # The layout leaves no room for a legend that has an anchor, so that is done here.
    legend_inches = 0.0
    for legend in figure.legends:
        legend.set_bbox_to_anchor((0, 0, 1, bottom), figure.transFigure)
        legend_inches = max(legend_inches, legend.get_window_extent().height / figure.dpi)
    top = bottom - (legend_inches + _BANNER_GAP) / height
    figure.set_layout_engine("constrained", rect=(0, 0, 1, top))
    return bottom


def encode(figure: Figure, kind: str) -> bytes:
    """The figure as a PDF, SVG or PNG file."""
    buffer = io.BytesIO()
    with _styled():
        figure.savefig(buffer, format=kind, dpi=300 if kind != "svg" else 160)
    return buffer.getvalue()


def save(figure: Figure, folder: Path, name: str, kinds: Iterable[str]) -> None:
    """Write `figure` to `folder`/`name`.KIND for each of `kinds`. Each write is atomic."""
    for kind in kinds:
        with replacing(folder / f"{name}.{kind}") as scratch:
            scratch.write_bytes(encode(figure, kind))
