"""The free parameters of a fit, by kind, and the chip model that a vector of them gives."""

from collections.abc import Collection

import numpy as np

from calibration.chip.heat_spread import arm_distances, arm_phases, spread_shapes
from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.misfit import Misfit, Values
from calibration.mesh.propagation import heater_places
from drivers.interfaces.device import Array

# The initial standard deviation of each kind's prior: in rad, in dB, or relative to the usual gain.
# A narrow prior biases the fit, and a wide one lets it follow noise. The readings re-estimate the
# widths of the kinds that have many values.
WIDTHS = {
    "offset": 3.0,
    "gain": 0.3,
    "upper": 0.004,
    "lower": 0.004,
    "far": 0.004,
    "spread": 0.05,
    "spread_to_heaters": 0.05,
    "all_gains": 0.03,
    "coupler": 0.03,
    "all_couplers": 0.08,
    "cell": 0.03,
    "all_cells": 0.3,
    "input": 1.5,
    "output": 1.0,
}
_ARM_KINDS = ("offset", "gain", "upper", "lower", "far")
_MATRIX_KINDS = ("spread", "spread_to_heaters", "all_gains")
# Each arm has a crosstalk parameter for this many nearest heaters. More need more settings.
_NEIGHBOURS = 11
# Up to 7 modes, each upper arm has one for every heater. Their number grows as heaters^2.
_MOST_HEATERS_FOR_ALL_PAIRS = 42
# Entries of the Jacobian in one batch (40 MB). Fewer save memory, but need more batches.
_SLOPES_IN_MEMORY = 5_000_000
# A heater with under this share of the usual gain is probably dead, and so spreads no heat.
_COLD_GAIN = 0.25


