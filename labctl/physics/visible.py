"""The visible state: all that detectors can see of N photons, identical or not.

It is an operator rho on (C^M)^N that commutes with permuting the photons. Identical photons fill
only its symmetric block. A one-photon operator has M^2 real coordinates (`density.to_real`), so rho
is a symmetric tensor of order N over those.

That tensor is stored like a Fock vector of N photons in M^2 "modes": as a real vector x, called the
coordinates. Then |x|^2 = tr rho^2, and the functions of `fock` apply to it.
"""

from functools import lru_cache

import numpy as np

from labctl.physics import fock
from labctl.physics.density import from_real, hermitian_part, to_real
from labctl.physics.fock import Array, dagger


def dimension(modes: int, photons: int) -> int:
    """The number of real coordinates, C(M^2 + N - 1, N)."""
    return fock.dimension(modes**2, photons)


def arrival_rows(effects: Array, photons: int) -> Array:
    """Rows (..., patterns, coordinates) whose dot products with x are the arrival probabilities.

    For `effects` E (..., K, M, M) and each n of `fock.patterns(K, N)`, P(n) is N! / prod(n_k!)
    times tr(rho E_1 (x) ... (x) E_K), where the tensor product has n_k factors E_k.
    """
    rows = fock.lift(to_real(effects), photons, float)
    rows *= np.sqrt(fock.orderings(effects.shape[-3], photons))[:, None]
    return rows


def arrivals(effects: Array, state: Array, photons: int) -> Array:
    """The probabilities `arrival_rows(effects, photons) @ state`, without forming the rows.

    P(n) is homogeneous of degree n_k in E_k, so P(n) = tr(D[n - e_k] E_k) / n_k (Euler's theorem).

    Args:
        effects, state, photons: As for `arrival_gradients`, which gives D.
    """
    groups = effects.shape[-3]
    by_effect = to_real(arrival_gradients(effects, state, photons))
    products = by_effect @ to_real(effects).swapaxes(-1, -2)
    placed = fock.photon_modes(groups, photons)
    last = placed[:, -1]
    fewer = fock.index_of(placed[:, :-1], groups) if photons > 1 else np.zeros_like(last)
    on_last = fock.patterns(groups, photons)[np.arange(len(last)), last]
    return np.asarray(products[..., fewer, last] / on_last)


def arrival_gradients(effects: Array, state: Array, photons: int) -> Array:
    """Derivatives D (..., patterns(K, N - 1), M, M) of the arrival probabilities by the effects.

    If effect k changes by dE, then dP(n + e_k) = tr(D[n] dE), where e_k is one more photon on k.

    Args:
        effects: (..., K, M, M), the T^dagger T of each group of detectors.
        state: The coordinates x of the visible state.
        photons: N.
    """
    places, weights = lowering(effects.shape[-1] ** 2, photons)
    lowered = state[places] * weights
    return from_real(np.sqrt(photons) * arrival_rows(effects, photons - 1) @ lowered)


@lru_cache(maxsize=16)
def lowering(size: int, photons: int) -> tuple[Array, Array]:
    """The annihilation operators a_j of `size` modes, as indices and weights (patterns, size).

    For each pattern n of N - 1 photons, (a_j x)[n] = weights[n, j] x[indices[n, j]]. The index is
    that of n with one more photon in mode j, and the weight is sqrt(n_j + 1).
    """
    fewer = fock.photon_modes(size, photons - 1)
    raised = [fock.index_of(np.insert(fewer, 0, mode, axis=1), size) for mode in range(size)]
    return np.array(raised).T, np.sqrt(fock.patterns(size, photons - 1) + 1)


def expectation_rows(matrices: Array, photons: int) -> Array:
    """Complex rows r with r @ x = <A> = tr(rho A (x) ... (x) A), for `matrices` A (..., M, M)."""
    coordinates = to_real(hermitian_part(matrices)) + 1j * to_real(hermitian_part(-1j * matrices))
    return fock.lift(coordinates[..., None, :], photons)[..., 0, :]


def maximally_mixed(modes: int, photons: int) -> Array:
    """The coordinates of rho = identity / M^N: distinguishable photons, each in a random mode."""
    return np.asarray(expectation_rows(np.eye(modes) / modes, photons).real)


def pure_state(tensor: Array, modes: int, photons: int) -> Array:
    """The coordinates of |psi><psi|, averaged over the permutations of the photons.

    `tensor` is the wave function psi (`modes`**`photons`,), which need not be symmetric.
    """
    square = np.outer(tensor, tensor.conj()).reshape((modes,) * 2 * photons)
    by_photon = square.transpose(np.arange(2 * photons).reshape(2, -1).T.ravel())
    basis = from_real(np.eye(modes**2)).reshape(modes**2, -1)
    for _ in range(photons):
        by_photon = by_photon.reshape(modes**2, -1).T @ basis.conj().T
    summed = np.bincount(_tensor_indices(modes, photons), by_photon.real.ravel())
    return np.asarray(summed / np.sqrt(fock.orderings(modes**2, photons)))


def as_operator(coordinates: Array, modes: int, photons: int) -> Array:
    """The matrix rho (M^N, M^N) that has these `coordinates`, for N `photons` in M `modes`."""
    spread = coordinates / np.sqrt(fock.orderings(modes**2, photons))
    by_photon = spread[_tensor_indices(modes, photons)]
    basis = from_real(np.eye(modes**2)).reshape(modes**2, -1)
    for _ in range(photons):
        by_photon = by_photon.reshape(modes**2, -1).T @ basis
    rows_first = np.arange(2 * photons).reshape(-1, 2).T.ravel()
    square = by_photon.reshape((modes,) * 2 * photons).transpose(rows_first)
    return np.asarray(square.reshape(modes**photons, -1))


def _tensor_indices(modes: int, photons: int) -> Array:
    """The index of the coordinate that each entry of the symmetric tensor belongs to."""
    places = np.zeros(1, dtype=np.intp)
    for count in range(1, photons + 1):
        places = lowering(modes**2, count)[0][places].ravel()
    return places


def on_each_photon(change: Array, state: Array, photons: int) -> Array:
    """The derivative of the coordinates `state` under the same small map on all N `photons`.

    If the one-photon coordinates y move by y @ `change` (M^2, M^2), then x moves by the sum over j,
    k of change[j, k] a_k^dagger a_j x, with the operators of `lowering`.
    """
    places, weights = lowering(len(change), photons)
    moved = (state[places] * weights) @ change
    return np.bincount(places.ravel(), (moved * weights).ravel())


@lru_cache(maxsize=1)
def symmetric_block(modes: int, photons: int) -> Array:
    """The orthonormal rows (d^2, coordinates) that give the block of identical photons.

    The block is in the Fock basis and in real coordinates. The transpose takes a state of
    identical photons to its visible state.
    """
    size = fock.dimension(modes, photons)
    isometry = fock.to_tensor(np.eye(size), modes, photons)
    basis = from_real(np.eye(modes**2))
    blocks = np.empty((dimension(modes, photons), size, size), dtype=complex)
    for block, chosen in zip(blocks, fock.photon_modes(modes**2, photons), strict=True):
        acted = isometry
        for operator in basis[chosen]:
            acted = acted.reshape(size, modes, -1).swapaxes(1, 2) @ operator.T
        block[:] = dagger(acted.reshape(size, -1).conj() @ isometry.T)
    return fock.frozen(to_real(blocks).T * np.sqrt(fock.orderings(modes**2, photons)))
