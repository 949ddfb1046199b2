"""The model of one heater chip: its electrical, thermal and optical parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    model_validator,
)

from calibration.mesh.layout import MAX_MODES, MAX_PARTS, Layout
from calibration.mesh.named import rectangular
from calibration.mesh.propagation import Circuit
from drivers.errors import ConfigError
from drivers.heating.limits import Loads
from drivers.interfaces.device import Array, Config


def _finite(value: Any) -> Array:
    try:
        array = np.array(value, dtype=float)
    except TypeError as error:
        raise ValueError("an array of numbers is needed") from error
    except OverflowError as error:
        raise ValueError("every value must be finite") from error
    if not np.isfinite(array).all():
        raise ValueError("every value must be finite")
    return array


Reals = Annotated[Array, PlainValidator(_finite), PlainSerializer(lambda array: array.tolist())]


def _is_diagonal(matrix: Array) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(np.diagonal(matrix)))


def _whole_matrix(value: Any) -> Array:
    array = _finite(value)
    is_short_form = array.ndim == 1 and len(array) <= 2 * MAX_PARTS
    return np.diag(array) if is_short_form else array


def _short_form(matrix: Array) -> Any:
    return (np.diagonal(matrix) if _is_diagonal(matrix) else matrix).tolist()


# From format 5 on, a matrix without crosstalk is stored as its diagonal.
Response = Annotated[Array, PlainValidator(_whole_matrix), PlainSerializer(_short_form)]
# The gain in rad/mW of a heater that does nothing. It is not 0, because gains are divided by.
NO_GAIN = 1e-9


class Sight(Config):
    """The part of a chip that a calibration with photons has seen.

    `inputs` are the lit inputs, and `outputs` has the outputs of each group of detectors. The path
    of light from other inputs, and its distribution within a group, are unknown.
    """

    inputs: list[int]
    outputs: list[list[int]]

    def require(self, inputs: Sequence[int], groups: Sequence[Sequence[int]]) -> None:
        """Raise `ConfigError` unless the calibration covers these `inputs` and output `groups`."""
        if unseen := [port for port in inputs if port not in self.inputs]:
            raise ConfigError(
                f"the chip was calibrated with photons in the inputs {self.inputs}, so the way "
                f"of light from {unseen} is unknown. Use a [preparation] from those inputs, or "
                "calibrate with the laser, or with more photons (--photons)"
            )
        for group in map(set, groups):
            if set().union(*(seen for seen in self.outputs if group >= set(seen))) != group:
                raise ConfigError(
                    f"the chip was calibrated with detectors on the outputs {self.outputs}, so the "
                    f"light in {sorted(group)} is unknown. Calibrate again with these detectors"
                )


def with_default_layout(stored: Any) -> Any:
    """The fields of a stored record, with the rectangle if it is too old to have a layout."""
    if not isinstance(stored, dict) or "layout" in stored:
        return stored
    return stored | {"layout": rectangle_for(stored)}


def rectangle_for(stored: Any) -> Layout:
    """The rectangle of a stored record's `modes`. If those are wrong, which refuses it, any one."""
    try:
        modes = TypeAdapter(int).validate_python(stored["modes"])
    except (KeyError, TypeError, ValueError):
        modes = 0
    return rectangular(modes if 2 <= modes <= MAX_MODES else 2)


