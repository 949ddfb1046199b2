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

# No state's bias is more than this many error bars. The purity needs more room, because its bias
# is only known to first order.
_MOST_BARS, _MOST_BARS_OF_PURITY = 2.0, 1.6
# Nor is it more than this many times its own row of the budget, however large the others are.
_MOST_ROWS = 4.0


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
    figures = np.vstack([parts, np.append(values.real, values.imag)])
    if schedule.gives_operators:
        # The first value is the trace, which has no error.
        figures[:, [0, len(values)]] = 0
    return figures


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


def allowance(figures: Array, largest: Array, left_open: Array, others: Array) -> Array:
    """The covariance to add to `left_open`, so that the bars hold for every state.

    `left_open` is what a typical state would give, and `others` that of all the other causes.
    Each of the `figures` in turn is given what it still lacks for its `largest` bias.
    """
    added = np.zeros(left_open.shape)
    most_bars = [_MOST_BARS] * (len(figures) - 1) + [_MOST_BARS_OF_PURITY]
    for figure, bias, bars in zip(figures, largest, most_bars, strict=True):
        needed = max((bias / bars) ** 2 - figure @ others @ figure, (bias / _MOST_ROWS) ** 2)
        lacking = needed - figure @ (left_open + added) @ figure
        if lacking > 0 and figure @ figure > 1e-12:
            added += lacking * np.outer(figure, figure) / (figure @ figure) ** 2
    return added
