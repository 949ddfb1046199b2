"""The [scan] table of an experiment: the knob that is turned, and its values."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, Strict, field_validator, model_validator

from labctl.plain_numbers import plain

# An analysis holds a result for every point, and is stored as one record.
MAX_POINTS = 10_000

DipShape = Literal["gaussian", "exponential", "triangular", "lorentzian", "sinc"]
FitChoice = Literal["auto", "dip", "fringe", "none"]


class ScanTable(BaseModel):
    """A scan repeats the experiment at each value of a knob. Give `actuator` or `phase_mode`.

    Attributes:
        actuator: The knob to move. It is the NAME of an `[actuators.NAME]` table in the bench file.
        phase_mode: The mode, or a list of modes, whose phase is the knob. The chip adds that phase
            after the `unitary` of the `[preparation]`. Modes count from 0.
        values: The knob's values, in the actuator's unit or in radians. Give a list, or a range
            that includes both ends, as in `{ start = -4, stop = 4, points = 41 }`.
        fit: The curve to fit to the points. A peak counts as a `dip`, and with `auto` the counts
            decide.
        shape: The shape of a dip. Without it the counts decide, and the error bars allow for the
            other shapes that would fit too.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    actuator: str | None = Field(default=None, min_length=1)
    phase_mode: list[Annotated[int, Strict(), Field(ge=0)]] | None = Field(None, min_length=1)
    values: list[Annotated[float, Strict()]] = Field(min_length=1)
    fit: FitChoice = "auto"
    shape: DipShape | None = None

    @field_validator("phase_mode", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return [given] if isinstance(given, int) else given

    @field_validator("values", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            return _evenly_spaced(given)
        if isinstance(given, list | tuple | range):
            _require_few(len(given))
            return plain(list(given))
        return given

    @model_validator(mode="after")
    def _one_knob(self) -> Self:
        if (self.actuator is None) == (self.phase_mode is None):
            raise ValueError("give exactly one of actuator and phase_mode")
        if self.shape is not None and self.fit not in ("auto", "dip"):
            raise ValueError('shape is only for fit = "dip"')
        return self

    @property
    def knob(self) -> str:
        """What is scanned, in words."""
        if self.actuator is not None:
            return self.actuator
        modes = self.phase_mode or []
        return f"phase of mode{'s' if len(modes) > 1 else ''} {', '.join(map(str, modes))}"


def _require_few(points: int) -> None:
    if points > MAX_POINTS:
        raise ValueError(f"a scan has at most {MAX_POINTS:,} points (found {points:,})")


def _evenly_spaced(table: Mapping[str, Any]) -> list[float]:
    """The values of { start, stop, points }, with both ends."""
    kinds = {"start": (int, float), "stop": (int, float), "points": (int,)}
    if table.keys() != kinds.keys() or any(type(table[key]) not in kinds[key] for key in kinds):
        raise ValueError("give a list, or a range as in { start = -3, stop = 3, points = 61 }")
    if table["points"] < 2:
        raise ValueError("a range needs at least 2 points")
    _require_few(table["points"])
    with np.errstate(all="ignore"):
        values = np.linspace(float(table["start"]), float(table["stop"]), table["points"])
    # Without the rounding errors of the steps, a value reads 0.3 and not 0.30000000000000004.
    return [float(f"{value:.14g}") for value in values]
