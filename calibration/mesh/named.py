"""The layouts that have a name. Each is made of cells, in columns that are two steps long."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal

from calibration.mesh.layout import Layout, Place
from calibration.mesh.rectangle import cell_places

LayoutName = Literal["rectangular", "triangular", "symmetric"]
_Parts = tuple[tuple[Place, ...], tuple[Place, ...]]


def _couplers(cells: Iterable[Place]) -> tuple[Place, ...]:
    return tuple((2 * column + step, guide) for column, guide in cells for step in (0, 1))


def _rectangular(modes: int) -> _Parts:
    """Clements' rectangle. A cell has a heater before each coupler, on its upper waveguide."""
    couplers = _couplers(cell_places(modes))
    return couplers, couplers


def _triangular(modes: int) -> _Parts:
    """Reck's triangle of the same cells. Its base is on waveguides 0 and 1."""
    last = 2 * modes - 4
    couplers = _couplers(
        (column, guide)
        for column in range(last + 1)
        for guide in range(column % 2, min(column, last - column) + 1, 2)
    )
    return couplers, couplers


def _symmetric(modes: int) -> _Parts:
    """Bell and Walmsley's rectangle. A cell has a heater on both inner arms, and none outside.

    A waveguide that passes a column at the edge has a heater too, but for the first and last
    column.
    """
    cells = cell_places(modes)
    heaters = {(2 * column + 1, guide + arm) for column, guide in cells for arm in (0, 1)}
    heaters |= {(2 * column + 1, guide) for column in range(1, modes - 1) for guide in range(modes)}
    return tuple(sorted(heaters)), _couplers(cells)


_PARTS: dict[str, Callable[[int], _Parts]] = {
    "rectangular": _rectangular,
    "triangular": _triangular,
    "symmetric": _symmetric,
}
NAMES = tuple(_PARTS)


@cache
def named_layout(name: str, modes: int) -> Layout:
    """The layout called `name`, for a chip with `modes` waveguides."""
    return Layout(modes, *_PARTS[name](modes), name)


def rectangular(modes: int) -> Layout:
    """The layout of a chip that states none."""
    return named_layout("rectangular", modes)
