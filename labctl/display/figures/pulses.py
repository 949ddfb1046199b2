"""A detector's pulse values with their fitted peaks and thresholds, and its readout matrix."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibration.peaks.learning import LearnedReadout
from labctl.display.figures.canvas import BLUE, GREY, ORANGE, WIDTH, Drawing, with_caution

# A larger matrix has no room for its numbers.
_MAX_WRITTEN = 8
# Smaller chances are drawn as white.
_LEAST_CHANCE = 1e-4


def pulse_peaks(learned: LearnedReadout) -> Drawing:
    """The histogram above, and below it the fit's residuals and the matrix."""

    def drawing(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, 5.6)
        axes = figure.subplot_mosaic([["peaks", "peaks"], ["residuals", "matrix"]])
        _peaks(axes["peaks"], learned)
        _residuals(axes["residuals"], learned)
        _matrix(axes["matrix"], learned)

    if learned.warnings:
        return with_caution(
            drawing, "This readout has warnings: see its .toml file", is_grave=False
        )
    return drawing


def _peaks(axes: Axes, learned: LearnedReadout) -> None:
    shown = learned.histogram
    middles, widths = (shown.edges[1:] + shown.edges[:-1]) / 2, np.abs(np.diff(shown.edges))
    # The bins are uneven, so each is scaled to the typical one.
    scale = np.median(widths) / widths
    axes.stairs(shown.counts * scale, shown.edges, fill=True, color="#DDDDDD", label="pulses")
    labels = {0: "one fitted peak", len(learned.peaks): "later peaks"}
    for index, fitted in enumerate(shown.fitted):
        colour = (BLUE, ORANGE)[index % 2] if index < len(learned.peaks) else GREY
        axes.plot(middles, fitted * scale, color=colour, lw=0.9, label=labels.get(index))
    axes.plot(middles, shown.fitted.sum(axis=0) * scale, color="black", lw=0.6, label="whole fit")
    for index, threshold in enumerate(learned.thresholds):
        axes.axvline(
            threshold, color="black", ls=":", lw=0.8, label=None if index else "thresholds"
        )
    for number, peak in enumerate(learned.peaks, start=learned.first):
        axes.text(peak, 0.96, str(number), ha="center", transform=axes.get_xaxis_transform())
    highest = (shown.counts * scale).max()
    axes.set(
        yscale="log",
        ylim=(0.5, highest**1.12),
        xlabel="pulse value (each peak has its photon number above it)",
        ylabel="pulses in a bin",
    )
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=5, columnspacing=1, handlelength=1.4
    )
    axes.set_title(f"{learned.pulses:,} pulses", loc="left")


def _residuals(axes: Axes, learned: LearnedReadout) -> None:
    shown = learned.histogram
    sigmas = (shown.counts - shown.expected) / np.sqrt(np.maximum(shown.expected, 1))
    axes.axhspan(-2, 2, color="#EEEEEE")
    axes.plot((shown.edges[1:] + shown.edges[:-1]) / 2, sigmas, ".", color=BLUE, ms=3)
    axes.set(
        xlabel="pulse value (grey: within 2 standard deviations)",
        ylabel="pulses − fit (standard deviations)",
    )
    axes.set_title(f"χ² = {learned.chi2:.0f} for {learned.dof} degrees of freedom", loc="left")


def _matrix(axes: Axes, learned: LearnedReadout) -> None:
    readout = learned.readout
    colours = LogNorm(_LEAST_CHANCE, 1)
    image = axes.imshow(readout.clip(_LEAST_CHANCE), cmap="Blues", norm=colours, aspect="auto")
    if max(readout.shape) <= _MAX_WRITTEN:
        for (reading, photons), chance in np.ndenumerate(readout):
            colour = "white" if chance > 0.05 else "black"
            text = f"{chance:.4f}".removeprefix("0")
            axes.text(photons, reading, text, ha="center", va="center", size=7, color=colour)
    else:
        axes.figure.colorbar(image, ax=axes)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="photons absorbed", ylabel=f"reading ({len(readout) - 1} is that or more)")
    axes.set_title("Readout matrix: the chance of each reading", loc="left")
