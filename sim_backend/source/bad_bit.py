"""Photons that share one visibility, by the orthogonal bad-bit model.

Each photon is in a shared internal state with the chance x = sqrt(visibility), and otherwise in one
of its own. So each subset of k photons has the weight x^k (1 - x)^(N - k). Those k interfere, and
the others arrive independently.
"""

import itertools
import math
from collections import Counter

import numpy as np

from labctl.experiment import StateSpec
from labctl.physics.fock import Array
from sim_backend.source.statistics import multiply_polynomials, outcome_probabilities


class BadBitPhotons:
    """The photons of `spec.fock`, after `spec.unitary`, with that `visibility`."""

    def __init__(self, spec: StateSpec, visibility: float) -> None:
        modes = len(spec.fock or [])
        placed = np.repeat(np.arange(modes), spec.fock or []).tolist()
        alike = math.sqrt(visibility)
        # For each subset of the photons: their modes, the others', and its weight.
        self._subsets = [
            (
                group,
                list((Counter(placed) - Counter(group)).elements()),
                ways * alike**size * (1 - alike) ** (len(placed) - size),
            )
            for size in range(len(placed) + 1)
            for group, ways in Counter(itertools.combinations(placed, size)).items()
        ]
        # The state of the photons of each subset that has any, by their modes.
        self._groups = {
            group: StateSpec(
                fock=np.bincount(group, minlength=modes).tolist(), unitary=spec.unitary
            ).build(modes, len(group))
            for group, _, _ in self._subsets
            if group
        }

    def arrivals(self, effects: Array) -> Array:
        """The probabilities (batch, outcomes) of patterns(K, N), for `effects` (batch, K, M, M)."""
        kinds = effects.shape[1]
        interfering = {
            modes: outcome_probabilities(group, effects) for modes, group in self._groups.items()
        }
        interfering[()] = np.ones((len(effects), 1))
        total = np.zeros(1)
        for group, others, weight in self._subsets:
            found = interfering[group]
            for done, mode in enumerate(others, len(group)):
                products = found[:, :, None] * interfering[mode,][:, None]
                found = multiply_polynomials(products, kinds, done, 1)
            total = total + weight * found
        return total
