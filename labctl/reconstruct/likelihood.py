"""The likelihood of counts under a linear model."""

import numpy as np

from labctl.physics.fock import Array

# Below this many expected events the likelihood goes on as a parabola. A linear model may then
# touch zero probability, as it must for a Fock state, without a singular weight.
FLOOR = 0.5


def deviance(seen: Array, expected: Array) -> float:
    """Twice the negative log likelihood, from that of a perfect fit."""
    held = np.maximum(expected, FLOOR)
    poisson = held - seen - seen * np.log(held / np.maximum(seen, FLOOR))
    parabola = ((expected - seen) ** 2 - (held - seen) ** 2) / (2 * FLOOR)
    return float(2 * np.sum(poisson + parabola))
