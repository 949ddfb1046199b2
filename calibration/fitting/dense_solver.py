"""Levenberg-Marquardt on the exact normal equations, whose memory grows as parameters^2."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dtrtri

from calibration.chip.model import ChipModel
from calibration.fitting.misfit import Misfit, Values
from calibration.fitting.parameters import Parameters
from calibration.fitting.solver import LEAST_DAMPING, Cost, Posterior, Solver
from drivers.interfaces.device import Array

# Entries of the Jacobian in one batch (40 MB). Fewer save memory, but need more batches.
_SLOPES_IN_MEMORY = 5_000_000
# With up to this many residuals in a setting, it is faster to build the whole Jacobian.
_FEW_RESIDUALS = 30
# The damping, relative to the diagonal of J^T J. At the maximum the steps are too short to help.
_FIRST_DAMPING, _MAX_DAMPING = 1e-5, 1e3


class _DensePosterior(Posterior):
    def __init__(self, factor: Array) -> None:
        self._factor = factor

    def from_standard(self, draws: Array) -> Array:
        return np.asarray(solve_triangular(self._factor, draws, trans="T", lower=True))

    def variances(self) -> Array:
        inverse = dtrtri(self._factor, lower=1)[0]
        return np.asarray(np.einsum("ij,ij->j", inverse, inverse))

    def log_determinant(self) -> float:
        return float(2 * np.sum(np.log(np.diag(self._factor))))


class DenseSolver(Solver):
    """Each step solves (H + damping diag(J^T J)) dv = -(J^T r + precision v)."""

    _damping = _FIRST_DAMPING
    _curvature: Array

    def _factor(self, cost: Cost, damping: float) -> Array:
        """The lower Cholesky factor of H + damping diag(J^T J)."""
        precision = self._curvature.copy()
        precision[np.diag_indices_from(precision)] += cost.precision + damping * np.diag(precision)
        return np.asarray(cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False))

    def step(
        self, cost: Cost, vector: Array, residuals: Array, negligible: float
    ) -> tuple[Array, Array]:
        """Raise the damping until chi2 falls."""
        self._curvature, gradient = normal_equations(
            self._space, vector, self._misfit, cost.weights
        )
        gradient += cost.precision * vector
        chi2 = cost.chi2(vector, residuals)
        while self._damping < _MAX_DAMPING:
            factor = self._factor(cost, self._damping)
            trial = vector - cho_solve((factor, True), gradient, check_finite=False)
            of_trial = self.residuals_at(trial)
            if cost.chi2(trial, of_trial) < chi2:
                self._damping = max(self._damping / 30, LEAST_DAMPING)
                return trial, of_trial
            self._damping = max(30 * self._damping, 1e-7)
        self._damping = _FIRST_DAMPING
        return vector, residuals

    def posterior(self, cost: Cost) -> Posterior:
        return _DensePosterior(self._factor(cost, LEAST_DAMPING))


def normal_equations(
    space: Parameters, vector: Array, misfit: Misfit, weights: Array
) -> tuple[Array, Array]:
    """J^T J and J^T r at `vector` in `space`, for the residuals r of `misfit` times `weights`.

    `weights` has one entry for each residual of a setting. The column of J for a term on an arm is
    the derivative by that arm's phase, times the drive of its source.
    """
    model, values = space.model(vector), space.values(vector)
    is_few = len(weights) <= _FEW_RESIDUALS
    order = np.argsort(space.arm, kind="stable")
    arms, rows = np.unique(space.arm[order], return_inverse=True)
    # The upper triangle of J^T J, sorted by arm, with J^T r as a last column.
    joint = np.zeros((space.size, space.size + 1))
    numbers = 3 * len(space.centre_mw) * max(len(weights), misfit.beams.size)
    if is_few:
        numbers = max(numbers, space.size * len(weights))
    for batch in misfit.batches(_SLOPES_IN_MEMORY // numbers):
        by_phase, rest = _slopes(space, model, values, batch, weights)
        by_arm = space.arm_phases[arms] @ by_phase
        drives = space.drives(batch.power_mw).T[space.source[order]]
        add = _add_whole if is_few else _add_by_arm
        add(joint, by_arm, rows, drives, rest)
    upper = np.triu(joint[:, :-1])
    unsorted = np.append(np.argsort(order), np.arange(len(order), space.size))
    curvature = upper + np.triu(upper, 1).T
    return curvature.take(unsorted, 0).take(unsorted, 1), joint[unsorted, -1]


def _add_whole(joint: Array, by_arm: Array, rows: Array, drives: Array, rest: Array) -> None:
    """Add one batch to `joint`, from its whole Jacobian.

    `by_arm` is (settings, arms, residuals). Each term on an arm has its arm in `rows`, and its
    source's drive in `drives` (terms, settings). `rest` is as `_slopes` gives it.
    """
    on_arms = by_arm.swapaxes(0, 1)[rows] * drives[..., None]
    flat = np.concatenate([on_arms, rest]).reshape(len(joint) + 1, -1)
    joint += (flat @ flat.T)[:-1]


def _add_by_arm(joint: Array, by_arm: Array, rows: Array, drives: Array, rest: Array) -> None:
    """As `_add_whole`, but form the products between arms, and then scale them by the drives."""
    terms = len(rows)
    arm_by_rest = by_arm @ rest.transpose(1, 2, 0)
    # The terms lie along the first axis, and the settings along the last.
    arm_by_arm = np.ascontiguousarray((by_arm @ by_arm.swapaxes(1, 2)).transpose(1, 2, 0))
    firsts = np.searchsorted(rows, np.arange(len(arm_by_arm)))
    for i, (first, end) in enumerate(zip(firsts, [*firsts[1:], terms], strict=True)):
        later = arm_by_arm[i][rows[first:]]
        later *= drives[first:]
        joint[first:end, first:terms] += drives[first:end] @ later.T
        joint[first:end, terms:] += drives[first:end] @ arm_by_rest[:, i]
    flat = rest.reshape(len(rest), -1)
    joint[terms:, terms:] += (flat @ flat.T)[:-1]


def _slopes(
    space: Parameters, model: ChipModel, values: Values, misfit: Misfit, weights: Array
) -> tuple[Array, Array]:
    """The weighted derivatives of the residuals, by heater phase and by the values on no arm.

    The shapes are (settings, heaters, residuals) and (values + 1, settings, residuals). The last
    row of the second holds the weighted residuals themselves.
    """
    by_part, by_nuisance = misfit.slopes(model, values)
    by_phase, by_passive = np.split(by_part * weights, [len(space.centre_mw)], axis=1)
    centred = misfit.power_mw - space.centre_mw
    others = [
        np.tensordot((centred * scale).astype(basis.dtype), basis, axes=(1, 2)) @ by_phase
        for basis, scale in space.responses.values()
    ]
    flat = by_passive.swapaxes(0, 1).reshape(by_passive.shape[1], -1)
    for parts in space.passive.values():
        others.append((parts @ flat).reshape(-1, len(misfit), len(weights)).swapaxes(0, 1))
    others += [by_nuisance[kind] * weights for kind in space.nuisances]
    others.append(misfit.residuals(model, values)[:, None] * weights)
    rest = np.empty((space.size - len(space.arm) + 1, len(misfit), len(weights)))
    return by_phase, np.concatenate([each.swapaxes(0, 1) for each in others], out=rest)
