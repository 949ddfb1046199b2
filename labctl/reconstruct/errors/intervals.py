"""95 % intervals for a fidelity or a purity, which hold near the edge of the states.

Noise lowers a high fidelity, raises a low purity, and is cut off where an eigenvalue is zero. So
the scatter about the estimate does not tell the scatter about the truth. Here states along a line
through the estimate are each tried as the truth, and the interval has those whose noise could have
given what was seen.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from labctl.physics.density import fidelity, nearest_purity, nearest_state
from labctl.physics.fock import Array, dagger

# The states that are tried, in units of the farthest that the truth could be.
_STEPS = np.array([0.12, 0.25, 0.4, 0.65, 1.0])
_MOST_ERRORS = 400
# An eigenvalue under this many standard deviations may truly be zero.
_MAY_BE_ZERO = 3


def purity_interval(centre: Array, errors: Array) -> tuple[float, float]:
    """`centre` is an unbiased estimate, physical or not, and `errors` are draws of its error."""
    mixed = np.eye(len(centre)) / len(centre)
    return _limits(nearest_purity, centre, errors[:_MOST_ERRORS], nearest_state(centre), mixed)


def fidelity_interval(centre: Array, errors: Array, target: Array) -> tuple[float, float]:
    """The same for the fidelity with `target`.

    An eigenvalue near zero may truly be zero, where noise lowers the fidelity most. So the upper
    limit is also taken on that edge. If the truth may be the target, it may as well be the target
    a little mixed, and the lower limit is also taken along that line.
    """
    errors, figure = errors[:_MOST_ERRORS], partial(fidelity, target=target)
    start = nearest_state(centre)
    lower, upper = _limits(figure, centre, errors, start, target)
    values, vectors = np.linalg.eigh(start)
    noise = np.diagonal(dagger(vectors) @ errors @ vectors, axis1=1, axis2=2).real.std(axis=0)
    kept = np.append(values[:-1] * (values[:-1] > _MAY_BE_ZERO * noise[:-1]), values[-1])
    if np.abs(kept - values).max() > 1e-12:
        on_edge = vectors * kept @ dagger(vectors) / kept.sum()
        upper = max(upper, _limits(figure, centre, errors, on_edge, target)[1])
    if not kept.all() and upper > 1 - 1e-6:
        mixed = np.eye(len(centre)) / len(centre)
        lower = min(lower, _limits(figure, centre, errors, target, mixed)[0])
    return lower, upper


def with_open_part(
    limits: tuple[float, float], figure: Callable[[Array], Array], centre: Array, changes: Array
) -> tuple[float, float]:
    """`limits`, widened for a part of the state that the counts leave open.

    Noise is in the estimate and not in the truth. With that part it is the other way round, so it
    is drawn about the estimate. The squares of the `changes` add up to its variance.
    """
    draws = np.random.default_rng(0).normal(size=(_MOST_ERRORS, len(changes)))
    lower, upper = np.quantile(figure(centre + np.tensordot(draws, changes, 1)), [0.025, 0.975])
    return min(limits[0], float(lower)), max(limits[1], float(upper))


def _limits(
    figure: Callable[[Array], Array], centre: Array, errors: Array, start: Array, extreme: Array
) -> tuple[float, float]:
    """The line runs through the state `start`, and that at which the `figure` is `extreme`."""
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
    drawn = [figure(tried[i] + errors) for i in order]
    lows, highs = np.quantile(drawn, [0.025, 0.975], axis=1, method="weibull")
    seen = float(figure(centre))
    lower = _first_reaching(seen, highs, truths[order])
    upper = _first_reaching(-seen, -lows[::-1], truths[order][::-1])
    return lower, upper


def _first_reaching(seen: float, quantiles: Array, truths: Array) -> float:
    """The truth at which the rising `quantiles` reach `seen`, or else the nearer end."""
    quantiles = np.maximum.accumulate(quantiles)
    first = int(np.searchsorted(quantiles, seen - 1e-12))
    if first < len(truths) and quantiles[first] < seen + 1e-12:
        # The figure is at the end of its range, which it may have reached anywhere before.
        return float(truths[max(first - 1, 0)])
    return float(np.interp(seen, quantiles, truths))
