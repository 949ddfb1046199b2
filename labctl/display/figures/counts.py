"""Figures of a run's raw data: outcomes against the fit, and count rates."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from labctl.display.figures.canvas import BLUE, COLOURS, GREEN, ORANGE
from labctl.physics.fock import Array
from labctl.schedules.undoing import norm_weights
from labctl.store.follower import RateTrace
from labctl.store.records import Run

# More points than this are rasterised, which keeps an SVG or PDF file small.
_MAX_VECTOR_POINTS = 2000
_MARKERS = "osD^v"


def outcomes(
    figure: Figure, run: Run, expected: Array, source: str, common_rate: bool = False
) -> None:
    """Draw on `figure` the counted against the expected frequencies of `run`, and the residuals.

    `expected` (configurations, outcomes) comes from the `source` that labels the axis. With p its
    normalised rows, n the counts and T their row totals, the standardised binomial residuals are

        (n - T p) / sqrt(max(T p (1 - p), 1))

    With a `common_rate`, p and T are those of all the configurations together.
    """
    data = run.data()
    taken = np.flatnonzero(expected.any(axis=1) if common_rate else data.totals)
    counted, probabilities, totals = data.counts[taken], expected[taken], data.totals[taken, None]
    sums = probabilities.sum(axis=None if common_rate else 1, keepdims=True)
    probabilities = probabilities / np.maximum(sums, 1e-300)
    if common_rate:
        totals = totals.sum(keepdims=True)
    if data.schedule.kind.import_only:
        # The fit expects nothing of an outcome that was not watched.
        counted = np.where((counted == 0) & (probabilities == 0), np.nan, counted)
    std = np.sqrt(np.maximum(totals * probabilities * (1 - probabilities), 1))
    residuals = (counted - totals * probabilities) / std
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.9])
    top = 1.05 * max(probabilities.max(), np.nanmax(counted / totals))
    left.plot([0, top], [0, top], color="black", linewidth=0.5)
    right.axhspan(-2, 2, color="#eeeeee", label="±2 standard deviations")
    by_outcome = data.schedule.has_a_and_b and counted.shape[1] <= len(COLOURS)
    for o in range(counted.shape[1]) if by_outcome else [slice(None)]:
        n = o if isinstance(o, int) else 0
        style = {
            "color": COLOURS[n] if by_outcome else BLUE,
            "marker": _MARKERS[n],
            "s": 9 if counted.size < 500 else 2.5,
            "linewidths": 0,
            "rasterized": counted.size > _MAX_VECTOR_POINTS,
        }
        left.scatter(probabilities[:, o], (counted / totals)[:, o], **style)
        places = np.broadcast_to(taken[:, None], counted.shape)[:, o]
        label = f"$n_b$ = {o}" if by_outcome else ""
        right.scatter(places, residuals[:, o], label=label, **style)
    if data.schedule.has_norm:
        place, _ = norm_weights(data.schedule)
        right.axvline(place, color="black", linewidth=0.8, linestyle=":", label="norm")
    limit = max(4.0, 1.1 * np.nanmax(np.abs(residuals)))
    left.set(xlabel=f"expected from {source}", ylabel="counted frequency")
    right.set(xlabel="configuration", ylabel="residual (standard deviations)")
    right.set(ylim=(-limit, limit), xlim=(-0.9, len(data.schedule) - 0.1))
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(
        loc="outside upper right", ncols=7, markerscale=1.8, columnspacing=0.6, handletextpad=0.3
    )


def rates(figure: Figure, run: Run, trace: RateTrace) -> None:
    """Draw on `figure` the `trace` of `run`: each bucket's photon rate, and the event rate."""
    taken, schedule = trace.points, run.setup.schedule
    times, _, clicks, accepted = map(np.array, zip(*taken, strict=True))
    if times[-1] > 1e4:
        unit, unit_s = "h", 3600
    elif times[-1] > 180:
        unit, unit_s = "min", 60
    else:
        unit, unit_s = "s", 1
    left, right = figure.subplots(1, 2, sharex=True)
    # Each point of the trace is drawn in up to four series.
    many = len(taken) > _MAX_VECTOR_POINTS // 4
    dots = {"linestyle": "", "markersize": 1.2 if many else 2.5, "rasterized": many}
    if schedule.has_a_and_b:
        left.plot(times / unit_s, clicks[:, 0], marker="o", color=BLUE, label="bucket A", **dots)
        left.plot(times / unit_s, clicks[:, 1], marker="s", color=ORANGE, label="bucket B", **dots)
    left.plot(times / unit_s, clicks.sum(axis=1), marker="D", color="black", label="sum", **dots)
    right.plot(times / unit_s, accepted, marker="o", color=GREEN, **dots)
    clock = "simulated time" if run.summary.kind == "simulated" else "time"
    names = ("photons / s", f"{schedule.photons}-photon events / s")
    for axes, name, top in zip((left, right), names, (clicks.sum(axis=1), accepted), strict=True):
        axes.set(xlabel=f"{clock} ({unit})", ylabel=name, ylim=(0, 1.1 * top.max() or 1))
        axes.yaxis.set_major_formatter(EngFormatter(sep=" "))
    figure.legend(loc="outside upper left", ncols=3, markerscale=2)
    figure.set_figheight(2.5)
