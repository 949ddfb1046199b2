"""The click patterns of the user's unitaries."""

import numpy as np
from matplotlib.figure import Figure

from labctl.display.figures.canvas import BLUE, WIDTH
from labctl.display.text.patterns import likeliest, pattern_meaning
from labctl.reconstruct.result import ClickPatterns

_PREDICTED = "#f3d9a4"


def patterns(figure: Figure, found: ClickPatterns, most: int = 4) -> None:
    """Counted beside predicted events, for the first `most` unitaries."""
    shown = found.unitaries[:most]
    figure.set_size_inches(WIDTH, 1.2 + 1.5 * len(shown))
    for axes, each in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
        chosen = likeliest(each)
        counted, places = np.array(each.counted)[chosen], np.arange(len(chosen))
        axes.bar(places, np.array(each.predicted)[chosen], color=_PREDICTED, label="predicted")
        axes.errorbar(places, counted, np.sqrt(counted), fmt="o", ms=3, c=BLUE, label="counted")
        names = ["".join(map(str, found.patterns[i])) for i in chosen]
        axes.set_xticks(places, names, rotation=45 * (len(names) > 8), size=7, family="monospace")
        title = f"Unitary {each.unitary}: distance {each.distance:.3f} from the prediction"
        axes.set(title=title, ylabel="events")
    axes.set_xlabel(pattern_meaning(found))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
