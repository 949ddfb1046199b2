"""Figures of the chip: a setting of the mesh, and a calibration's fringes and parameters."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from calibration.mesh.layout import Layout
from calibration.mesh.named import rectangular
from calibration.record import Calibration
from labctl.display.calibrations.measured_parts import (
    coupling_percent,
    crosstalk_percent,
    port_losses_db,
)
from labctl.display.figures.canvas import BLUE, DIVERGING, ORANGE, RED, WIDTH
from labctl.display.figures.mesh import (
    UNMEASURED,
    Scale,
    cross_out,
    draw_values,
    heater_mark,
    mesh_height,
)
from labctl.store.records import Measurement

# A smaller infidelity counts as none, which a logarithmic axis cannot show.
_MIN_INFIDELITY = 1e-7
# In inches.
_LEGEND_HEIGHT = 0.25
_OWN_COLOUR = "#444444"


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
        grid[0].set_title(
            rf"Clements angles asked for ($\phi$, then $\theta$, in each cell), for {name}"
        )
    if power is not None and has_power:
        scale = Scale("inferno", (0, power.max() or 1), "power (mW)", 1)
        draw_values(grid[-1], layout, "heater", power[: len(layout.heaters)], scale)
        subject = "" if has_angles else f" for {name}"
        grid[-1].set_title(f"Heater power as set{subject}, {power.sum():.0f} mW in all")


def fringes(figure: Figure, calibration: Calibration) -> None:
    """Each heater's fringe with its fit: light = mean + amplitude cos(rad_per_mw P + phase).

    Each panel is a unit square within one `Axes`, which draws far faster than an `Axes` for each.
    """
    found, channels = calibration.fringes, calibration.model.channels
    across = min(len(found), 6 if len(found) <= 60 else 11)
    down = math.ceil(len(found) / across)
    figure.set_size_inches(WIDTH, 1.0 + down * 0.8 * (6 / max(across, 6)) ** 0.5)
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
    axes.set(ylabel="relative light", title=r"Channel: power per $2\pi$ in mW")
    if any(each.flat and each.heater not in calibration.model.dead for each in found):
        axes.set_title(f"{axes.get_title()} (flat: unlit here, but found by the global fit)")
    lines = [f"heater power, from 0 to about {usual:.0f} mW in each panel"]
    # The first format has real sweeps of single heaters. `fringes_of` gives all later fringes.
    if all(each.mean == each.amplitude == 0.5 for each in found):
        lines.append("Each dot is a phase inferred from one setting, as a lone cell would show it.")
    if absent := len(calibration.model.layout.heaters) - len(found):
        lines.append(f"Not measured, and so without a panel: {absent} of the heaters.")
    axes.set_xlabel("\n".join(lines))
    axes.spines[:].set_visible(False)


def couplers(figure: Figure, calibration: Calibration) -> None:
    """The share of light that crosses each coupler. A cross marks a dead heater."""
    model, values = calibration.model, coupling_percent(calibration)
    limit = float(np.nanmax(np.abs(values - 50), initial=1.0))
    figure.set_size_inches(WIDTH, mesh_height(model.modes) + _LEGEND_HEIGHT)
    axes = figure.subplots()
    scale = Scale(DIVERGING, (50 - limit, 50 + limit), "coupling (%)", 1)
    draw_values(axes, model.layout, "coupler", values, scale)
    axes.set_title("Light that crosses each coupler (%)")
    marks: list[Artist] = [heater_mark()]
    if model.dead:
        marks.append(cross_out(axes, model.layout, model.dead))
    if np.isnan(values).any():
        marks.append(_unmeasured_mark())
    figure.legend(handles=marks, loc="outside upper right", ncols=len(marks))


def _unmeasured_mark() -> Patch:
    return Patch(label="not measured", **UNMEASURED)


def crosstalk(figure: Figure, calibration: Calibration) -> None:
    """The crosstalk matrix, and the ports' losses."""
    figure.set_size_inches(WIDTH, 3.2 + _LEGEND_HEIGHT)
    left, right = figure.subplots(1, 2, width_ratios=[1.25, 1])
    marks = _draw_crosstalk(left, calibration) + _draw_port_losses(right, calibration)
    _legend(figure, marks)


def port_losses(figure: Figure, calibration: Calibration) -> None:
    """The ports' losses alone, for a processor."""
    _legend(figure, _draw_port_losses(figure.subplots(), calibration))


def _legend(figure: Figure, marks: list[Artist]) -> None:
    distinct = {mark.get_label(): mark for mark in marks}
    figure.legend(handles=distinct.values(), loc="outside upper right", ncols=len(distinct))


