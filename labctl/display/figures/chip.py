"""A calibration."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibration.record import Calibration
from labctl.display.figures.canvas import BLUE, ORANGE, RED, SIGNED, WIDTH
from labctl.display.figures.mesh import mesh_height, paint_mesh
from labctl.display.text.calibration import coupling_percent, crosstalk_percent, seen_couplers


def fringes(figure: Figure, calibration: Calibration) -> None:
    """Each heater's fringe with its fit. They share one pair of axes, which is far quicker."""
    found, channels = calibration.fringes, calibration.model.channels
    across = min(len(found), 6 if len(found) <= 60 else 11)
    down = math.ceil(len(found) / across)
    figure.set_size_inches(WIDTH, 0.7 + down * 0.8 * (6 / max(across, 6)) ** 0.5)
    axes = figure.subplots()
    for i, fringe in enumerate(found):
        left, bottom = i % across, -(i // across)
        power, light = np.array(fringe.power_mw), np.array(fringe.light)
        span, top = power.max() or 1, max(light.max(), 1e-300)
        smooth = np.linspace(0, span, 80)
        fitted = fringe.mean + fringe.amplitude * np.cos(fringe.rad_per_mw * smooth + fringe.phase)
        axes.plot(
            left + np.array([0, 0, 0.88]), bottom + np.array([0.68, 0, 0]), "k", linewidth=0.4
        )
        if not fringe.flat:
            axes.plot(
                left + 0.88 * smooth / span, bottom + 0.65 * fitted / top, ORANGE, linewidth=1
            )
        dead = fringe.heater in calibration.model.dead
        colour = RED if dead else BLUE
        axes.plot(
            left + 0.88 * power / span, bottom + 0.65 * light / top, ".", color=colour, ms=2.5
        )
        verdict = "flat" if fringe.flat else f"{2 * np.pi / fringe.rad_per_mw:.1f}"
        title = f"{channels[fringe.heater]}: {'dead' if dead else verdict}"
        axes.text(
            left + 0.44,
            bottom + 0.73,
            title,
            ha="center",
            size=6.5,
            color=RED if dead else "k",
        )
    usual = np.median([max(fringe.power_mw) for fringe in found])
    axes.set(xticks=[], yticks=[], xlim=(-0.04, across), ylim=(0.9 - down, 0.95))
    axes.set(xlabel=f"heater power, from 0 to about {usual:.0f} mW in each panel")
    axes.set(ylabel="light, from 0 to its largest", title=r"Channel: power per $2\pi$ in mW")
    if any(each.flat and each.heater not in calibration.model.dead for each in found):
        axes.set_title(f"{axes.get_title()} (flat: unlit here, but found by the global fit)")
    axes.spines[:].set_visible(False)


def couplers(figure: Figure, calibration: Calibration) -> None:
    """The share of light that crosses each coupler. A cross marks a dead heater before it."""
    model = calibration.model
    values = np.where(seen_couplers(model), coupling_percent(calibration), np.nan)
    reach = max(float(np.nanmax(np.abs(values - 50))), 1.0)
    figure.set_size_inches(WIDTH, mesh_height(model.modes))
    axes = figure.subplots()
    paint_mesh(axes, values, SIGNED, (50 - reach, 50 + reach), "coupling (%)", 1, model.dead)
    remarks = ["× dead heater"] * bool(model.dead) + ["grey: not seen"] * bool(model.sight)
    axes.set_title("; ".join(["First | second coupler of each cell", *remarks]))


def crosstalk(figure: Figure, calibration: Calibration) -> None:
    """The crosstalk matrix, and the ports' losses."""
    values, model = crosstalk_percent(calibration), calibration.model
    reach = float(np.abs(values).max()) or 1.0
    figure.set_size_inches(WIDTH, 3.2)
    left, right = figure.subplots(1, 2, width_ratios=[1.25, 1])
    image = left.imshow(values, cmap=SIGNED, vmin=-reach, vmax=reach, interpolation="nearest")
    left.set(xlabel="driven heater", ylabel="disturbed heater", title="Thermal crosstalk")
    figure.colorbar(image, ax=left, label="share of the driven phase (%)", shrink=0.85)
    ports = np.arange(model.modes)
    right.bar(ports - 0.2, model.input_loss_db, 0.4, color=BLUE, label="input")
    right.bar(ports + 0.2, model.output_loss_db, 0.4, color=ORANGE, label="output")
    right.set(xlabel="port", ylabel="loss over the best port (dB)", title="Port losses")
    right.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    right.margins(y=0.2)
    right.legend(ncols=2, loc="upper right")


def validation(figure: Figure, calibration: Calibration) -> None:
    """The infidelity of each fresh setting."""
    checked = calibration.validation
    assert checked is not None
    light = "photons, beyond their shot noise" if calibration.model.sight else "each input alone"
    axes = figure.subplots()
    for values, marker, colour, name in (
        (checked.amplitude_fidelity, "o", BLUE, light),
        (checked.reference_fidelity, "s", ORANGE, "coherent reference"),
    ):
        if values:
            lost = np.maximum(1 - np.array(values), 1e-7)
            axes.semilogy(lost, marker, color=colour, markersize=3, label=name)
    limit = max(1 - checked.threshold, 1e-7)
    axes.axhline(limit, color=RED, linestyle="--", linewidth=1, label="limit for the mean")
    axes.set(xlabel="fresh setting", ylabel="1 − amplitude fidelity")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper right", ncols=3)
    figure.set_figheight(2.4)