class Parameters:
    """The changes to the model `origin` that a fit may make, and the nuisances of `misfit`.

    `kinds` chooses among:

    - offset, gain: one value for each heater;
    - upper, lower: the crosstalk of a near heater onto one upper or lower arm;
    - far: the crosstalk of any other heater onto one upper arm;
    - spread, spread_to_heaters: the coefficients of the two bases of `spread_shapes`;
    - all_gains: one relative change of all gains and crosstalk;
    - coupler, cell, input, output: the angle or loss of each passive part;
    - all_couplers, all_cells: one change common to all of them.

    Powers are measured from `centre_mw`, which decorrelates the offsets from gains and crosstalk.

    Attributes:
        places: The slice of each kind in the vector of all values.
        shapes: The width of each value's prior, relative to the width of its kind.
        is_seen: A mask of the arms that light can reach and that lie before a detector.
    """

    def __init__(
        self, origin: ChipModel, centre_mw: Array, kinds: Collection[str], misfit: Misfit
    ) -> None:
        self._origin, self._centre_mw = origin, centre_mw
        gains = np.diag(origin.rad_per_mw)
        self._usual_gain = origin.usual_gain
        self._is_warm = origin.live & (gains > _COLD_GAIN * self._usual_gain)
        self._arms = arm_phases(origin.modes)
        self.is_seen = self._seen_arms(misfit)
        terms = {kind: self._terms(kind) for kind in _ARM_KINDS if kind in kinds}
        self._arm = np.concatenate([arm for arm, _, _ in terms.values()])
        self._source = np.concatenate([source for _, source, _ in terms.values()])
        self._matrices = {kind: self._matrix(kind) for kind in _MATRIX_KINDS if kind in kinds}
        self._passive = {kind: parts for kind, parts in self._parts().items() if kind in kinds}
        self.shapes = {kind: shape for kind, (_, _, shape) in terms.items()}
        for kind, each in (self._matrices | self._passive).items():
            self.shapes[kind] = np.ones(len(each))
        self.shapes |= misfit.nuisances
        self._nuisances = list(misfit.nuisances)
        ends = np.cumsum([len(shape) for shape in self.shapes.values()]).tolist()
        self.places = dict(zip(self.shapes, map(slice, [0, *ends], ends), strict=False))
        self.size = ends[-1]

    def _seen_arms(self, misfit: Misfit) -> Array:
        upper = heater_places(self._origin.modes)[:, 1]
        lit = np.abs(misfit.beams).sum(axis=1) > 0
        watched = misfit.watched.sum(axis=0) > 0
        is_seen = np.ones((2, len(upper)), dtype=bool)
        for heater, guide in enumerate(upper):
            is_seen[:, heater] = lit[guide : guide + 2]
            lit[guide : guide + 2] = lit[guide : guide + 2].any()
        for heater, guide in reversed(list(enumerate(upper))):
            watched[guide : guide + 2] = watched[guide : guide + 2].any()
            is_seen[:, heater] &= watched[guide]
        return is_seen.ravel()

    def _terms(self, kind: str) -> tuple[Array, Array, Array]:
        """For each value of `kind`: the arm that it shifts, its source heater, and its prior shape.

        An offset has the source index `heaters`, which stands for a constant drive. The prior of a
        crosstalk falls as distance^-1.5.
        """
        heaters = len(self._centre_mw)
        if kind == "offset":
            return np.arange(heaters), np.full(heaters, heaters), np.ones(heaters)
        if kind == "gain":
            live = np.flatnonzero(self._origin.live)
            return live, live, np.ones(len(live))
        distances = arm_distances(self._origin.modes)
        of_live = np.where(self._origin.live, distances, np.inf)
        is_near = of_live.argsort(axis=1, kind="stable").argsort(axis=1) < _NEIGHBOURS
        is_upper = np.arange(2 * heaters)[:, None] < heaters
        chosen = {
            "upper": is_near & is_upper,
            "lower": is_near & ~is_upper,
            "far": ~is_near & is_upper & (heaters <= _MOST_HEATERS_FOR_ALL_PAIRS),
        }[kind]
        chosen &= (distances > 0) & self._origin.live & self.is_seen[:, None]
        arm, source = np.nonzero(chosen)
        return arm, source, distances[arm, source] ** -1.5

    def _matrix(self, kind: str) -> Array:
        if kind == "all_gains":
            return self._origin.rad_per_mw[None]
        everywhere, under_heaters = spread_shapes(self._origin.modes)
        if kind == "spread":
            return np.asarray(everywhere * np.float32(self._usual_gain) * self._is_warm)
        gains = np.diag(self._origin.rad_per_mw) * self._is_warm
        return np.asarray(under_heaters * gains.astype(np.float32))

    def _parts(self) -> dict[str, Array]:
        """For each passive kind, the parts (values, passive parts) that each value changes."""
        heaters, modes = len(self._centre_mw), self._origin.modes
        edges = np.cumsum([heaters, heaters // 2, modes, modes])
        coupler, cell, inputs, outputs = np.split(np.eye(edges[-1]), edges[:-1])
        return {
            "coupler": coupler,
            "all_couplers": coupler.sum(axis=0, keepdims=True),
            "cell": cell,
            "all_cells": cell.sum(axis=0, keepdims=True),
            "input": inputs,
            "output": outputs,
        }

    def vector(self, values: Values) -> Array:
        """`values` as one vector. A kind that they lack is zero."""
        return np.concatenate([values.get(kind, 0 * s) for kind, s in self.shapes.items()])

    def values(self, vector: Array) -> dict[str, Array]:
        """The inverse of `vector`."""
        return {kind: vector[place] for kind, place in self.places.items()}

    def model(self, vector: Array) -> ChipModel:
        """The model `origin` with the changes in `vector`.

        With A = `arm_phases`, the values X (arms, heaters) of gain and crosstalk, the offset values
        x, and the values v_k of the shared matrices S_k:

            rad_per_mw += usual_gain A^T X + sum v_k S_k,
            offset_rad += A^T x - (change of rad_per_mw) centre_mw.
        """
        origin = self._origin
        values = self.values(vector)
        heaters = len(self._centre_mw)
        on_arms = np.zeros((2 * heaters, heaters + 1))
        on_arms[self._arm, self._source] = vector[: len(self._arm)]
        phases = self._arms.T @ on_arms
        response = origin.rad_per_mw + self._usual_gain * phases[:, :-1]
        for kind, matrices in self._matrices.items():
            response += np.tensordot(values[kind].astype(matrices.dtype), matrices, axes=1)
        np.fill_diagonal(response, np.maximum(np.diag(response), NO_GAIN))
        offsets = origin.offset_rad + phases[:, -1]
        passive = np.zeros(heaters + heaters // 2 + 2 * origin.modes)
        for kind, parts in self._passive.items():
            passive += values[kind] @ parts
        edges = np.cumsum([heaters, heaters // 2, origin.modes])
        couplers, cells, inputs, outputs = np.split(passive, edges)
        cells = cells + origin.cell_losses_db
        return origin.changed(
            offset_rad=offsets - (response - origin.rad_per_mw) @ self._centre_mw,
            rad_per_mw=response,
            coupler_rad=origin.coupler_rad + couplers,
            cell_loss_db=cells.mean(),
            cell_excess_db=cells - cells.mean(),
            input_loss_db=origin.input_loss_db + inputs,
            output_loss_db=origin.output_loss_db + outputs,
        )

    def normal_equations(
        self, vector: Array, misfit: Misfit, weights: Array
    ) -> tuple[Array, Array]:
        """J^T J and J^T r at `vector`, where r are the residuals of `misfit` times `weights`.

        `weights` has one entry for each residual of a setting. The Jacobian J is never built whole:
        the column of a value on an arm is the derivative by that arm's phase, times the drive of
        its source. So the products are formed between arms, and then scaled by the drives.
        """
        model = self.model(vector)
        values = self.values(vector)
        arm_terms = len(self._arm)
        order = np.argsort(self._arm, kind="stable")
        arms, firsts = np.unique(self._arm[order], return_index=True)
        rows = np.searchsorted(arms, self._arm[order])
        ends = [*firsts[1:], arm_terms]
        # The upper triangle of J^T J, sorted by arm, with J^T r as a last column.
        joint = np.zeros((self.size, self.size + 1))
        numbers = 3 * len(self._centre_mw) * max(len(weights), misfit.beams.size)
        step = max(1, _SLOPES_IN_MEMORY // numbers)
        for start in range(0, len(misfit), step):
            batch = misfit.part(slice(start, start + step))
            by_phase, rest = self._slopes(model, values, batch, weights)
            by_arm = self._arms[arms] @ by_phase
            arm_by_arm = by_arm @ by_arm.swapaxes(1, 2)
            arm_by_rest = by_arm @ rest.transpose(1, 2, 0)
            # The terms lie along the first axis, and the settings along the last.
            arm_by_arm = np.ascontiguousarray(arm_by_arm.transpose(1, 2, 0))
            centred = self._usual_gain * (batch.power_mw - self._centre_mw).T
            drives = np.vstack([centred, np.ones(len(batch))])[self._source[order]]
            for i, (first, end) in enumerate(zip(firsts, ends, strict=True)):
                later = arm_by_arm[i][rows[first:]]
                later *= drives[first:]
                joint[first:end, first:arm_terms] += drives[first:end] @ later.T
                joint[first:end, arm_terms:] += drives[first:end] @ arm_by_rest[:, i]
            flat = rest.reshape(len(rest), -1)
            joint[arm_terms:, arm_terms:] += (flat @ flat.T)[:-1]
        upper = np.triu(joint[:, :-1])
        unsorted = np.append(np.argsort(order), np.arange(arm_terms, self.size))
        curvature = upper + np.triu(upper, 1).T
        return curvature.take(unsorted, 0).take(unsorted, 1), joint[unsorted, -1]

    def _slopes(
        self, model: ChipModel, values: Values, misfit: Misfit, weights: Array
    ) -> tuple[Array, Array]:
        """The weighted derivatives of the residuals, by heater phase and by the values on no arm.

        The shapes are (settings, heaters, residuals) and (values + 1, settings, residuals). The
        last row of the second holds the weighted residuals themselves.
        """
        by_part, by_nuisance = misfit.slopes(model, values)
        by_phase, by_passive = np.split(by_part * weights, [len(self._centre_mw)], axis=1)
        centred = misfit.power_mw - self._centre_mw
        others = [
            np.tensordot(centred.astype(matrices.dtype), matrices, axes=(1, 2)) @ by_phase
            for matrices in self._matrices.values()
        ]
        others += [parts @ by_passive for parts in self._passive.values()]
        others += [by_nuisance[kind] * weights for kind in self._nuisances]
        others.append(misfit.residuals(model, values)[:, None] * weights)
        rest = np.empty((self.size - len(self._arm) + 1, len(misfit), len(weights)))
        return by_phase, np.concatenate([each.swapaxes(0, 1) for each in others], out=rest)
