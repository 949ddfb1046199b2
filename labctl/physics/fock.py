"""Fock space: its basis of occupation patterns, and the N-photon matrix of a mode matrix."""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import InputError

Array = NDArray[Any]

# The standard schedule grows as 2 M^3, and already has 24,288 configurations at this size.
MAX_MODES = 23
# The parity sums multiply shot noise by 2^N, and a wave function has M^N entries.
MAX_PHOTONS = 10
# Bounds the memory of the arrays that have a column for each Fock pattern.
MAX_DIMENSION = 20_000
# Bounds M^N, the entries of a wave function: 64 MB of complex numbers.
MAX_TENSOR = 4_000_000


def dimension(modes: int, photons: int) -> int:
    """The Fock dimension d = C(M + N - 1, N), which is the number of occupation patterns."""
    return math.comb(modes + photons - 1, photons)


def check_size(modes: int, photons: int) -> None:
    """Refuse a system that exceeds the size limits."""
    if not 2 <= modes <= MAX_MODES:
        raise InputError(f"modes = {modes} is outside the limits of 2 to {MAX_MODES}")
    if not 1 <= photons <= MAX_PHOTONS:
        raise InputError(f"photons = {photons} is outside the limits of 1 to {MAX_PHOTONS}")
    size = dimension(modes, photons)
    if size > MAX_DIMENSION or modes**photons > MAX_TENSOR:
        raise InputError(
            f"{photons} photons in {modes} modes are too many: the Fock dimension is {size:,} "
            f"(limit {MAX_DIMENSION:,}) and M^N is {modes**photons:,} (limit {MAX_TENSOR:,})"
        )


def require_dimension(modes: int, photons: int, limit: int, what: str) -> int:
    """The Fock dimension of `photons` in `modes`. Raise if it exceeds the `limit` of `what`."""
    if (size := dimension(modes, photons)) > limit:
        raise InputError(f"{what} is limited to a Fock dimension of {limit}, and this is {size}")
    return size


def frozen(array: Array) -> Array:
    """`array`, made read-only so that a cache can hand it out."""
    array.flags.writeable = False
    return array


def dagger(matrices: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


@lru_cache(maxsize=128)
def photon_modes(modes: int, photons: int) -> Array:
    """The mode of each photon, ascending, for each pattern: shape (dimension, photons)."""
    rows = list(itertools.combinations_with_replacement(range(modes), photons))
    return frozen(np.array(rows, dtype=np.intp).reshape(len(rows), photons))


@lru_cache(maxsize=128)
def patterns(modes: int, photons: int) -> Array:
    """The Fock basis (dimension, modes), from (N, 0, ..., 0) down to (0, ..., 0, N)."""
    return frozen((photon_modes(modes, photons)[..., None] == np.arange(modes)).sum(axis=1))


def index_of(placed: Array, modes: int) -> Array:
    """The index in the Fock basis, from the mode of each photon (..., photons) in any order."""
    photons = placed.shape[-1]
    digits = modes ** np.arange(photons - 1, -1, -1)
    keys = photon_modes(modes, photons) @ digits
    return np.asarray(np.searchsorted(keys, np.sort(placed) @ digits))


def index_of_patterns(occupations: Array) -> Array:
    """The index in the Fock basis of each of the patterns (any, modes), all of N photons."""
    count, modes = occupations.shape
    placed = np.repeat(np.tile(np.arange(modes), count), occupations.ravel())
    return index_of(placed.reshape(count, len(placed) // max(count, 1)), modes)


def signs(photons: int) -> Array:
    """Every choice (2^(N - 1), N) of a sign for each photon, with the first one positive."""
    return np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=photons - 1)])


def permanents(matrices: Array) -> Array:
    """The permanents of `matrices` (..., N, N), by Glynn's formula."""
    chosen = signs(matrices.shape[-1])
    return np.asarray((chosen @ matrices).prod(axis=-1) @ chosen.prod(axis=1) / len(chosen))


@lru_cache(maxsize=128)
def orderings(modes: int, photons: int) -> Array:
    """The multinomial coefficient N! / prod(n_m!) of each pattern n: shape (dimension,)."""
    placed = photon_modes(modes, photons)
    # Counting the photons of each mode 1, 2, ..., n_m gives the factors of n_m!.
    counted = np.tril(placed[:, :, None] == placed[:, None, :]).sum(axis=2)
    return frozen(math.factorial(photons) / counted.prod(axis=1))


