"""States from outside, of the kinds that labs make, with their counts and their true rho_HW.

A state is a wave function (modes**photons, labels), whose labels no detector sees. Nothing here
uses labctl's model of light.
"""

import itertools
from functools import reduce

import numpy as np
from scipy.stats import unitary_group

KINDS = ("Fock", "cyclic sum", "bunched", "NOON", "partly distinguishable", "random")


def _symmetric(photons):
    """One photon in each of the states `photons` (N, modes, labels)."""
    return sum(reduce(np.kron, order) for order in itertools.permutations(photons))


def _in_modes(modes, placed):
    return _symmetric(np.eye(modes)[list(placed)][..., None])


def state_of(kind, modes, photons, rng):
    """A state of that kind. The modes and phases that the kind leaves free are drawn."""
    placed = rng.choice(modes, photons, replace=False)
    turns = np.exp(2j * np.pi * rng.random(modes))
    if kind == "Fock":
        wave = _in_modes(modes, placed)
    elif kind == "cyclic sum":
        wave = sum(_in_modes(modes, (placed + shift) % modes) for shift in range(modes))
    elif kind == "bunched":
        wave = sum(turns[mode] * _in_modes(modes, [mode] * photons) for mode in range(modes))
    elif kind == "NOON":
        wave = sum(turns[mode] * _in_modes(modes, [mode] * photons) for mode in placed[:2])
    elif kind == "partly distinguishable":
        labels = np.eye(photons)[0] + 0.35 * rng.normal(size=(photons, photons))
        columns = unitary_group.rvs(modes, random_state=rng)[:photons]
        wave = _symmetric(columns[:, :, None] * labels[:, None])
    else:
        tensor = rng.normal(size=(*[modes] * photons, 2)) @ [1, 1j]
        orders = itertools.permutations(range(photons))
        wave = sum(tensor.transpose(order) for order in orders).reshape(-1, 1)
    return wave / np.linalg.norm(wave)


def expectation(wave, matrices):
    """<A> for one-photon matrices A (..., M, M)."""
    modes = matrices.shape[-1]
    moved = np.broadcast_to(wave, (*matrices.shape[:-2], *wave.shape))
    done = 1
    while done < len(wave):
        moved = matrices[..., None, :, :] @ moved.reshape(*matrices.shape[:-2], done, modes, -1)
        done *= modes
    return moved.reshape(*matrices.shape[:-2], -1) @ wave.conj().ravel()


def chances(wave, photons, to_a, to_b):
    """p(n_b) (settings, N + 1) that all photons are counted, from the two buckets' effects."""
    z = np.exp(2j * np.pi * np.arange(photons + 1) / (photons + 1))[:, None, None]
    generated = expectation(wave, to_a[:, None] + z * to_b[:, None])
    return np.maximum(np.fft.fft(generated).real / (photons + 1), 0)


def rho_hw(wave, modes, photons):
    """rho_HW, on which L(k, l) acts as X^k Z^(N l)."""
    m = np.arange(modes)
    shifts = np.array([np.roll(np.eye(modes), k, axis=0) for k in m])
    clocks = np.exp(2j * np.pi * np.outer(m, m) / modes)
    values = expectation(wave, shifts[:, None] * clocks[None, :, None])
    reduced = shifts[:, None] * clocks[None, :, None] ** photons
    return np.einsum("kl,klba->ab", values, reduced.conj()) / modes
