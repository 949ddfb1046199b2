"""95 % confidence intervals for a fidelity or a purity, by Neyman's construction.

Noise lowers a high fidelity, raises a low purity, and is cut off where an eigenvalue is zero. So
near the boundary of the physical states, the scatter about the estimate differs from that about the
truth. Instead, each state on a line through the estimate is tried as the truth. It is in the
interval if the observed value lies within the central 95 % of its simulated values.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import accumulate

import numpy as np

from labctl.physics.density import fidelity, nearest_purity, nearest_state
from labctl.physics.fock import Array, dagger

# The trial states on each side, in units of the farthest that the truth could be. They are densest
# near the estimate, and the limits are interpolated between them.
_STEPS = np.array([0.12, 0.25, 0.4, 0.65, 1.0])
# The draws for each trial state. This leaves ten in each 2.5 % tail, and bounds the time.
_MAX_DRAWS = 400
# An eigenvalue under this many standard deviations is compatible with zero.
_ZERO_WITHIN_SIGMAS = 3
# A fidelity's lower limit is never tighter than the target itself gives in its luckiest 16 % of
# runs. That is the usual minimum power of a power-constrained limit: one standard deviation.
_MIN_POWER = 0.16


def purity_interval(centre: Array, errors: Array) -> tuple[float, float]:
    """The interval of tr rho^2, from trial states on the line to the maximally mixed state.

    `centre` (M, M) is an unbiased estimate, physical or not, and `errors` (samples, M, M) are draws
    of its error.
    """
    mixed = np.eye(len(centre)) / len(centre)
    line = _TrialLine(nearest_purity, centre, errors[:_MAX_DRAWS], nearest_state(centre), mixed)
    return line.lower_limit(), line.upper_limit()


def fidelity_interval(centre: Array, errors: Array, target: Array) -> tuple[float, float]:
    """The interval of the fidelity with `target` (M, M), from trial states on the line to it.

    `centre` and `errors` are as for `purity_interval`. Noise lowers the fidelity most where an
    eigenvalue is zero, so the upper limit is also taken with the insignificant eigenvalues set to
    zero. If the truth may then be the target, it may also be the target with a little white noise,
    so the lower limit is also taken along that line.

    By luck an estimate can lie nearer to the target than nearly every truth would put it. Neyman's
    interval then shrinks to nothing, far below the run's sensitivity. So the lower limit is
    power-constrained: the observed value is capped at what the target gives with `_MIN_POWER`.
    """
    errors, figure = errors[:_MAX_DRAWS], partial(fidelity, target=target)
    start = nearest_state(centre)
    line = _TrialLine(figure, centre, errors, start, target)
    cap = float(np.quantile(figure(target + errors), 1 - _MIN_POWER))
    lower, upper = line.lower_limit(cap), line.upper_limit()
    values, vectors = np.linalg.eigh(start)
    noise = np.diagonal(dagger(vectors) @ errors @ vectors, axis1=1, axis2=2).real.std(axis=0)
    kept = np.append(values[:-1] * (values[:-1] > _ZERO_WITHIN_SIGMAS * noise[:-1]), values[-1])
    if np.abs(kept - values).max() > 1e-12:
        on_boundary = vectors * kept @ dagger(vectors) / kept.sum()
        upper = max(upper, _TrialLine(figure, centre, errors, on_boundary, target).upper_limit())
    if not kept.all() and upper > 1 - 1e-6:
        mixed = np.eye(len(centre)) / len(centre)
        lower = min(lower, _TrialLine(figure, centre, errors, target, mixed).lower_limit(cap))
    return lower, upper


def with_open_part(
    limits: tuple[float, float], figure: Callable[[Array], Array], centre: Array, changes: Array
) -> tuple[float, float]:
    """`limits`, widened for a part of the state that the counts do not determine.

    That part is in the truth and not in the estimate, unlike noise. So the result also covers the
    central 95 % of `figure`(`centre` + sum_k z_k `changes`_k), for standard normal z and `changes`
    (any, M, M).
    """
    draws = np.random.default_rng(0).normal(size=(_MAX_DRAWS, len(changes)))
    lower, upper = np.quantile(figure(centre + np.tensordot(draws, changes, 1)), [0.025, 0.975])
    return min(limits[0], float(lower)), max(limits[1], float(upper))


class _TrialLine:
    """Neyman's limits for `figure`, from the states nearest to start + t (extreme - start).

    `figure` is largest or smallest at `extreme`. With s the rms of the `errors` along the line and
    r their rms norm, |t| goes up to (4 s + r) / |extreme - start|, and t is at most 1.
    """

    def __init__(
        self,
        figure: Callable[[Array], Array],
        centre: Array,
        errors: Array,
        start: Array,
        extreme: Array,
    ) -> None:
        # The small term gives the line a direction even if `start` is `extreme`.
        towards = extreme - start + 1e-6 * errors[0]
        distance = float(np.linalg.norm(towards)) or 1.0
        along = np.tensordot(errors, towards.conj() / distance).real
        radius = np.sqrt(np.sum(np.abs(errors) ** 2) / len(errors))
        reach = (4 * np.sqrt(np.mean(along**2)) + radius) / distance
        positions = np.concatenate([-reach * _STEPS, [0], min(reach, 1) * _STEPS])
        tried = nearest_state(start + positions[:, None, None] * towards)
        if reach >= 1:
            tried[-1] = extreme
        truths = figure(tried)
        order = np.argsort(truths)
        self._tried, self._truths = tried[order], truths[order]
        self._figure, self._errors, self._observed = figure, errors, float(figure(centre))

    def lower_limit(self, cap: float = np.inf) -> float:
        """The lowest truth that keeps the observed value, up to `cap`, out of the top 2.5 %."""
        highs = (self._quantile(state, 0.975) for state in self._tried)
        return _first_reaching(min(self._observed, cap), highs, self._truths)

    def upper_limit(self) -> float:
        """The highest truth for which it is not in the lower tail."""
        lows = (-self._quantile(state, 0.025) for state in self._tried[::-1])
        return _first_reaching(-self._observed, lows, self._truths[::-1])

    def _quantile(self, state: Array, level: float) -> float:
        return float(np.quantile(self._figure(state + self._errors), level, method="weibull"))


def _first_reaching(seen: float, quantiles: Iterable[float], truths: Array) -> float:
    """The truth at which the rising `quantiles` reach `seen`, or else the nearer end.

    Each quantile costs a simulation, so none is asked for beyond that point.
    """
    rising: list[float] = []
    for quantile in accumulate(quantiles, max):
        if seen - 1e-12 <= quantile < seen + 1e-12:
            # The figure is at the end of its range, which it may have reached anywhere before.
            return float(truths[max(len(rising) - 1, 0)])
        rising.append(quantile)
        if quantile > seen:
            break
    return float(np.interp(seen, rising, truths[: len(rising)]))
