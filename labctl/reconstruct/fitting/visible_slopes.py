"""The derivatives of a visible-state fit's expected counts by each error of the bench."""

import itertools
from collections.abc import Mapping

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.fock import Array
from labctl.reconstruct.counts.systematics import ChipErrors
from labctl.reconstruct.fitting.visible_model import VisibleFit, VisibleModel


class BenchSlopes:
    """The Jacobian of the expected counts by the bench's errors, with a column for each error.

    `columns` gives the slice of each block, and `width` the total. The blocks are:

    - efficiency, bucket: the logarithm of the efficiency of each group, and of each bucket;
    - chip: each error term of the chip;
    - any key of `backgrounds`: the size of each of its sets of events (sets, settings, outcomes).

    With `faults` there are also:

    - drifting: each heater's phase, changing linearly from -1 to 1 rad through the settings;
    - dead time: a loss in proportion to the light on each detector;
    - swap: the exchange of each pair of groups in `swaps`;
    - merged: light that is shared evenly within each bucket.

    The last two are finite differences, so the whole fault has the size 1. All are taken at
    `state`, which is `model.completed(fit, fed_modes)`.
    """

    def __init__(
        self,
        model: VisibleModel,
        fit: VisibleFit,
        chip: ChipErrors | None,
        backgrounds: Mapping[str, Array],
        faults: bool,
        fed_modes: Array | None = None,
    ) -> None:
        self._model, self._backgrounds, self._faults = model, backgrounds, faults
        clicks = model.clicks
        self._clicks = clicks
        self.state = model.completed(fit, fed_modes)
        # The slopes are normalised at the state at which they are taken. At any other, a loss that
        # all detectors share would seem to move the counts from the one state towards the other.
        self._parameters = np.append(self.state, fit.parameters[model.size :])
        self.chip = chip if clicks.power_mw is not None else None
        groups = clicks.groups
        self._arrival_patterns = fock.patterns(len(groups), clicks.photons)
        self._buckets = np.equal.outer([g.bucket for g in groups], range(groups[-1].bucket + 1))
        single = [i for i, group in enumerate(groups) if len(group.ports) == 1]
        self.swaps = list(itertools.combinations(single, 2)) if faults else []
        self._swapped = [self._exchanged(*pair) for pair in self.swaps]
        self.columns: dict[str, slice] = {}
        self.width = 0
        for name, block in self._blocks(slice(0, 1))[0].items():
            self.columns[name] = slice(self.width, self.width + block.shape[-1])
            self.width += block.shape[-1]

    def of(self, part: slice) -> tuple[Array, Array]:
        """The Jacobian (settings, outcomes, width) for `part`, and that by each heater's phase."""
        blocks, by_phase = self._blocks(part)
        return np.concatenate(list(blocks.values()), axis=-1), by_phase

    def _exchanged(self, first: int, second: int) -> Array:
        order = np.arange(len(self._clicks.groups))
        order[[first, second]] = second, first
        return fock.index_of(order[fock.photon_modes(len(order), self._clicks.photons)], len(order))

    def _blocks(self, part: slice) -> tuple[dict[str, Array], Array]:
        clicks, model = self._clicks, self._model
        arrivals = visible.arrivals(clicks.effects[part], self.state, clicks.photons)
        by_group = clicks.response @ (arrivals[..., None] * self._arrival_patterns)
        weights = {"efficiency": by_group, "bucket": by_group @ self._buckets}
        by_phase = by_group[..., :0]
        if self.chip is not None and clicks.power_mw is not None:
            by_part = self._by_chip_part(
                part, self.chip.slopes(clicks.power_mw[part], clicks.transfers[part])
            )
            factors = self.chip.factors(clicks.power_mw[part])
            weights["chip"] = by_part[..., self.chip.parts] * factors[:, None]
            by_phase = by_part[..., : len(self.chip.heaters)]
        if self._faults:
            elapsed = np.linspace(-1, 1, len(clicks.counts))[part, None, None]
            weights["drifting"] = by_phase * elapsed
            weights |= self._detector_faults(part, arrivals, by_group)
        counts = model.normaliser(self._parameters, part)
        blocks = {name: counts.of_weights(block) for name, block in weights.items()}
        for name, sets in self._backgrounds.items():
            blocks[name] = counts.of_background(sets[:, part].transpose(1, 2, 0))
        return blocks, counts.of_weights(by_phase)

    def _by_chip_part(self, part: slice, slopes: Array) -> Array:
        """The derivatives (settings, outcomes, chip parts) of each outcome's weight.

        A change dT of a group's rows T changes its effect by dT^dagger T + T^dagger dT. So an
        arrival probability changes by 2 Re tr(dT^dagger T D), with D from `arrival_gradients`.
        """
        clicks = self._clicks
        transfers = clicks.transfers[part]
        by_effect = visible.arrival_gradients(clicks.effects[part], self.state, clicks.photons)
        gradients = np.zeros((len(transfers), len(clicks.outcomes), *transfers.shape[1:]), complex)
        fewer = fock.photon_modes(len(clicks.groups), clicks.photons - 1)
        for g, group in enumerate(clicks.groups):
            raised = fock.index_of(np.insert(fewer, 0, g, axis=1), len(clicks.groups))
            rows = transfers[:, None, list(group.ports)] @ by_effect
            flat = clicks.response[:, raised] @ rows.reshape(*rows.shape[:2], -1)
            gradients[:, :, list(group.ports)] += 2 * flat.reshape(*flat.shape[:2], *rows.shape[2:])
        left, right = (
            np.ascontiguousarray(each).reshape(*each.shape[:2], -1).view(float)
            for each in (gradients, slopes)
        )
        return np.asarray(left @ right.swapaxes(1, 2))

    def _detector_faults(self, part: slice, arrivals: Array, by_group: Array) -> dict[str, Array]:
        clicks = self._clicks
        described = [group.detectors for group in clicks.groups]
        load_per_photon = np.array([each.efficiency / (each.detectors or 1) for each in described])
        light = (
            arrivals
            @ self._arrival_patterns
            / np.maximum(arrivals.sum(axis=1, keepdims=True), 1e-12)
        )
        weights = {"dead time": -by_group @ (light * load_per_photon)[..., None]}
        if self.swaps:
            averaging = self._buckets / self._buckets.sum(axis=0) @ self._buckets.T
            merged = np.einsum("gh,shab->sgab", averaging, clicks.effects[part])
            others = {
                "swap": np.stack([arrivals[:, order] for order in self._swapped], axis=-1),
                "merged": visible.arrivals(merged, self.state, clicks.photons)[..., None],
            }
            for name, other in others.items():
                weights[name] = clicks.response @ (other - arrivals[..., None])
        return weights
