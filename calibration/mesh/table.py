"""A layout as a settings file gives it: by its name, or as the rows of a table.

The rows come in the order of the light, which means that the steps on each waveguide never fall.
"""

import difflib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    SerializerFunctionWrapHandler,
    ValidationError,
    field_validator,
    model_serializer,
)

from calibration.mesh.layout import MAX_MODES, MAX_PARTS, Layout
from calibration.mesh.named import NAMES, LayoutName, named_layout
from drivers.interfaces.device import Config

MAX_ROWS = 2 * MAX_PARTS
# Gives the words for a row, from its index: "row 3", or "line 4" of a file.
RowName = Callable[[int], str]


class Element(Config):
    """One row of a layout's table, which is one heater or one coupler.

    Attributes:
        step: Its place along the chip, from 0 at the inputs. Within a step, a heater comes before a
            coupler.
        element: Whether it is a heater or a coupler.
        waveguide: The waveguide that it lies on, from 0. A coupler joins this waveguide to the
            next.
        channel: A heater's channel on its source. A coupler has none. If no heater has one, the
            heaters take `chip.channels`, or else the source's outputs, in the order of the rows.
    """

    step: int = Field(ge=0, lt=2**31)
    element: Literal["heater", "coupler"]
    waveguide: NonNegativeInt
    channel: NonNegativeInt | None = None

    @field_validator("element", mode="before")
    @classmethod
    def _in_any_case(cls, element: Any) -> Any:
        return element.lower() if isinstance(element, str) else element

    @property
    def waveguides(self) -> range:
        """Those that it lies on."""
        return range(self.waveguide, self.waveguide + (2 if self.element == "coupler" else 1))


class RowError(ValueError):
    """A mistake in one row of a table. Its message begins with the row's name."""


def _counted_from_1(row: int) -> str:
    return f"row {row + 1}"


def elements_of(rows: Sequence[Any], name: RowName = _counted_from_1) -> list[Element]:
    """Validate each of `rows` on its own."""
    if len(rows) > MAX_ROWS:
        raise ValueError(f"{len(rows):,} rows are past the limit of {MAX_ROWS:,}")
    elements = []
    for index, row in enumerate(rows):
        try:
            elements.append(Element.model_validate(row))
        except ValidationError as error:
            raise RowError(f"{name(index)}: {_in_words(error)}") from error
    return elements


def _in_words(error: ValidationError) -> str:
    problems = error.errors()
    # A misspelt key is both unknown and missing, and the first is of more help.
    found = next((each for each in problems if each["type"] == "extra_forbidden"), problems[0])
    if not found["loc"]:
        return 'a row is written as { step = 0, element = "heater", waveguide = 0, channel = 0 }'
    key = found["loc"][0]
    if found["type"] == "extra_forbidden":
        return f"unknown key {key!s:.40}; a row has {', '.join(Element.model_fields)}"
    if found["type"] == "missing":
        return f"{key} is required"
    if key == "element":
        return f"the element must be heater or coupler (found {found['input']!r:.40})"
    if found["type"] == "less_than":
        return f"{key} must be under {found['ctx']['lt']:,}"
    return f"{key} must be a whole number, from 0 (found {found['input']!r:.40})"


def _name_or_rows(given: Any) -> str | list[Element]:
    """Choose the union's member here, so that an error speaks of that one alone."""
    if isinstance(given, list | tuple):
        return elements_of(given)
    name = given.lower() if isinstance(given, str) else ""
    if name in NAMES:
        return name
    close = difflib.get_close_matches(name[:40], NAMES, n=1)
    raise ValueError(
        f"a layout is {', '.join(NAMES)}, a table's file such as mesh.csv, or a list of rows"
        + (f"; did you mean {close[0]}?" if close else "")
    )


GivenLayout = Annotated[LayoutName | list[Element], BeforeValidator(_name_or_rows)]


class HasLayout(Config):
    """The key `layout` of a chip's table.

    Attributes:
        layout: Where the couplers and heaters lie: "rectangular", "triangular" or "symmetric", the
            file of a table such as "mesh.csv", or that table's rows as a list. A file's name counts
            from the folder of the bench file.
    """

    layout: GivenLayout = "rectangular"

    @model_serializer(mode="wrap")
    def _without_default_layout(self, dump: SerializerFunctionWrapHandler) -> Any:
        """A run is resumed by comparing settings, and a released one stored no layout."""
        fields = dump(self)
        if self.layout == "rectangular":
            fields.pop("layout", None)
        return fields


