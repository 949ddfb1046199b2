"""The numbers that a fit may change, by kind, and the model that they stand for."""

from collections.abc import Collection

import numpy as np

from calibration.chip.heat_spread import arm_distances, arm_phases, spread_shapes
from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.misfit import Misfit, Values
from calibration.mesh.propagation import heater_places
from drivers.interfaces.device import Array

# How far each kind is expected to move at first, in rad, dB, or as a share of a heater's phase.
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
_OF_ARMS = ("offset", "gain", "upper", "lower", "far")
_OF_MATRICES = ("spread", "spread_to_heaters", "all_gains")
# The heaters that get a crosstalk of their own onto each arm. On a small chip, all others get one
# onto the upper arms as well.
_NEIGHBOURS = 11
_MOST_HEATERS_FOR_ALL_PAIRS = 42
_SLOPES_IN_MEMORY = 5_000_000
# A heater with under this share of the usual gain spreads no heat.
_COLD = 0.25


class Parameters:
    """Changes to an `origin`, of those `kinds`, and the nuisances of `misfit`.

    - offset, gain: of each heater;
    - upper, lower, far: the crosstalk of one heater onto one arm;
    - spread, spread_to_heaters, all_gains: the sizes of matrices that the whole chip shares;
    - the others: passive parts, one by one or all together.

    Drives are counted from `centre_mw`, which keeps the offsets apart from all else.

    Attributes:
        places: Where each kind stands in a vector of all the values.
        shapes: Each value's prior, relative to the width of its kind.
        is_seen: A mask of the arms that light can reach and that lie before a detector.
    """

    def __init__(
        self, origin: ChipModel, centre_mw: Array, kinds: Collection[str], misfit: Misfit
    ) -> None:
        self._origin, self._centre_mw = origin, centre_mw
        gains = np.diag(origin.rad_per_mw)
        self._usual = origin.usual_gain
        self._is_warm = origin.live & (gains > _COLD * self._usual)
        self._arms = arm_phases(origin.modes)
        self.is_seen = self._seen_arms(misfit)
        terms = {kind: self._terms(kind) for kind in _OF_ARMS if kind in kinds}
        self._arm, self._source = (np.concatenate([t[i] for t in terms.values()]) for i in (0, 1))
        self._matrices = {kind: self._matrix(kind) for kind in _OF_MATRICES if kind in kinds}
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
        lit, watched = np.abs(misfit.beams).sum(axis=1) > 0, misfit.watched.sum(axis=0) > 0
        is_seen = np.ones((2, len(upper)), dtype=bool)
        for heater, guide in enumerate(upper):
            is_seen[:, heater] = lit[guide : guide + 2]
            lit[guide : guide + 2] = lit[guide : guide + 2].any()
        for heater, guide in reversed(list(enumerate(upper))):
            watched[guide : guide + 2] = watched[guide : guide + 2].any()
            is_seen[:, heater] &= watched[guide]
        return is_seen.ravel()

    def _terms(self, kind: str) -> tuple[Array, Array, Array]:
        """The arm, the source and the prior of each. The source past the last is a constant."""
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
            return np.asarray(everywhere * np.float32(self._usual) * self._is_warm)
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
        """`values` in one row. A kind that they lack is zero."""
        return np.concatenate([values.get(kind, 0 * s) for kind, s in self.shapes.items()])

    def values(self, vector: Array) -> dict[str, Array]:
        """The inverse of `vector`."""
        return {kind: vector[place] for kind, place in self.places.items()}

    def model(self, vector: Array) -> ChipModel:
        """The origin with those changes."""
        origin, values, heaters = self._origin, self.values(vector), len(self._centre_mw)
        on_arms = np.zeros((2 * heaters, heaters + 1))
        on_arms[self._arm, self._source] = vector[: len(self._arm)]
        phases = self._arms.T @ on_arms
        response = origin.rad_per_mw + self._usual * phases[:, :-1]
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
        """J^T J and J^T r, with those `weights` on a setting's residuals.

        J itself is never built: the slope of a term on an arm is that of the arm, times a drive.
        """
        model, values, own = self.model(vector), self.values(vector), len(self._arm)
        order = np.argsort(self._arm, kind="stable")
        arms, firsts = np.unique(self._arm[order], return_index=True)
        rows, ends = np.searchsorted(arms, self._arm[order]), [*firsts[1:], own]
        joint = np.zeros((self.size, self.size + 1))
        numbers = 3 * len(self._centre_mw) * max(len(weights), misfit.beams.size)
        step = max(1, _SLOPES_IN_MEMORY // numbers)
        for start in range(0, len(misfit), step):
            some = misfit.part(slice(start, start + step))
            by_phase, rest = self._slopes(model, values, some, weights)
            by_arm = self._arms[arms] @ by_phase
            among, across = by_arm @ by_arm.swapaxes(1, 2), by_arm @ rest.transpose(1, 2, 0)
            # The terms lie along the first axis, and the settings along the last.
            among = np.ascontiguousarray(among.transpose(1, 2, 0))
            centred = self._usual * (some.power_mw - self._centre_mw).T
            drives = np.vstack([centred, np.ones(len(some))])[self._source[order]]
            for i, (first, end) in enumerate(zip(firsts, ends, strict=True)):
                later = among[i][rows[first:]]
                later *= drives[first:]
                joint[first:end, first:own] += drives[first:end] @ later.T
                joint[first:end, own:] += drives[first:end] @ across[:, i]
            flat = rest.reshape(len(rest), -1)
            joint[own:, own:] += (flat @ flat.T)[:-1]
        upper = np.triu(joint[:, :-1])
        back = np.append(np.argsort(order), np.arange(own, self.size))
        return (upper + np.triu(upper, 1).T)[back][:, back], joint[back, -1]

    def _slopes(
        self, model: ChipModel, values: Values, misfit: Misfit, weights: Array
    ) -> tuple[Array, Array]:
        """Those by the heaters' phases, and (values, settings, residuals) by all that is on no arm.

        The residuals themselves follow as a last row.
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
