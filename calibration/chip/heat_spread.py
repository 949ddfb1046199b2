"""Thermal crosstalk: how heat on any piece of waveguide appears as phases of the shifters.

A model needs phases only where the layout has shifters, as `mesh.gauge` explains. But heat on one
other segment then appears in many of them. An arm is a piece of waveguide whose crosstalk is fitted
on its own: the piece under each shifter, and then one in each segment that has no shifter.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from calibration.mesh.layout import Layout
from drivers.interfaces.device import Array

# Crosstalk is interpolated linearly between these distances, in steps along the chip and in
# waveguides. They are closest where it changes fastest. The last is the length of a large chip.
_KNOTS = np.array([0, 1, 2, 3, 5, 8, 13, 22, 40, 128])
# The distance between two waveguides is taken as about this many steps.
_PITCH = 0.5


class Arms(NamedTuple):
    """The arms of a layout.

    Attributes:
        segments: The segment of each.
        phases: The shifters' phases (arms, shifters) that are equivalent to 1 rad on each.
        distances: From each to each shifter (arms, shifters), in steps along the chip.
    """

    segments: Array
    phases: Array
    distances: Array


@lru_cache(maxsize=2)
def _equivalent_phases(layout: Layout) -> Array:
    """The shifters' phases (shifters, segments) that are equivalent to 1 rad on each segment."""
    return layout.gauge.on_shifters(np.eye(2 * len(layout.couplers) + 1), use_spares=True)


@lru_cache(maxsize=2)
def arms_of(layout: Layout) -> Arms:
    """The arms of `layout`. One without a shifter lies beside that of its coupler's other side."""
    shifted, of_shifters = layout.gauge.segments, layout.positions(layout.shifters)
    bare = np.setdiff1d(np.arange(2 * len(layout.couplers)), shifted)
    of_bare = layout.positions(layout.couplers)[bare // 2]
    of_bare[:, 1] += bare % 2
    step_in = dict(zip(shifted.tolist(), of_shifters[:, 0].tolist(), strict=True))
    for place, segment in zip(of_bare, bare.tolist(), strict=True):
        place[0] = step_in.get(segment ^ 1, place[0])
    apart = np.vstack([of_shifters, of_bare])[:, None] - of_shifters
    return Arms(
        segments=np.append(shifted, bare),
        phases=np.vstack([np.eye(len(shifted)), _equivalent_phases(layout).T[bare]]),
        distances=np.hypot(apart[..., 0], _PITCH * apart[..., 1]),
    )


@lru_cache(maxsize=1)
def spread_shapes(layout: Layout) -> tuple[Array, Array]:
    """Two bases (shapes, shifters, shifters) for crosstalk that depends only on the displacement.

    A shape is the product of two hat functions (linear B-splines), along the chip and across it. It
    is divided by distance^1.5, which is the prior for how crosstalk falls off. In the first basis
    the heat reaches every waveguide, and in the second only those under other shifters.
    """
    steps, guides = layout.positions(layout.shifters).T
    length, sources = len(layout.segments), np.arange(len(steps))
    along = _hats(np.abs(np.arange(length)[:, None] - steps), _KNOTS)
    across = _hats(np.arange(layout.modes)[:, None] - guides, np.union1d(-_KNOTS, _KNOTS))
    equivalent = csr_array(_equivalent_phases(layout))[:, layout.segments.ravel()]
    pairs = [(knot_along, knot_across) for knot_along in along for knot_across in across]
    # Memory that is never written costs nothing, so both have room for every pair.
    everywhere, under_heaters = np.empty((2, len(pairs), len(steps), len(steps)), dtype=np.float32)
    found = [0, 0]
    for knot_along, knot_across in pairs:
        heating = along[knot_along][:, None] * across[knot_across]
        heating[steps, guides, sources] = 0
        heating /= max(np.hypot(knot_along, _PITCH * knot_across), _PITCH) ** 1.5
        if heating.any():
            everywhere[found[0]] = equivalent @ heating.reshape(-1, len(steps))
            found[0] += 1
        if heating[steps, guides].any():
            under_heaters[found[1]] = heating[steps, guides]
            found[1] += 1
    return everywhere[: found[0]], under_heaters[: found[1]]


def _hats(distances: Array, knots: Array) -> dict[int, Array]:
    """The hat function of each knot at `distances`, where it is not zero throughout."""
    hats = {int(peak): np.interp(distances, knots, knots == peak) for peak in knots}
    return {peak: hat for peak, hat in hats.items() if hat.any()}
