"""Exact photon statistics behind any linear network, without the Fock space of its outputs.

A photon reaches bucket b with the M x M operator E_b = T_b^dagger T_b. The probability of an
outcome is its multinomial coefficient times <E_b1 x ... x E_bN> in the symmetric wave function.
`kinds`, or K, is the number of places where a photon can end: the buckets, and perhaps loss.
"""

import math
from functools import lru_cache

import numpy as np

from labctl.physics import fock
from labctl.physics.fock import Array
from labctl.physics.state import State

# Complex numbers in one chunk of a batch, about 1 MB. Larger chunks leave the processor's cache,
# and smaller ones spend their time in Python.
_CHUNK_ENTRIES = 60_000


def bucket_effects(
    transfer: Array, buckets: tuple[tuple[int, ...], ...], loss: bool = True
) -> Array:
    """The effects E_b = T_b^dagger T_b, of shape (..., K, M, M).

    Args:
        transfer: The chip's matrix T (..., outputs, M).
        buckets: The outputs of each bucket, which are the rows of T_b.
        loss: Whether to append the effect of loss, 1 - sum(E_b).
    """
    modes = transfer.shape[-1]
    effects = np.empty((*transfer.shape[:-2], len(buckets) + loss, modes, modes), dtype=complex)
    for b, ports in enumerate(buckets):
        rows = transfer[..., ports, :]
        effects[..., b, :, :] = fock.dagger(rows) @ rows
    if loss:
        effects[..., -1, :, :] = np.eye(modes) - effects[..., :-1, :, :].sum(axis=-3)
    return effects


def outcome_probabilities(state: State, effects: Array) -> Array:
    """The probabilities (batch, outcomes) of patterns(K, N), for `effects` (batch, K, M, M)."""
    kinds = effects.shape[1]
    found = np.zeros((len(effects), fock.dimension(kinds, state.photons)))
    step = max(1, _CHUNK_ENTRIES // (kinds * state.modes**state.photons))
    for start in range(0, len(effects), step):
        part = effects[start : start + step]
        for tensor in state.tensors:
            found[start : start + step] += _pure(tensor, part, state.photons)
        if state.white:
            found[start : start + step] += state.white * _maximally_mixed(part, state.photons)
    return np.maximum(found, 0)


def _pure(tensor: Array, effects: Array, photons: int) -> Array:
    """p(n) = (N! / prod(n_b!)) <psi| E_b1 x ... x E_bN |psi>, for the wave function `tensor`.

    Half of the effects act on the ket and half on the bra, so that few products are needed.
    """
    batch, kinds = effects.shape[:2]
    half = photons // 2
    kets = _acted_on(tensor, effects, range(photons - half))
    bras = _acted_on(tensor.conj(), effects.conj(), range(photons - half, photons))
    products = (kets @ bras.swapaxes(1, 2)).real.reshape(batch, -1)
    return np.asarray(
        products[:, _product_indices(kinds, photons)] * fock.orderings(kinds, photons)
    )


def _acted_on(tensor: Array, effects: Array, photons: range) -> Array:
    """Each ascending choice of effects applied to those `photons`: (batch, choices, M**N)."""
    batch, kinds, modes, _ = effects.shape
    acted = tensor[None, None]
    for done, photon in enumerate(photons):
        parent, last = _parent_and_last(kinds, done + 1)
        before = modes**photon
        axes = acted.reshape(*acted.shape[:2], before, modes, -1).swapaxes(2, 3)
        rows = axes.reshape(*acted.shape[:2], modes, -1)
        if done == 0:
            product = effects.reshape(-1, modes) @ rows[0, 0]
        else:
            product = effects[:, last] @ rows[:, parent]
        restored = product.reshape(batch, len(last), modes, before, -1).swapaxes(2, 3)
        acted = restored.reshape(batch, len(last), -1)
    return acted


@lru_cache(maxsize=64)
def _parent_and_last(kinds: int, photons: int) -> tuple[Array, Array]:
    """For each pattern: its index without its last photon, and that photon's kind."""
    placed = fock.photon_modes(kinds, photons)
    return fock.index_of(placed[:, :-1], kinds), placed[:, -1]


@lru_cache(maxsize=64)
def _product_indices(kinds: int, photons: int) -> Array:
    """Where each pattern is in the flattened matrix (ket's half, bra's half) of `_pure`."""
    first, second = np.split(fock.photon_modes(kinds, photons), [photons - photons // 2], axis=1)
    bras = fock.dimension(kinds, photons // 2)
    return np.asarray(fock.index_of(first, kinds) * bras + fock.index_of(second, kinds))


def _maximally_mixed(effects: Array, photons: int) -> Array:
    """The outcome probabilities of the maximally mixed state.

    They are the coefficients of the polynomial tr G(A) / dimension in the x_b, for A = sum(x_b
    E_b). tr G(A) is the complete symmetric polynomial h_N of A's eigenvalues, and Newton's
    identities give n h_n = sum over i = 1..n of tr(A^i) h_(n-i).
    """
    batch, kinds, modes, _ = effects.shape
    power = effects
    traces = [np.trace(power, axis1=2, axis2=3).real]
    for degree in range(1, photons):
        power = multiply_polynomials(power[:, :, None] @ effects[:, None], kinds, degree, 1)
        traces.append(np.trace(power, axis1=2, axis2=3).real)
    complete = [np.ones((batch, 1))]
    for n in range(1, photons + 1):
        terms = [
            multiply_polynomials(
                traces[i][:, :, None] * complete[n - 1 - i][:, None], kinds, i + 1, n - 1 - i
            )
            for i in range(n)
        ]
        complete.append(np.sum(terms, axis=0) / n)
    return np.asarray(complete[-1] / math.comb(modes + photons - 1, photons))


def multiply_polynomials(products: Array, kinds: int, first: int, second: int) -> Array:
    """Multiply two generating polynomials, which joins two independent groups of photons.

    joined[n] = sum over a + b = n of products[a, b], for patterns a, b and n.

    Args:
        products: The coefficients' products (batch, first's patterns, second's patterns, ...).
        kinds: The number of variables, K.
        first, second: The number of photons in each group.
    """
    shape = (len(products), fock.dimension(kinds, first + second), *products.shape[3:])
    joined = np.zeros(shape, dtype=products.dtype)
    for i, places in enumerate(_joint_indices(kinds, first, second).T):
        joined[:, places] += products[:, :, i]
    return joined


@lru_cache(maxsize=256)
def _joint_indices(kinds: int, first: int, second: int) -> Array:
    a, b = fock.photon_modes(kinds, first), fock.photon_modes(kinds, second)
    pairs = np.hstack([np.repeat(a, len(b), axis=0), np.tile(b, (len(a), 1))])
    return fock.index_of(pairs, kinds).reshape(len(a), len(b))
