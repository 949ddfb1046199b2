"""The click patterns of the unitaries schedule: counted against predicted."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labctl.display.figures.canvas import BLUE, CALCULATED_BARS, WIDTH
from labctl.display.text.patterns import likeliest_patterns, pattern_meaning
from labctl.reconstruct.result import ClickPatterns, UnitaryResult

# More rows of unitaries would not fit a sheet of paper.
_MAX_ROWS = 6
# With up to this many patterns, two unitaries fit side by side.
_MAX_PATTERNS_IN_HALF = 10
# The characters of a label that fit the width of the figure.
_LABEL_WIDTH = 100


def patterns(figure: Figure, found: ClickPatterns) -> None:
    """Draw on `figure` as many of the unitaries `found` as fit, and say which are left out."""
    is_narrow = len(found.patterns) <= _MAX_PATTERNS_IN_HALF
    columns = 2 if is_narrow and len(found.unitaries) > 2 else 1
    most = columns * _MAX_ROWS
    shown, left_out = found.unitaries[:most], found.unitaries[most:]
    rows = math.ceil(len(shown) / columns)
    figure.set_size_inches(WIDTH, 1.1 + 1.4 * rows)
    for place, unitary in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1)
        _draw_unitary(axes, found, unitary)
        if place >= len(shown) - columns:
            axes.set_xlabel(textwrap.fill(pattern_meaning(found), _LABEL_WIDTH // columns))
    title = None
    if left_out:
        first, last = left_out[0].unitary, left_out[-1].unitary
        which = f"Unitary {first} is" if first == last else f"Unitaries {first} to {last} are"
        title = f"{which} left out of this figure"
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper right",
        ncols=2,
        title=title,
        title_fontproperties={"weight": "bold"},
        alignment="right",
    )


def _draw_unitary(axes: Axes, found: ClickPatterns, unitary: UnitaryResult) -> None:
    chosen = likeliest_patterns(unitary)
    counted, predicted = np.array([unitary.counted, unitary.predicted])[:, chosen]
    places = np.arange(len(chosen))
    axes.bar(places, predicted, label="predicted (not measured)", **CALCULATED_BARS)
    axes.errorbar(places, counted, np.sqrt(counted), fmt="o", ms=3, c=BLUE, label="counted")
    is_crowded = len(chosen) > 6
    names = [("" if is_crowded else ",").join(map(str, found.patterns[i])) for i in chosen]
    rotation = 45 if is_crowded else 0
    axes.set_xticks(places, names, rotation=rotation, size=7, family="monospace")
    title = f"Unitary {unitary.unitary}: distance {unitary.distance:.3f} from the prediction"
    if len(chosen) < len(found.patterns):
        title += f" (the likeliest {len(chosen)} of {len(found.patterns)} patterns)"
    axes.set_title(title, size=8)
    axes.set_ylabel("events")
