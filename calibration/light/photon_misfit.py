"""The misfit of singles and coincidences, for photons that each come in an input of their own.

A group is a set of detectors that see the same light. With E_g = T^dagger T over its outputs and
the lit inputs, its singles follow the trace of E_g. Two groups fire together as

    the sum over inputs a and b of  W[a, b] E_g[a, a] E_h[b, b] + V[a, b] E_g[a, b] E_h[b, a].

Between two inputs W is 1 and V the visibility. Within one, W is the share of second photons.

A detector that clicks at the rate r is blind for the share r tau of the time, where tau is its dead
time. Its singles and pairs are fewer by that share.
"""

from typing import NamedTuple, Self

import numpy as np

from calibration.chip.error_terms import NEPER_PER_DB, field_slopes
from calibration.chip.model import ChipModel
from calibration.fitting.misfit import Misfit, Values
from calibration.measuring.tally import Tally
from drivers.interfaces.device import Array

# This is added to every count and to its mean, so that no count is impossible.
_SPARE_COUNTS = 0.3
_USUAL_VISIBILITY = 0.8
# No trial of the fit leaves a detector live for a smaller share of the time.
_LEAST_LIVE = 0.01


class _Rates(NamedTuple):
    """The light's singles and pairs, the ratio of their units, and the weight of each count."""

    singles: Array
    both: Array
    ratio: Array
    weights: Array


