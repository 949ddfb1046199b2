"""The state as the visible state, seen through the chip's matrices and the detectors' wiring."""

from functools import partial
from typing import NamedTuple

import numpy as np

from labctl.physics import visible
from labctl.physics.completion import pure_state_with
from labctl.physics.density import nearest_state
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import row_space
from labctl.physics.operators import Operators, Products, Tensors
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.counts.clicks import Clicks
from labctl.reconstruct.fitting.count_model import CountModel, Prior
from labctl.reconstruct.fitting.scoring import Optimum, maximise
from labctl.reconstruct.fitting.visible_rows import Rows
from labctl.reconstruct.fitting.visible_size import MAX_PARAMETERS

# The completed state only sets the size of the chip's errors, so it need not converge fully.
_COMPLETION_ROUNDS = 40
# A guess should fit each coordinate to this share of its typical size 1 / sqrt(K), or to its error.
_GUESS_ERROR = 0.3
_GUESSING = "completing the state"
# The terms of a random operator. More make it more nearly Gaussian, and take longer.
_RANDOM_TERMS = 200
# The fit stops at this gain in deviance for each parameter. The adjustment takes one more step.
_TOLERANCE = 1e-3


class Completed(NamedTuple):
    """A fitted `state`, and a guess at its `open_part` if that could not be filled in.

    A share 1 - `purity` of tr rho^2 may be missing from both.
    """

    state: Operators
    purity: float
    open_part: Operators | None = None


class VisibleModel:
    """A `CountModel` whose parameters are a visible state's coordinates in a `basis`.

    A schedule leaves some directions undetermined, or sees them only through the chip's flaws. As
    tr rho^2 is at most 1, each of the K coordinates has a mean square of at most 1 / K, and that is
    the variance of its Gaussian prior. The `wanted` operators and the rows' free coordinates get
    the variance 1, which no state can exceed, so that they are not pulled towards the mixed state.

    Args:
        clicks, rows: The counts, and their weights.
        wanted: The operators with the wide prior. The basis must span them.
        efficiency_spread: If not 0, the logarithm of each group's efficiency is a parameter too,
            with a prior of this width.

    Attributes:
        is_small: Whether the state is small enough to be diagonalised many times.
    """

    def __init__(
        self,
        clicks: Clicks,
        rows: Rows,
        wanted: Operators | None = None,
        efficiency_spread: float = 0.0,
    ) -> None:
        self.clicks, self.basis, self.unmodelled = clicks, rows.basis, rows.unmodelled
        self.modes, self.photons = clicks.effects.shape[-1], clicks.photons
        self._free, self._spread = rows.free, rows.spread
        self._size = coordinates = visible.dimension(self.modes, self.photons)
        size = rows.rows.shape[-1]
        self.is_small = coordinates <= MAX_PARAMETERS and isinstance(self.basis.identity, Tensors)
        powers = clicks.outcomes if efficiency_spread else clicks.outcomes[:, :0]
        self.counts = CountModel(clicks.counts, clicks.false, rows.base, rows.rows, powers)
        precision = np.where(np.arange(size) < rows.free, 1.0, coordinates / rows.spread**2)
        relief = np.zeros((0, size + powers.shape[1]))
        if wanted is not None and len(wanted) and not rows.free:
            relief = np.sqrt(coordinates - 1) * row_space(self.basis.coordinates(wanted))
        of_efficiencies = np.full(powers.shape[1], (efficiency_spread or 1) ** -2)
        self.prior = Prior(np.append(precision, of_efficiencies), relief)

    def fit(self, most_events: float = np.inf, progress: StageProgress = no_progress) -> Optimum:
        """Maximise the posterior, as if a setting had at most `most_events` true events on average.

        With more, the prior is given more weight in proportion.
        """
        stiffness = max(float(self.counts.signal.mean()) / most_events, 1.0)
        tolerance = _TOLERANCE * stiffness * len(self.counts.origin)
        prior = self.prior.scaled(stiffness)
        return maximise(self.counts, prior, tolerance, progress=progress)

    def completed(
        self, fit: Optimum, fed_modes: Array | None, progress: StageProgress = no_progress
    ) -> Completed:
        """The state of the `fit`, with what the counts leave open.

        The prior leaves that part at zero. But the errors of the chip mix it into the counts, and
        would then be underestimated. Filling from a state y moves the prior's mean there, which
        adds root root^T prior y.

        y has a photon in each of the `fed_modes` (M, N). Without them it is the nearest physical
        state of identical photons, and the step is iterated. For a large state it is only a guess:
        one of the pure states that fit. `progress` follows that search.
        """
        basis, size = self.basis, self.counts.rows.shape[-1]
        fitted, root = fit.parameters[:size], fit.root[:size]
        state, purity = basis.state(fitted), float(fitted @ fitted) + self.modes**-self.photons

        def left_open(coordinates: Array) -> Array:
            assert fit.prior is not None
            pulled = fit.prior.times(np.pad(coordinates, ((0, 0), (0, len(fit.root) - size))))
            return np.asarray(pulled.astype(root.dtype) @ fit.root @ root.T, float)

        def filled_from(other: Operators) -> Operators:
            return basis.centred(basis.moved_to(other, lambda inside: fitted + left_open(inside)))

        if self._free == size and self.unmodelled is None:
            return Completed(state, 1.0)
        if fed_modes is not None:
            return Completed(filled_from(Products.identical(fed_modes)), 1.0)
        if isinstance(state, Products):
            free = basis.operators(np.eye(self._free, size))
            errors = np.linalg.norm(root[: self._free], axis=1)
            stds = np.hypot(errors, _GUESS_ERROR * self._size**-0.5)
            guess = pure_state_with(free, fitted[: self._free], stds, partial(progress, _GUESSING))
            # The guess may be wrong, so half of what it fills in still counts as missing.
            return Completed(state, (1 + purity) / 2, basis.moved_to(guess, left_open))
        if not self.is_small:
            return Completed(state, 1.0, self.open_parts(root, purity, 1))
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
        inside = rng.normal(size=(count, root.shape[1])) @ root.T / self._spread
        outside = np.sum(self.basis.without_trace(drawn).squared_norms())
        outside -= np.sum(self.basis.coordinates(drawn) ** 2)
        scale = np.sqrt(max(1 - purity, 0) / (max(outside, 0) + np.sum(inside**2)))
        return self.basis.moved_to(drawn, lambda _: inside).combined(scale * np.eye(count))
