"""The state as the visible state, seen through the chip's matrices and the detectors' wiring."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from labctl.physics import visible
from labctl.physics.basis import Basis, Span, WholeBasis
from labctl.physics.density import nearest_state, to_real
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import row_space
from labctl.physics.operators import Operators, Products, Tensors, arrivals_as_products
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.data import Options, StageProgress
from labctl.reconstruct.fitting.count_model import CountModel, Prior
from labctl.reconstruct.fitting.scoring import Optimum, maximise
from labctl.reconstruct.fitting.visible_size import MAX_PARAMETERS

# Numbers in the rows that are built at once. More fall out of the processor's cache.
_CHUNK = 400_000
# A larger model is held in single precision, which halves its memory and time; unless it has more
# events than this, whose information would drown the prior in rounding errors.
_MAX_DOUBLES, _MAX_EVENTS_FOR_SINGLES = 20_000_000, 2e8
# The completed state only sets the size of the chip's errors, so it need not converge fully.
_COMPLETION_ROUNDS = 40
# The terms of a random operator. More make it more nearly Gaussian, and take longer.
_RANDOM_TERMS = 200
# The fit stops at this gain in deviance for each parameter. The adjustment takes one more step.
_TOLERANCE = 1e-4


class Completed(NamedTuple):
    """A fitted `state`, its `purity` or 1 if it lacks nothing, and any draw of what it lacks."""

    state: Operators
    purity: float
    open_part: Operators | None = None


class VisibleModel:
    """A `CountModel` whose parameters are a visible state's coordinates in a `basis`.

    A schedule leaves some directions undetermined, or sees them only through the chip's flaws. As
    tr rho^2 is at most 1, each of the K coordinates has a mean square of at most 1 / K, and that is
    the variance of its Gaussian prior. The `wanted` operators get the variance 1, which no state
    can exceed, so that they are not pulled towards the mixed state.

    Args:
        clicks: The counts, and the light that made them.
        kind: As in a `Description`.
        spanned: The operators that the basis must span, beside the outcomes. It needs `wanted`.
        wanted: Those with the wide prior.
        efficiency_spread: If not 0, the logarithm of each group's efficiency is a parameter too,
            with a prior of this width.
        progress: Follows the work.

    Attributes:
        size: K.
        unmodelled: (settings, outcomes, any), the one-sigma changes of the weights from the part of
            the state that the basis had no room for.
    """

    def __init__(
        self,
        clicks: Clicks,
        kind: str = "whole",
        spanned: Operators | None = None,
        wanted: Operators | None = None,
        efficiency_spread: float = 0.0,
        progress: StageProgress = Options.progress,
    ) -> None:
        self.clicks, self.kind, self._progress = clicks, kind, progress
        self.modes, self.photons = clicks.effects.shape[-1], clicks.photons
        self.size = visible.dimension(self.modes, self.photons)
        self.unmodelled = np.zeros((*clicks.counts.shape, 0))
        self.basis: Basis
        if spanned is None or kind == "whole":
            self.basis, base, rows = self._whole()
        else:
            self.basis, base, rows = (
                self._first(spanned) if kind == "inputs" else self._span(spanned)
            )
        powers = clicks.outcomes if efficiency_spread else clicks.outcomes[:, :0]
        self.counts = CountModel(clicks.counts, clicks.false, base, rows, powers)
        precision = np.full(rows.shape[-1], 1.0 if kind == "inputs" else self.size)
        relief = np.zeros((0, len(self.counts.origin)))
        if wanted is not None and len(wanted):
            relief = np.sqrt(precision - 1) * row_space(self.basis.coordinates(wanted))
        of_efficiencies = np.full(powers.shape[1], (efficiency_spread or 1) ** -2)
        self.prior = Prior(np.append(precision, of_efficiencies), relief)

    def _empty_rows(self, width: int) -> Array:
        counts = self.clicks.counts
        is_single = counts.size * width > _MAX_DOUBLES and counts.sum() < _MAX_EVENTS_FOR_SINGLES
        return np.empty((*counts.shape, width), np.float32 if is_single else float)

    def _parts(self, width: int) -> Iterator[slice]:
        settings, step = len(self.clicks.counts), max(1, _CHUNK // width)
        for start in range(0, settings, step):
            self._progress("modelling the counts", start, settings)
            yield slice(start, start + step)

    def _outcome_rows(self, rows: Array) -> Iterator[tuple[slice, Array]]:
        clicks = self.clicks
        kept = np.unique(clicks.response.indices)
        response = clicks.response[:, kept].toarray().astype(rows.dtype)
        for part in self._parts(len(kept) * self.size):
            found = visible.arrival_rows(clicks.effects[part], self.photons, rows.dtype.type, kept)
            yield part, response @ found

    def _whole(self) -> tuple[Basis, Array, Array]:
        basis = WholeBasis(self.modes, self.photons)
        base, rows = np.empty(self.clicks.counts.shape), self._empty_rows(self.size)
        for part, found in self._outcome_rows(rows):
            base[part], rows[part] = basis.split(found)
        return basis, base, rows

    def _first(self, spanned: Operators) -> tuple[Basis, Array, Array]:
        basis, clicks = Span(spanned), self.clicks
        width = basis.coordinates(spanned[:1]).shape[1]
        operators = basis.state(np.zeros(width)).joined(basis.operators(np.eye(width)))
        base, rows = np.empty(clicks.counts.shape), self._empty_rows(width)
        for part in self._parts(clicks.response.shape[1] * width):
            found = clicks.recorded(operators.arrivals(clicks.effects[part]))
            base[part], rows[part] = found[..., 0], found[..., 1:]
        return basis, base, rows

    def _span(self, spanned: Operators) -> tuple[Basis, Array, Array]:
        clicks, shape = self.clicks, (self.modes, self.photons)
        others: Operators
        if self.kind == "tensors":
            outcomes = np.empty((*clicks.counts.shape, self.size))
            for part, found in self._outcome_rows(outcomes):
                outcomes[part] = found
            others, mixing = (
                Tensors(*shape, outcomes.reshape(-1, self.size)),
                np.eye(len(clicks.outcomes)),
            )
        else:
            mixtures, to_arrivals = arrivals_as_products(len(clicks.groups), self.photons)
            factors = mixtures @ to_real(clicks.effects)
            others, mixing = Products(*shape, np.vstack(factors)), clicks.response @ to_arrivals
        basis = Span(spanned)
        progress = partial(self._progress, "modelling the counts")
        found = basis.extend(others, MAX_PARAMETERS, progress)
        rows, each = self._empty_rows(found.shape[1] - 1), mixing.shape[1]
        base = found[:, 0].reshape(-1, each) @ mixing.T / self.modes ** (self.photons / 2)
        if len(others) > MAX_PARAMETERS:
            self.unmodelled = np.empty((*clicks.counts.shape, each))
        for part in self._parts(each * found.shape[1]):
            inside = found[part.start * each : part.stop * each].reshape(-1, each, found.shape[1])
            rows[part] = mixing @ inside[..., 1:]
            if len(others) > MAX_PARAMETERS:
                whole = (factors[part] @ factors[part].swapaxes(1, 2)) ** self.photons
                values, vectors = np.linalg.eigh(whole - inside @ inside.swapaxes(1, 2))
                lengths = np.sqrt(np.maximum(values, 0) / self.size)
                self.unmodelled[part] = mixing @ (vectors * lengths[:, None])
        return basis, base, rows

    def fit(self, most_events: float = np.inf) -> Optimum:
        """Maximise the posterior, as if a setting had at most `most_events` true events on average.

        With more, the prior is given more weight in proportion.
        """
        stiffness = max(float(self.counts.signal.mean()) / most_events, 1.0)
        tolerance = _TOLERANCE * stiffness * len(self.counts.origin)
        prior = self.prior.scaled(stiffness)
        return maximise(self.counts, prior, tolerance, progress=self._progress)

    @property
    def is_small(self) -> bool:
        """Whether the state is small enough to be diagonalised many times."""
        return self.size <= MAX_PARAMETERS

    def completed(self, fit: Optimum, fed_modes: Array | None) -> Completed:
        """The fitted state with its open part filled in; or else without, and a draw of that part.

        The prior leaves what the counts do not determine at zero. But the errors of the chip mix it
        into the counts, and would then be underestimated. Filling from a state y moves the prior's
        mean there: x + root root^T prior y.

        y has a photon in each of the `fed_modes` (M, N). Without them it is the nearest physical
        state of identical photons, and the step is iterated. A large state has the draw instead.
        """
        basis, size = self.basis, self.counts.rows.shape[-1]
        state = basis.state(fit.parameters[:size])
        purity = float(np.sum(fit.parameters[:size] ** 2)) + self.modes**-self.photons

        def filled(coordinates: Array) -> Array:
            assert fit.prior is not None
            pulled = fit.prior.times(np.pad(coordinates, ((0, 0), (0, len(fit.root) - size))))
            return np.asarray(fit.parameters[:size] + pulled @ fit.root @ fit.root[:size].T)

        def filled_from(other: Operators) -> Operators:
            return basis.centred(basis.moved_to(other, filled))

        if self.kind == "inputs":
            return Completed(state, 1.0)
        if fed_modes is not None:
            return Completed(filled_from(Products.identical(fed_modes)), 1.0)
        if not self.is_small:
            return Completed(state, purity, self.open_parts(fit.root[:size], purity, 1))
        # Alternating projections, with Nesterov's momentum.
        shape, now, previous = (self.modes, self.photons), state, state
        for done in range(_COMPLETION_ROUNDS):
            ahead = now.plus(now.plus(previous, -1), done / (done + 3)).tensors().coordinates[0]
            nearest = nearest_state(visible.identical_part(ahead, *shape))
            physical = Tensors(*shape, visible.identical_state(nearest, *shape)[None])
            previous, now = now, filled_from(physical)
        return Completed(now, float(now.squared_norms()[0]))

    def open_parts(self, root: Array, purity: float, count: int) -> Operators:
        """`count` draws of what a state of that `purity` may lack, for the posterior's `root`.

        Their squared norms add up to 1 - purity, which would make the state pure.
        """
        rng = np.random.default_rng(0)
        drawn = Products.random(self.modes, self.photons, (count, _RANDOM_TERMS), rng)
        inside = rng.normal(size=(count, root.shape[1])) @ root.T
        outside = np.sum(self.basis.without_trace(drawn).squared_norms())
        outside -= np.sum(self.basis.coordinates(drawn) ** 2)
        scale = np.sqrt(max(1 - purity, 0) / (max(outside, 0) + np.sum(inside**2)))
        return self.basis.moved_to(drawn, lambda _: inside).combined(scale * np.eye(count))
