"""The misfit of singles and coincidences, for photons that each come in an input of their own.

A group is a set of detectors that see the same light. Its effect is E_g = T^dagger T, where T has
the rows of its outputs and the columns of the lit inputs. Its singles are proportional to tr(E_g),
and the coincidences of groups g and h to

    C_gh = sum over inputs a, b of  W[a, b] E_g[a, a] E_h[b, b] + V[a, b] E_g[a, b] E_h[b, a].

For a != b, W is 1 and V is the Hong-Ou-Mandel visibility. For a = b, W is the share of second
photons and V is 0.

A detector that clicks at the rate r is blind for the share r tau of the time, where tau is its dead
time. Its singles and pairs are fewer by that share.
"""

from typing import NamedTuple, Self

import numpy as np

from calibration.chip.model import ChipModel
from calibration.fitting.misfit import Misfit, Values
from calibration.measuring.tally import Tally
from calibration.mesh.propagation import NEPER_PER_DB
from drivers.interfaces.device import Array

# Added to every count and to its mean, so that the deviance stays finite. It is under one count, so
# it biases little.
_PSEUDO_COUNT = 0.3
# The centre of the visibility's prior. The prior is wide (0.5), so the readings decide.
_USUAL_VISIBILITY = 0.8
# A floor on a detector's live fraction, which keeps its logarithm finite in any trial of the fit.
_LEAST_LIVE = 0.01


class _Rates(NamedTuple):
    """The predicted rates of some settings, each up to a common factor.

    Attributes:
        singles: tr(E_g), (..., groups).
        coincidences: C_gh, (..., groups, groups).
        pair_scale: The factor that converts the unit of the coincidences to that of the singles.
        weights: The rate of each count, singles and then pairs, before the dead time.
    """

    singles: Array
    coincidences: Array
    pair_scale: Array
    weights: Array


