"""A layout as a settings file gives it: by its name, or as the rows of a table."""

from typing import Literal

from pydantic import NonNegativeInt

from calibration.mesh.layout import Layout
from calibration.mesh.named import LayoutName, named_layout
from drivers.interfaces.device import Config


class Element(Config):
    """One row of a layout's table. Only a heater has a `channel`."""

    step: NonNegativeInt
    element: Literal["heater", "coupler"]
    waveguide: NonNegativeInt
    channel: NonNegativeInt | None = None


GivenLayout = LayoutName | list[Element]


def layout_of(given: GivenLayout, modes: int) -> Layout:
    """The layout that `given` describes. A table's heaters keep the order of its rows."""
    if isinstance(given, str):
        return named_layout(given, modes)
    heaters = tuple((row.step, row.waveguide) for row in given if row.element == "heater")
    couplers = tuple((row.step, row.waveguide) for row in given if row.element == "coupler")
    return Layout(modes, heaters, couplers)


def channels_of(given: GivenLayout) -> list[int] | None:
    """The channel of each heater, if `given` is a table that states them."""
    if isinstance(given, str):
        return None
    return [row.channel for row in given if row.channel is not None] or None
