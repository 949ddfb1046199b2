"""The mesh, with a value on each heater or coupler."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from calibration.mesh.layout import layout
from labctl.display.figures.canvas import GREY, WIDTH
from labctl.physics.fock import Array
from labctl.store.records import Measurement

_HALF_WIDTH = 0.33


def mesh_height(modes: int) -> float:
    """Inches for one drawing of the mesh."""
    return min(1.0 + 0.23 * modes, 5.5)


def paint_mesh(
    axes: Axes,
    values: Array,
    colours: str,
    limits: tuple[float, float],
    label: str,
    digits: int,
    crossed: list[int] | None = None,
) -> None:
    """Each cell as two boxes, with `values` (heaters,) in the order in which light meets them."""
    modes = (1 + math.isqrt(1 + 4 * len(values))) // 2
    column, mode = np.repeat(layout(modes), 2, axis=0).T
    x, y = column + _HALF_WIDTH * (np.arange(len(values)) % 2 - 0.5), mode + 0.5
    guides = [[(-0.6, m), (modes - 0.4, m)] for m in range(modes)]
    axes.add_collection(LineCollection(guides, colors=GREY, linewidths=0.8, zorder=1))
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [_HALF_WIDTH / 2, 0.66]
    boxes = PolyCollection(
        list(np.stack([x, y], axis=1)[:, None] + corners),
        array=values,
        cmap=colormaps[colours].with_extremes(bad="#bbbbbb"),
        norm=Normalize(*limits),
        edgecolors="#555555",
        linewidths=0.4,
        zorder=2,
    )
    axes.add_collection(boxes)
    for h, (red, green, blue, _) in enumerate(boxes.to_rgba(values) if modes <= 14 else []):
        ink = "black" if 0.3 * red + 0.6 * green + 0.1 * blue > 0.5 else "white"
        size, turn = (7.5, 0) if modes <= 7 else (5.5, 90)
        text = "" if np.isnan(values[h]) else f"{values[h]:.{digits}f}"
        axes.text(x[h], y[h], text, ha="center", va="center", size=size, rotation=turn, color=ink)
    if crossed:
        axes.plot(
            x[crossed], y[crossed], "X", color="k", markersize=15, markeredgecolor="w", zorder=5
        )
    axes.set(xlim=(-0.6, modes - 0.4), ylim=(modes - 0.5, -0.5), ylabel="waveguide")
    axes.set(xlabel="column (light goes from left to right)")
    axes.set(xticks=range(modes), yticks=range(modes))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    assert axes.figure is not None
    axes.figure.colorbar(boxes, ax=axes, label=label, pad=0.015, aspect=25)


def setting(figure: Figure, measurement: Measurement, name: str) -> None:
    """The angles of one configuration, and its heater powers if it has any."""
    assert measurement.theta is not None and measurement.phi is not None
    angles, power = np.stack([measurement.phi, measurement.theta], 1).ravel(), measurement.power_mw
    grid = figure.subplots(1 + (power is not None), squeeze=False)[:, 0]
    figure.set_size_inches(WIDTH, len(grid) * mesh_height(math.isqrt(len(angles)) + 1))
    paint_mesh(grid[0], angles, "cividis", (0, 2 * np.pi), "angle (rad)", 2)
    grid[0].set_title(rf"Clements angles $\phi$ | $\theta$ of each cell, for {name}")
    if power is not None:
        paint_mesh(grid[1], power, "inferno", (0, power.max() or 1), "power (mW)", 1)
        grid[1].set_title(f"Heater power, {power.sum():.0f} mW in all")
