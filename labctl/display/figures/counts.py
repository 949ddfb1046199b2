"""The raw side of a run: outcomes against the fit, and rates.

The click patterns of the user's unitaries.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from labctl.display.figures.canvas import BLUE, COLOURS, GREEN, ORANGE, WIDTH
from labctl.display.text.patterns import likeliest, pattern_meaning
from labctl.physics.fock import Array
from labctl.reconstruct.result import ClickPatterns
from labctl.schedules.undoing import norm_weights
from labctl.store.follower import RateTrace
from labctl.store.records import Run

_MANY_POINTS = 2000
_MARKERS = "osD^v"
_PREDICTED = "#f3d9a4"


def outcomes(figure: Figure, run: Run, expected: Array, source: str) -> None:
    """Counted against `expected` frequencies, and the residuals in standard deviations."""
    data = run.data()
    taken = np.flatnonzero(data.totals)
    seen, wanted, totals = data.counts[taken], expected[taken], data.totals[taken, None]
    wanted = wanted / np.maximum(wanted.sum(axis=1, keepdims=True), 1e-300)
    spread = np.sqrt(np.maximum(totals * wanted * (1 - wanted), 1))
    residuals = (seen - totals * wanted) / spread
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.9])
    top = 1.05 * max(wanted.max(), (seen / totals).max())
    left.plot([0, top], [0, top], color="black", linewidth=0.5)
    right.axhspan(-2, 2, color="#eeeeee", label="±2 standard deviations")
    by_outcome = not data.schedule.is_direct and seen.shape[1] <= len(COLOURS)
    for o in range(seen.shape[1]) if by_outcome else [slice(None)]:
        n = o if isinstance(o, int) else 0
        style = {
            "color": COLOURS[n] if by_outcome else BLUE,
            "marker": _MARKERS[n],
            "s": 9 if seen.size < 500 else 2.5,
            "linewidths": 0,
            "rasterized": seen.size > _MANY_POINTS,
        }
        left.scatter(wanted[:, o], (seen / totals)[:, o], **style)
        places = np.broadcast_to(taken[:, None], seen.shape)[:, o]
        right.scatter(places, residuals[:, o], label=f"$n_b$ = {o}" * by_outcome, **style)
    if data.schedule.has_norm:
        place, _ = norm_weights(data.schedule)
        right.axvline(place, color="black", linewidth=0.8, linestyle=":", label="norm")
    reach = max(4.0, 1.1 * np.abs(residuals).max())
    left.set(xlabel=f"expected from {source}", ylabel="counted frequency")
    right.set(xlabel="configuration", ylabel="residual (standard deviations)")
    right.set(ylim=(-reach, reach), xlim=(-1, len(data.schedule)))
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(
        loc="outside upper right", ncols=7, markerscale=1.8, columnspacing=0.6, handletextpad=0.3
    )


def rates(figure: Figure, run: Run, trace: RateTrace) -> None:
    """Photons in each bucket, and accepted events, over the run."""
    taken, schedule = trace.points, run.setup.schedule
    times, _, clicks, accepted = map(np.array, zip(*taken, strict=True))
    unit, size = ("h", 3600) if times[-1] > 1e4 else ("min", 60) if times[-1] > 180 else ("s", 1)
    left, right = figure.subplots(1, 2, sharex=True)
    many = len(taken) > _MANY_POINTS // 4
    dots = {"linestyle": "", "markersize": 1.2 if many else 2.5, "rasterized": many}
    if schedule.has_a_and_b:
        left.plot(times / size, clicks[:, 0], marker="o", color=BLUE, label="bucket A", **dots)
        left.plot(times / size, clicks[:, 1], marker="s", color=ORANGE, label="bucket B", **dots)
    left.plot(times / size, clicks.sum(axis=1), marker="D", color="black", label="sum", **dots)
    right.plot(times / size, accepted, marker="o", color=GREEN, **dots)
    clock = "simulated time" if run.summary.kind == "simulated" else "time"
    names = ("photons / s", f"{schedule.photons}-photon events / s")
    for axes, name, top in zip((left, right), names, (clicks.sum(axis=1), accepted), strict=True):
        axes.set(xlabel=f"{clock} ({unit})", ylabel=name, ylim=(0, 1.1 * top.max() or 1))
        axes.yaxis.set_major_formatter(EngFormatter(sep=" "))
    figure.legend(loc="outside upper left", ncols=3, markerscale=2)
    figure.set_figheight(2.5)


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
