"""95 % intervals for a fidelity or a purity, which hold near the edge of the states.

Noise lowers a high fidelity, raises a low purity, and is cut off where an eigenvalue is zero. So
the scatter about the estimate does not tell the scatter about the truth. Here states along a line
through the estimate are each tried as the truth, and the interval has those whose noise could have
given what was seen.
"""

from collections.abc import Callable

import numpy as np

from labctl.physics.density import nearest_state
from labctl.physics.fock import Array

# The states that are tried, in units of the farthest that the truth could be.
_STEPS = np.array([0.12, 0.25, 0.4, 0.65, 1.0])
_MOST_ERRORS = 400


def interval(
    figure: Callable[[Array], Array], centre: Array, errors: Array, extreme: Array
) -> tuple[float, float]:
    """The interval of the `figure` of a state.

    Args:
        figure: Gives the figure of the states nearest to Hermitian matrices (..., n, n).
        centre: An unbiased estimate, which need not be a state.
        errors: (samples, n, n) draws of its error.
        extreme: The state at which the figure is largest or smallest. The line runs through it.
    """
    errors = errors[:_MOST_ERRORS]
    start = nearest_state(centre)
    towards = extreme - start + 1e-6 * errors[0]
    distance = float(np.linalg.norm(towards)) or 1.0
    along = np.tensordot(errors, towards.conj() / distance).real
    radius = np.sqrt(np.sum(np.abs(errors) ** 2) / len(errors))
    reach = (4 * np.sqrt(np.mean(along**2)) + radius) / distance
    places = np.concatenate([-reach * _STEPS, [0], min(reach, 1) * _STEPS])
    tried = nearest_state(start + places[:, None, None] * towards)
    if reach >= 1:
        tried[-1] = extreme
    truths = figure(tried)
    order = np.argsort(truths)
    lows, highs = np.quantile([figure(tried[i] + errors) for i in order], [0.025, 0.975], axis=1)
    seen = float(figure(centre))
    lower = np.interp(seen, np.maximum.accumulate(highs), truths[order])
    upper = np.interp(seen, np.minimum.accumulate(lows[::-1])[::-1], truths[order])
    return float(lower), float(upper)