class PhotonMisfit(Misfit):
    """Poisson deviance residuals of the singles and pairs of each setting.

    Singles and pairs are each normalised to their own total, so the source may be unsteady.
    The variance that miscounting adds to a count is added to it and to its mean alike, which keeps
    the residual's variance at 1.

    `tally` has the counts at `power_mw` (settings, heaters), on a chip of that many `modes`.
    `inputs` has the input of each photon, and `groups` the outputs of each group. The nuisance
    parameters are:

    - brightness, efficiency: the loss in dB of each lit input, and of each group;
    - visibility, doubles: V, and the diagonal of W, each minus its usual value;
    - background: each group's dark counts, as a share of all singles;
    - saturation: the clicks lost beyond collisions, relative to those lost in collisions;
    - leak: detector crosstalk, the pairs that one photon makes between two groups;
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

        count = len(groups)
        first, second = np.triu_indices(count)
        possible = (first != second) | (tally.collisions[first] < 1)
        self._first, self._second = first[possible], second[possible]
        self._pair_factor = np.where(first == second, (1 - tally.collisions[first]) / 2, 1.0)[
            possible
        ]
        counted = self._in_order(tally.singles, tally.pairs)
        self._misread = self._in_order(*tally.misread) if tally.misread else 0.0
        self.counts = counted + self._misread
        self.blocks = (np.arange(self.counts.shape[1]) >= count).astype(int)
        self._same_block = np.equal.outer(self.blocks, self.blocks).astype(float)
        self._totals = counted @ self._same_block
        self._pairs_per_single = counted @ self.blocks / np.maximum(self._totals[:, 0], 1)
        self.least_noise = 1.0
        # A run counts coincidences, unless it has only one photon.
        self.is_run_like = self.blocks == (self.blocks.max() if len(inputs) > 1 else 0)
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

    def _in_order(self, singles: Array, pairs: Array) -> Array:
        return np.hstack([singles, pairs[:, self._first, self._second]])

    def part(self, settings: slice | Array) -> Self:
        tally, modes = self.tally.part(settings), len(self.beams)
        return type(self)(self.power_mw[settings], tally, modes, self._inputs, self._groups)

    def visibility(self, values: Values) -> float | None:
        """The Hong-Ou-Mandel visibility, if two inputs are lit."""
        return _USUAL_VISIBILITY + float(values["visibility"][0]) if len(self._lit) > 1 else None

    def _transmission(self, values: Values) -> Array:
        """The factor (outputs, beams) by which brightness and efficiency change the fields."""
        loss_db = (values["efficiency"] @ self.watched)[:, None] + values["brightness"]
        return np.asarray(np.exp(-NEPER_PER_DB * loss_db))

    def _live_fraction(self, values: Values) -> Array:
        """The share (settings, groups) of the time in which a detector can click."""
        return np.asarray(np.maximum(1 - values["dead_time"] * self.tally.rates_mhz, _LEAST_LIVE))

    def _dead_time_survival(self, values: Values) -> Array:
        """The share (settings, counts) of the singles and pairs that the dead time leaves."""
        return np.asarray(np.exp(np.log(self._live_fraction(values)) @ self._clicks_in))

    def _effects(self, fields: Array, values: Values) -> Array:
        """Each group's effect E_g, with the shape (..., groups, beams, beams)."""
        fields = fields * self._transmission(values)
        products = fields.conj()[..., None] * fields[..., None, :]
        flat = self.watched @ products.reshape(*fields.shape[:-1], -1)
        return np.asarray(flat.reshape(*flat.shape[:-1], len(self._lit), -1))

    def _partners(self, effects: Array, values: Values) -> Array:
        """The matrices D_h for which C_gh = sum over a, b of E_g[a, b] D_h[a, b]."""
        identity = np.eye(len(self._lit))
        weights = 1 - identity + np.diag(self._usual_doubles + values["doubles"])
        classical = np.einsum("...aa->...a", effects).real @ weights
        interfering = (self.visibility(values) or 0.0) * (1 - identity) * effects.conj()
        return np.asarray(classical[..., None] * identity + interfering)

    def _rates(self, effects: Array, values: Values) -> _Rates:
        """The predicted rates. `pair_scale` makes pairs / singles equal to the measured ratio."""
        singles = np.einsum("...aa->...", effects).real
        coincidences = _contracted(effects, self._partners(effects, values))
        pairs = self._pairs(singles, coincidences, values)
        pairs_per_single = self._pairs_per_single
        with_collided = pairs.sum(axis=-1) + pairs_per_single * self._collided(coincidences).sum(
            axis=-1
        )
        pair_scale = (pairs_per_single * singles.sum(axis=-1) / np.maximum(with_collided, 1e-6))[
            ..., None
        ]
        clicks = self._clicks(singles, coincidences, pair_scale, values) + values["background"]
        weights = np.maximum(np.concatenate([clicks, pairs], axis=-1), 1e-12)
        return _Rates(singles, coincidences, pair_scale, weights)

    def _pairs(self, singles: Array, coincidences: Array, values: Values) -> Array:
        """The rate of each pair: C_gh, or C_gg (1 - collisions) / 2 within a group, plus leaks."""
        leaked = (self._leaks_from * values["leak"]) @ self._leaks_into
        return np.asarray(
            self._pair_factor * coincidences[..., self._first, self._second] + singles @ leaked
        )

    def _clicks(
        self, singles: Array, coincidences: Array, pair_scale: Array, values: Values
    ) -> Array:
        """Each group's click rate: singles + pair_scale (leaked - (1 + saturation) collided)."""
        leaked = singles @ values["leak"].reshape(len(self._groups), -1)
        return np.asarray(
            singles
            + pair_scale * (leaked - (1 + values["saturation"]) * self._collided(coincidences))
        )

    def _collided(self, coincidences: Array) -> Array:
        """The rate of pairs within each group that give only one click: collisions C_gg / 2."""
        return np.asarray(self.tally.collisions / 2 * np.einsum("...gg->...g", coincidences))

    def expected(self, fields: Array, values: Values) -> Array:
        """The mean (settings, counts) of each count: total * weight / sum(weights), by block."""
        weights = self._rates(self._effects(fields, values), values).weights
        weights = weights * self._dead_time_survival(values)
        return np.asarray(self._totals * weights / (weights @ self._same_block) + self._misread)

    def residuals_of(self, fields: Array, values: Values) -> Array:
        return _deviance_residuals(self.counts, self.expected(fields, values))[0]

    def slopes(self, model: ChipModel, values: Values) -> tuple[Array, dict[str, Array]]:
        """By the chain rule: parts -> fields -> rates -> residuals. `pair_scale` is held fixed."""
        fields = self.fields(model)
        groups = len(self._groups)
        effects = self._effects(fields, values)
        rates = self._rates(effects, values)
        kept = self._dead_time_survival(values)
        pair_scale = rates.pair_scale[:, None]
        by_weight = kept[..., None] * self._by_weight(kept * rates.weights)
        by_click, by_pair = by_weight[:, :groups], by_weight[:, groups:]

        def residual_change(singles: Array, coincidences: Array) -> Array:
            """The residuals' change, for those changes (settings, any, ...) of the rates."""
            clicks = self._clicks(singles, coincidences, pair_scale, values)
            return np.asarray(
                clicks @ by_click + self._pairs(singles, coincidences, values) @ by_pair
            )

        light = np.broadcast_to(self.beams, fields.shape)
        of_fields = model.circuit.slopes(model.phases(self.power_mw), light)
        by_field = residual_change(*self._by_field(fields, effects, values))
        by_part = of_fields.reshape(*of_fields.shape[:2], -1).view(float) @ by_field
        inputs, outputs = np.split(by_part[:, -2 * model.modes :], 2, axis=1)

        of_input = np.einsum("sgaa->sag", effects).real
        interfering = _contracted(effects, (1 - np.eye(len(self._lit))) * effects.conj())
        by_leak = pair_scale * np.tile(by_click, (1, groups, 1)) + self._leaks_into @ by_pair
        blinded = rates.weights * (
            self.tally.rates_mhz / self._live_fraction(values) @ self._clicks_in
        )
        return by_part, {
            "brightness": inputs[:, self._lit],
            "efficiency": self.watched @ outputs,
            "visibility": residual_change(0 * of_input[:, :1], interfering[:, None]),
            "doubles": residual_change(0 * of_input, of_input[..., None] * of_input[..., None, :]),
            "background": by_click,
            "saturation": -(pair_scale * self._collided(rates.coincidences)[:, None]) @ by_click,
            "leak": (rates.singles @ self._leaks_from)[..., None] * by_leak,
            "dead_time": -blinded[:, None] @ by_weight,
        }

    def _by_weight(self, weights: Array) -> Array:
        """The derivatives (settings, weights, residuals) of the residuals by the weights."""
        sums = weights @ self._same_block
        expected = self._totals * weights / sums + self._misread
        derivative = _deviance_residuals(self.counts, expected)[1] * self._totals / sums
        shared = self._same_block * (weights / sums)[:, None]
        return np.asarray((np.eye(len(self.blocks)) - shared) * derivative[:, None])

    def _by_field(self, fields: Array, effects: Array, values: Values) -> tuple[Array, Array]:
        """The derivatives of tr(E_g) and C_gh by the real and imaginary part of each field."""
        transmission = self._transmission(values)
        seen = (fields * transmission).conj()
        settings = len(self)

        def by_real_number(gradient: Array) -> Array:
            """From (settings, groups, outputs, beams) to (settings, numbers, groups)."""
            flat = np.ascontiguousarray(2 * (gradient * transmission).conj()).view(float)
            return flat.reshape(settings, len(self._groups), -1).swapaxes(1, 2)

        owner = np.repeat(self.watched.T, 2 * len(self._lit), axis=0)
        by_singles = by_real_number(self.watched[..., None] * seen[:, None])
        with_partner = by_real_number(seen[:, None] @ self._partners(effects, values))
        half = owner[..., None] * with_partner[:, :, None]
        return by_singles, half + half.swapaxes(2, 3)

    def first_values(self, model: ChipModel) -> dict[str, Array]:
        values = {kind: np.zeros(len(widths)) for kind, widths in self.nuisances.items()}
        for _ in range(4):
            expected = self.expected(self.fields(model), values)
            ratios = ((expected.sum(axis=0) + 1) / (self.counts.sum(axis=0) + 1))[self.blocks == 0]
            values["efficiency"] += 10 * np.log10(ratios)
        return values

    def error(self, residuals: Array) -> float:
        """sqrt((sum r^2 - degrees of freedom) / (4 counts)), for the worse of the two blocks.

        A residual r is about 2 (sqrt(mean) - sqrt(count)), so this is a relative amplitude error.
        """
        errors = []
        for block in np.unique(self.blocks):
            own = residuals[:, self.blocks == block]
            events = self.counts[:, self.blocks == block]
            beyond_noise = np.sum(own**2) - (own.size - len(own))
            errors.append(np.sqrt(max(beyond_noise, 0) / (4 * max(events.sum(), 1))))
        return float(max(errors))

    def intensities(self) -> tuple[Array, Array]:
        state = self.beams @ self.beams.T
        return state[None] / np.trace(state), self.tally.singles.T[:, None].astype(float)

    def noise_sources(self) -> dict[str, Array]:
        # The deviance residuals of counts near zero do not quite have unit variance. A noise floor
        # allows for that, but with only two groups it could not be told from an error of the chip.
        identity = np.eye(len(self.blocks))
        return {"floor": np.tile(identity, (len(self), 1, 1))} if len(self._groups) > 2 else {}


def _contracted(first: Array, second: Array) -> Array:
    """Re sum over a, b of first[..., g, a, b] second[..., h, a, b], with the shape (..., g, h)."""
    left, right = (each.reshape(*each.shape[:-2], -1) for each in (first, second))
    return np.asarray((left @ right.swapaxes(-1, -2)).real)


def _deviance_residuals(counts: Array, expected: Array) -> tuple[Array, Array]:
    """Poisson deviance residuals of the counts n, and their derivatives by the means mu.

    r = sign(mu - n) sqrt(2 (mu - n - n log(mu / n))), after adding _PSEUDO_COUNT to n and mu.
    """
    counts, expected = counts + _PSEUDO_COUNT, expected + _PSEUDO_COUNT
    excess = expected / counts - 1
    # A Taylor series avoids cancellation where the two are nearly equal.
    near = np.abs(excess) < 1e-4
    safe = np.where(near, 1.0, excess)
    shape = np.sqrt(np.where(near, 1 - 2 * excess / 3, 2 * (safe - np.log1p(safe)) / safe**2))
    return np.sqrt(counts) * excess * shape, np.sqrt(counts) / (expected * shape)
