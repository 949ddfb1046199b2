"""Figures of the chip: a setting of the mesh, and a calibration's fringes and parameters."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibration.chip.model import ChipModel
from calibration.mesh.layout import Layout
from calibration.mesh.named import rectangular
from calibration.record import Calibration
from labctl.display.figures.canvas import BLUE, DIVERGING, ORANGE, RED, WIDTH
from labctl.display.figures.mesh import Scale, cross_out, draw_values, mesh_height
from labctl.display.text.calibration import coupling_percent, crosstalk_percent, seen_couplers
from labctl.store.records import Measurement

# Infidelities are raised to this, since a logarithmic axis cannot show 0.
_MIN_INFIDELITY = 1e-7


def setting(figure: Figure, measurement: Measurement, name: str, layout: Layout) -> None:
    """Draw on `figure` the setting of a `measurement`, titled `name`, on a chip of that `layout`.

    Clements' angles are shown on a rectangle, and on a chip that has no heater powers to show.
    """
    assert measurement.theta is not None and measurement.phi is not None
    power, clements = measurement.power_mw, rectangular(layout.modes)
    # A static phase takes no power. A lab's own driver may have any number of heaters.
    has_power = power is not None and len(power) == len(layout.shifters)
    has_angles = layout == clements or not has_power
    grid = figure.subplots(has_angles + has_power, squeeze=False)[:, 0]
    figure.set_size_inches(WIDTH, len(grid) * mesh_height(layout.modes))
    if has_angles:
        angles = np.stack([measurement.phi, measurement.theta], 1).ravel()
        scale = Scale("cividis", (0, 2 * np.pi), "angle (rad)", 2)
        draw_values(grid[0], clements, "heater", angles, scale)
        grid[0].set_title(rf"Clements angles $\phi$, $\theta$ of each cell, for {name}")
    if power is not None and has_power:
        scale = Scale("inferno", (0, power.max() or 1), "power (mW)", 1)
        draw_values(grid[-1], layout, "heater", power[: len(layout.heaters)], scale)
        subject = "" if has_angles else f" for {name}"
        grid[-1].set_title(f"Heater power{subject}, {power.sum():.0f} mW in all")


def fringes(figure: Figure, calibration: Calibration) -> None:
    """Each heater's fringe with its fit: light = mean + amplitude cos(rad_per_mw P + phase).

    Each panel is a unit square within one `Axes`, which draws far faster than an `Axes` for each.
    """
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
    """The share of light that crosses each coupler. A cross marks a dead heater."""
    model = calibration.model
    values = np.where(seen_couplers(model), coupling_percent(calibration), np.nan)
    limit = max(float(np.nanmax(np.abs(values - 50))), 1.0)
    figure.set_size_inches(WIDTH, mesh_height(model.modes))
    axes = figure.subplots()
    scale = Scale(DIVERGING, (50 - limit, 50 + limit), "coupling (%)", 1)
    draw_values(axes, model.layout, "coupler", values, scale)
    title = "Light that crosses each coupler; small boxes: heaters"
    if model.dead:
        cross_out(axes, model.layout, model.dead)
        title += "; × dead heater"
    if model.sight:
        title += "; grey: not seen"
    axes.set_title(title)


def crosstalk(figure: Figure, calibration: Calibration) -> None:
    """The crosstalk matrix, and the ports' losses."""
    values = crosstalk_percent(calibration)
    limit = float(np.abs(values).max()) or 1.0
    figure.set_size_inches(WIDTH, 3.2)
    left, right = figure.subplots(1, 2, width_ratios=[1.25, 1])
    image = left.imshow(values, cmap=DIVERGING, vmin=-limit, vmax=limit, interpolation="nearest")
    left.set(xlabel="driven channel", ylabel="disturbed channel", title="Thermal crosstalk")
    channels = calibration.model.channels
    ticks = [h for h in range(0, len(values), math.ceil(len(values) / 8)) if channels[h] >= 0]
    for axis in (left.xaxis, left.yaxis):
        axis.set_ticks(ticks, labels=[str(channels[h]) for h in ticks])
    figure.colorbar(image, ax=left, label="share of the driven phase (%)", shrink=0.85)
    _draw_port_losses(right, calibration.model)


def port_losses(figure: Figure, calibration: Calibration) -> None:
    """The ports' losses alone, for a processor."""
    _draw_port_losses(figure.subplots(), calibration.model)


def _draw_port_losses(axes: Axes, model: ChipModel) -> None:
    ports = np.arange(model.modes)
    axes.bar(ports - 0.2, model.input_loss_db, 0.4, color=BLUE, label="input")
    axes.bar(ports + 0.2, model.output_loss_db, 0.4, color=ORANGE, label="output")
    axes.set(xlabel="port", ylabel="loss over the best port (dB)", title="Port losses")
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    axes.margins(y=0.2)
    axes.legend(ncols=2, loc="upper right")
    if not (model.input_loss_db.any() or model.output_loss_db.any()):
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
        axes.set_yticks([])


def validation(figure: Figure, calibration: Calibration) -> None:
    """1 - amplitude fidelity, for each validation setting."""
    checked = calibration.validation
    assert checked is not None
    sight = calibration.processor.seen if calibration.processor else calibration.model.sight
    light = "photons, beyond their shot noise" if sight else "each input alone"
    axes = figure.subplots()
    for values, marker, colour, name in (
        (checked.amplitude_fidelity, "o", BLUE, light),
        (checked.reference_fidelity, "s", ORANGE, "coherent reference"),
    ):
        if values:
            infidelity = np.maximum(1 - np.array(values), _MIN_INFIDELITY)
            axes.semilogy(infidelity, marker, color=colour, markersize=3, label=name)
    limit = max(1 - checked.threshold, _MIN_INFIDELITY)
    axes.axhline(limit, color=RED, linestyle="--", linewidth=1, label="limit for the mean")
    axes.set(xlabel="fresh setting", ylabel="1 − amplitude fidelity")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper right", ncols=3)
    figure.set_figheight(2.4)
