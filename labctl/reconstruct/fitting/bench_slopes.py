"""How the expected counts change with each error or fault of the bench."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from labctl.physics import fock
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import real_product
from labctl.physics.operators import Operators
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.counts.systematics import ChipErrors
from labctl.reconstruct.fitting.scoring import Optimum
from labctl.reconstruct.fitting.visible_model import Completed

# Complex numbers in the chip's slopes for one batch of settings. More fall out of the cache.
_CHUNK = 1_000_000
# The chip's errors act in proportion to the state's norm sqrt(tr rho^2), which may be higher than
# that of its completed fit. It is seldom over this many times that, and a higher limit would
# inflate the error bars of mixed states.
_MAX_SCALE = 1.5


class Slopes(NamedTuple):
    """Derivatives (settings, outcomes, any) of the counts.

    Attributes:
        columns: By the errors of `BenchSlopes`.
        by_phase: By each heater's phase, for the state and then for the guess at its open part.
        open_terms: By one standard deviation of each error term of the chip, for that guess.
    """

    columns: Array
    by_phase: Array
    open_terms: Array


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

    The last two are finite differences, so the whole fault has the size 1. All are taken at the
    `completed` state of the `fit`. `scatter_rad` and `shared_sizes` are the chip's, as they act on
    that state.
    """

    def __init__(
        self,
        clicks: Clicks,
        fit: Optimum,
        chip: ChipErrors | None,
        backgrounds: Mapping[str, Array],
        faults: bool,
        completed: Completed,
    ) -> None:
        self._clicks = clicks
        self._backgrounds, self._faults = backgrounds, faults
        self.state, purity, self.open_part = completed
        self.chip = chip if clicks.power_mw is not None else None
        self.scatter_rad, self.shared_sizes = np.zeros(2), np.zeros((2, 0))
        if self.chip is not None:
            scale = np.clip(purity**-0.5, 1, _MAX_SCALE) if self.open_part is None else 1
            self.scatter_rad = scale * self.chip.scatter_rad
            self.shared_sizes = scale * self.chip.shared_sizes
        groups = clicks.groups
        self._arrivals = self.state.arrivals(clicks.effects)
        # The slopes are normalised at the state at which they are taken. At any other, a loss that
        # all detectors share would seem to move the counts from the one state towards the other.
        self._at = fit.model.with_weights(clicks.recorded(self._arrivals)[..., 0], fit.parameters)
        self._patterns = fock.patterns(len(groups), clicks.photons)
        self._buckets = np.equal.outer([g.bucket for g in groups], range(groups[-1].bucket + 1))
        single = [i for i, group in enumerate(groups) if len(group.ports) == 1]
        self.swaps = list(itertools.combinations(single, 2)) if faults else []
        self._swapped = np.array([self._exchanged(*pair) for pair in self.swaps]).T
        fewer = fock.photon_modes(len(groups), clicks.photons - 1)
        raised = (np.insert(fewer, 0, g, axis=1) for g in range(len(groups)))
        self._raising = [clicks.response[:, fock.index_of(each, len(groups))] for each in raised]
        self.columns: dict[str, slice] = {}
        self.width = 0
        for name, block in self._blocks(slice(0, 1))[0].items():
            self.columns[name] = slice(self.width, self.width + block.shape[-1])
            self.width += block.shape[-1]

    def priors(self) -> dict[str, Array]:
        """The widths of the blocks whose errors the calibration or the bench file states."""
        one = np.ones(1)
        widths = {"chip": np.hypot(*self.shared_sizes), "crosstalk": one, "readout": one}
        return {name: each for name, each in widths.items() if name in self.columns}

    def of(self, part: slice) -> Slopes:
        """The derivatives for the settings in `part`."""
        first, last, _ = part.indices(len(self._arrivals))
        parts = self.chip.parts.max() if self.chip else 1
        step = max(1, _CHUNK // (parts * max(self._clicks.transfers[0].size, len(self._patterns))))
        found = []
        for start in range(first, last, step):
            blocks, *others = self._blocks(slice(start, min(start + step, last)))
            found.append([np.dstack(list(blocks.values())), *others])
        return Slopes(*map(np.concatenate, zip(*found, strict=True)))

    def _exchanged(self, first: int, second: int) -> Array:
        order = np.arange(len(self._clicks.groups))
        order[[first, second]] = second, first
        return fock.index_of(order[fock.photon_modes(len(order), self._clicks.photons)], len(order))

    def _blocks(self, part: slice) -> tuple[dict[str, Array], Array, Array]:
        clicks, chip, at = self._clicks, self.chip, self._at
        by_group = at.of_weights(clicks.recorded(self._arrivals[part] * self._patterns), part)
        blocks = {"efficiency": by_group, "bucket": by_group @ self._buckets}
        by_phase = open_phase = open_terms = by_group[..., :0]
        if chip is not None and clicks.power_mw is not None:
            slopes = chip.slopes(clicks.power_mw[part], clicks.transfers[part])
            factors = chip.factors(clicks.power_mw[part])[:, None]

            def by_term_and_phase(state: Operators) -> tuple[Array, Array]:
                by_part = at.of_weights(self._by_chip_part(part, slopes, state), part)
                return by_part[..., chip.parts] * factors, by_part[..., : len(chip.heaters)]

            blocks["chip"], by_phase = by_term_and_phase(self.state)
            if self.open_part is not None:
                open_terms, open_phase = by_term_and_phase(self.open_part)
                open_terms *= np.hypot(*self.shared_sizes)
        if self._faults:
            blocks["drifting"] = by_phase * np.linspace(-1, 1, len(clicks.counts))[part, None, None]
            blocks |= self._detector_faults(part, by_group)
        for name, sets in self._backgrounds.items():
            blocks[name] = at.of_events(sets[:, part].transpose(1, 2, 0), part)
        return blocks, np.dstack([by_phase, open_phase]), open_terms

    def _by_chip_part(self, part: slice, slopes: Array, state: Operators) -> Array:
        """The derivatives (settings, outcomes, chip parts) of each outcome's weight.

        A change dT of a group's rows T changes its effect by dT^dagger T + T^dagger dT. So an
        arrival probability changes by 2 Re tr(dT^dagger T D), with D from `arrival_gradients`.
        """
        clicks = self._clicks
        transfers = clicks.transfers[part]
        by_effect = state.arrival_gradients(clicks.effects[part]).swapaxes(0, 1)
        gradients = np.zeros((len(clicks.outcomes), *transfers.shape), complex)
        for group, raising in zip(clicks.groups, self._raising, strict=True):
            rows = transfers[:, list(group.ports)] @ by_effect
            flat = raising @ rows.reshape(len(rows), -1)
            gradients[:, :, list(group.ports)] += 2 * flat.reshape(-1, *rows.shape[1:])
        left, right = (x.reshape(*x.shape[:2], -1) for x in (gradients.swapaxes(0, 1), slopes))
        return real_product(right, left.conj()).swapaxes(1, 2)

    def _detector_faults(self, part: slice, by_group: Array) -> dict[str, Array]:
        clicks, arrivals = self._clicks, self._arrivals[part]
        described = [group.detectors for group in clicks.groups]
        load_per_photon = np.array([each.efficiency / (each.detectors or 1) for each in described])
        light = arrivals[..., 0] @ self._patterns / np.maximum(arrivals.sum(axis=1), 1e-12)
        blocks = {"dead time": -by_group @ (light * load_per_photon)[..., None]}
        if self.swaps:
            averaging = self._buckets / self._buckets.sum(axis=0) @ self._buckets.T
            merged = np.einsum("gh,shab->sgab", averaging, clicks.effects[part])
            others = {"swap": arrivals[:, self._swapped, 0], "merged": self.state.arrivals(merged)}
            for name, other in others.items():
                blocks[name] = self._at.of_weights(clicks.recorded(other - arrivals), part)
        return blocks
