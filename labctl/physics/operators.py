"""Lists of visible operators: Hermitian operators on N photons that commute with permuting them.

States, outcomes and observables are all of this kind. `Tensors` holds their coordinates, of which a
large system has millions. `Products` holds them as sums of terms A (x) ... (x) A, and never needs
the coordinates, because tr(A^(x)N B^(x)N) = tr(A B)^N. Where the two forms meet, the products
become tensors.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.density import from_real, to_complex, to_real
from labctl.physics.fock import Array, dagger
from labctl.physics.linear_algebra import real_product

# Numbers in a temporary array of terms. More fall out of the processor's cache.
_CHUNK = 500_000


@dataclass(frozen=True)
class Operators(ABC):
    """A list of visible operators X_i on N `photons` in M `modes`. A state is a list of one."""

    modes: int
    photons: int

    @abstractmethod
    def __getitem__(self, chosen: Array | slice) -> Self:
        """The `chosen` operators."""

    @abstractmethod
    def combined(self, factors: Array) -> Self:
        """The sums over i of factors[k, i] X_i, for each k."""

    @abstractmethod
    def tensors(self) -> "Tensors":
        """The same operators, by their coordinates."""

    @abstractmethod
    def squared_norms(self) -> Array:
        """tr X_i^2."""

    @abstractmethod
    def arrivals(self, effects: Array) -> Array:
        """As `visible.arrivals` for `effects` (settings, groups, M, M): (settings, patterns, i)."""

    @abstractmethod
    def arrival_gradients(self, effects: Array) -> Array:
        """As `visible.arrival_gradients`, for the first operator."""

    @abstractmethod
    def through(self, exponents: Array) -> Self:
        """G(D) X G(D)^dagger for D = diag(exp(`exponents`)), at least to second order in those."""

    def dot(self, other: "Operators") -> Array:
        """The matrix tr(X_i Y_j), with the operators Y of `other`."""
        return np.asarray(self.tensors().coordinates @ other.tensors().coordinates.T)

    def joined(self, other: "Operators") -> "Operators":
        """This list, followed by `other`."""
        both = np.vstack([self.tensors().coordinates, other.tensors().coordinates])
        return Tensors(self.modes, self.photons, both)

    def plus(self, other: "Operators", factor: float = 1.0) -> "Operators":
        """X_i + factor Y_i, for a list of the same length."""
        each = np.eye(len(self))
        return self.joined(other).combined(np.hstack([each, factor * each]))

    @abstractmethod
    def __len__(self) -> int: ...


@dataclass(frozen=True)
class Tensors(Operators):
    """Operators by their `coordinates` (operators, coordinates), as `visible` defines those."""

    coordinates: Array

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, chosen: Array | slice) -> Self:
        return replace(self, coordinates=self.coordinates[chosen])

    def combined(self, factors: Array) -> Self:
        return replace(self, coordinates=factors @ self.coordinates)

    def tensors(self) -> "Tensors":
        return self

    def squared_norms(self) -> Array:
        return np.asarray(np.einsum("ik,ik->i", self.coordinates, self.coordinates))

    def arrivals(self, effects: Array) -> Array:
        return visible.arrivals(effects, self.coordinates.T, self.photons)

    def arrival_gradients(self, effects: Array) -> Array:
        return visible.arrival_gradients(effects, self.coordinates[0], self.photons)

    def through(self, exponents: Array) -> Self:
        halves = exponents[:, None] * from_real(np.eye(self.modes**2))
        generator = to_real(halves + dagger(halves))
        moved = []
        for each in self.coordinates:
            first = visible.on_each_photon(generator, each, self.photons)
            moved.append(each + first + visible.on_each_photon(generator, first, self.photons) / 2)
        return replace(self, coordinates=np.array(moved))


@dataclass(frozen=True)
class Products(Operators):
    """X_i = the Hermitian part of the sum over j of weights[i, j] A_j (x) ... (x) A_j.

    Attributes:
        factors: (terms, M^2), the coordinates of each A_j. They are real if all are Hermitian.
        weights: (operators, terms). None stands for the identity, with Hermitian A_j.
    """

    factors: Array
    weights: Array | None = None

    @classmethod
    def of(cls, matrices: Array, photons: int) -> "Products":
        """The operators that give Re <A> for each of `matrices` (any, M, M), and then Im <A>."""
        each = np.eye(len(matrices))
        return cls(matrices.shape[-1], photons, to_complex(matrices), np.vstack([each, -1j * each]))

    @classmethod
    def symmetrised(cls, matrices: Array) -> "Products":
        """As `of`, for the products A_1 (x) ... (x) A_N of `matrices` (any, N, M, M).

        Each is averaged over the order of its factors, which the polarisation identity gives as the
        mean over signs s of prod(s) (sum s_n A_n)^(x)N / N!.
        """
        count, photons, modes, _ = matrices.shape
        signs = fock.signs(photons)
        factors = signs @ to_complex(matrices)
        weights = np.kron(np.eye(count), signs.prod(axis=1) / len(signs) / math.factorial(photons))
        both = np.vstack([weights, -1j * weights])
        return cls(modes, photons, factors.reshape(-1, modes**2), both)

    @classmethod
    def identical(cls, columns: Array) -> "Products":
        """The state of identical photons, with one in each of the modes `columns` (M, N).

        By the same identity, its wave function is a sum of prod(s) (sum s_n column_n)^(x)N.
        """
        signs = fock.signs(columns.shape[1])
        return cls.superposed(signs @ columns.T, signs.prod(axis=1), columns.shape[1])

    @classmethod
    def superposed(cls, vectors: Array, amplitudes: Array, photons: int) -> "Products":
        """The normalised sum of `vectors`^(x)N (any, M) with real `amplitudes`, for N `photons`."""
        weights = np.outer(amplitudes, amplitudes)
        weights = weights / np.sum(weights * (vectors @ dagger(vectors)) ** photons).real
        # A term and its conjugate have the same Hermitian part, so one stands for both.
        left, right = np.triu_indices(len(vectors))
        outer = vectors[left, :, None] * vectors[right, None].conj()
        kept = weights[left, right] * np.where(left == right, 1, 2)
        return cls(vectors.shape[1], photons, to_complex(outer), kept[None])

    @classmethod
    def random(
        cls, modes: int, photons: int, shape: tuple[int, int], rng: np.random.Generator
    ) -> "Products":
        """Random operators of norm 1 that favour no direction. `shape` is (operators, terms)."""
        factors = rng.normal(size=(shape[1], modes**2, 2)) @ [1, 1j]
        factors /= np.linalg.norm(factors, axis=1, keepdims=True)
        drawn = cls(modes, photons, factors, rng.normal(size=(*shape, 2)) @ [1, 1j])
        return drawn.combined(np.diag(drawn.squared_norms() ** -0.5))

    def _summed(self, by_term: Array) -> Array:
        """Values (..., terms), which are linear in each term, for each operator."""
        return by_term if self.weights is None else real_product(by_term, self.weights)

    def __len__(self) -> int:
        return len(self.factors if self.weights is None else self.weights)

    def __getitem__(self, chosen: Array | slice) -> Self:
        if self.weights is None:
            return replace(self, factors=self.factors[chosen])
        return replace(self, weights=self.weights[chosen])

    def combined(self, factors: Array) -> Self:
        return replace(self, weights=factors if self.weights is None else factors @ self.weights)

    def tensors(self) -> Tensors:
        terms = fock.lift(self.factors[:, None], self.photons)[:, 0]
        return Tensors(self.modes, self.photons, self._summed(terms.T).real.T.copy())

    def squared_norms(self) -> Array:
        if self.weights is None:
            return np.asarray(np.sum(self.factors**2, axis=1) ** self.photons)
        return np.diag(self.dot(self))

    def dot(self, other: Operators) -> Array:
        if not isinstance(other, Products):
            return super().dot(other)
        by_term = power(self.factors @ other.factors.T, self.photons)
        if other.weights is None:
            return self._summed(by_term.T).T
        if self.weights is None:
            return other._summed(by_term)
        # The Hermitian part of a term is the mean of that term and its conjugate.
        conjugate = power(self.factors @ dagger(other.factors), self.photons)
        by_other = self.weights @ by_term + (self.weights @ conjugate).conj()
        return other._summed(by_other / 2)

    def joined(self, other: Operators) -> Operators:
        if not isinstance(other, Products):
            return super().joined(other)
        from scipy.linalg import block_diag

        factors = np.vstack([self.factors, other.factors])
        if self.weights is None and other.weights is None:
            return replace(self, factors=factors)
        weights = [np.eye(len(x)) if x.weights is None else x.weights for x in (self, other)]
        return replace(self, factors=factors, weights=block_diag(*weights))

    def _on_patterns(self, effects: Array) -> Iterator[tuple[Array, Array]]:
        """Two arrays (settings, any, terms), for a few settings at a time.

        The first has tr(A_j E_g) for each group g. The second has the coefficient of z^n in N
        tr(A_j sum z_g E_g)^(N - 1), for each pattern n of N - 1 photons.
        """
        groups, fewer = effects.shape[1], self.photons - 1
        rows = max(fock.dimension(groups, fewer), len(self))
        step = max(1, _CHUNK // (rows * len(self.factors)))
        for part in np.split(to_real(effects), range(step, len(effects), step)):
            traces = np.concatenate(part) @ self.factors.T.astype(complex)
            traces = traces.reshape(len(part), groups, -1)
            found = np.full_like(traces[:, :1], self.photons)
            for count in range(1, fewer + 1):
                placed = fock.photon_modes(groups, count)
                found = found.take(fock.index_of(placed[:, :-1], groups), axis=1)
                found *= traces[:, placed[:, -1]]
            yield traces, found * fock.orderings(groups, fewer)[:, None]

    def arrivals(self, effects: Array) -> Array:
        assert self.weights is not None
        groups, placed = effects.shape[1], fock.photon_modes(effects.shape[1], self.photons)
        parents, found = fock.index_of(placed[:, :-1], groups), []
        for traces, fewer in self._on_patterns(effects):
            found.append(np.empty((len(traces), len(placed), len(self))))
            for g in range(groups):
                (these,) = np.nonzero(placed[:, -1] == g)
                left, right = fewer.take(parents[these], axis=1), traces[:, g, None] * self.weights
                found[-1][:, these] = real_product(left, right)
        return np.asarray(np.concatenate(found) / np.sum(placed == placed[:, -1:], 1)[:, None])

    def arrival_gradients(self, effects: Array) -> Array:
        assert self.weights is not None
        weighted = self.weights[0] * self.factors.T
        found = [real_product(np.concatenate(x), weighted) for _, x in self._on_patterns(effects)]
        return from_real(np.concatenate(found).reshape(len(effects), -1, self.modes**2))

    def through(self, exponents: Array) -> Self:
        amplitudes = np.exp(exponents)
        moved = from_real(np.eye(self.modes**2)) * np.outer(amplitudes, amplitudes.conj())
        return replace(self, factors=self.factors @ to_real(moved))


def power(values: Array, exponent: int) -> Array:
    """values ** exponent by multiplication, which is many times quicker than NumPy's power."""
    found = values.copy() if exponent else np.ones_like(values)
    for _ in range(exponent - 1):
        found *= values
    return found


