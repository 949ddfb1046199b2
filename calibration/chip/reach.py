"""Saying what a chip cannot make, and why."""

from collections.abc import Sequence

import numpy as np

from calibration.chip.model import ChipModel
from calibration.mesh.layout import Layout
from drivers import LimitError, Wiring
from drivers.interfaces.device import Array

# A target needs a path from an input to a bucket if it sends over this share of that light there.
_NEEDED_SHARE = 0.01
# The missing paths that a message lists. More would hide the cause.
_LISTED = 4


class OutOfReachError(LimitError):
    """The chip cannot make the `targets` with these indices, among those compiled at once."""

    def __init__(self, message: str, targets: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.targets = list(targets)


def reasons_out_of_reach(
    model: ChipModel, wiring: Wiring, most_mw: Array, unitaries: Array
) -> list[str]:
    """Sentences on what may keep the chip of `model` from `unitaries` (batch, modes, modes).

    Args:
        wiring, most_mw: The ports in use, and each heater's power limit.
    """
    layout = model.layout
    reasons = _missing_paths(layout, wiring, unitaries)[:_LISTED]
    unset = [layout.shifters[h][1] for h in layout.input_side if model.channels[h] < 0]
    if lit := [port for port in wiring.inputs if port in unset]:
        reasons.append(f"No heater sets the phases of the inputs {lit}")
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
