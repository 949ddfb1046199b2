"""Figures of the reconstructed state. An entry that is NaN is drawn as undetermined."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from labctl.display.figures.canvas import BLUE, CALCULATED_BARS, DIVERGING, WIDTH
from labctl.display.text.determined import UNDETERMINED
from labctl.display.text.result import value_rows
from labctl.physics import hw
from labctl.physics.fock import Array
from labctl.reconstruct import Result

_PARTS = (("Re", np.real), ("Im", np.imag))
# With more labels along an axis they would crowd each other, so some are skipped.
_MAX_TICKS = 32
# In a larger matrix, the cells are too small to hold their numbers.
_MAX_LABELLED_SIZE = 7
_TARGET = "target (not measured)"
_RAW_COLOUR = "#777777"
# Hatched, since in a grey print no plain shade could be told from a value.
_UNDETERMINED: Any = {"facecolor": "#e4e4e4", "edgecolor": "#999999", "hatch": "////", "lw": 0}
_UNDETERMINED_LABEL = f"{UNDETERMINED}: the input phases are unknown"


def rho_hw(figure: Figure, result: Result) -> None:
    """The real and imaginary parts of rho_HW as heat maps, beside the target's."""
    assert result.rho_hw is not None
    names = [str(a) for a in range(result.modes)]
    matrices = (result.rho_hw, result.rho_hw_std, result.target_rho_hw)
    _heat_maps(figure, r"$\rho_\mathrm{HW}$", *matrices, names, ("row $a$", "column $b$"))


def rho_hw_general(figure: Figure, result: Result) -> None:
    """Heat maps of rho_HW in its general form, summed over the orbits."""
    assert result.rho_hw_general is not None
    names = [str(a) for a in range(result.modes)]
    matrices = (result.rho_hw_general, result.rho_hw_general_std, None)
    _heat_maps(figure, r"$\rho_\mathrm{HW}$", *matrices, names, ("row $a$", "column $b$"))


def rho_fock(figure: Figure, result: Result) -> None:
    """Heat maps of the whole state in the Fock basis, beside the target's."""
    assert result.rho_fock is not None
    names = ["".join(map(str, pattern)) for pattern in result.fock_basis or []]
    matrices = (result.rho_fock, result.rho_fock_std, result.target_rho_fock)
    _heat_maps(figure, r"$\rho$", *matrices, names, ("row pattern", "column pattern"))