def _draw_crosstalk(axes: Axes, calibration: Calibration) -> list[Artist]:
    """Returns the marks for a legend. The hatching lies behind, and shows through the gaps."""
    values, channels = crosstalk_percent(calibration.model), calibration.model.channels
    heaters, is_known = len(values), ~np.isnan(values)
    limit = float(np.abs(values[is_known]).max()) if is_known.any() else 1.0
    colours = colormaps[DIVERGING].with_extremes(bad="none", over=_OWN_COLOUR)
    # The diagonal is beyond the scale, and so gets a colour of its own.
    shown = np.where(np.eye(heaters, dtype=bool), 2 * limit, values)
    image = axes.imshow(shown, cmap=colours, vmin=-limit, vmax=limit, interpolation="nearest")
    axes.set(xlabel="driven channel", ylabel="disturbed channel", title="Thermal crosstalk")
    ticks = [h for h in range(0, heaters, math.ceil(heaters / 8)) if channels[h] >= 0]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, labels=[str(channels[h]) for h in ticks])
    if is_known.any():
        axes.figure.colorbar(image, ax=axes, label="share of the driven phase (%)", shrink=0.85)
    else:
        _say_not_measured(axes)
    marks: list[Artist] = [Patch(color=_OWN_COLOUR, label="the driven heater itself")]
    if is_known.sum() < heaters * (heaters - 1):
        marks.append(_hatch_behind(axes))
    return marks


def _draw_port_losses(axes: Axes, calibration: Calibration) -> list[Artist]:
    """Returns the marks for a legend. A dot tops each bar, so that a loss of 0 dB can be seen."""
    inputs, outputs = port_losses_db(calibration)
    ports = np.arange(len(inputs))
    axes.set(xlabel="port", xlim=(-0.6, len(ports) - 0.4), title="Port losses")
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    if np.isnan([inputs, outputs]).all():
        axes.set_yticks([])
        _say_not_measured(axes)
        return [_hatch_behind(axes)]
    marks: list[Artist] = []
    for losses, places, colour, name in (
        (inputs, ports - 0.2, BLUE, "input loss"),
        (outputs, ports + 0.2, ORANGE, "output loss"),
    ):
        is_known = ~np.isnan(losses)
        if is_known.any():
            axes.bar(places[is_known], losses[is_known], 0.4, color=colour)
            axes.plot(places, losses, "o", color=colour, ms=3, clip_on=False, zorder=3)
            marks.append(Patch(color=colour, label=name))
        if not is_known.all():
            # A hatched bar would look like a loss, so a question mark stands in its place.
            missing = places[~is_known]
            style: Any = {"marker": "$?$", "color": colour, "label": f"{name}, not measured"}
            heights, edge = np.full(len(missing), 0.07), axes.get_xaxis_transform()
            marks += axes.plot(missing, heights, ls="", ms=8, mew=0, transform=edge, **style)
    best = "in its bucket" if np.isnan(inputs).all() else "port"
    axes.set_ylabel(f"dB over the best {best}")
    return marks


def _hatch_behind(axes: Axes) -> Patch:
    """Hatch the background of `axes`, and return the mark for a legend."""
    axes.add_artist(Rectangle((0, 0), 1, 1, transform=axes.transAxes, zorder=-1, **UNMEASURED))
    return _unmeasured_mark()


def _say_not_measured(axes: Axes) -> None:
    box = {"facecolor": "white", "linewidth": 0}
    axes.text(
        0.5, 0.5, "not measured", ha="center", va="center", transform=axes.transAxes, bbox=box
    )


def validation(figure: Figure, calibration: Calibration) -> None:
    """1 - amplitude fidelity, for each validation setting."""
    checked = calibration.validation
    assert checked is not None
    sight = calibration.processor.seen if calibration.processor else calibration.model.sight
    light = "photons, beyond their shot noise" if sight else "each input alone"
    axes = figure.subplots()
    axes.set_yscale("log")
    unseen: list[int] = []
    for values, marker, colour, name in (
        (checked.amplitude_fidelity, "o", BLUE, light),
        (checked.reference_fidelity, "s", ORANGE, "coherent reference"),
    ):
        infidelity = 1 - np.array(values)
        is_seen = infidelity > _MIN_INFIDELITY
        if is_seen.any():
            where = np.flatnonzero(is_seen)
            axes.plot(where, infidelity[where], marker, color=colour, ms=3, label=name)
        unseen += np.flatnonzero(~is_seen).tolist()
    if unseen:
        # These have no place on the scale, so they lie on its lower edge.
        edge: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False, "zorder": 3}
        style: Any = {"color": BLUE, "mfc": "white", "ms": 4, "label": "no error seen"}
        axes.plot(unseen, np.zeros(len(unseen)), "v", **edge, **style)
    limit = max(1 - checked.threshold, _MIN_INFIDELITY)
    axes.axhline(limit, color=RED, linestyle="--", linewidth=1, label="pass mark for the mean")
    axes.set(xlabel="new setting", ylabel="1 − amplitude fidelity")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper right", ncols=4)
    figure.set_figheight(2.4)
