"""The probe laser, its switch and its meters.

Switch positions 1..n light one input each, n + 1 is the coherent reference across all inputs,
n + 2 lets the photon source through, and 0 is dark.
"""

from typing import Any

import numpy as np

from drivers.interfaces.device import Array

LASER_W = 1e-3
METER_NOISE = 0.005
METER_FLOOR_W = 1e-9


def reference_phases(modes: int) -> Array:
    """The phases of the reference, whose amplitudes are equal."""
    return np.asarray(0.7 * np.arange(modes) ** 2 % (2 * np.pi))


def probe_table(modes: int, reference: bool = True) -> dict[str, Any]:
    """The [probe] table that declares this arrangement, with its `reference` or without."""
    table: dict[str, Any] = {"inputs": list(range(1, modes + 1)), "source_position": modes + 2}
    if reference:
        table["reference"] = {"position": modes + 1, "phases_rad": reference_phases(modes).tolist()}
    return table


def laser_light(position: int, modes: int) -> Array:
    """The input field (modes, 1) in sqrt(W)."""
    if position == modes + 1:
        return np.asarray(np.sqrt(LASER_W / modes) * np.exp(1j * reference_phases(modes))[:, None])
    return np.asarray(np.sqrt(LASER_W) * (np.arange(1, modes + 1) == position)[:, None])


def metered(fields: Array, rng: np.random.Generator, noise: float = METER_NOISE) -> Array:
    """What meters read, in W."""
    scatter = rng.normal(size=(2, len(fields)))
    return np.asarray(np.abs(fields) ** 2 * (1 + noise * scatter[0]) + METER_FLOOR_W * scatter[1])
