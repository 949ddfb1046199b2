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
    """The coordinates of `Tensors` themselves. They are one too many, and that one is never used."""

    def __init__(self, modes: int, photons: int) -> None:
        super().__init__(modes, photons, as_tensors=True)
        self._identity = self.identity.tensors().coordinates[0]

    def split(self, rows: Array) -> tuple[Array, Array]:
        """`at_centre` and `coordinates` for operators that are given as `rows` (..., coordinates)."""
        identity = self._identity.astype(rows.dtype)
        at_centre = rows @ identity / self._states
        return at_centre, rows - at_centre[..., None] * identity

    def coordinates(self, operators: Operators) -> Array:
        return self.split(operators.tensors().coordinates)[1]

    def operators(self, coordinates: Array) -> Operators:
        return Tensors(self.identity.modes, self.identity.photons, self.split(coordinates)[1])


class Span(Basis):
    """A basis of the span of some operators, from their inner products alone.

    It starts with the span of `first`. `extend` adds that of many others.
    """

    def __init__(self, first: Operators) -> None:
        super().__init__(first.modes, first.photons, isinstance(first, Tensors))
        traceless = self.without_trace(first)
        # Directions that are this weak against the strongest would be mostly rounding error.
        root = inverse_root(traceless.dot(traceless), 1e-11)
        self._first = traceless.combined(root.T[root.any(axis=0)])
        self._pivots: Operators | None = None

    def extend(self, others: Operators, most: int, progress: Callable[[int, int], None]) -> Array:
        """Add up to `most` directions, by Gram-Schmidt on those of `others` that add the most.

        That is a pivoted Cholesky factorisation of their inner products. Its factor L has their
        coordinates. With the chosen operators X, the new directions are L_X^-1 X, less their parts
        along the earlier ones.

        Returns:
            The coordinates (others, 1 + i), after a column with the trace over sqrt(M^N).
        """
        self._earlier = self.identity.combined(np.array([[self._states**-0.5]])).joined(self._first)
        factor, chosen = pivoted_cholesky(
            lambda columns: others.dot(others[columns]),
            others.squared_norms(),
            others.dot(self._earlier),
            most,
            progress,
        )
        if len(chosen):
            self._pivots = others[chosen]
            self._on_earlier = factor[chosen, : len(self._earlier)]
            self._triangle = np.asfortranarray(factor[chosen, len(self._earlier) :])
        return factor

    def coordinates(self, operators: Operators) -> Array:
        if self._pivots is None:
            return operators.dot(self._first)
        earlier = operators.dot(self._earlier)
        rest = operators.dot(self._pivots) - earlier @ self._on_earlier.T
        return np.hstack([earlier[:, 1:], self._solved(rest, transposed=False)])

    def operators(self, coordinates: Array) -> Operators:
        if self._pivots is None:
            return self._first.combined(coordinates)
        on_pivots = self._solved(coordinates[:, len(self._first) :], transposed=True)
        on_earlier = -on_pivots @ self._on_earlier
        on_earlier[:, 1:] += coordinates[:, : len(self._first)]
        return self._earlier.combined(on_earlier).plus(self._pivots.combined(on_pivots))

    def _solved(self, rows: Array, transposed: bool) -> Array:
        from scipy.linalg import solve_triangular

        options = {"lower": True, "trans": int(transposed), "check_finite": False}
        return np.asarray(solve_triangular(self._triangle, rows.T, **options).T)
