"""The visible state: all that detectors can see of N photons, identical or not.

It is an operator rho on (C^M)^N that commutes with permuting the photons. Identical photons are
its symmetric block. A one-photon operator has M^2 real coordinates (`density.to_real`), so rho is
a symmetric tensor over those. It is held as a real vector x with an entry for each way to put N
photons into M^2 "modes", which makes |x|^2 = tr rho^2 and lets the Fock functions serve.
"""

from functools import lru_cache

import numpy as np

from labctl.physics import fock
from labctl.physics.density import from_real, hermitian_part, to_real
from labctl.physics.fock import Array, dagger


def dimension(modes: int, photons: int) -> int:
    """The number of real coordinates."""
    return fock.dimension(modes**2, photons)


def arrival_rows(effects: Array, photons: int) -> Array:
    """For `effects` (..., K, M, M), rows r with r x the chance of each of patterns(K, N)."""
    rows = fock.lift(to_real(effects), photons, float)
    rows *= np.sqrt(fock.orderings(effects.shape[-3], photons))[:, None]
    return rows


def arrivals(effects: Array, state: Array, photons: int) -> Array:
    """`arrival_rows` times the coordinates `state`, without forming the rows."""
    groups = effects.shape[-3]
    by_effect = to_real(arrival_gradients(effects, state, photons))
    products = by_effect @ to_real(effects).swapaxes(-1, -2)
    placed = fock.photon_modes(groups, photons)
    last = placed[:, -1]
    fewer = fock.index_of(placed[:, :-1], groups) if photons > 1 else 0 * last
    on_last = fock.patterns(groups, photons)[np.arange(len(last)), last]
    return np.asarray(products[..., fewer, last] / on_last)


def arrival_gradients(effects: Array, state: Array, photons: int) -> Array:
    """Matrices G (..., patterns(K, N - 1), M, M) for `effects` (..., K, M, M).

    If effect k changes by dE, the pattern with one more photon on k changes its chance by tr(G dE).
    """
    places, weights = lowering(effects.shape[-1] ** 2, photons)
    lowered = state[places] * weights
    return from_real(np.sqrt(photons) * arrival_rows(effects, photons - 1) @ lowered)


@lru_cache(maxsize=16)
def lowering(size: int, photons: int) -> tuple[Array, Array]:
    """The places and weights of the coordinates that are left when each mode loses a photon."""
    fewer = fock.photon_modes(size, photons - 1)
    raised = [fock.index_of(np.insert(fewer, 0, mode, axis=1), size) for mode in range(size)]
    return np.array(raised).T, np.sqrt(fock.patterns(size, photons - 1) + 1)


def expectation_rows(matrices: Array, photons: int) -> Array:
    """For mode matrices A (..., M, M), complex rows r with r x = <A>."""
    coordinates = to_real(hermitian_part(matrices)) + 1j * to_real(hermitian_part(-1j * matrices))
    return fock.lift(coordinates[..., None, :], photons)[..., 0, :]


def maximally_mixed(modes: int, photons: int) -> Array:
    """The coordinates of distinguishable photons that are each in any mode with equal chance."""
    return np.asarray(expectation_rows(np.eye(modes) / modes, photons).real)


def pure_state(tensor: Array, modes: int, photons: int) -> Array:
    """The coordinates of a wave function (modes**photons,), averaged over the photons' orders."""
    square = np.outer(tensor, tensor.conj()).reshape((modes,) * 2 * photons)
    by_photon = square.transpose(np.arange(2 * photons).reshape(2, -1).T.ravel())
    basis = from_real(np.eye(modes**2)).reshape(modes**2, -1)
    for _ in range(photons):
        by_photon = by_photon.reshape(modes**2, -1).T @ basis.conj().T
    summed = np.bincount(_tensor_places(modes, photons), by_photon.real.ravel())
    return np.asarray(summed / np.sqrt(fock.orderings(modes**2, photons)))


def as_operator(coordinates: Array, modes: int, photons: int) -> Array:
    """The operator (modes**photons, modes**photons) that has those coordinates."""
    spread = coordinates / np.sqrt(fock.orderings(modes**2, photons))
    by_photon = spread[_tensor_places(modes, photons)]
    basis = from_real(np.eye(modes**2)).reshape(modes**2, -1)
    for _ in range(photons):
        by_photon = by_photon.reshape(modes**2, -1).T @ basis
    rows_first = np.arange(2 * photons).reshape(-1, 2).T.ravel()
    square = by_photon.reshape((modes,) * 2 * photons).transpose(rows_first)
    return np.asarray(square.reshape(modes**photons, -1))


def _tensor_places(modes: int, photons: int) -> Array:
    """The coordinate that each entry of the symmetric tensor belongs to."""
    places = np.zeros(1, dtype=np.intp)
    for count in range(1, photons + 1):
        places = lowering(modes**2, count)[0][places].ravel()
    return places


def on_each_photon(change: Array, state: Array, photons: int) -> Array:
    """The slope of `state` if each photon's real coordinates x move by x @ `change`."""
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