def _heat_maps(
    figure: Figure,
    symbol: str,
    rho: Array,
    errors: Array | None,
    target: Array | None,
    names: list[str],
    axis_names: tuple[str, str],
) -> None:
    shown = [("estimate", rho, errors)]
    if target is not None:
        shown.append((_TARGET, target, None))
    size, one_row = len(rho), len(rho) <= 3 or target is None
    if target is None:
        rows, columns, height = 1, 2, 3.3
    elif one_row:
        rows, columns, height = 1, 4, 2.35
    else:
        rows, columns, height = 2, 2, 6.4
    figure.set_size_inches(WIDTH, height)
    grid = figure.subplots(rows, columns, sharey=True).ravel()
    limit = max(np.nanmax(np.abs([m.real, m.imag])) for _, m, _ in shown)
    if np.isnan(rho).any():
        patch = Patch(label=_UNDETERMINED_LABEL, **_UNDETERMINED)
        figure.legend(handles=[patch], loc="outside upper right")
    panels = [(part, *each) for part in _PARTS for each in shown]
    for axes, ((part, take), title, matrix, std) in zip(grid, panels, strict=True):
        image = axes.imshow(take(matrix), cmap=DIVERGING, vmin=-limit, vmax=limit, aspect="auto")
        ticks = range(0, size, 1 + size // 16)
        axes.set_xticks(ticks, [names[t] for t in ticks], rotation=90 if len(names[0]) > 2 else 0)
        axes.set_yticks(ticks, [names[t] for t in ticks])
        between = "\n" if columns > 2 else ", "
        axes.set(
            title=f"{part} {symbol}{between}{title}", xlabel=axis_names[1], ylabel=axis_names[0]
        )
        if np.isnan(matrix).any():
            # The image is transparent where it has no value.
            axes.add_patch(Rectangle((-0.5, -0.5), size, size, zorder=-1, **_UNDETERMINED))
        axes.label_outer()
        axes.spines[:].set(visible=True, color="#bbbbbb")
        axes.tick_params(length=0)
        for (a, b), value in np.ndenumerate(take(matrix) if size <= _MAX_LABELLED_SIZE else []):
            error = "" if std is None else f"\n±{take(std)[a, b]:.3f}"
            text = f"{round(value, 3) + 0.0:.3f}{error}".replace("-", "−")
            text = "?" if np.isnan(value) else text
            colour = "white" if abs(value) > 0.6 * limit else "black"
            font_size = 5.8 if size > 5 else 6.8
            axes.text(b, a, text, ha="center", va="center", size=font_size, color=colour)
    figure.colorbar(image, ax=grid, shrink=0.8 if one_row else 0.5, label="value", pad=0.02)


def entries(figure: Figure, result: Result) -> None:
    """The upper triangle of rho_HW, with error bars."""
    assert result.rho_hw is not None
    upper = np.triu_indices(result.modes)
    matrices = (result.rho_hw, result.rho_hw_std, result.target_rho_hw)
    values, errors, target = (None if m is None else m[upper] for m in matrices)
    assert values is not None
    names = [f"{a},{b}" for a, b in zip(*upper, strict=True)]
    raw = result.raw.rho_hw if result.raw else None
    labels = (r"$\rho_\mathrm{HW}[a,b]$", "entry $a,b$")
    _bars(figure, values, errors, target, names, *labels, None if raw is None else raw[upper])


def operators(figure: Figure, result: Result) -> None:
    """The expectation values, with error bars."""
    names, values, errors = zip(*value_rows(result), strict=True)
    target, labels = None, ("expectation value", "operator")
    if result.operators is not None:
        names = tuple(name[2:-1] for name in names)
        labels = (r"$\langle L(k,l)\rangle$", "operator $k,l$")
    if result.target_rho_hw is not None:
        square = hw.operator_values(result.target_rho_hw, result.photons).reshape(result.modes, -1)
        target = np.array([square[kl] for kl in hw.independent_operators(result.modes)])
    stds = None if errors[0] is None else np.array(errors)
    _bars(figure, np.array(values), stds, target, list(names), *labels)


def _bars(
    figure: Figure,
    values: Array,
    errors: Array | None,
    target: Array | None,
    names: list[str],
    symbol: str,
    axis_name: str,
    raw: Array | None = None,
) -> None:
    many, places = len(values) > 12, np.arange(len(values))
    figure.set_size_inches(WIDTH, 3.9 if many else 2.5)
    rows, columns = (2, 1) if many else (1, 2)
    grid: list[Axes] = list(figure.subplots(rows, columns, sharex=True, sharey=True))
    for axes, (part, take) in zip(grid, _PARTS, strict=True):
        axes.axhline(0, color="black", linewidth=0.5)
        for n, place in enumerate(np.flatnonzero(np.isnan(values))):
            label = UNDETERMINED if n == 0 else None
            axes.axvspan(place - 0.5, place + 0.5, label=label, **_UNDETERMINED)
        if target is not None:
            axes.bar(places, take(target), 0.7, label=_TARGET, **CALCULATED_BARS)
        if raw is not None:
            axes.plot(
                places + 0.2, take(raw), "x", color=_RAW_COLOUR, markersize=3, label="uncorrected"
            )
        axes.errorbar(
            places,
            take(values),
            None if errors is None else take(errors),
            fmt="o",
            color=BLUE,
            markersize=2 if many else 2.5,
            capsize=1.5 if many else 3,
            linewidth=0.9,
            label="estimate" if errors is None else "estimate ± 1 standard deviation",
        )
        step = 1 + len(values) // _MAX_TICKS
        axes.set_xticks(places[::step], names[::step], rotation=90 if len(values) > 8 else 0)
        axes.set(ylabel=f"{part} {symbol}", xlim=(-0.7, len(values) - 0.3))
        axes.set_xlabel(axis_name if axes is grid[1] or not many else "")
        axes.tick_params(labelleft=True)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
