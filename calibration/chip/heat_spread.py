"""How heat that reaches any piece of waveguide shows in the phases of the heaters.

A phase that both arms of a cell share can be carried on to later cells, and in the end to the
outputs, where no detector sees it. So a model needs phases only where there are heaters, but heat
on a lower arm then appears in many of them.
"""

from functools import lru_cache

import numpy as np

from calibration.mesh.propagation import heater_places, input_side_heaters
from drivers.interfaces.device import Array

# The shapes are linear between these distances, in steps along the chip and in waveguides.
_KNOTS = np.array([0, 1, 2, 3, 5, 8, 13, 22, 40, 128])
# The distance between two waveguides is taken as about this many steps.
_PITCH = 0.5


@lru_cache(maxsize=2)
def _carried(modes: int) -> Array:
    """(heaters, steps, waveguides): each heater's phase for one radian on each piece."""
    places = heater_places(modes)
    found = np.zeros((len(places), 2 * modes, modes))
    on_the_way = np.zeros((modes, 2 * modes, modes))
    for step in range(2 * modes):
        on_the_way[:, step] += np.eye(modes)
        for heater in np.flatnonzero(places[:, 0] == step):
            upper = places[heater, 1]
            found[heater] = on_the_way[upper] - on_the_way[upper + 1]
            on_the_way[upper] = on_the_way[upper + 1]
    return found


def arm_phases(modes: int) -> Array:
    """(arms, heaters): the heaters' phases for one radian on each upper, then each lower arm."""
    step, guide = _arm_places(modes).T
    return np.asarray(_carried(modes)[:, step, guide].T)


def without_input_phases(offsets: Array, modes: int) -> Array:
    """The same chip behind other input phases, at which its input-side heaters have no offset."""
    by_input, chosen = _carried(modes)[:, 0], input_side_heaters(modes)
    return np.asarray(offsets - by_input @ np.linalg.lstsq(by_input[chosen], offsets[chosen])[0])


def arm_distances(modes: int) -> Array:
    """(arms, heaters), in steps."""
    apart = _arm_places(modes)[:, None] - heater_places(modes)
    return np.asarray(np.hypot(apart[..., 0], _PITCH * apart[..., 1]))


def _arm_places(modes: int) -> Array:
    places = heater_places(modes)
    return np.vstack([places, places + np.array([0, 1])])


@lru_cache(maxsize=2)
def spread_shapes(modes: int) -> tuple[Array, Array]:
    """Crosstalk that depends only on the displacement, as shapes (shapes, heaters, heaters).

    The first set warms every waveguide, and the second only those under other heaters. Each shape
    is scaled by how likely heat is to go that far.
    """
    places = heater_places(modes)
    steps, guides = np.mgrid[: 2 * modes, :modes]
    along = np.abs(steps[..., None] - places[:, 0])
    across = guides[..., None] - places[:, 1]
    is_other = (along > 0) | (across != 0)
    signed = np.union1d(-_KNOTS, _KNOTS)
    carried = _carried(modes).reshape(len(places), -1)
    everywhere, under_heaters = [], []
    for far in _KNOTS:
        for aside in signed:
            warmth = _hat(along, far, _KNOTS) * _hat(across, aside, signed) * is_other
            if not warmth.any():
                continue
            warmth /= max(np.hypot(far, _PITCH * aside), _PITCH) ** 1.5
            everywhere.append(carried @ warmth.reshape(-1, len(places)))
            if (own := warmth[places[:, 0], places[:, 1]]).any():
                under_heaters.append(own)
    return np.array(everywhere, dtype=np.float32), np.array(under_heaters, dtype=np.float32)


def _hat(distances: Array, peak: int, knots: Array) -> Array:
    return np.asarray(np.interp(distances, knots, knots == peak))
