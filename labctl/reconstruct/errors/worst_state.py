"""The worst-case bias from the part of a state that the counts do not determine.

The estimate is linear in the counts. So its bias is tr(rho Delta) for a known operator Delta, and
is at most Delta's largest absolute eigenvalue. The error bars are widened until they cover that.
For a large state, that eigenvalue is estimated.
"""

import itertools
import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from labctl.physics import fock, hw, visible
from labctl.physics.fock import Array, dagger
from labctl.physics.operators import Tensors
from labctl.reconstruct.data import Data
from labctl.reconstruct.fitting.visible_model import VisibleModel
from labctl.reconstruct.fitting.visible_size import few_inputs, prepared_modes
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
# A large Delta is like a random matrix, whose eigenvalues reach 2 sqrt(d) times its typical bias.
# Diagonalising some of (7,2), (7,3) and (5,4) gives 1.7 to 3.1 in place of 2, with this mean.
_EDGE = 2.1


def spread_for_any_state(modes: int, photons: int) -> float:
    """The prior's width, in units of 1 / sqrt(K), for a state too large to diagonalise Delta.

    The cause "schedule" is then `_MAX_BIAS_IN_OWN_ROW` times less than the estimated worst bias.
    """
    return _EDGE * math.sqrt(fock.dimension(modes, photons)) / _MAX_BIAS_IN_OWN_ROW


def worst_case_covariance(
    data: Data,
    model: VisibleModel,
    parameters: Array,
    root: Array,
    gains: Array,
    parts: Array,
    causes: dict[str, Array],
) -> Array:
    """The covariance (2K, 2K) to add to the cause "schedule", so that it holds for every state.

    With the prior's precision matrix P, a reported figure f has the bias -f gains^T P x for the
    true state x. If b is the largest size of that, the figure needs

        variance from "schedule" >= max((b / 2.5)^2 - variance from other causes, (b / 4)^2),

    with 1.7 in place of 2.5 for the purity. Any shortfall v is added as v f f^T / |f|^4.

    Args:
        data, model: The run and its model.
        parameters, root: The posterior's mean, and the factor in C = root root^T.
        gains, parts: The gains (parameters, 2K) and the estimates of the values' real and then
            imaginary parts.
        causes: Each cause's covariance (2K, 2K) of those parts.
    """
    added = np.zeros((len(parts), len(parts)))
    if not len(parts):
        return added
    figures = _figures_of(data.schedule, parts)
    if model.is_small:
        states = _AllowedStates(model, prepared_modes(data), parameters, root)
        largest = states.largest_biases(model.prior.times(figures @ gains.T))
    elif few_inputs(data) is None:
        variances = np.maximum(np.sum(figures @ causes["schedule"] * figures, axis=1), 0)
        largest = _MAX_BIAS_IN_OWN_ROW * np.sqrt(variances)
    else:
        # The fit has left all that the inputs can hold free, so none of it causes a bias.
        return added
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

    def __init__(
        self, model: VisibleModel, prepared: Array | None, parameters: Array, root: Array
    ) -> None:
        self._model, shape = model, (model.modes, model.photons)
        self._within = None if prepared is None else _permuted_basis(prepared)
        projector = visible.identical_state(np.eye(fock.dimension(*shape)), *shape)
        identical = Tensors(*shape, projector[None])
        (row,) = model.basis.coordinates(identical)
        gains = root @ (row @ root)
        bias = model.prior.times(gains)
        noise = np.sqrt(max(gains @ (row - bias), 0))
        (measured,) = self._matrices((row - bias)[None])
        least = row @ parameters - _IDENTICAL_MARGIN_SIGMAS * noise
        least = min(least, np.linalg.eigvalsh(measured)[-1])
        self._slack = measured - least * np.eye(len(measured))

    def largest_biases(self, rows: Array) -> Array:
        """Upper bounds on |row x| = |tr(rho Delta)| over these states, by Lagrangian duality.

        For any mu >= 0, +-tr(rho Delta) is at most the largest eigenvalue of mu S +- Delta.
        """
        return np.array([self._largest_bias(each) for each in self._matrices(rows)])

    def _largest_bias(self, operator: Array) -> float:
        unconstrained = float(np.abs(np.linalg.eigvalsh(operator)).max())
        slacks = unconstrained * _MULTIPLIERS[:, None, None] * self._slack
        above, below = (np.linalg.eigvalsh(slacks + each)[:, -1] for each in (operator, -operator))
        return float(np.clip(max(above.min(), below.min()), 0, unconstrained))

    def _matrices(self, rows: Array) -> Iterator[Array]:
        model, within = self._model, self._within
        for coordinates in model.basis.operators(rows).tensors().coordinates:
            operator = visible.as_operator(coordinates, model.modes, model.photons)
            yield operator if within is None else dagger(within) @ operator @ within


def _permuted_basis(photon_modes: Array) -> Array:
    """An orthonormal basis (M**N, any) for photons in those modes (M, N), in any order."""
    columns = dict.fromkeys(map(tuple, photon_modes.T))
    placed = [list(columns).index(tuple(column)) for column in photon_modes.T]
    orders = sorted(set(itertools.permutations(placed)))
    modes = np.array(list(columns))
    return np.array([reduce(np.kron, modes[list(order)]) for order in orders]).T
