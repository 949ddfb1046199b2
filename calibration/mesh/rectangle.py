"""Clements' rectangle of ideal cells: where they lie, and the matrix that their angles give."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from drivers.interfaces.device import Array


@cache
def cell_places(modes: int) -> tuple[tuple[int, int], ...]:
    """(column, upper mode) of every cell, in the order in which light meets them."""
    return tuple((c, m) for c in range(modes) for m in range(c % 2, modes - 1, 2))


@cache
def columns(modes: int) -> tuple[tuple[slice, slice, slice], ...]:
    """For each column, the slices of its cells, of their upper modes and of their lower modes."""
    slices = []
    first = 0
    for column in range(modes):
        top = column % 2
        cells = (modes - top) // 2
        end = top + 2 * cells
        slices.append((slice(first, first + cells), slice(top, end, 2), slice(top + 1, end, 2)))
        first += cells
    return tuple(slices)


def propagate(blocks: Array, light: Array) -> Array:
    """Send `light` (..., modes, beams) through cells with matrices `blocks` (..., cells, 2, 2)."""
    shape = np.broadcast_shapes(blocks.shape[:-3], light.shape[:-2]) + light.shape[-2:]
    field = np.empty(shape, dtype=complex)
    field[...] = light
    for cells, upper, lower in columns(shape[-2]):
        pairs = field[..., upper.start : lower.stop, :]
        stacked = pairs.reshape(*shape[:-2], cells.stop - cells.start, 2, shape[-1])
        pairs[...] = (blocks[..., cells, :, :] @ stacked).reshape(pairs.shape)
    return field


def cell_matrices(theta: Array, phi: Array) -> Array:
    """Clements' cells [[e cos, -sin], [e sin, cos]] with e = exp(i phi), shape (..., 2, 2)."""
    cos, sin, phasor = np.cos(theta), np.sin(theta), np.exp(1j * phi)
    blocks = np.empty((*phasor.shape, 2, 2), dtype=complex)
    blocks[..., 0, 0], blocks[..., 0, 1] = phasor * cos, -sin
    blocks[..., 1, 0], blocks[..., 1, 1] = phasor * sin, cos
    return blocks


@dataclass(frozen=True)
class Mesh:
    """The angles of Clements' rectangular mesh, as `decompose` returns them.

    A mesh of M modes has M (M - 1) / 2 cells, listed in the order in which light meets them. Each
    cell acts on two neighbouring modes with the matrix

        [[exp(i phi) cos theta, -sin theta], [exp(i phi) sin theta, cos theta]].

    Leading axes of the arrays, if there are any, run over several meshes.

    Attributes:
        theta: The angle (..., cells) that sets how each cell splits the light, in radians.
        phi: The phase (..., cells) on each cell's upper input, in radians.
        output_phases: The phase (..., modes) on each output, behind the last cell, in radians.
    """

    theta: Array
    phi: Array
    output_phases: Array

    @property
    def modes(self) -> int:
        """The number of waveguides."""
        return int(self.output_phases.shape[-1])

    @property
    def cell_modes(self) -> list[int]:
        """The upper mode of each cell."""
        return [mode for _, mode in cell_places(self.modes)]

    def unitary(self) -> Array:
        """The matrices U[..., out, in] that these angles implement."""
        inner = propagate(cell_matrices(self.theta, self.phi), np.eye(self.modes))
        return np.asarray(np.exp(1j * self.output_phases)[..., None] * inner)
