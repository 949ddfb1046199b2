"""A study's figures."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure

from labctl.display.figures.canvas import COLOURS, WIDTH
from sim_backend.studies.runner import PointResult
from sim_backend.studies.trials import Point

Key = TypeVar("Key", bound=Hashable)

_AXES = {
    "shots": "shots per standard configuration",
    "theta_noise_rad": r"$\theta$ noise (rad)",
    "phi_noise_rad": r"$\phi$ noise (rad)",
}
# With this many cells in all the maps, their numbers would overlap, and are left out.
_MAX_LABELLED_CELLS = 170


def _grouped(
    results: list[PointResult], by: Callable[[Point], Key]
) -> dict[Key, list[PointResult]]:
    groups = defaultdict(list)
    for result in results:
        groups[by(result.point)].append(result)
    return groups


def _varying(results: list[PointResult]) -> list[str]:
    return [name for name in _AXES if len({getattr(o.point, name) for o in results}) > 1]


def _method(point: Point) -> str:
    return f"{point.schedule}, {point.estimator}"


def study(figure: Figure, results: list[PointResult]) -> None:
    """Draw maps if only the theta and phi noise vary, and otherwise curves."""
    if _varying(results) == ["theta_noise_rad", "phi_noise_rad"]:
        maps(figure, results)
    else:
        curves(figure, results)


def curves(figure: Figure, results: list[PointResult]) -> None:
    """Infidelity against the first quantity that varies, with a panel for each system."""
    along, *others = _varying(results) or ["shots"]
    systems = _grouped(results, lambda point: (point.modes, point.photons))
    shape = (2, 2) if len(systems) == 4 else (1, len(systems))
    figure.set_size_inches(WIDTH, 5.2 if len(systems) == 4 else 3.6)
    grid = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).ravel()

    def name(point: Point) -> str:
        return _method(point) + "".join(f", {_AXES[o]} {getattr(point, o):g}" for o in others)

    for axes, ((modes, photons), found) in zip(grid, systems.items(), strict=True):
        for i, (label, line) in enumerate(_grouped(found, name).items()):
            rows = sorted((getattr(o.point, along), 1 - o.fidelity, o.error) for o in line)
            style = {"color": COLOURS[i % 5], "marker": "osD^vP"[i % 6], "markersize": 3.5}
            axes.errorbar(*np.array(rows).T, label=label, linewidth=1, capsize=2, **style)
        title = f"M = {modes}, N = {photons}, {found[0].point.states} states"
        axes.set(xscale="log" if along == "shots" else "linear", yscale="log", title=title)
        axes.set(xlabel=_AXES[along], ylabel="1 − mean fidelity of rho_HW")
        axes.grid(color="#e5e5e5")
        axes.label_outer()
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=2 if others else 3
    )


def maps(figure: Figure, results: list[PointResult]) -> None:
    """Fidelity over the two noises, with a panel for each method."""
    methods = _grouped(results, _method)
    lowest = min(o.fidelity for o in results)
    figure.set_size_inches(WIDTH, 3.4)
    grid = figure.subplots(1, len(methods), sharey=True, squeeze=False)[0]
    for axes, (method, found) in zip(grid, methods.items(), strict=True):
        values = {(o.point.theta_noise_rad, o.point.phi_noise_rad): o.fidelity for o in found}
        thetas, phis = (sorted(set(each)) for each in zip(*values, strict=True))
        table = np.array([[values[theta, phi] for theta in thetas] for phi in phis])
        image = axes.imshow(table, "cividis", vmin=lowest, vmax=1, origin="lower", aspect="auto")
        labelled = table if table.size * len(grid) < _MAX_LABELLED_CELLS else np.empty((0, 0))
        for (row, column), value in np.ndenumerate(labelled):
            ink = "black" if value > (1 + lowest) / 2 else "white"
            axes.text(column, row, f"{value:.3f}", ha="center", va="center", size=6.5, color=ink)
        axes.set_xticks(range(len(thetas)), [f"{theta:g}" for theta in thetas], size=7.5)
        axes.set_yticks(range(len(phis)), [f"{phi:g}" for phi in phis], size=7.5)
        axes.set(xlabel=_AXES["theta_noise_rad"], ylabel=_AXES["phi_noise_rad"], title=method)
        axes.label_outer()
    first = results[0].point
    system = f"M = {first.modes}, N = {first.photons}, {first.shots:g} shots"
    figure.colorbar(image, ax=grid, label=f"mean fidelity of rho_HW ({system})", pad=0.02)