class ChipModel(Config):
    """The parameters of a heater chip. At the powers P in mW, the phases in rad are

        phase[i] = offset_rad[i] + sum over j of rad_per_mw[i, j] P[j].

    The diagonal of `rad_per_mw` has the heaters' gains, and the rest is thermal crosstalk. Arrays
    run over the parts of `layout`. Its static phases count as heaters without a channel. Losses are
    in dB.
    Heaters in `held` stay off: they are `dead`, or their effect could not be seen. Each cell loses
    `cell_loss_db` plus its own `cell_excess_db`. Without a `sight`, the whole chip is known.
    """

    modes: int = Field(ge=2, le=MAX_MODES)
    channels: list[int]
    resistance_ohm: Reals
    rise_per_mw: Reals
    offset_rad: Reals
    rad_per_mw: Response
    coupler_rad: Reals
    cell_loss_db: float = 0.0
    input_loss_db: Reals
    output_loss_db: Reals
    dead: list[int] = Field(default_factory=list)
    held: list[int] = Field(default_factory=list)
    input_phases_known: bool = True
    ground_ohm: float = Field(default=0.0, ge=0)
    cell_excess_db: Reals | None = None
    sight: Sight | None = None
    layout: Layout

    _default_layout = model_validator(mode="before")(with_default_layout)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.layout.modes != self.modes:
            raise ValueError(f"the layout has {self.layout.modes} modes, not {self.modes}")
        heaters = len(self.layout.shifters)
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
            ("channels", "resistance_ohm", "rise_per_mw", "offset_rad"), (heaters,)
        )
        shapes["coupler_rad"] = (len(self.layout.couplers),)
        shapes |= dict.fromkeys(("input_loss_db", "output_loss_db"), (self.modes,))
        if self.cell_excess_db is not None:
            shapes["cell_excess_db"] = (len(self.layout.cells),)
        for name, shape in {**shapes, "rad_per_mw": (heaters, heaters)}.items():
            if np.shape(getattr(self, name)) != shape:
                raise ValueError(f"{name} must have the shape {shape} for {self.modes} modes")
        if not set(self.dead) <= set(self.held) <= set(range(heaters)):
            raise ValueError("dead heaters must be held, and held heaters must exist")
        if not set(self.layout.static) <= set(self.held):
            raise ValueError("the layout's static phases must be held")
        if min(self.resistance_ohm.min(), np.diag(self.rad_per_mw).min()) <= 0:
            raise ValueError("resistances and phases per mW must be positive")
        if self.rise_per_mw.min() < 0:
            raise ValueError("rise_per_mw must not be negative")
        return self

    @classmethod
    def from_heaters(
        cls, layout: Layout, channels: list[int], ohm: Array, power_2pi_mw: Array, offset_rad: Array
    ) -> "ChipModel":
        """A chip with perfect couplers, no crosstalk and no loss.

        Args:
            layout: Each other argument has a value for each of its shifters.
            channels, ohm: Each heater's channel on the source, and its resistance.
            power_2pi_mw: The power that shifts each heater's phase by 2 pi.
            offset_rad: Each heater's phase at no power.
        """
        return cls(
            modes=layout.modes,
            layout=layout,
            held=list(layout.static),
            channels=channels,
            resistance_ohm=ohm,
            rise_per_mw=np.zeros(len(ohm)),
            offset_rad=offset_rad,
            rad_per_mw=np.diag(2 * np.pi / power_2pi_mw),
            coupler_rad=np.zeros(len(layout.couplers)),
            input_loss_db=np.zeros(layout.modes),
            output_loss_db=np.zeros(layout.modes),
        )

    def changed(self, **values: Any) -> "ChipModel":
        """A copy with other values."""
        return ChipModel(**{name: getattr(self, name) for name in ChipModel.model_fields} | values)

    @property
    def loads(self) -> Loads:
        """The electrical model of the heaters."""
        return Loads(self.resistance_ohm, self.rise_per_mw, self.ground_ohm)

    @property
    def power_2pi_mw(self) -> Array:
        """The power with which each heater shifts its own phase by 2 pi (one turn)."""
        return np.asarray(2 * np.pi / np.diag(self.rad_per_mw))

    @property
    def live(self) -> Array:
        """A mask of the heaters that may be given power."""
        is_live = np.ones(len(self.channels), dtype=bool)
        is_live[self.held] = False
        return is_live

    @property
    def driven(self) -> Array:
        """A mask of the channels whose drive may be nonzero.

        These are the live heaters, and the held ones that must follow a common ground's voltage.
        """
        is_dead = np.isin(np.arange(len(self.channels)), self.dead)
        follows = (np.array(self.channels) >= 0) & ~is_dead & (self.ground_ohm > 0)
        return np.asarray(self.live | follows)

    @property
    def usual_gain(self) -> float:
        """The median gain of the live heaters, in rad/mW."""
        return float(np.median(np.diag(self.rad_per_mw)[self.live]))

    @property
    def cell_losses_db(self) -> Array:
        """The loss of each cell."""
        excess = 0.0 if self.cell_excess_db is None else self.cell_excess_db
        return np.asarray(np.full(len(self.layout.cells), self.cell_loss_db) + excess)

    @cached_property
    def circuit(self) -> Circuit:
        """The passive optical parts. A loss of L dB is the amplitude transmission 10^(-L / 20)."""
        losses = (self.cell_losses_db, self.input_loss_db, self.output_loss_db)
        return Circuit(self.layout, self.coupler_rad, *(10 ** (-loss / 20) for loss in losses))

    @cached_property
    def has_crosstalk(self) -> bool:
        """Whether `rad_per_mw` has off-diagonal entries. If not, large products can be skipped."""
        return not _is_diagonal(self.rad_per_mw)

    @cached_property
    def _live_inverse(self) -> Array:
        return np.linalg.inv(self.rad_per_mw[np.ix_(self.live, self.live)]).T

    def heaters_short_of_2pi(self, most_mw: Array) -> list[int]:
        """The live heaters that cannot reach 2 pi with `most_mw`."""
        return [int(h) for h in np.flatnonzero((most_mw < self.power_2pi_mw) & self.live)]

    def phases(self, power_mw: Array) -> Array:
        """The phases (..., heaters) that these powers give."""
        if not self.has_crosstalk:
            return np.asarray(self.offset_rad + power_mw * np.diagonal(self.rad_per_mw))
        return np.asarray(self.offset_rad + power_mw @ self.rad_per_mw.T)

    def powers_for(self, phases: Array, most_mw: Array) -> Array:
        """Powers (batch, heaters) between 0 and `most_mw` that give `phases` modulo 2 pi.

        It solves rad_per_mw P = (phases - offset_rad) mod 2 pi for the live heaters. A phase out of
        a heater's reach gets the nearer end of its range. Callers see that in the error of the
        matrix that the powers really give.
        """
        live = self.live
        # The 1e-9 keeps a phase that rounding made slightly negative from becoming a whole turn.
        needed = (phases[:, live] - self.offset_rad[live] + 1e-9) % (2 * np.pi) - 1e-9
        powers = np.zeros(phases.shape)
        if self.has_crosstalk:
            powers[:, live] = _invert_crosstalk(self._live_inverse, needed)
        else:
            powers[:, live] = needed / np.diagonal(self.rad_per_mw)[live]
        nearer_to_zero = powers > np.maximum(most_mw, (most_mw + self.power_2pi_mw) / 2)
        return np.where(nearer_to_zero, 0.0, np.clip(powers, 0, most_mw))


def _invert_crosstalk(inverse: Array, needed: Array) -> Array:
    """P = needed @ inverse, adding 2 pi to a heater's phase while its power is negative."""
    # Crosstalk can overshoot a small phase, which then needs another turn, and so on.
    for _ in range(len(inverse)):
        negative = needed @ inverse < -1e-6
        if not negative.any():
            break
        needed = needed + 2 * np.pi * negative
    return np.asarray(needed @ inverse)
