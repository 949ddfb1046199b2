"""Making do with the phases that a chip has no driven heater for."""

import numpy as np

from calibration.chip.model import ChipModel
from calibration.mesh.ideal_phases import ideal_phases
from calibration.mesh.propagation import Circuit
from drivers.interfaces.device import Array

# Steps of the fixed-point iteration. Each shrinks the error by about the crosstalk.
_ITERATIONS = 3


def starting_phases(
    model: ChipModel, unitaries: Array, rng: np.random.Generator | None = None
) -> Array:
    """The `ideal_phases` for `unitaries` and `rng`. Spare heaters stand in for held ones."""
    phases = ideal_phases(model.layout, unitaries, rng)
    free = model.layout.gauge.free_directions
    if model.held and free.size:
        missed = (model.offset_rad - phases)[:, model.held]
        phases += missed @ np.linalg.pinv(free[model.held]).T @ free.T
    return phases


def absorb_undriven_input_phases(model: ChipModel, unitaries: Array) -> tuple[ChipModel, Array]:
    """Give `unitaries` the input phases at which the undriven input-side shifters need no power.

    Such a shifter's phase is its offset plus the crosstalk from the others, which is found by
    fixed-point iteration. Returns a model and the new targets. If the input phases are unknown,
    that model has no crosstalk onto the undriven shifters at the inputs themselves.
    """
    layout, gauge = model.layout, model.layout.gauge
    undriven = sorted(set(model.held) - set(model.dead))
    idle = [h for h in undriven if h in layout.input_side or gauge.is_spare[h]]
    if not idle:
        return model, unitaries
    response = model.rad_per_mw.copy()
    if not model.input_phases_known:
        unseen = [h for h in idle if gauge.segments[h] in layout.segments[0]]
        response[unseen] *= np.eye(len(response))[unseen]
    wanted = starting_phases(model, unitaries)
    changes = np.zeros_like(wanted)
    for _ in range(_ITERATIONS):
        phases = wanted + gauge.input_phases_for(changes) @ gauge.by_input.T
        powers = model.powers_for(phases, np.full(len(response), np.inf))
        changes[:, idle] = (model.offset_rad + powers @ response.T - wanted)[:, idle]
    input_phasors = np.exp(1j * gauge.input_phases_for(changes))
    return model.changed(rad_per_mw=response), unitaries * input_phasors[:, None]


def reachable_unitaries(
    model: ChipModel, unitaries: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Unitaries near `unitaries` that the layout can make, and the phases that make them.

    On a universal layout they differ only in their output phases. `rng` is for `ideal_phases`.
    """
    layout = model.layout
    phases = starting_phases(model, unitaries, rng)
    static = list(layout.static)
    if not layout.is_universal:
        for _ in range(_ITERATIONS):
            powers = model.powers_for(phases, np.full(len(model.channels), np.inf))
            phases[:, static] = model.phases(powers)[:, static]
    return Circuit.perfect(layout).propagate(phases, np.eye(layout.modes)), phases
