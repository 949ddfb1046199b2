"""Two partly distinguishable photons on click detectors, by permanents alone."""

import itertools

import numpy as np

from labctl.physics import hw
from tests.support.builders import lift_by_permanents, pairs, permanent


def hidden_label_law(columns, visibility):
    """The chance of each bit mask. `columns` (channels, 2) are the two photons' amplitudes.

    Each channel is split into two hidden labels, and further modes take up the loss.
    """
    values, vectors = np.linalg.eigh(np.eye(2) - columns.conj().T @ columns)
    lost = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T
    everywhere = np.vstack([columns, lost])
    labels = np.array([[1, np.sqrt(visibility)], [0, np.sqrt(1 - visibility)]])
    labelled = (everywhere[:, None] * labels).reshape(-1, 2)
    chances = np.abs(lift_by_permanents(labelled, 2)[:, 1]) ** 2
    law = np.zeros(1 << len(columns))
    places = itertools.combinations_with_replacement(range(len(labelled)), 2)
    for (first, second), chance in zip(places, chances, strict=True):
        law[(1 << first // 2 | 1 << second // 2) % len(law)] += chance
    return law


def true_rho_hw(unitary, visibility):
    """For a photon in each of the first two inputs of `unitary`."""
    overlaps = np.where(np.eye(2), 1, np.sqrt(visibility))
    operators = hw.operators(len(unitary)).reshape(-1, *unitary.shape)
    inside = unitary[:, :2].conj().T @ operators @ unitary[:, :2]
    return hw.reduced_state(np.array([permanent(each * overlaps) for each in inside]), 2)


def photon_pair(unitary):
    """The table of that state, for [state] or [preparation]."""
    return {"fock": [1, 1] + [0] * (len(unitary) - 2), "unitary": pairs(unitary)}


def pulls(result, truth):
    """The error of each real number in rho_HW, over its error bar."""
    error, bar = result.rho_hw - truth, result.rho_hw_std
    upper, above = np.triu_indices(len(truth)), np.triu_indices(len(truth), 1)
    return np.append(error.real[upper] / bar.real[upper], error.imag[above] / bar.imag[above])