class PhotonMisfit(Misfit):
    """Singles and pairs are each compared as shares, so the source may be unsteady.

    `inputs` has the input of each photon, and `groups` the outputs of each group. The nuisances:

    - brightness, efficiency: the loss in dB of each lit input, and of each group;
    - visibility, doubles: V, and the diagonal of W, both beyond what is usual;
    - background: each group's dark counts, as a share of all singles;
    - saturation: how many more clicks are lost than to collisions alone;
    - leak: the pairs that a click in one group makes with another, without a second photon;
    - dead_time: tau, in microseconds. It is zero if the tagger's veto hides it.
    """

    def __init__(
        self,
        power_mw: Array,
        tally: Tally,
        modes: int,
        inputs: list[int],
        groups: list[list[int]],
    ) -> None:
        self.power_mw, self.tally, self._inputs, self._groups = power_mw, tally, inputs, groups
        self._lit, photons = np.unique(inputs, return_counts=True)
        self.beams = np.eye(modes)[:, self._lit] * np.sqrt(photons)
        self._usual_doubles = 1 - 1 / photons
        self.watched = np.array([np.isin(range(modes), ports) for ports in groups], dtype=float)

        count, first, second = len(groups), *np.triu_indices(len(groups))
        possible = (first != second) | (tally.collisions[first] < 1)
        self._first, self._second = first[possible], second[possible]
        self._kept = np.where(first == second, (1 - tally.collisions[first]) / 2, 1.0)[possible]
        self.counts = np.hstack([tally.singles, tally.pairs[:, self._first, self._second]])
        self.blocks = (np.arange(self.counts.shape[1]) >= count).astype(int)
        self._same_block = np.equal.outer(self.blocks, self.blocks).astype(float)
        self._totals = self.counts @ self._same_block
        self.least_noise = 1.0
        self.telling = self.blocks == (self.blocks.max() if len(inputs) > 1 else 0)
        # How often each group clicks in each of the counts: (groups, counts).
        one = np.eye(count)
        self._clicks_in = np.hstack([one, one[:, self._first] + one[:, self._second]])
        # The group from which each leak comes, and the pair in which it shows.
        sources, victims = np.divmod(np.arange(count**2), count)
        low, high = np.sort([sources, victims], axis=0)
        self._leaks_from = np.eye(count)[:, sources]
        self._leaks_into = (
            np.equal.outer(low, self._first) * 1.0 * np.equal.outer(high, self._second)
        )
        self.nuisances = {
            "brightness": np.full(len(self._lit), 1.5),
            "efficiency": np.full(count, 5.0),
            "visibility": np.full(1, 0.5),
            "doubles": np.full(len(self._lit), 0.1),
            "background": np.full(count, 0.01),
            "saturation": np.ones(1),
            "leak": np.full(count**2, 0.01),
            "dead_time": np.full(1, 0.1),
        }

    def part(self, settings: slice | Array) -> Self:
        tally, modes = self.tally.part(settings), len(self.beams)
        return type(self)(self.power_mw[settings], tally, modes, self._inputs, self._groups)

    def visibility(self, values: Values) -> float | None:
        """The Hong-Ou-Mandel visibility, if two inputs are lit."""
        return _USUAL_VISIBILITY + float(values["visibility"][0]) if len(self._lit) > 1 else None

    def _passed(self, values: Values) -> Array:
        """The factor (outputs, beams) by which brightness and efficiency change the fields."""
        loss_db = (values["efficiency"] @ self.watched)[:, None] + values["brightness"]
        return np.asarray(np.exp(-NEPER_PER_DB * loss_db))

    def _live(self, values: Values) -> Array:
        """The share (settings, groups) of the time in which a detector can click."""
        return np.asarray(np.maximum(1 - values["dead_time"] * self.tally.rates_mhz, _LEAST_LIVE))

    def _kept_alive(self, values: Values) -> Array:
        """The share (settings, counts) of the singles and pairs that the dead time leaves."""
        return np.asarray(np.exp(np.log(self._live(values)) @ self._clicks_in))

    def _effects(self, fields: Array, values: Values) -> Array:
        """E (..., groups, beams, beams)."""
        fields = fields * self._passed(values)
        products = fields.conj()[..., None] * fields[..., None, :]
        flat = self.watched @ products.reshape(*fields.shape[:-1], -1)
        return np.asarray(flat.reshape(*flat.shape[:-1], len(self._lit), -1))

    def _partners(self, effects: Array, values: Values) -> Array:
        """D, such that groups g and h fire together as the sum of E_g D_h, entry by entry."""
        same = np.eye(len(self._lit))
        weights = 1 - same + np.diag(self._usual_doubles + values["doubles"])
        unrelated = np.einsum("...aa->...a", effects).real @ weights
        interfering = (self.visibility(values) or 0.0) * (1 - same) * effects.conj()
        return np.asarray(unrelated[..., None] * same + interfering)

    def _rates(self, effects: Array, values: Values) -> _Rates:
        singles = np.einsum("...aa->...", effects).real
        both = _contracted(effects, self._partners(effects, values))
        pairs = self._pairs(singles, both, values)
        counted = self.counts @ self.blocks / np.maximum(self._totals[:, 0], 1)
        with_lost = pairs.sum(axis=-1) + counted * self._lost(both).sum(axis=-1)
        ratio = (counted * singles.sum(axis=-1) / np.maximum(with_lost, 1e-6))[..., None]
        clicks = self._clicks(singles, both, ratio, values) + values["background"]
        weights = np.maximum(np.concatenate([clicks, pairs], axis=-1), 1e-12)
        return _Rates(singles, both, ratio, weights)

    def _pairs(self, singles: Array, both: Array, values: Values) -> Array:
        leaked = (self._leaks_from * values["leak"]) @ self._leaks_into
        return np.asarray(self._kept * both[..., self._first, self._second] + singles @ leaked)

    def _clicks(self, singles: Array, both: Array, ratio: Array, values: Values) -> Array:
        leaked = singles @ values["leak"].reshape(len(self._groups), -1)
        return np.asarray(
            singles + ratio * (leaked - (1 + values["saturation"]) * self._lost(both))
        )

    def _lost(self, both: Array) -> Array:
        """The pairs within each group that give one click."""
        return np.asarray(self.tally.collisions / 2 * np.einsum("...gg->...g", both))

    def expected(self, fields: Array, values: Values) -> Array:
        """The mean of each count, given the totals of singles and of pairs."""
        weights = self._rates(self._effects(fields, values), values).weights
        weights = weights * self._kept_alive(values)
        return np.asarray(self._totals * weights / (weights @ self._same_block))

    def residuals_of(self, fields: Array, values: Values) -> Array:
        return _deviates(self.counts, self.expected(fields, values))[0]

    def slopes(self, model: ChipModel, values: Values) -> tuple[Array, dict[str, Array]]:
        fields, groups = self.fields(model), len(self._groups)
        effects = self._effects(fields, values)
        rates = self._rates(effects, values)
        kept, ratio = self._kept_alive(values), rates.ratio[:, None]
        by_weight = kept[..., None] * self._by_weight(kept * rates.weights)
        by_click, by_pair = by_weight[:, :groups], by_weight[:, groups:]

        def moved(singles: Array, both: Array) -> Array:
            """The residuals' change, for those changes (settings, any, ...) of the rates."""
            clicks = self._clicks(singles, both, ratio, values)
            return np.asarray(clicks @ by_click + self._pairs(singles, both, values) @ by_pair)

        light = np.broadcast_to(self.beams, fields.shape)
        of_fields = field_slopes(model.circuit, model.phases(self.power_mw), light)
        by_field = moved(*self._by_field(fields, effects, values))
        by_part = of_fields.reshape(*of_fields.shape[:2], -1).view(float) @ by_field
        inputs, outputs = np.split(by_part[:, -2 * model.modes :], 2, axis=1)

        of_input = np.einsum("sgaa->sag", effects).real
        interfering = _contracted(effects, (1 - np.eye(len(self._lit))) * effects.conj())
        by_leak = ratio * np.tile(by_click, (1, groups, 1)) + self._leaks_into @ by_pair
        blinded = rates.weights * (self.tally.rates_mhz / self._live(values) @ self._clicks_in)
        return by_part, {
            "brightness": inputs[:, self._lit],
            "efficiency": self.watched @ outputs,
            "visibility": moved(0 * of_input[:, :1], interfering[:, None]),
            "doubles": moved(0 * of_input, of_input[..., None] * of_input[..., None, :]),
            "background": by_click,
            "saturation": -(ratio * self._lost(rates.both)[:, None]) @ by_click,
            "leak": (rates.singles @ self._leaks_from)[..., None] * by_leak,
            "dead_time": -blinded[:, None] @ by_weight,
        }

    def _by_weight(self, weights: Array) -> Array:
        """The derivatives (settings, weights, residuals)."""
        sums = weights @ self._same_block
        steepness = _deviates(self.counts, self._totals * weights / sums)[1] * self._totals / sums
        shared = self._same_block * (weights / sums)[:, None]
        return np.asarray((np.eye(len(self.blocks)) - shared) * steepness[:, None])

    def _by_field(self, fields: Array, effects: Array, values: Values) -> tuple[Array, Array]:
        """The derivatives of the singles and of the pairs, by each real number of the fields."""
        passed = self._passed(values)
        seen, settings = (fields * passed).conj(), len(self)

        def by_real_number(gradient: Array) -> Array:
            """From (settings, groups, outputs, beams) to (settings, numbers, groups)."""
            flat = np.ascontiguousarray(2 * (gradient * passed).conj()).view(float)
            return flat.reshape(settings, len(self._groups), -1).swapaxes(1, 2)

        owner = np.repeat(self.watched.T, 2 * len(self._lit), axis=0)
        by_singles = by_real_number(self.watched[..., None] * seen[:, None])
        with_partner = by_real_number(seen[:, None] @ self._partners(effects, values))
        half = owner[..., None] * with_partner[:, :, None]
        return by_singles, half + half.swapaxes(2, 3)

    def first_values(self, model: ChipModel) -> dict[str, Array]:
        values = {kind: np.zeros(len(widths)) for kind, widths in self.nuisances.items()}
        for _ in range(4):
            expected = self.expected(self.fields(model), values)[:, self.blocks == 0]
            ratios = (expected.sum(axis=0) + 1) / (self.tally.singles.sum(axis=0) + 1)
            values["efficiency"] += 10 * np.log10(ratios)
        return values

    def error(self, residuals: Array) -> float:
        errors = []
        for block in np.unique(self.blocks):
            own, events = residuals[:, self.blocks == block], self.counts[:, self.blocks == block]
            beyond_noise = np.sum(own**2) - (own.size - len(own))
            errors.append(np.sqrt(max(beyond_noise, 0) / (4 * max(events.sum(), 1))))
        return float(max(errors))

    def intensities(self) -> tuple[Array, Array]:
        state = self.beams @ self.beams.T
        return state[None] / np.trace(state), self.tally.singles.T[:, None].astype(float)

    def noise_sources(self) -> dict[str, Array]:
        # Counts near zero do not scatter quite as their deviates assume. Between two groups, that
        # could not be told from an error of the chip.
        same = np.eye(len(self.blocks))
        return {"floor": np.tile(same, (len(self), 1, 1))} if len(self._groups) > 2 else {}


def _contracted(first: Array, second: Array) -> Array:
    """The sum over the last two axes of each of `first` times each of `second`: (..., g, h)."""
    left, right = (each.reshape(*each.shape[:-2], -1) for each in (first, second))
    return np.asarray((left @ right.swapaxes(-1, -2)).real)


def _deviates(counts: Array, expected: Array) -> tuple[Array, Array]:
    """The signed roots of Poisson's deviance, and their derivatives by `expected`."""
    counts, expected = counts + _SPARE_COUNTS, expected + _SPARE_COUNTS
    excess = expected / counts - 1
    # The series keeps its digits where the two are nearly equal.
    near = np.abs(excess) < 1e-4
    safe = np.where(near, 1.0, excess)
    shape = np.sqrt(np.where(near, 1 - 2 * excess / 3, 2 * (safe - np.log1p(safe)) / safe**2))
    return np.sqrt(counts) * excess * shape, np.sqrt(counts) / (expected * shape)
