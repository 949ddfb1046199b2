"""Thermal crosstalk: how heat on any piece of waveguide appears as phases of the heaters.

A phase common to both arms of a cell can be moved on to later cells, and finally to the outputs,
where no detector sees it. So a model needs phases only where there are heaters, but heat on one
lower arm then appears in many of them. An arm is the piece of waveguide under a heater (upper) or
beside it (lower). Positions are those of `heater_places`.
"""

from functools import lru_cache

import numpy as np

from calibration.mesh.propagation import heater_places, input_side_heaters
from drivers.interfaces.device import Array

# Crosstalk is interpolated linearly between these distances, in steps along the chip and in
# waveguides. They are closest where it changes fastest. The last is the length of the largest chip.
_KNOTS = np.array([0, 1, 2, 3, 5, 8, 13, 22, 40, 128])
# The distance between two waveguides is taken as about this many steps.
_PITCH = 0.5


@lru_cache(maxsize=2)
def _equivalent_phases(modes: int) -> Array:
    """The heater phases (heaters, steps, waveguides) equivalent to 1 rad on each piece of guide."""
    places = heater_places(modes)
    phases = np.zeros((len(places), 2 * modes, modes))
    accumulated = np.zeros((modes, 2 * modes, modes))
    for step in range(2 * modes):
        accumulated[:, step] += np.eye(modes)
        for heater in np.flatnonzero(places[:, 0] == step):
            upper = places[heater, 1]
            phases[heater] = accumulated[upper] - accumulated[upper + 1]
            accumulated[upper] = accumulated[upper + 1]
    return phases


def arm_phases(modes: int) -> Array:
    """The heater phases (arms, heaters) equivalent to 1 rad on each upper, then each lower arm."""
    step, guide = _arm_places(modes).T
    return np.asarray(_equivalent_phases(modes)[:, step, guide].T)


def without_input_phases(offsets: Array, modes: int) -> Array:
    """Equivalent `offsets` for other input phases, which make the input-side offsets zero.

    The result is offsets - A x. A (heaters, modes) turns input phases into heater phases, and x
    solves A x = offsets on the input-side heaters.
    """
    by_input = _equivalent_phases(modes)[:, 0]
    chosen = input_side_heaters(modes)
    return np.asarray(offsets - by_input @ np.linalg.lstsq(by_input[chosen], offsets[chosen])[0])


def arm_distances(modes: int) -> Array:
    """The distance (arms, heaters) from each arm to each heater, in steps along the chip."""
    apart = _arm_places(modes)[:, None] - heater_places(modes)
    return np.asarray(np.hypot(apart[..., 0], _PITCH * apart[..., 1]))


def _arm_places(modes: int) -> Array:
    places = heater_places(modes)
    return np.vstack([places, places + np.array([0, 1])])


@lru_cache(maxsize=2)
def spread_shapes(modes: int) -> tuple[Array, Array]:
    """Two bases (shapes, heaters, heaters) for crosstalk that depends only on the displacement.

    A shape is the product of two hat functions (linear B-splines), along the chip and across it. It
    is divided by distance^1.5, which is the prior for how crosstalk falls off. In the first basis
    the heat reaches every waveguide, and in the second only those under other heaters.
    """
    places = heater_places(modes)
    steps, guides = np.mgrid[: 2 * modes, :modes]
    along = np.abs(steps[..., None] - places[:, 0])
    across = guides[..., None] - places[:, 1]
    is_other = (along > 0) | (across != 0)
    signed_knots = np.union1d(-_KNOTS, _KNOTS)
    equivalent = _equivalent_phases(modes).reshape(len(places), -1)
    everywhere, under_heaters = [], []
    for knot_along in _KNOTS:
        for knot_across in signed_knots:
            heating = (
                _hat(along, knot_along, _KNOTS) * _hat(across, knot_across, signed_knots) * is_other
            )
            if not heating.any():
                continue
            heating /= max(np.hypot(knot_along, _PITCH * knot_across), _PITCH) ** 1.5
            everywhere.append(equivalent @ heating.reshape(-1, len(places)))
            on_heaters = heating[places[:, 0], places[:, 1]]
            if on_heaters.any():
                under_heaters.append(on_heaters)
    return np.array(everywhere, dtype=np.float32), np.array(under_heaters, dtype=np.float32)


def _hat(distances: Array, peak: int, knots: Array) -> Array:
    return np.asarray(np.interp(distances, knots, knots == peak))
