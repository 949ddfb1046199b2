"""The free parameters of a fit, by kind, and the chip model that a vector of them gives."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from calibration.chip.heat_spread import arms_of, spread_shapes
from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.misfit import Misfit, Values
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
# A fully read chip with more heaters than the first number has the second number of them. What the
# model leaves out adds up along its length, and its settings tell enough.
_HEATERS_OF_A_LONG_CHIP, _NEIGHBOURS_ON_A_LONG_CHIP = 150, 32
# Up to 7 modes, each upper arm has one for every heater. Their number grows as heaters^2.
_MOST_HEATERS_FOR_ALL_PAIRS = 42
# A heater with under this share of the usual gain is probably dead, and so spreads no heat.
_COLD_GAIN = 0.25


class SharedResponse(NamedTuple):
    """Changes of `rad_per_mw` that all heaters share: value k adds `basis[k]` times `scale`.

    `basis` is (values, shifters, heaters). `scale` has a factor for each heater's column.
    """

    basis: Array
    scale: Array


class Parameters:
    """The changes to the model `origin` that a fit may make, and the nuisances of `misfit`.

    `kinds` chooses among:

    - offset, gain: one value for each heater;
    - upper, lower: the crosstalk of a near heater onto one arm, with a shifter or without;
    - far: the crosstalk of any other heater onto one arm with a shifter;
    - spread, spread_to_heaters: the coefficients of the two bases of `spread_shapes`;
    - all_gains: one relative change of all gains and crosstalk;
    - coupler, cell, input, output: the angle or loss of each passive part;
    - all_couplers, all_cells: one change common to all of them.

    Powers are measured from `centre_mw`, which decorrelates the offsets from gains and crosstalk.

    Attributes:
        places: The slice of each kind in the vector of all values. The terms on arms come first.
        shapes: The width of each value's prior, relative to the width of its kind.
        arm_phases: The shifters' phases (arms, shifters) that equal 1 rad on each arm.
        is_seen: A mask of the arms that light can reach and that lie before a detector.
        arm, source: For each term on an arm, that arm and the column of `drives` that it follows.
        responses: The kinds that change the whole of `rad_per_mw`.
        passive: For each passive kind, the parts (values, passive parts) that each value changes.
        nuisances: The kinds that belong to the light. They come last.
    """

    def __init__(
        self, origin: ChipModel, centre_mw: Array, kinds: Collection[str], misfit: Misfit
    ) -> None:
        self._origin, self.centre_mw = origin, centre_mw
        self.usual_gain = origin.usual_gain
        self._arms = arms_of(origin.layout)
        self.arm_phases = self._arms.phases
        self.is_seen = self._seen_segments(misfit)[self._arms.segments]
        is_long = len(centre_mw) > _HEATERS_OF_A_LONG_CHIP and misfit.is_fully_read
        self._neighbours = _NEIGHBOURS_ON_A_LONG_CHIP if is_long else _NEIGHBOURS
        terms = {kind: self._terms(kind) for kind in _ARM_KINDS if kind in kinds}
        self.arm = np.concatenate([arm for arm, _, _ in terms.values()])
        self.source = np.concatenate([source for _, source, _ in terms.values()])
        self.responses = {kind: self._response(kind) for kind in _MATRIX_KINDS if kind in kinds}
        self.passive = {kind: parts for kind, parts in self._parts().items() if kind in kinds}
        self.shapes = {kind: shape for kind, (_, _, shape) in terms.items()}
        self.shapes |= {kind: np.ones(len(each.basis)) for kind, each in self.responses.items()}
        self.shapes |= {kind: np.ones(parts.shape[0]) for kind, parts in self.passive.items()}
        self.shapes |= misfit.nuisances
        self.nuisances = list(misfit.nuisances)
        ends = np.cumsum([len(shape) for shape in self.shapes.values()]).tolist()
        self.places = dict(zip(self.shapes, map(slice, [0, *ends], ends), strict=False))
        self.size: int = ends[-1]

    def _seen_segments(self, misfit: Misfit) -> Array:
        couplers = self._origin.layout.couplers
        lit = np.abs(misfit.beams).sum(axis=1) > 0
        watched = misfit.watched.sum(axis=0) > 0
        is_seen = np.zeros((len(couplers), 2), dtype=bool)
        for coupler, (_, guide) in enumerate(couplers):
            is_seen[coupler] = lit[guide : guide + 2]
            lit[guide : guide + 2] = lit[guide : guide + 2].any()
        for coupler, (_, guide) in reversed(list(enumerate(couplers))):
            watched[guide : guide + 2] = watched[guide : guide + 2].any()
            is_seen[coupler] &= watched[guide]
        return np.append(is_seen, False)

    def _terms(self, kind: str) -> tuple[Array, Array, Array]:
        """For each value of `kind`: the arm that it shifts, its source heater, and its prior shape.

        An offset has the source index `heaters`, which stands for a constant drive. The prior of a
        crosstalk falls as distance^-1.5.
        """
        heaters = len(self.centre_mw)
        if kind == "offset":
            return np.arange(heaters), np.full(heaters, heaters), np.ones(heaters)
        if kind == "gain":
            live = np.flatnonzero(self._origin.live)
            return live, live, np.ones(len(live))
        distances = self._arms.distances
        of_live = np.where(self._origin.live, distances, np.inf)
        is_near = of_live.argsort(axis=1, kind="stable").argsort(axis=1) < self._neighbours
        has_shifter = np.arange(len(distances))[:, None] < heaters
        chosen = {
            "upper": is_near & has_shifter,
            "lower": is_near & ~has_shifter,
            "far": ~is_near & has_shifter & (heaters <= _MOST_HEATERS_FOR_ALL_PAIRS),
        }[kind]
        chosen &= (distances > 0) & self._origin.live & self.is_seen[:, None]
        arm, source = np.nonzero(chosen)
        return arm, source, distances[arm, source] ** -1.5

    def _response(self, kind: str) -> SharedResponse:
        origin = self._origin
        if kind == "all_gains":
            return SharedResponse(origin.rad_per_mw[None], np.ones(len(self.centre_mw)))
        gains = np.diag(origin.rad_per_mw)
        is_warm = origin.live & (gains > _COLD_GAIN * self.usual_gain)
        everywhere, under_heaters = spread_shapes(origin.layout)
        if kind == "spread":
            return SharedResponse(everywhere, self.usual_gain * is_warm)
        return SharedResponse(under_heaters, gains * is_warm)

    def _parts(self) -> dict[str, csr_array]:
        edges = np.cumsum(self._origin.layout.passive_counts)
        coupler, cell, inputs, outputs = np.split(np.eye(edges[-1]), edges[:-1])
        by_kind = {
            "coupler": coupler,
            "all_couplers": coupler.sum(axis=0, keepdims=True),
            "cell": cell,
            "all_cells": cell.sum(axis=0, keepdims=True),
            "input": inputs,
            "output": outputs,
        }
        return {kind: csr_array(parts) for kind, parts in by_kind.items()}

    def drives(self, power_mw: Array) -> Array:
        """The phase (settings, heaters + 1) that a term of 1 gives its arm, for each source."""
        centred = self.usual_gain * (power_mw - self.centre_mw)
        return np.column_stack([centred, np.ones(len(centred))])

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
        heaters = len(self.centre_mw)
        on_arms = csr_array(
            (vector[: len(self.arm)], (self.source, self.arm)), (heaters + 1, len(self.arm_phases))
        )
        phases = (on_arms @ self.arm_phases).T
        response = origin.rad_per_mw + self.usual_gain * phases[:, :-1]
        for kind, (basis, scale) in self.responses.items():
            response += np.tensordot(values[kind].astype(basis.dtype), basis, axes=1) * scale
        np.fill_diagonal(response, np.maximum(np.diag(response), NO_GAIN))
        offsets = origin.offset_rad + phases[:, -1]
        edges = np.cumsum(origin.layout.passive_counts)
        passive = np.zeros(edges[-1])
        for kind, parts in self.passive.items():
            passive += values[kind] @ parts
        couplers, cells, inputs, outputs = np.split(passive, edges[:-1])
        cells = cells + origin.cell_losses_db
        return origin.changed(
            offset_rad=offsets - (response - origin.rad_per_mw) @ self.centre_mw,
            rad_per_mw=response,
            coupler_rad=origin.coupler_rad + couplers,
            cell_loss_db=cells.mean(),
            cell_excess_db=cells - cells.mean(),
            input_loss_db=origin.input_loss_db + inputs,
            output_loss_db=origin.output_loss_db + outputs,
        )

    def gradient(self, power_mw: Array, by_part: Array, by_nuisance: Values) -> Array:
        """The derivatives of a cost by all values, from those that `Misfit.gradient` gives.

        This is the chain rule through `model`. The settings were measured at `power_mw`.
        """
        by_phase, by_passive = np.split(by_part.astype(float), [len(self.centre_mw)], axis=1)
        by_response = by_phase.T @ self.drives(power_mw)
        found = [(self.arm_phases @ by_response)[self.arm, self.source]]
        for basis, scale in self.responses.values():
            by_entry = by_response[:, :-1] * scale / self.usual_gain
            found.append(np.tensordot(basis, by_entry.astype(basis.dtype), axes=2))
        found += [parts @ by_passive.sum(axis=0) for parts in self.passive.values()]
        return np.concatenate(found + [by_nuisance[kind].sum(axis=0) for kind in self.nuisances])
