"""How each heater of a simulated chip warms the rest of it: by a power law, or by heat flow.

The results are matrices (pieces, heaters). Entry [p, h] is the phase on piece p, in turns of 2 pi,
when heater h dissipates its own 2 pi power.

`crosstalk` describes how the chip is made, and not its layout. It is the share that the nearest
heater gets on a rectangular mesh, where that is one step along or two waveguides across. Heaters on
adjacent waveguides, as in a symmetric cell, are closer and disturb each other more.
"""

from functools import cache

import numpy as np

from calibration.mesh.named import rectangular
from drivers.interfaces.device import Array
from sim_backend.chip.floor_plan import FloorPlan

# The dimensions, for the heat flow, are those of a plausible chip and not of a measured one.
# Waveguides are at the standard pitch of a fibre array.
_PITCH_UM = 127.0
# The length of a column of two slots: room for two heaters and two couplers.
_COLUMN_UM = 900.0
# Where the heaters of its two slots begin within a column.
_HEATER_STARTS_UM = np.array([40.0, 420.0])
_HEATER_LENGTH_UM = 260.0  # leaves room for a coupler after each heater
# Between its two couplers, each arm of a cell bends outwards by this much.
_ARM_BEND_UM = 14.0
_SUBSTRATE_UM = 350.0  # a thicker substrate spreads the heat further
_CORE_DEPTH_UM = 12.0  # below the heaters; it keeps the temperature under a heater finite
_MARGIN_UM = 250.0  # from the outer waveguides to the chip's edges, which reflect heat
# Points along a heater, in the sum for its heat.
_HEATER_POINTS = 5

# For the power law, the pitch in slots. It makes a heater's nearest neighbours along and across a
# rectangular mesh equally far away.
_PITCH_IN_SLOTS = 0.5
# The largest mean share between two heaters. Without it, a steep power law would have a heater warm
# the adjacent waveguide more than its own.
_LARGEST_SHARE = 0.5


def onto_heaters(plan: FloorPlan, crosstalk: float, falloff: float, unevenness: Array) -> Array:
    """Each heater's own phase, and a share crosstalk / d^falloff of it on a heater d slots away.

    `unevenness` (heaters, heaters) has a factor for each pair.
    """
    distances = _distances(plan.heaters, plan.heaters) + np.eye(len(plan.heaters))
    shares = np.minimum(crosstalk / distances**falloff, _LARGEST_SHARE) * unevenness
    np.fill_diagonal(shares, 1)
    return plan.summed(plan.heated, shares)


def onto_bare_arms(plan: FloorPlan, crosstalk: float, falloff: float, unevenness: Array) -> Array:
    """The same law for the pieces that have no heater. `unevenness` is (bare pieces, heaters)."""
    distances = _distances(plan.ends(plan.bare), plan.heaters)
    return plan.summed(plan.bare, crosstalk / distances**falloff * unevenness)


def _distances(places: Array, heaters: Array) -> Array:
    return np.asarray(np.linalg.norm((places[:, None] - heaters) * [1, _PITCH_IN_SLOTS], axis=-1))


def by_heat_flow(plan: FloorPlan, crosstalk: float, factors: Array) -> Array:
    """The phase that the flow of heat puts on every piece, summed over the slots that it passes.

    `factors` (slots, waveguides, heaters) multiplies each share. A heater's 2 pi power is that for
    one turn between the two arms that enter the next coupler, so its own arm gets one turn more
    than the other does in its slot.
    """
    turns = _temperature(plan, *np.indices(plan.piece_at.shape))
    turns *= crosstalk / _nearest_heater_temperature(plan.modes)
    turns *= factors
    for heater, (slot, guide) in enumerate(plan.heaters.tolist()):
        coupler, arm = divmod(plan.heated[heater], 2)
        other_arm = 0.0
        if coupler < len(plan.couplers):
            other_arm = turns[slot, guide - 1 if arm else guide + 1, heater]
        turns[slot, guide, heater] = 1 + other_arm
    shares = plan.summed(plan.piece_at.ravel(), turns.reshape(-1, len(plan.heaters)))
    # No detector sees the phase of an output, so one that has no heater of its own is left cold.
    shares[np.setdiff1d(np.arange(plan.pieces), np.union1d(plan.heated, plan.bare))] = 0
    return shares


@cache
def _nearest_heater_temperature(modes: int) -> float:
    """How much a heater warms the most affected other one, in the median over a rectangle."""
    layout = rectangular(modes)
    plan = FloorPlan(modes, layout.heaters, layout.couplers)
    temperature = _temperature(plan, *plan.heaters.T)
    np.fill_diagonal(temperature, 0)
    return float(np.median(temperature.max(axis=0)))


def _temperature(plan: FloorPlan, slots: Array, guides: Array) -> Array:
    """The temperature rise (..., heaters) at the places `slots` and `guides`, in arbitrary units.

    Steady heat flow, by the method of images. A heater is a row of point sources on a substrate
    whose underside is held cold. At a distance d in the chip's plane, one of them gives

        1 / sqrt(d^2 + core_depth^2) - 1 / sqrt(d^2 + (2 substrate)^2)

    where the second term is its image below the cold face. Each insulating edge of the chip adds a
    mirror image of both. The result is summed along a heater's length of the waveguide.
    """
    every_slot = np.arange(plan.slots)
    along_um = every_slot // 2 * _COLUMN_UM + _HEATER_STARTS_UM[every_slot % 2]
    across_um = np.arange(plan.modes) * _PITCH_UM + _ARM_BEND_UM * plan.bends()
    heater_slots, heater_guides = plan.heaters.T
    own_um = across_um[heater_slots, heater_guides]
    far_edge_um = (plan.modes - 1) * _PITCH_UM + _MARGIN_UM
    apart_um = along_um[slots][..., None] - along_um[heater_slots]

    temperature = np.zeros(apart_um.shape)
    for source_um in (own_um, -2 * _MARGIN_UM - own_um, 2 * far_edge_um - own_um):
        sideways2 = (across_um[slots, guides][..., None] - source_um) ** 2
        for shift in range(1 - _HEATER_POINTS, _HEATER_POINTS):
            # This many pairs of a point on the heater and one on the waveguide have that shift.
            pairs = _HEATER_POINTS - abs(shift)
            shift_um = shift * _HEATER_LENGTH_UM / (_HEATER_POINTS - 1)
            distance2 = (apart_um + shift_um) ** 2 + sideways2
            temperature += pairs / np.sqrt(distance2 + _CORE_DEPTH_UM**2)
            temperature -= pairs / np.sqrt(distance2 + (2 * _SUBSTRATE_UM) ** 2)
    return temperature
