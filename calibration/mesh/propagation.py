"""Light in a physical mesh.

A cell is: heater, coupler, heater, coupler, with both heaters on its upper waveguide. Heater 2c
is the outer phase of cell c and heater 2c + 1 its inner phase; coupler h follows heater h. A
coupler with angle error a is [[cos, i sin], [i sin, cos]] of pi/4 + a.
"""

from dataclasses import dataclass

import numpy as np

from calibration.mesh.layout import columns, layout
from drivers.interfaces.device import Array


def heater_count(modes: int) -> int:
    """Two for each cell."""
    return modes * (modes - 1)


def input_side_heaters(modes: int) -> list[int]:
    """The outer heaters of the first two columns. Together they only set the inputs' phases."""
    return list(range(0, 2 * (modes - 1), 2))


def heater_name(modes: int, heater: int) -> str:
    """As in "theta of cell 4 (column 1, modes 3-4)"."""
    column, mode = layout(modes)[heater // 2]
    role = "theta" if heater % 2 else "phi"
    return f"{role} of cell {heater // 2} (column {column}, modes {mode}-{mode + 1})"


def heater_places(modes: int) -> Array:
    """(heaters, 2): each heater's step along the chip, and its waveguide."""
    return np.array([(2 * c + stage, m) for c, m in layout(modes) for stage in (0, 1)])


def physical_phases(theta: Array, phi: Array, modes: int) -> Array:
    """Heater phases (..., heaters) that give Clements' cells, up to phases at the outputs.

    With inner phase pi - 2 theta, an MZI is Clements' cell at phi + pi, times exp(-i theta).
    That common phase is carried forward into the outer phases of the later cells.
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
    """`out` (batch, modes, beams), and what its derivatives are made of.

    Between heater h and its coupler, `upper[:, h]` and `lower[:, h]` (batch, beams) are the fields
    in the two arms, and `from_upper[:, h]` and `from_lower[:, h]` (batch, modes) carry them to
    the outputs. So d out / d phase h is i from_upper x upper.
    """

    out: Array
    upper: Array
    lower: Array
    from_upper: Array
    from_lower: Array


@dataclass(frozen=True)
class Circuit:
    """The passive parts: `couplers` (heaters,) in rad, and amplitude transmissions."""

    couplers: Array
    cells: Array
    inputs: Array
    outputs: Array

    @classmethod
    def perfect(cls, modes: int) -> "Circuit":
        """With 50:50 couplers and no loss."""
        heaters = heater_count(modes)
        return cls(np.zeros(heaters), np.ones(heaters // 2), np.ones(modes), np.ones(modes))

    def propagate(self, phases: Array, light: Array) -> Array:
        """The output fields for `phases` (batch, heaters) and `light` (..., modes, beams)."""
        return self._sweep(np.exp(1j * phases), light, None)

    def trace(self, phases: Array, light: Array) -> Trace:
        """`propagate`, with the fields inside."""
        modes, turns = len(self.inputs), np.exp(1j * phases)
        inside = np.empty((2, *phases.shape, light.shape[-1]), dtype=complex)
        out = self._sweep(turns, light, inside)
        onward = np.empty((2, *phases.shape, modes), dtype=complex)
        rest = np.tile(np.diag(self.outputs).astype(complex), (len(phases), 1, 1))
        for heaters, upper, lower in reversed(_stages(modes)):
            a, b = self._couple(heaters, rest[:, upper], rest[:, lower])
            onward[0, :, heaters], onward[1, :, heaters] = a, b
            rest[:, upper], rest[:, lower] = a * turns[:, heaters, None], b
        return Trace(out, inside[0], inside[1], onward[0], onward[1])

    def _sweep(self, turns: Array, light: Array, inside: Array | None) -> Array:
        field = np.empty((len(turns), *light.shape[-2:]), dtype=complex)
        field[:] = self.inputs[:, None] * light
        for heaters, upper, lower in _stages(len(self.inputs)):
            a, b = field[:, upper] * turns[:, heaters, None], field[:, lower]
            if inside is not None:
                inside[0, :, heaters], inside[1, :, heaters] = a, b
            field[:, upper], field[:, lower] = self._couple(heaters, a, b)
        return np.asarray(self.outputs[:, None] * field)

    def _couple(self, heaters: slice, a: Array, b: Array) -> tuple[Array, Array]:
        angle = np.pi / 4 + self.couplers[heaters, None]
        kept = np.sqrt(self.cells[heaters.start // 2 : heaters.stop // 2, None])
        through, across = kept * np.cos(angle), 1j * kept * np.sin(angle)
        return through * a + across * b, across * a + through * b


def _stages(modes: int) -> list[tuple[slice, slice, slice]]:
    return [
        (slice(2 * cells.start + stage, 2 * cells.stop, 2), upper, lower)
        for cells, upper, lower in columns(modes)
        for stage in (0, 1)
    ]
