"""Propagation of light through a physical mesh, with imperfect couplers and loss.

A coupler with angle error a is [[cos, i sin], [i sin, cos]] of pi/4 + a, and has half the loss in
dB of its cell. Shifters behind the last coupler of their waveguide are left out: no detector sees
them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from calibration.mesh.layout import Layout
from drivers.interfaces.device import Array

# A loss of L dB multiplies an amplitude by exp(-NEPER_PER_DB L).
NEPER_PER_DB = np.log(10) / 20

_Index = slice | Array
# The segments that enter the couplers from above, and from below.
_UPPER, _LOWER = slice(0, -1, 2), slice(1, None, 2)


@dataclass(frozen=True)
class Trace:
    """The output fields `out` (batch, modes, beams), and the inner fields for their derivatives.

    `inside` (segments, beams, batch) has the field at the end of each segment, and `onward`
    (segments, modes, batch) the amplitudes from there to each output.
    """

    out: Array
    inside: Array
    onward: Array

    def at(self, segments: _Index) -> tuple[Array, Array]:
        """`onward` (batch, segments, modes) and `inside` (batch, segments, beams) of `segments`.

        The derivative of `out` by the phase of a segment is i outer(onward, inside).
        """
        return _batch_first(self.onward[segments]), _batch_first(self.inside[segments])


class _Step(NamedTuple):
    """The couplers of one step. Each pair is for their upper and their lower side."""

    couplers: Array
    guides: tuple[_Index, _Index]
    segments: tuple[_Index, _Index]
    is_shifted: tuple[bool, bool]


def _index(numbers: Array) -> _Index:
    """`numbers` as a slice if they are evenly spaced, since NumPy then makes no copy."""
    gaps = set(np.diff(numbers).tolist()) or {1}
    if len(gaps) > 1 or min(gaps) < 1:
        return numbers
    return slice(int(numbers[0]), int(numbers[-1]) + 1, min(gaps))


@lru_cache(maxsize=4)
def _steps(layout: Layout) -> list[_Step]:
    steps, guides = np.array(layout.couplers).T
    found = []
    for step in np.unique(steps):
        couplers = np.flatnonzero(steps == step)
        upper, lower = 2 * couplers, 2 * couplers + 1
        shifted = layout.gauge.segments
        found.append(
            _Step(
                couplers,
                (_index(guides[couplers]), _index(guides[couplers] + 1)),
                (_index(upper), _index(lower)),
                (bool(np.isin(upper, shifted).any()), bool(np.isin(lower, shifted).any())),
            )
        )
    return found


class _Stage(NamedTuple):
    """One step of a circuit, with its couplers' amplitudes (couplers, 1, 1)."""

    step: _Step
    through: Array
    across: Array

    def couple(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The fields behind the couplers, for `a` in the upper guides and `b` in the lower ones."""
        return self.through * a + self.across * b, self.across * a + self.through * b

    def shift(self, a: Array, b: Array, phasors: Array) -> tuple[Array, Array]:
        """`a` and `b`, times the phase factors of the segments that enter the couplers."""
        (upper, lower), (shifts_upper, shifts_lower) = self.step.segments, self.step.is_shifted
        return a * phasors[upper] if shifts_upper else a, b * phasors[lower] if shifts_lower else b


@dataclass(frozen=True)
class Circuit:
    """The passive parts of a chip with that `layout`.

    `couplers` has each coupler's angle error in rad. `cells`, `inputs` and `outputs` have the
    amplitude transmission of each. Light given as complex64 is sent through in single precision.
    """

    layout: Layout
    couplers: Array
    cells: Array
    inputs: Array
    outputs: Array

    @classmethod
    def perfect(cls, layout: Layout) -> "Circuit":
        """A circuit with 50:50 couplers and no loss."""
        couplers, *losses = layout.passive_counts
        return cls(layout, np.zeros(couplers), *map(np.ones, losses))

    def propagate(self, phases: Array, light: Array) -> Array:
        """The output fields for `phases` (batch, shifters) and `light` (..., modes, beams)."""
        return self._forward(self._phasors(phases, light), light, None)

    def trace(self, phases: Array, light: Array) -> Trace:
        """Like `propagate`, but keep the inner fields, from one forward and one backward pass."""
        phasors = self._phasors(phases, light)
        out, inside = self._forward_keeping(phasors, light)
        to_outputs = np.broadcast_to(np.diag(self.outputs), (len(phases), *2 * self.outputs.shape))
        return Trace(out, inside, self._backward(phasors, to_outputs))

    def slopes(self, phases: Array, light: Array) -> Array:
        """The derivatives (batch, parts, outputs, beams) of the output fields, per rad or dB.

        The parts are the shifters, and then those of `Layout.passive_counts`. Each derivative is
        the outer product of the amplitudes from the part to the outputs with the field at the
        part, times i for an angle or -NEPER_PER_DB for a loss. A coupler swaps the two sides.
        """
        trace = self.trace(phases, light)
        onward, inside = trace.at(slice(None))
        identity = np.eye(self.layout.modes)

        def outer(after: Array, before: Array) -> Array:
            return np.asarray(after[..., None] * before[..., None, :])

        across = outer(onward[:, _UPPER], inside[:, _LOWER])
        across += outer(onward[:, _LOWER], inside[:, _UPPER])
        return self._by_part(outer(onward, inside), across, outer(identity, trace.out))

    def gradient(self, phases: Array, light: Array, weigh: Callable[[Array], Array]) -> Array:
        """The derivatives (batch, parts) of a cost, from one forward and one backward pass.

        `weigh` is given the output fields, and returns g such that d cost = Re sum g d(fields).
        This is the adjoint method: it equals Re sum g `slopes`, at a small share of the work.
        """
        phasors = self._phasors(phases, light)
        out, inside = self._forward_keeping(phasors, light)
        weights = weigh(out)
        onward = self._backward(phasors, weights * self.outputs[:, None].astype(out.dtype))
        across = onward[_UPPER] * inside[_LOWER]
        across += onward[_LOWER] * inside[_UPPER]
        onward *= inside
        sums = onward.sum(axis=1).T, across.sum(axis=1).T, np.sum(weights * out, axis=2)
        return self._by_part(*sums).real

    def _by_part(self, through: Array, across: Array, outputs: Array) -> Array:
        """The derivatives (batch, parts, ...), from the light that takes each way.

        Args:
            through: The part of the output that has gone through each segment.
            across: The same for each coupler, if its two sides were swapped.
            outputs: The part that is at each output.
        """
        layout = self.layout
        last = 2 * np.array([cell[-1] for cell in layout.cells])
        halves = np.array([len(cell) / 2 for cell in layout.cells], dtype=np.float32)
        cells = through[:, last] + through[:, last + 1]
        cells *= halves.reshape(-1, *[1] * (cells.ndim - 2))
        inputs = through[:, layout.segments[0]]
        is_uncoupled = layout.segments[0] == 2 * len(layout.couplers)
        inputs[:, is_uncoupled] = outputs[:, is_uncoupled]
        shifters = through[:, layout.gauge.segments]
        found = np.concatenate([shifters, across, cells, inputs, outputs], axis=1)
        angles = len(layout.shifters) + len(layout.couplers)
        found[:, :angles] *= 1j
        found[:, angles:] *= -float(NEPER_PER_DB)
        return found

    def _phasors(self, phases: Array, light: Array) -> Array:
        """exp(i phase) of each segment, (segments, 1, batch), in the precision of `light`."""
        segments = self.layout.gauge.segments
        dtype = np.complex64 if light.dtype == np.complex64 else np.complex128
        of_shifters = np.exp(1j * np.ascontiguousarray(phases.T))
        found = np.ones((2 * len(self.couplers) + 1, len(phases)), dtype=dtype)
        if self.layout.gauge.shares_segments:
            np.multiply.at(found, segments, of_shifters)
        else:
            found[segments] = of_shifters
        return found[:, None]

    def _forward_keeping(self, phasors: Array, light: Array) -> tuple[Array, Array]:
        inside = np.empty((len(phasors), light.shape[-1], phasors.shape[-1]), dtype=phasors.dtype)
        inside[-1] = 0
        return self._forward(phasors, light, inside), inside

    def _forward(self, phasors: Array, light: Array, inside: Array | None) -> Array:
        """The batch is the last axis while the light is under way, so NumPy's loops are long."""
        field = np.empty((*light.shape[-2:], phasors.shape[-1]), dtype=phasors.dtype)
        field.transpose(2, 0, 1)[:] = self.inputs[:, None] * light
        for stage in self._stages(phasors):
            upper, lower = stage.step.guides
            a, b = stage.shift(field[upper], field[lower], phasors)
            if inside is not None:
                inside[stage.step.segments[0]], inside[stage.step.segments[1]] = a, b
            field[upper], field[lower] = stage.couple(a, b)
        field *= self.outputs[:, None, None]
        return _batch_first(field)

    def _backward(self, phasors: Array, at_outputs: Array) -> Array:
        """Send `at_outputs` (batch, modes, any) back: the amplitudes (segments, any, batch)."""
        field = np.array(at_outputs.transpose(1, 2, 0), dtype=phasors.dtype, order="C")
        onward = np.empty((len(phasors), *field.shape[1:]), dtype=phasors.dtype)
        onward[-1] = 0
        for stage in reversed(self._stages(phasors)):
            upper, lower = stage.step.guides
            a, b = stage.couple(field[upper], field[lower])
            onward[stage.step.segments[0]], onward[stage.step.segments[1]] = a, b
            field[upper], field[lower] = stage.shift(a, b, phasors)
        return onward

    def _stages(self, phasors: Array) -> list[_Stage]:
        """The stages, in the precision of `phasors`."""
        if phasors.dtype not in self._known_stages:
            transmission = np.sqrt(self.cells)[self.layout.cell_of_coupler, None, None]
            angle = np.pi / 4 + self.couplers[:, None, None]
            through = (transmission * np.cos(angle)).astype(phasors.dtype)
            across = (1j * transmission * np.sin(angle)).astype(phasors.dtype)
            self._known_stages[phasors.dtype] = [
                _Stage(step, through[step.couplers], across[step.couplers])
                for step in _steps(self.layout)
            ]
        return self._known_stages[phasors.dtype]

    @cached_property
    def _known_stages(self) -> dict[np.dtype, list[_Stage]]:
        return {}


def _batch_first(fields: Array) -> Array:
    return np.ascontiguousarray(fields.transpose(2, 0, 1))
