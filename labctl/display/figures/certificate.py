"""The fidelity of the state, against the thresholds for entanglement."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labctl.display.figures.canvas import RED, WIDTH
from labctl.display.text import rounding
from labctl.display.text.certificate import sector_name
from labctl.display.text.determined import lacks_phases
from labctl.reconstruct import Result
from labctl.reconstruct.result import EntanglementTest

_SEPARABLE_COLOUR = "#e8e8e8"
# A character's width on the fidelity axis, to judge whether a band has room for its label.
_CHARACTER_WIDTH = 0.009


class _Row(NamedTuple):
    title: str
    fidelity: float
    std: float | None
    lower: float | None
    confidence: float = 0.95
    thresholds: list[float] | None = None
    finding: str = ""


def has_certificate(result: Result) -> bool:
    """Whether `result` determines a fidelity that `certificate` can draw."""
    return bool(_rows(result))


def certificate(figure: Figure, result: Result, is_valid: bool) -> None:
    """A scale from 0 to 1 for each test, shaded by the Schmidt number that a fidelity shows.

    Unless the result `is_valid`, it has no bound and shows no entanglement.
    """
    rows = _rows(result)
    if not is_valid:
        rows = [row._replace(lower=None, finding="nothing is certified") for row in rows]
    figure.set_size_inches(WIDTH, 0.65 + 1.2 * len(rows))
    for axes, row in zip(figure.subplots(len(rows), squeeze=False)[:, 0], rows, strict=True):
        if row.thresholds:
            _draw_schmidt_bands(axes, row.thresholds)
        _draw_estimate(axes, row)
        axes.set(xlim=(0, 1), ylim=(0, 1), yticks=[], xticks=np.linspace(0, 1, 11))
        axes.set_title(": ".join(filter(None, [row.title, row.finding])), loc="left")
        axes.spines["left"].set_visible(False)
    axes.set_xlabel("fidelity with the target")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)


def _rows(result: Result) -> list[_Row]:
    if lacks_phases(result) and "state_fidelity" in result.undetermined:
        return []
    if (found := result.entanglement) is None:
        if result.state_fidelity is None:
            return []
        estimate = (result.state_fidelity, result.state_fidelity_std, result.state_fidelity_lower)
        return [_Row("The whole state", *estimate)]
    rows = []
    if found.modes is not None:
        rows.append(_test_row("Between the modes {} and {}".format(*found.parties), found.modes))
    if found.sector is not None:
        rows.append(_test_row(f"The sector with {sector_name(found)}", found.sector))
    return rows


def _test_row(title: str, test: EntanglementTest) -> _Row:
    finding = ""
    if test.sigma is not None:
        shown = "entangled" if test.entangled else "entanglement not shown"
        finding = f"{shown}, at {test.sigma:.1f} standard deviations".replace("-", "−")
    estimate = (test.fidelity, test.fidelity_std, test.fidelity_lower)
    return _Row(title, *estimate, test.confidence, test.thresholds, finding)


def _draw_schmidt_bands(axes: Axes, thresholds: list[float]) -> None:
    edges = [0, *thresholds, 1]
    shades = colormaps["Blues"](np.linspace(0.15, 0.5, len(thresholds)))
    for number, colour in enumerate([_SEPARABLE_COLOUR, *shades], 1):
        left, right = edges[number - 1], edges[number]
        axes.axvspan(left, right, facecolor=colour, edgecolor="white")
        label = "may be separable" if number == 1 else f"Schmidt number ≥ {number}"
        if right - left < 0.2:
            label = "Schmidt no." if number == 1 else f"≥ {number}"
        if right - left > _CHARACTER_WIDTH * len(label):
            axes.text((left + right) / 2, 0.85, label, ha="center", va="center", size=7.5)


def _draw_estimate(axes: Axes, row: _Row) -> None:
    style: dict[str, Any] = {
        "color": "black",
        "markersize": 4,
        "capsize": 3,
        "linewidth": 1,
        "clip_on": False,
    }
    label = "estimate" if row.std is None else "estimate ± 1 standard deviation"
    bar = None if row.std is None else [[row.std], [min(row.std, 1 - row.fidelity)]]
    axes.errorbar([row.fidelity], [0.55], xerr=bar, fmt="o", label=label, **style)
    if row.lower is None:
        return
    axes.plot([row.lower] * 2, [0, 0.7], color=RED, linewidth=1.2, label="lower bound")
    bound = rounding.down(row.lower, rounding.last_place(row.fidelity, row.std))
    text = rounding.plus_minus(row.fidelity, row.std).replace("+-", "±")
    text += f"; at least {bound} at {100 * row.confidence:g} %"
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    side = "right" if row.lower > 0.5 else "left"
    place = row.lower + (-0.01 if side == "right" else 0.01)
    axes.text(place, 0.2, text, ha=side, va="center", size=8, bbox=backing)
