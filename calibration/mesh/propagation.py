"""Propagation of light through a physical mesh, with imperfect couplers and loss.

A cell is: heater, coupler, heater, coupler, with both heaters on its upper waveguide. Heater 2c is
the outer phase of cell c and heater 2c + 1 its inner phase; coupler h follows heater h. A coupler
with angle error a is [[cos, i sin], [i sin, cos]] of pi/4 + a.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibration.mesh.layout import columns, layout
from drivers.interfaces.device import Array


def heater_count(modes: int) -> int:
    """The number of heaters in a mesh: two for each cell."""
    return modes * (modes - 1)


def input_side_heaters(modes: int) -> list[int]:
    """The outer heaters of the first two columns. Together they only set the inputs' phases."""
    return list(range(0, 2 * (modes - 1), 2))


def heater_name(modes: int, heater: int) -> str:
    """A heater's name for messages, as in "theta of cell 4 (column 1, modes 3-4)"."""
    column, mode = layout(modes)[heater // 2]
    role = "theta" if heater % 2 else "phi"
    return f"{role} of cell {heater // 2} (column {column}, modes {mode}-{mode + 1})"


def heater_places(modes: int) -> Array:
    """Each heater's position (heaters, 2): its step along the chip, and its waveguide.

    A column of cells is two steps long.
    """
    return np.array([(2 * c + stage, m) for c, m in layout(modes) for stage in (0, 1)])


def physical_phases(theta: Array, phi: Array, modes: int) -> Array:
    """Heater phases (..., heaters) that give Clements' cells, up to phases at the outputs.

    `theta` and `phi` (..., cells) are the angles in rad of a mesh with `modes` waveguides. With the
    inner phase pi - 2 theta, an MZI is Clements' cell at phi + pi, times exp(-i theta). That common
    phase is carried forward, as c on each waveguide, into the outer phases of the later cells:

        inner = pi - 2 theta,    outer = phi - pi - c_upper + c_lower    (mod 2 pi)
    """
    carried = np.zeros((*theta.shape[:-1], modes))
    phases = np.empty((*theta.shape, 2))
    phases[..., 1] = np.pi - 2 * theta
    for cells, upper, lower in columns(modes):
        phases[..., cells, 0] = phi[..., cells] - np.pi - carried[..., upper] + carried[..., lower]
        carried[..., lower] -= theta[..., cells]
        carried[..., upper] = carried[..., lower]
    return np.asarray(phases.reshape(*theta.shape[:-1], -1) % (2 * np.pi))


@dataclass(frozen=True)
class Trace:
    """The output fields `out` (batch, modes, beams), and the inner fields for their derivatives.

    Between heater h and its coupler, `upper[:, h]` and `lower[:, h]` (batch, beams) are the fields
    in the two arms. `from_upper[:, h]` and `from_lower[:, h]` (batch, modes) are the amplitudes
    from there to each output. So d out / d phase_h = i outer(from_upper[:, h], upper[:, h]).
    """

    out: Array
    upper: Array
    lower: Array
    from_upper: Array
    from_lower: Array


class _Stage(NamedTuple):
    """One step along the chip: its heaters, their two modes, and their couplers' amplitudes."""

    heaters: slice
    upper: slice
    lower: slice
    through: Array
    across: Array

    def couple(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The fields behind the couplers, for `a` in the upper modes and `b` in the lower ones."""
        return self.through * a + self.across * b, self.across * a + self.through * b


@dataclass(frozen=True)
class Circuit:
    """The passive parts of a chip.

    `couplers` (heaters,) has each coupler's angle error in rad. `cells` (cells,), `inputs` (modes,)
    and `outputs` (modes,) are amplitude transmissions.
    """

    couplers: Array
    cells: Array
    inputs: Array
    outputs: Array

    @classmethod
    def perfect(cls, modes: int) -> "Circuit":
        """A circuit with 50:50 couplers and no loss."""
        heaters = heater_count(modes)
        return cls(np.zeros(heaters), np.ones(heaters // 2), np.ones(modes), np.ones(modes))

    def propagate(self, phases: Array, light: Array) -> Array:
        """The output fields for `phases` (batch, heaters) and `light` (..., modes, beams)."""
        return self._forward(_phasors(phases), light, None)

    def trace(self, phases: Array, light: Array) -> Trace:
        """Like `propagate`, but keep the inner fields, from one forward and one backward pass."""
        modes, (batch, heaters) = len(self.inputs), phases.shape
        phasors = _phasors(phases)
        inside = np.empty((2, heaters, light.shape[-1], batch), dtype=complex)
        out = self._forward(phasors, light, inside)
        onward = np.empty((2, heaters, modes, batch), dtype=complex)
        to_outputs = np.empty((modes, modes, batch), dtype=complex)
        to_outputs[:] = np.diag(self.outputs)[..., None]
        for stage in reversed(self._stages):
            a, b = stage.couple(to_outputs[stage.upper], to_outputs[stage.lower])
            onward[0, stage.heaters], onward[1, stage.heaters] = a, b
            to_outputs[stage.upper], to_outputs[stage.lower] = a * phasors[stage.heaters], b
        return Trace(out, *map(_batch_first, (*inside, *onward)))

    def _forward(self, phasors: Array, light: Array, inside: Array | None) -> Array:
        """The batch is the last axis while the light is under way, so NumPy's loops are long."""
        field = np.empty((*light.shape[-2:], phasors.shape[-1]), dtype=complex)
        field.transpose(2, 0, 1)[:] = self.inputs[:, None] * light
        for stage in self._stages:
            a, b = field[stage.upper] * phasors[stage.heaters], field[stage.lower]
            if inside is not None:
                inside[0, stage.heaters], inside[1, stage.heaters] = a, b
            field[stage.upper], field[stage.lower] = stage.couple(a, b)
        return _batch_first(self.outputs[:, None, None] * field)

    @cached_property
    def _stages(self) -> list[_Stage]:
        angle = np.pi / 4 + self.couplers[:, None, None]
        transmission = np.sqrt(self.cells).repeat(2)[:, None, None]
        through, across = transmission * np.cos(angle) + 0j, 1j * transmission * np.sin(angle)
        return [
            _Stage(heaters, upper, lower, through[heaters], across[heaters])
            for cells, upper, lower in columns(len(self.inputs))
            for heaters in (slice(2 * cells.start + step, 2 * cells.stop, 2) for step in (0, 1))
        ]


def _phasors(phases: Array) -> Array:
    """exp(i phase), from (batch, heaters) to (heaters, 1, batch)."""
    return np.asarray(np.exp(1j * np.ascontiguousarray(phases.T))[:, None])


def _batch_first(fields: Array) -> Array:
    return np.ascontiguousarray(fields.transpose(2, 0, 1))