def arrivals_as_products(groups: int, photons: int) -> tuple[Array, Array]:
    """Mixtures of the effects whose expectation values give the arrival probabilities.

    <sum_g w_g E_g> is the sum over the patterns n of P(n) prod w_g^n_g. So as many mixtures w as
    there are patterns determine P. For two groups they are spread over a half circle, which is far
    better conditioned than the general choice w = n / N.

    Returns:
        The mixtures (patterns, groups), and the matrix that takes their values to P.
    """
    patterns = fock.patterns(groups, photons)
    mixtures = patterns / photons
    if groups == 2:
        angles = np.pi * (np.arange(photons + 1) / (photons + 1) + 1 / 4)
        mixtures = np.column_stack([np.cos(angles), np.sin(angles)])
    return mixtures, np.linalg.inv(np.prod(mixtures[:, None] ** patterns, axis=-1))


def fock_inputs(columns: Array, photons: int) -> Products:
    """Operators that span every mixture of Fock states in the modes `columns` (M, any).

    The photons may be distinguishable in any way. Such a state has no coherence between patterns,
    so it is a sum of products of |i><j| in which the i and the j are the same modes.
    """
    lit = range(columns.shape[1])
    kept = []
    for pairs in itertools.combinations_with_replacement(itertools.product(lit, lit), photons):
        left, right = zip(*pairs, strict=True)
        # Of a product and its conjugate, one is enough.
        if sorted(left) == sorted(right) and list(pairs) <= sorted(zip(right, left, strict=True)):
            kept.append(pairs)
    left_modes, right_modes = np.moveaxis(columns.T[np.array(kept)], 2, 0)
    return Products.symmetrised(left_modes[..., :, None] * right_modes.conj()[..., None, :])


def whole_state(modes: int, photons: int) -> Tensors:
    """The (d + 1)^2 operators that give the real coordinates of a block-diagonal state.

    Its first block is that of identical photons, and its last entry is all the remaining weight.
    """
    size, block = fock.dimension(modes, photons), visible.symmetric_block(modes, photons)
    rows = np.zeros((size + 1, size + 1, block.shape[1]))
    rows[:size, :size] = block.reshape(size, size, -1)
    rows[size, size] = visible.expectation_rows(np.eye(modes), photons).real - np.trace(rows)
    return Tensors(modes, photons, rows.reshape(-1, block.shape[1]))
