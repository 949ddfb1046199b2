"""The exact normal equations of a fit: J^T J and J^T r, as dense arrays."""

import numpy as np

from calibration.chip.model import ChipModel
from calibration.fitting.misfit import Misfit, Values
from calibration.fitting.parameters import Parameters
from drivers.interfaces.device import Array

# Entries of the Jacobian in one batch (40 MB). Fewer save memory, but need more batches.
_SLOPES_IN_MEMORY = 5_000_000
# With up to this many residuals in a setting, it is faster to build the whole Jacobian.
_FEW_RESIDUALS = 30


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
    step = max(1, _SLOPES_IN_MEMORY // max(numbers, is_few * space.size * len(weights)))
    for start in range(0, len(misfit), step):
        batch = misfit.part(slice(start, start + step))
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
