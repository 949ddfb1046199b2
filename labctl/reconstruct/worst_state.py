"""How far the part of a state that the counts leave open can move a result.

An estimate is linear in the counts. So its bias is tr(rho Delta) for a known operator Delta, and no
state has more than Delta's largest eigenvalue.
"""

import itertools
from functools import reduce

import numpy as np

from labctl.physics import hw, visible
from labctl.physics.fock import Array, dagger
from labctl.schedules import Schedule

# The largest bias that any state can have is taken as this many standard deviations.
_BOUND_IN_BARS = 2.0
# A bias with less than this share of a figure's other variance is left as the prior has it.
_NEGLIGIBLE = 0.05


def figures_of(schedule: Schedule, values: Array) -> Array:
    """What a result shows, as rows (figures, 2 K) over its values' real and imaginary parts.

    They are the entries of rho_HW, or else the values; and the sum of the values' squares, which
    is the purity but for a factor. The biases of single entries can add up in that.
    """
    parts = np.eye(2 * len(values))
    if schedule.gives_rho_hw:
        real, imaginary = np.split(parts, 2, axis=1)
        entries = hw.hermitian_state(real + 1j * imaginary, schedule.photons)
        upper = np.triu(np.ones(entries.shape[1:], dtype=bool))
        parts = np.hstack([entries.real[:, upper], entries.imag[:, np.triu(upper, 1)]]).T
    return np.vstack([parts, np.append(values.real, values.imag)])


def largest_biases(biases: Array, modes: int, photons: int, prepared: Array | None) -> Array:
    """The most that any state gives each of the rows `biases` (figures, coordinates).

    With `prepared` (M, N), only the states that have one photon in each of those modes count.
    """
    within = None if prepared is None else _orders_of(prepared)
    largest = []
    for row in biases:
        operator = visible.as_operator(row, modes, photons)
        if within is not None:
            operator = dagger(within) @ operator @ within
        largest.append(np.abs(np.linalg.eigvalsh(operator)).max())
    return np.array(largest)


def _orders_of(photon_modes: Array) -> Array:
    """An orthonormal basis (M**N, any) for photons in those modes (M, N), in any order."""
    columns = dict.fromkeys(map(tuple, photon_modes.T))
    placed = [list(columns).index(tuple(column)) for column in photon_modes.T]
    orders = sorted(set(itertools.permutations(placed)))
    modes = np.array(list(columns))
    return np.array([reduce(np.kron, modes[list(order)]) for order in orders]).T


def widening(largest: Array, of_prior: Array, of_the_rest: Array) -> float:
    """The factor on the variance that the prior leaves, which makes the bars hold for every state.

    Each argument has an item for each figure: its `largest` bias, and its two variances.
    """
    needed = (largest / _BOUND_IN_BARS) ** 2 - _NEGLIGIBLE * of_the_rest
    return float(np.max(needed / np.maximum(of_prior, 1e-30), initial=1.0))
