"""A layout in words: whether it can make every unitary, and what it lacks."""

import numpy as np

from calibration.mesh.layout import Layout, Place
from labctl.errors import first_few

# A list of places is cut short after this many, to keep its sentence on a line or two.
_MOST_NAMED = 4


def universality(layout: Layout) -> bool | None:
    """Whether it makes every unitary but for the ports' phases. None if neither is certain.

    Such a unitary has (M - 1)^2 parameters, and needs M (M - 1) / 2 operations on two modes.
    """
    if layout.is_universal:
        return True
    is_ruled_out = not layout.connections.all() or bool(_shortages(layout))
    return False if is_ruled_out else None


def lacks(layout: Layout) -> list[str]:
    """A sentence for each reason why `layout` may not be universal."""
    if layout.is_universal:
        return []
    found = [*_missing_paths(layout), *_shortages(layout)]
    tunable = set(layout.tunable_cells)
    lone = [layout.couplers[cell[0]] for cell in layout.cells if len(cell) == 1]
    if lone:
        found.append(f"A lone coupler has a fixed splitting ratio: {_places(lone)}.")
    fixed = [layout.couplers[c[0]] for c in layout.cells if len(c) == 2 and c not in tunable]
    if fixed:
        found.append(f"A cell has no heater between its two couplers: {_places(fixed)}.")
    between = [s for s in layout.static if not layout.is_inner[s] and s not in layout.input_side]
    if unset := [layout.shifters[s] for s in between]:
        found.append(f"A phase between cells needs a heater, as at {_places(unset)}.")
    return found or ["Its cells are in an order that cannot reverse the order of the waveguides."]


def _missing_paths(layout: Layout) -> list[str]:
    pairs = [f"{i} to {out}" for i, out in np.argwhere(~layout.connections.T).tolist()]
    return [f"Light has no path from input to output: {first_few(pairs)}."] if pairs else []


def _shortages(layout: Layout) -> list[str]:
    modes, found = layout.modes, []
    present = len(layout.cells)
    if present < (needed := modes * (modes - 1) // 2):
        found.append(f"{modes} modes need {needed} cells or lone couplers, and it has {present}.")
    working = len(layout.heaters) - len(layout.idle_heaters)
    if working < (needed := (modes - 1) ** 2):
        found.append(f"{modes} modes need {needed} heaters with an effect, and it has {working}.")
    return found


def _places(places: list[Place]) -> str:
    return first_few([f"step {step} on waveguide {guide}" for step, guide in places], _MOST_NAMED)
