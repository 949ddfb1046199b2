"""Saying what a chip cannot make, and why."""

import numpy as np

from calibration.chip.model import ChipModel
from calibration.mesh.layout import Layout
from drivers import Wiring
from drivers.interfaces.device import Array

# A target needs a path from an input to a bucket if it sends over this share of that light there.
_NEEDED_SHARE = 0.01
# The parts that a message lists. More would hide the cause.
_LISTED = 4


def reasons_out_of_reach(
    model: ChipModel, wiring: Wiring, most_mw: Array, unitaries: Array
) -> list[str]:
    """Sentences on what may keep the chip of `model` from `unitaries` (batch, modes, modes).

    Args:
        wiring, most_mw: The ports in use, and each heater's power limit.
    """
    reasons = _missing_paths(model.layout, wiring, unitaries)[:_LISTED]
    if not reasons and not model.layout.is_universal:
        reasons.append(_what_layout_lacks(model.layout))
    faults = {
        "cannot reach 2 pi within their limits": model.heaters_short_of_2pi(most_mw),
        "are dead": model.dead,
    }
    for fault, heaters in faults.items():
        if heaters:
            reasons.append(f"Channels {[model.channels[h] for h in heaters]} {fault}")
    return reasons


def _missing_paths(layout: Layout, wiring: Wiring, unitaries: Array) -> list[str]:
    found = []
    for port in wiring.inputs:
        for outputs in map(list, wiring.buckets):
            shares = np.sum(np.abs(unitaries[:, outputs, port]) ** 2, axis=1)
            if shares.max() > _NEEDED_SHARE and not layout.connections[outputs, port].any():
                found.append(f"The layout has no path from input {port} to the outputs {outputs}")
    return found


def _what_layout_lacks(layout: Layout) -> str:
    needed = layout.modes * (layout.modes - 1) // 2
    if len(layout.tunable_cells) < needed:
        return (
            f"The layout has {len(layout.tunable_cells)} cells with an inner heater, and every "
            f"unitary of {layout.modes} modes would take {needed}"
        )
    static = range(len(layout.heaters), len(layout.shifters))
    if places := [layout.shifters[h] for h in static if h not in layout.input_side]:
        listed = ", ".join(f"step {step} on waveguide {guide}" for step, guide in places[:_LISTED])
        return f"The layout has no heater for {len(places)} of its phases, as at {listed}"
    return "The layout's couplers are not in an order that makes every unitary"
