"""Orthonormal bases for the visible states, or for as much of them as a measurement sees.

A state is x = 1 / M^N + sum_i y_i Q_i, where the Q_i are orthonormal and have no trace.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from labctl.physics.density import to_real
from labctl.physics.fock import Array
from labctl.physics.linear_algebra import inverse_root, pivoted_cholesky
from labctl.physics.operators import Operators, Products, Tensors

# A direction whose squared length is under this share of the longest is mostly rounding error.
_RANK_TOLERANCE = 1e-11
# With the largest basis, this many rows take about a second to solve.
_ROWS_AT_ONCE = 2000


class Basis(ABC):
    """A basis Q for N `photons` in M `modes`.

    Attributes:
        identity: The operator whose product with a state is its trace.
    """

    def __init__(self, modes: int, photons: int, as_tensors: bool) -> None:
        identity = Products(modes, photons, to_real(np.eye(modes)[None]))
        self.identity: Operators = identity.tensors() if as_tensors else identity
        self._states = float(modes) ** photons

    @abstractmethod
    def coordinates(self, operators: Operators) -> Array:
        """tr(X Q_i) for each of the `operators` X: (operators, i)."""

    @abstractmethod
    def operators(self, coordinates: Array) -> Operators:
        """sum_i y_i Q_i, for each row y of `coordinates`."""

    def at_centre(self, operators: Operators) -> Array:
        """The expectation values of the `operators` at y = 0, the maximally mixed state."""
        return np.asarray(operators.dot(self.identity)[:, 0] / self._states)

    def state(self, coordinates: Array) -> Operators:
        """The state with those `coordinates` y."""
        return self.centred(self.operators(coordinates[None]))

    def centred(self, traceless: Operators) -> Operators:
        """The maximally mixed state plus one `traceless` operator."""
        return traceless.plus(self.identity, 1 / self._states)

    def without_trace(self, operators: Operators) -> Operators:
        """Each of the `operators`, less the multiple of the identity that has its trace."""
        factors = np.column_stack([np.eye(len(operators)), -self.at_centre(operators)])
        return operators.joined(self.identity).combined(factors)

    def moved_to(self, operators: Operators, move: Callable[[Array], Array]) -> Operators:
        """`operators` without their trace, and with `move` applied to their coordinates."""
        inside = self.coordinates(operators)
        return self.without_trace(operators).plus(self.operators(move(inside) - inside))


class WholeBasis(Basis):
    """The coordinates of `Tensors` themselves. The one along the trace is always zero."""

    def __init__(self, modes: int, photons: int) -> None:
        super().__init__(modes, photons, as_tensors=True)
        self._identity = self.identity.tensors().coordinates[0]

    def split(self, rows: Array) -> tuple[Array, Array]:
        """`at_centre` and `coordinates` for operators given as `rows` (..., coordinates)."""
        identity = self._identity.astype(rows.dtype)
        at_centre = rows @ identity / self._states
        return at_centre, rows - at_centre[..., None] * identity

    def coordinates(self, operators: Operators) -> Array:
        return self.split(operators.tensors().coordinates)[1]

    def operators(self, coordinates: Array) -> Operators:
        return Tensors(self.identity.modes, self.identity.photons, self.split(coordinates)[1])


class Span(Basis):
    """A basis of the span of some operators, from their inner products alone.

    It starts with the span of `first`, and `extend` adds that of many others. The added directions
    are L^-1 (X - B F), for the chosen operators X, a triangular L, and the first directions F.

    Attributes:
        size: The number of directions.
    """

    def __init__(self, first: Operators) -> None:
        super().__init__(first.modes, first.photons, isinstance(first, Tensors))
        traceless = self.without_trace(first)
        root = inverse_root(traceless.dot(traceless), _RANK_TOLERANCE)
        directions = traceless.combined(root.T[root.any(axis=0)])
        # The trace is kept as a direction 0, which the coordinates leave out.
        self._first = self.identity.combined(np.array([[self._states**-0.5]])).joined(directions)
        self._chosen: Operators | None = None
        self.size = len(directions)
        self._on_first, self._triangle = np.zeros((0, self.size + 1)), np.zeros((0, 0))

    def extend(self, others: Operators, most: int, progress: Callable[[int, int], None]) -> Array:
        """Add up to `most` directions, by Gram-Schmidt on those of `others` that add the most.

        That is a pivoted Cholesky factorisation of their inner products.

        Returns:
            Its factor, which has their coordinates after a column with their trace / sqrt(M^N).
        """
        factor, pivots = pivoted_cholesky(
            lambda columns: others.dot(others[columns]),
            others.squared_norms(),
            self._with_trace(others),
            most,
            progress,
        )
        if len(pivots):
            chosen, self.size = others[pivots], self.size + len(pivots)
            self._chosen = chosen if self._chosen is None else self._chosen.joined(chosen)
            on_first, on_added = np.hsplit(factor[pivots], [len(self._first)])
            self._on_first = np.vstack([self._on_first, on_first])
            self._triangle = np.vstack(
                [np.pad(self._triangle, ((0, 0), (0, len(pivots)))), on_added]
            )
        return factor

    def _with_trace(self, operators: Operators) -> Array:
        on_first = operators.dot(self._first)
        if self._chosen is None:
            return on_first
        rest = operators.dot(self._chosen)
        rest -= on_first @ self._on_first.T
        return np.hstack([on_first, self._solved(rest, transposed=False)])

    def coordinates(self, operators: Operators) -> Array:
        return self._with_trace(operators)[:, 1:]

    def operators(self, coordinates: Array) -> Operators:
        on_first, on_added = np.hsplit(np.pad(coordinates, ((0, 0), (1, 0))), [len(self._first)])
        if self._chosen is None:
            return self._first.combined(on_first)
        on_chosen = self._solved(on_added, transposed=True)
        from_first = self._first.combined(on_first - on_chosen @ self._on_first)
        return from_first.plus(self._chosen.combined(on_chosen))

    def _solved(self, rows: Array, transposed: bool) -> Array:
        from scipy.linalg import solve_triangular

        options = {"lower": True, "trans": int(transposed), "check_finite": False}
        # SciPy cannot be interrupted, so each call is kept to a second or so.
        parts = np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))
        return np.vstack([solve_triangular(self._triangle, x.T, **options).T for x in parts])
