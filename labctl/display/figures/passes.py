"""Each pass of a run over time: its rate of events, and how far it is from the other passes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, NullFormatter, StrMethodFormatter

from labctl.display.figures.canvas import BLUE, GREY, RED
from labctl.physics.fock import Array
from labctl.reconstruct.pooling.outliers import agreement_of
from labctl.reconstruct.used import Span
from labctl.store.pooling.agreement import pass_table
from labctl.store.pooling.selecting import Part, clock, pass_of

# More dots than this are thinned, which keeps the file small and the passes visible among them.
_MAX_DOTS = 1500
# The passes that are numbered along the top. Those that stand out always are.
_MAX_LABELS = 20
# The band of chi-squared that shot noise explains, in its standard deviations.
_BAND_SIGMAS = 3
_LEFT_OUT: Any = {"facecolor": "#00000018", "edgecolor": "#aaaaaa", "hatch": "//", "linewidth": 0}
_BAND_COLOUR = "#cfe8df"


class _Pass(NamedTuple):
    """A pass from `span_s`, with its chi-squared per degree of freedom against the sound ones.

    `noise` is the standard deviation of that `misfit`. Both are NaN if nothing compares with it.
    """

    number: int
    span_s: Span
    rate_hz: float
    misfit: float
    noise: float
    stands_out: bool


def passes(figure: Figure, part: Part) -> None:
    """Draw on `figure` all the passes of the run of `part`, and mark what that leaves out."""
    run = part.whole
    spans = np.array(clock(run))
    photons = run.summary.photons
    events = [sum(n for o, n in m.counts.items() if sum(o) == photons) for m in run.measurements]
    seconds = np.array([m.exposure_s or 1.0 for m in run.measurements])
    found = _passes(part, spans, np.array(events), seconds)
    total_s = spans[-1, 1]
    unit, unit_s = ("h", 3600) if total_s > 1e4 else ("min", 60) if total_s > 180 else ("s", 1)

    is_compared = any(np.isfinite(each.misfit) for each in found)
    panels = figure.subplots(1 + is_compared, sharex=True, squeeze=False)[:, 0]
    dots = slice(None, None, 1 + len(spans) // _MAX_DOTS)
    rates = (events / seconds)[dots]
    size = 1.5 if len(rates) > _MAX_DOTS / 5 else 4
    panels[0].plot(spans[dots].mean(axis=1) / unit_s, rates, ".", color=GREY, markersize=size)
    _draw_levels(panels[0], found, [each.rate_hz for each in found], unit_s)
    panels[0].set(ylabel=f"{photons}-photon events / s", ylim=(0, 1.1 * rates.max() or 1))
    panels[0].yaxis.set_major_formatter(EngFormatter(sep=" "))
    _number_passes(panels[0], found, unit_s)
    if is_compared:
        _draw_misfits(panels[1], found, unit_s)
    left_out = part.stretches_s(kept=False)
    for axes in panels:
        for start, end in left_out:
            axes.axvspan(start / unit_s, end / unit_s, zorder=1.5, **_LEFT_OUT)
    name = "simulated time" if run.summary.kind == "simulated" else "time"
    panels[-1].set(xlabel=f"{name} ({unit})", xlim=(0, total_s / unit_s or 1))
    keys = {
        "one exposure": Line2D([], [], marker=".", linestyle="", color=GREY),
        "a pass": Line2D([], [], color=BLUE, linewidth=2),
        "stands out": any(each.stands_out for each in found) and Line2D([], [], color=RED, lw=2),
        "shot noise": is_compared and Patch(color=_BAND_COLOUR),
        "left out of this analysis": bool(left_out) and Patch(**_LEFT_OUT),
    }
    shown = {label: key for label, key in keys.items() if not isinstance(key, bool)}
    figure.legend(shown.values(), shown, loc="outside upper right", ncols=len(shown))
    figure.set_figheight(3.9 if is_compared else 2.6)


def _passes(part: Part, spans: Array, events: Array, seconds: Array) -> list[_Pass]:
    run, members = part.whole, defaultdict(list)
    for i, measurement in enumerate(run.measurements):
        members[pass_of(run, measurement)].append(i)
    table = pass_table(run)
    outliers = agreement_of(table, Part.all_of(run).pass_times_s()).outliers
    sound = table.taken
    sound[outliers] = False
    found = []
    for (number, own), contrast in zip(members.items(), table.against(sound, members), strict=True):
        dof = contrast.dof or np.nan
        span = spans[own[0], 0], spans[own[-1], 1]
        rate_hz = events[own].sum() / seconds[own].sum()
        misfit, noise = contrast.chi2 / dof, contrast.variance**0.5 / dof
        found.append(_Pass(number, span, rate_hz, misfit, noise, number in outliers))
    return found


def _draw_levels(axes: Axes, found: Sequence[_Pass], levels: Sequence[float], unit_s: int) -> None:
    spans = np.array([each.span_s for each in found]) / unit_s
    colours = [RED if each.stands_out else BLUE for each in found]
    # A gap shows where one pass ends and the next begins.
    gap = 0.03 * (spans[:, 1] - spans[:, 0])
    axes.hlines(levels, spans[:, 0] + gap, spans[:, 1] - gap, colors=colours, linewidth=2, zorder=3)
    axes.scatter(spans.mean(axis=1), levels, c=colours, s=14, zorder=4, linewidths=0)


def _draw_misfits(axes: Axes, found: Sequence[_Pass], unit_s: int) -> None:
    misfits = np.array([each.misfit for each in found])
    tops = 1 + _BAND_SIGMAS * np.array([each.noise for each in found])
    spans = np.array([each.span_s for each in found]) / unit_s
    axes.fill_between(spans.ravel(), 0, tops.repeat(2), color=_BAND_COLOUR, linewidth=0, zorder=1)
    _draw_levels(axes, found, misfits.tolist(), unit_s)
    highest = max(np.nanmax(misfits), np.nanmax(tops))
    axes.set(ylabel="χ² / dof against\nthe other passes", ylim=(0, 1.25 * highest))
    if highest > 10:
        axes.set(ylim=(0.3, 2 * highest), yscale="log")
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())


def _number_passes(axes: Axes, found: Sequence[_Pass], unit_s: int) -> None:
    step = 1 + (len(found) - 1) // _MAX_LABELS
    named = [each for each in found if each.stands_out][::step]
    regular = [p for p in found[::step] if all(abs(p.number - n.number) >= step for n in named)]
    top = axes.secondary_xaxis("top")
    labelled = sorted([*named, *regular])
    top.set_xticks(
        [sum(p.span_s) / 2 / unit_s for p in labelled], [str(p.number) for p in labelled]
    )
    for label, each in zip(top.get_xticklabels(), labelled, strict=True):
        if each.stands_out:
            label.set(color=RED, fontweight="bold")
    top.set_xlabel("pass", loc="left")