def to_tensor(vectors: Array, modes: int, photons: int) -> Array:
    """Fock `vectors` (..., dimension) as symmetric wave functions (..., `modes`**`photons`).

    psi[m_1, ..., m_N] = v[n] sqrt(prod(n_m!) / N!), where n is the pattern of those modes.
    """
    placed = np.indices((modes,) * photons, dtype=np.int8).reshape(photons, modes**photons).T
    return np.asarray((vectors / np.sqrt(orderings(modes, photons)))[..., index_of(placed, modes)])


def lift(matrices: Array, photons: int, dtype: type = complex, kept: Array | None = None) -> Array:
    """The N-photon matrices G(A), of shape (..., output patterns, input patterns).

    G(A)[m, n] = perm(A_mn) / sqrt(prod(m_i!) prod(n_j!)), where A_mn has row i of A m_i times and
    column j n_j times. The permanents are built by Laplace expansion, one photon at a time.

    Args:
        matrices: The mode matrices A (..., outputs, inputs).
        photons: N.
        dtype: The type of the result. Real matrices can use float.
        kept: The indices of the output patterns that are wanted, if not all are.
    """
    *batch, outputs, inputs = matrices.shape
    # The inputs come first while it is built, so that whole rows are gathered at once.
    by_input: Array = np.moveaxis(matrices, -1, 0).astype(dtype)
    lifted: Array = np.ones((1, *batch, 1), dtype=dtype)
    for n in range(1, photons + 1):
        wanted = slice(None) if kept is None or n < photons else kept
        last, others, scale = (each[wanted, -1] for each in _expansion(outputs, n))
        rows, parents = by_input.take(last, -1), lifted.take(others, -1)
        modes, fewer, weights = _expansion(inputs, n)
        lifted = np.zeros((len(modes), *rows.shape[1:]), dtype=dtype)
        for i in range(n):
            term = rows[modes[:, i]]
            term *= parents[fewer[:, i]]
            term *= weights[:, i].reshape(-1, *[1] * (term.ndim - 1)).astype(term.real.dtype)
            lifted += term
        lifted *= scale.astype(lifted.real.dtype)
    return np.ascontiguousarray(np.moveaxis(lifted, 0, -1))


@lru_cache(maxsize=32)
def _expansion(modes: int, photons: int) -> tuple[Array, Array, Array]:
    """For each photon of each pattern: its mode m, the pattern without it, and 1 / sqrt(n_m)."""
    placed = photon_modes(modes, photons)
    fewer = [index_of(np.delete(placed, i, axis=1), modes) for i in range(photons)]
    occupied = np.sum(placed[:, :, None] == placed[:, None, :], axis=2)
    return placed, frozen(np.column_stack(fewer)), frozen(occupied**-0.5)


def lifted_trace(matrices: Array, photons: int) -> Array:
    """tr G(A) for `matrices` (..., M, M), by Newton's identities.

    tr G(A) = h_N, where h_0 = 1 and h_n = (1 / n) sum over i = 1..n of tr(A^i) h_(n - i).
    """
    power = matrices
    traces = []
    for _ in range(photons):
        traces.append(np.trace(power, axis1=-2, axis2=-1))
        power = power @ matrices
    complete: list[Array] = [np.ones(matrices.shape[:-2])]
    for n in range(1, photons + 1):
        complete.append(np.sum([traces[i] * complete[n - 1 - i] for i in range(n)], axis=0) / n)
    return complete[-1]


def split_probabilities(to_b: Array, photons: int) -> Array:
    """P(n_b photons reach bucket B | pattern n), of shape (..., photons + 1, dimension).

    A photon in mode j reaches B independently with the probability t_j = to_b[..., j]. So P is the
    coefficient of z^n_b in the product over j of (1 - t_j + t_j z)^n_j.
    """
    placed = photon_modes(to_b.shape[-1], photons)
    found = np.zeros((*to_b.shape[:-1], photons + 1, len(placed)))
    found[..., 0, :] = 1
    for mode in placed.T:
        moved = found * to_b[..., None, mode]
        found -= moved
        found[..., 1:, :] += moved[..., :-1, :]
    return found
