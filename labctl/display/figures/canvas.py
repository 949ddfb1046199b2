"""What all figures share: size, colour-blind-safe colours, a source label, and saving."""

import io
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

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

Drawing = Callable[[Figure], None]

_STYLE: Any = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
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
        figure.supxlabel(mark, x=0.995, ha="right", size=6.5, color="#555555")
    return figure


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
