"""Where the photons of a Fock state arrive, if any two from different inputs are partly alike."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from labctl.physics import fock
from labctl.physics.fock import Array


def arrival_chances(effects: Array, pattern: Sequence[int], visibility: float) -> Array:
    """The chance of each of patterns(groups, N), with no photon lost.

    Args:
        effects: (groups, M, M), the T^dagger T of the light on each group of detectors.
        pattern: The photons in each of the M inputs.
        visibility: The Hong-Ou-Mandel visibility of two photons from different inputs.
    """
    inputs = np.repeat(np.arange(len(pattern)), pattern)
    photons, groups = len(inputs), len(effects)
    overlaps = np.where(np.equal.outer(inputs, inputs), 1, math.sqrt(visibility))
    between = effects[:, inputs][:, :, inputs] * overlaps
    arrivals = fock.photon_modes(groups, photons)
    orders = np.array(list(itertools.permutations(range(photons))))
    total = np.zeros(len(arrivals))
    for order in orders:
        # Each term sends the photons to the groups in `order`, against one of all the `orders`.
        terms = between[arrivals[:, None], order, orders]
        total += terms.prod(axis=2).sum(axis=1).real
    repeats = math.factorial(photons) / fock.orderings(groups, photons)
    return np.asarray(np.maximum(total, 0) / repeats / math.prod(map(math.factorial, pattern)))