def layout_of(given: GivenLayout, modes: int, name: RowName = _counted_from_1) -> Layout:
    """The layout that `given` describes. A table's heaters keep the order of its rows.

    Raises `RowError` for the first row with a mistake, and `ValueError` for one of the whole table.
    """
    if isinstance(given, str):
        return named_layout(given, modes)
    if not given:
        raise ValueError("the table has no rows")
    _require_on_chip(given, modes, name)
    _require_in_order(given, name)
    _require_one_channel_each(given, name)
    places = {}
    for kind in ("heater", "coupler"):
        places[kind] = tuple((row.step, row.waveguide) for row in given if row.element == kind)
        if not places[kind]:
            raise ValueError(f"the table has no {kind}s")
    return Layout(modes, places["heater"], places["coupler"])


def modes_of(rows: Sequence[Element]) -> int:
    """The fewest modes that hold `rows`, but within the limits of a layout."""
    needed = max((row.waveguides.stop for row in rows), default=0)
    return min(max(needed, 2), MAX_MODES)


def channels_of(given: GivenLayout) -> list[int] | None:
    """The channel of each heater, if `given` is a table that states them."""
    if isinstance(given, str):
        return None
    return [row.channel for row in given if row.channel is not None] or None


def _require_on_chip(rows: Sequence[Element], modes: int, name: RowName) -> None:
    for index, row in enumerate(rows):
        if row.waveguides.stop <= modes:
            continue
        cause = f"there is no waveguide {row.waveguide}"
        if row.waveguide < modes:
            cause = f"a coupler joins its waveguide to the next, and {row.waveguide} is the last"
        cause += f". A chip of {modes} modes has the waveguides 0 to {modes - 1}"
        if min(each.waveguide for each in rows) == 1:
            cause += ", but this table seems to count from 1"
        raise RowError(f"{name(index)}: {cause}")


def _require_in_order(rows: Sequence[Element], name: RowName) -> None:
    latest: dict[int, int] = {}
    taken: dict[tuple[str, int, int], int] = {}
    for index, row in enumerate(rows):
        for guide in row.waveguides:
            other = taken.setdefault((row.element, row.step, guide), index)
            if other != index:
                raise RowError(
                    f"{name(index)}: waveguide {guide} already has a {row.element} at step "
                    f"{row.step} ({name(other)})"
                )
            before = latest.get(guide, index)
            if row.step < rows[before].step:
                raise RowError(
                    f"{name(index)}: step {row.step} comes after step {rows[before].step} on "
                    f"waveguide {guide} ({name(before)}). Rows go in the order of the light: "
                    "correct the step, or sort the table by step"
                )
            latest[guide] = index


def _require_one_channel_each(rows: Sequence[Element], name: RowName) -> None:
    """Either every heater has a channel of its own, or none has."""
    has_channels = any(row.channel is not None for row in rows if row.element == "heater")
    users: dict[int, int] = {}
    for index, row in enumerate(rows):
        if row.channel is None:
            if row.element == "heater" and has_channels:
                raise RowError(f"{name(index)}: this heater has no channel, though others have")
        elif row.element == "coupler":
            raise RowError(f"{name(index)}: a coupler has no channel (found {row.channel})")
        elif (other := users.setdefault(row.channel, index)) != index:
            raise RowError(
                f"{name(index)}: channel {row.channel} already has a heater ({name(other)})"
            )


def table_of(layout: Layout, channels: Sequence[int | None]) -> list[Element]:
    """The rows of `layout`, with one of `channels` for each heater.

    The heaters keep their order, and so do the couplers. A calibration of the layout therefore fits
    the table too. Each heater is listed just before the first coupler that needs it.
    """
    heaters = [
        Element(step=step, element="heater", waveguide=guide, channel=channel)
        for (step, guide), channel in zip(layout.heaters, channels, strict=True)
    ]
    heater_steps, heater_guides = np.array(layout.heaters).T
    # The steps of each waveguide's couplers that are not yet listed.
    waiting: list[deque[int]] = [deque() for _ in range(layout.modes)]
    for step, guide in layout.couplers:
        waiting[guide].append(step)
        waiting[guide + 1].append(step)

    rows: list[Element] = []
    listed = 0
    for step, guide in layout.couplers:
        is_before = (heater_steps <= step) & (heater_guides >= guide) & (heater_guides <= guide + 1)
        for heater in heaters[listed : np.flatnonzero(is_before).max(initial=-1) + 1]:
            if waiting[heater.waveguide] and waiting[heater.waveguide][0] < heater.step:
                break
            rows.append(heater)
            listed += 1
        rows.append(Element(step=step, element="coupler", waveguide=guide))
        waiting[guide].popleft()
        waiting[guide + 1].popleft()
    return rows + heaters[listed:]
