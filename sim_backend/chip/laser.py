"""The probe laser, its switch and its meters.

Switch positions 1..n light one input each, n + 1 is the coherent reference across all inputs,
n + 2 lets the photon source through, and 0 is dark.
"""

from typing import Any

import numpy as np

from drivers.interfaces.device import Array

# A typical probe power, 60 dB above the meters' noise floor.
LASER_W = 1e-3
# The relative rms noise of a reading. The simulated calibrations in docs/ assume this value.
METER_NOISE = 0.005
# The additive rms noise, which keeps a dark port from reading exactly zero.
METER_FLOOR_W = 1e-9


def reference_phases(modes: int) -> Array:
    """The reference beam's phase on input m, 0.7 m^2 rad. Its amplitudes are equal."""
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
    """The meters' readings in W, for `fields` (ports,) in sqrt(W) and a relative rms `noise`.

    reading = |field|^2 (1 + noise g1) + METER_FLOOR_W g2, with standard normal g1 and g2 from
    `rng`.
    """
    scatter = rng.normal(size=(2, len(fields)))
    return np.asarray(np.abs(fields) ** 2 * (1 + noise * scatter[0]) + METER_FLOOR_W * scatter[1])
