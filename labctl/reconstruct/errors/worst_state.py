"""How far the part of a state that the counts leave open can move a result.

An estimate is linear in the counts. So its bias is tr(rho Delta) for a known operator Delta, and no
state has more than Delta's largest eigenvalue. The error bars are widened until they hold that.
"""

import itertools
from functools import reduce

import numpy as np

from labctl.physics import fock, hw, visible
from labctl.physics.fock import Array, dagger
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.visible_model import VisibleModel
from labctl.schedules import Schedule

# No state's bias is more than this many error bars. The purity needs more room, because its bias
# is only known to first order.
_MOST_BARS, _MOST_BARS_OF_PURITY = 2.5, 1.7
# Nor is it more than this many times its own row of the budget, however large the others are.
_MOST_ROWS = 4.0
# The photons may be this many standard deviations less identical than the counts show.
_DOUBT = 3.0
_MULTIPLIERS = np.array([1.0, 3.0])


def allowance(
    data: Data,
    model: VisibleModel,
    parameters: Array,
    root: Array,
    rows: Array,
    causes: dict[str, Array],
) -> Array:
    """The covariance to add to the cause "schedule", which is that of a typical state.

    `parameters` have the posterior covariance `root` `root`^T. `rows` give the values' real and
    then imaginary parts, and `causes` split their covariance.
    """
    added = np.zeros((len(rows), len(rows)))
    if not len(rows):
        return added
    figures = _figures_of(data.schedule, rows @ parameters)
    states = _States(data, model, parameters, root)
    largest = map(states.largest_bias, figures @ rows @ root @ root.T @ model.prior)
    others = np.sum([each for name, each in causes.items() if name != "schedule"], axis=0)
    most_bars = [_MOST_BARS] * (len(figures) - 1) + [_MOST_BARS_OF_PURITY]
    # Each figure in turn is given the variance that it still lacks.
    for figure, bias, bars in zip(figures, largest, most_bars, strict=True):
        needed = max((bias / bars) ** 2 - figure @ others @ figure, (bias / _MOST_ROWS) ** 2)
        lacking = needed - figure @ (causes["schedule"] + added) @ figure
        if lacking > 0 and figure @ figure > 1e-12:
            added += lacking * np.outer(figure, figure) / (figure @ figure) ** 2
    return added


def _figures_of(schedule: Schedule, parts: Array) -> Array:
    """What a result shows, as rows over the real and imaginary `parts` of its values.

    They are the entries of rho_HW, or else the values; and last the sum of the values' squares,
    which is the purity but for a factor. The biases of single entries can add up in that.
    """
    figures = np.eye(len(parts))
    if schedule.gives_rho_hw:
        real, imaginary = np.split(figures, 2, axis=1)
        entries = hw.hermitian_state(real + 1j * imaginary, schedule.photons)
        upper = np.triu(np.ones(entries.shape[1:], dtype=bool))
        figures = np.hstack([entries.real[:, upper], entries.imag[:, np.triu(upper, 1)]]).T
    figures = np.vstack([figures, parts])
    if schedule.gives_operators:
        # The first value is the trace, which has no error.
        figures[:, [0, len(parts) // 2]] = 0
    return figures


class _States:
    """All that a run can be of: those that its experiment allows, with photons as alike as seen."""

    def __init__(self, data: Data, model: VisibleModel, parameters: Array, root: Array) -> None:
        self._modes, self._photons = model.clicks.effects.shape[-1], model.clicks.photons
        prepared = data.systematics.prepared_modes
        if self._modes != data.schedule.modes:
            # Only the lit inputs are modelled, and each has one photon.
            prepared = np.eye(self._modes)
        self._basis = None if prepared is None else _orders_of(prepared)

        size = fock.dimension(self._modes, self._photons)
        block = visible.symmetric_block(self._modes, self._photons)
        identical = np.trace(block.reshape(size, size, -1))
        gains = root @ (identical @ root)
        bias = gains @ model.prior
        noise = np.sqrt(max(gains @ identical - gains @ bias, 0))
        # The estimate of the identical part's weight is one of this operator, without bias.
        measured = self._operator(identical - bias)
        least = identical @ parameters - _DOUBT * noise
        least = min(least, np.linalg.eigvalsh(measured)[-1])
        self._slack = measured - least * np.eye(len(measured))

    def largest_bias(self, row: Array) -> float:
        """The most of |`row` x|. As <slack> is not negative, adding any of it gives a bound."""
        operator = self._operator(row)
        plain = float(np.abs(np.linalg.eigvalsh(operator)).max())
        slacks = plain * _MULTIPLIERS[:, None, None] * self._slack
        above, below = (np.linalg.eigvalsh(slacks + each)[:, -1] for each in (operator, -operator))
        return float(np.clip(max(above.min(), below.min()), 0, plain))

    def _operator(self, row: Array) -> Array:
        operator = visible.as_operator(row, self._modes, self._photons)
        if self._basis is None:
            return operator
        return np.asarray(dagger(self._basis) @ operator @ self._basis)


def _orders_of(photon_modes: Array) -> Array:
    """An orthonormal basis (M**N, any) for photons in those modes (M, N), in any order."""
    columns = dict.fromkeys(map(tuple, photon_modes.T))
    placed = [list(columns).index(tuple(column)) for column in photon_modes.T]
    orders = sorted(set(itertools.permutations(placed)))
    modes = np.array(list(columns))
    return np.array([reduce(np.kron, modes[list(order)]) for order in orders]).T
