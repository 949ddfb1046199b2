"""The worst-case bias from the part of a state that the counts do not determine.

The estimate is linear in the counts. So its bias is tr(rho Delta) for a known operator Delta, and
is at most Delta's largest absolute eigenvalue. The error bars are widened until they cover that.
"""

import itertools
from functools import reduce

import numpy as np

from labctl.physics import fock, hw, visible
from labctl.physics.fock import Array, dagger
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.visible_model import VisibleModel
from labctl.schedules import Schedule

# The worst bias may be this many error bars. Fewer would inflate the bars of typical states. The
# purity gets a wider margin, because its bias is known only to first order.
_MAX_BIAS_IN_BARS, _MAX_PURITY_BIAS_IN_BARS = 2.5, 1.7
# It may also be at most this many times the budget's "schedule" row, so that the row shows it
# however large the other causes are.
_MAX_BIAS_IN_OWN_ROW = 4.0
# The photons may be this many standard deviations less identical than the counts show.
_IDENTICAL_MARGIN_SIGMAS = 3.0
# The Lagrange multipliers that are tried, in units of the unconstrained bound. Any gives a valid
# bound, and each costs two diagonalisations.
_MULTIPLIERS = np.array([1.0, 3.0])


def worst_case_covariance(
    data: Data,
    model: VisibleModel,
    parameters: Array,
    root: Array,
    rows: Array,
    causes: dict[str, Array],
) -> Array:
    """The covariance (2K, 2K) to add to the cause "schedule", so that it holds for every state.

    With the posterior covariance C and the prior's precision matrix P, a reported figure f has the
    bias -f rows C P x for the true state x. If b is the largest size of that, the figure needs

        variance from "schedule" >= max((b / 2.5)^2 - variance from other causes, (b / 4)^2),

    with 1.7 in place of 2.5 for the purity. Any shortfall v is added as v f f^T / |f|^4.

    Args:
        data, model: The run and its model.
        parameters, root: The posterior's mean, and the factor in C = root root^T.
        rows: (2K, parameters), which give the values' real and then imaginary parts.
        causes: Each cause's covariance (2K, 2K) of those parts.
    """
    added = np.zeros((len(rows), len(rows)))
    if not len(rows):
        return added
    figures = _figures_of(data.schedule, rows @ parameters)
    states = _AllowedStates(data, model, parameters, root)
    largest = map(states.largest_bias, figures @ rows @ root @ root.T @ model.prior)
    others = np.sum([each for name, each in causes.items() if name != "schedule"], axis=0)
    max_bars = [_MAX_BIAS_IN_BARS] * (len(figures) - 1) + [_MAX_PURITY_BIAS_IN_BARS]
    for figure, bias, bars in zip(figures, largest, max_bars, strict=True):
        needed = max(
            (bias / bars) ** 2 - figure @ others @ figure, (bias / _MAX_BIAS_IN_OWN_ROW) ** 2
        )
        lacking = needed - figure @ (causes["schedule"] + added) @ figure
        if lacking > 0 and figure @ figure > 1e-12:
            added += lacking * np.outer(figure, figure) / (figure @ figure) ** 2
    return added


def _figures_of(schedule: Schedule, parts: Array) -> Array:
    """The reported figures, as rows (figures, 2K) over the values' real and imaginary `parts`.

    They are the entries of rho_HW, or else the values. The last row is half the gradient of the
    values' sum of squares, which is proportional to the purity. The biases of single entries can
    add up in that.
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


class _AllowedStates:
    """The states that the experiment allows, with photons as nearly identical as the counts show.

    The second condition is tr(rho S) >= 0, with the slack operator S = W - w. Here tr(rho W) is the
    mean estimate of the identical part's weight, and w is a lower bound on it from the counts.
    """

    def __init__(self, data: Data, model: VisibleModel, parameters: Array, root: Array) -> None:
        self._modes, self._photons = model.clicks.effects.shape[-1], model.clicks.photons
        prepared = data.systematics.prepared_modes
        if self._modes != data.schedule.modes:
            # Only the lit inputs are modelled, and each has one photon.
            prepared = np.eye(self._modes)
        self._basis = None if prepared is None else _permuted_basis(prepared)

        size = fock.dimension(self._modes, self._photons)
        block = visible.symmetric_block(self._modes, self._photons)
        identical = np.trace(block.reshape(size, size, -1))
        gains = root @ (identical @ root)
        bias = gains @ model.prior
        noise = np.sqrt(max(gains @ identical - gains @ bias, 0))
        measured = self._operator(identical - bias)
        least = identical @ parameters - _IDENTICAL_MARGIN_SIGMAS * noise
        least = min(least, np.linalg.eigvalsh(measured)[-1])
        self._slack = measured - least * np.eye(len(measured))

    def largest_bias(self, row: Array) -> float:
        """An upper bound on |`row` x| = |tr(rho Delta)| over these states, by Lagrangian duality.

        For any mu >= 0, +-tr(rho Delta) is at most the largest eigenvalue of mu S +- Delta.
        """
        operator = self._operator(row)
        unconstrained = float(np.abs(np.linalg.eigvalsh(operator)).max())
        slacks = unconstrained * _MULTIPLIERS[:, None, None] * self._slack
        above, below = (np.linalg.eigvalsh(slacks + each)[:, -1] for each in (operator, -operator))
        return float(np.clip(max(above.min(), below.min()), 0, unconstrained))

    def _operator(self, row: Array) -> Array:
        operator = visible.as_operator(row, self._modes, self._photons)
        if self._basis is None:
            return operator
        return np.asarray(dagger(self._basis) @ operator @ self._basis)


def _permuted_basis(photon_modes: Array) -> Array:
    """An orthonormal basis (M**N, any) for photons in those modes (M, N), in any order."""
    columns = dict.fromkeys(map(tuple, photon_modes.T))
    placed = [list(columns).index(tuple(column)) for column in photon_modes.T]
    orders = sorted(set(itertools.permutations(placed)))
    modes = np.array(list(columns))
    return np.array([reduce(np.kron, modes[list(order)]) for order in orders]).T
