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
from labctl.physics.density import from_real, to_complex, to_real
from labctl.physics.fock import Array, dagger


def dimension(modes: int, photons: int) -> int:
    """The number of real coordinates, C(M^2 + N - 1, N)."""
    return fock.dimension(modes**2, photons)


def arrival_rows(
    effects: Array, photons: int, dtype: type = float, kept: Array | None = None
) -> Array:
    """Rows (..., patterns, coordinates) whose dot products with x are the arrival probabilities.

    For `effects` E (..., K, M, M) and each n of `fock.patterns(K, N)`, P(n) is N! / prod(n_k!)
    times tr(rho E_1 (x) ... (x) E_K), where the tensor product has n_k factors E_k. `dtype` and
    `kept` are as for `fock.lift`.
    """
    rows = fock.lift(to_real(effects), photons, dtype, kept)
    scale = np.sqrt(fock.orderings(effects.shape[-3], photons), dtype=dtype)
    rows *= scale[slice(None) if kept is None else kept, None]
    return rows


def arrivals(effects: Array, states: Array, photons: int) -> Array:
    """The probabilities `arrival_rows(effects, photons) @ states`, without forming the rows.

    P(n) is homogeneous of degree n_k in E_k, so P(n) = tr(D[n - e_k] E_k) / n_k (Euler's theorem),
    with D from `arrival_gradients`.

    Args:
        effects: (settings, K, M, M), the T^dagger T of each group of detectors.
        states: The coordinates (coordinates, any) of some visible states.
        photons: N.
    """
    groups, size = effects.shape[1], effects.shape[-1] ** 2
    places, weights = lowering(size, photons)
    lowered = (states[places] * weights[..., None]).reshape(len(places), -1)
    fewer_rows = np.sqrt(photons) * arrival_rows(effects, photons - 1)
    by_effect = fewer_rows.reshape(-1, len(places)) @ lowered
    products = to_real(effects)[:, None] @ by_effect.reshape(*fewer_rows.shape[:2], size, -1)
    placed = fock.photon_modes(groups, photons)
    on_last = np.sum(placed == placed[:, -1:], axis=1, keepdims=True)
    return np.asarray(products[:, fock.index_of(placed[:, :-1], groups), placed[:, -1]] / on_last)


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
    return fock.lift(to_complex(matrices)[..., None, :], photons)[..., 0, :]


def maximally_mixed(modes: int, photons: int) -> Array:
    """The coordinates of rho = identity / M^N: distinguishable photons, each in a random mode."""
    return np.asarray(expectation_rows(np.eye(modes) / modes, photons).real)


def pure_state(tensor: Array, modes: int, photons: int) -> Array:
    """The coordinates of |psi><psi|, averaged over the permutations of the photons.

    `tensor` is the wave function psi (`modes`**`photons`,), which need not be symmetric.
    """
    return from_operator(np.outer(tensor, tensor.conj()), modes, photons)


def identical_state(rho: Array, modes: int, photons: int) -> Array:
    """The coordinates of the state `rho` (d, d) of N identical `photons` in M `modes`."""
    isometry = _isometry(modes, photons)
    return from_operator(isometry.T @ rho @ isometry, modes, photons)


def identical_part(coordinates: Array, modes: int, photons: int) -> Array:
    """The block (d, d) of a visible state in which its N `photons` in M `modes` are identical."""
    isometry = _isometry(modes, photons)
    return np.asarray(isometry @ as_operator(coordinates, modes, photons) @ isometry.T)


@lru_cache(maxsize=2)
def _isometry(modes: int, photons: int) -> Array:
    """The wave functions (d, M^N) of the Fock basis."""
    return fock.frozen(fock.to_tensor(np.eye(fock.dimension(modes, photons)), modes, photons))


def from_operator(operator: Array, modes: int, photons: int) -> Array:
    """The coordinates of an `operator` (M^N, M^N) on N `photons` in M `modes`, once symmetrised."""
    square = operator.reshape((modes,) * 2 * photons)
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


@lru_cache(maxsize=1)
def _tensor_indices(modes: int, photons: int) -> Array:
    """The index of the coordinate that each entry of the symmetric tensor belongs to."""
    places = np.zeros(1, dtype=np.intp)
    for count in range(1, photons + 1):
        places = lowering(modes**2, count)[0][places].ravel()
    return fock.frozen(places)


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
    size, isometry = fock.dimension(modes, photons), _isometry(modes, photons)
    basis = from_real(np.eye(modes**2))
    blocks = np.empty((dimension(modes, photons), size, size), dtype=complex)
    for block, chosen in zip(blocks, fock.photon_modes(modes**2, photons), strict=True):
        acted = isometry
        for operator in basis[chosen]:
            acted = acted.reshape(size, modes, -1).swapaxes(1, 2) @ operator.T
        block[:] = dagger(acted.reshape(size, -1).conj() @ isometry.T)
    return fock.frozen(to_real(blocks).T * np.sqrt(fock.orderings(modes**2, photons)))
