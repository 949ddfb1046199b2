"""The moments of a multivariate normal distribution within bounds, by expectation propagation.

A tail's share cannot be negative. Where it is fitted near zero, the usual covariance would let one
tail grow while another turns negative, and so give errors that are several times too large.
"""

import numpy as np
from scipy.special import log_ndtr

from calibration.peaks.sample import Array

# Expectation propagation settles in a few sweeps when each factor is an interval.
_SWEEPS = 6
# A bound that is more standard deviations away than this has no effect.
_NEAR = 4.0


def truncated_moments(covariance: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The mean and covariance of N(0, `covariance`) within the box from `lower` to `upper`.

    Each interval is replaced by a Gaussian factor exp(shift x - precision x^2 / 2), which is
    chosen so that x has the mean and variance that the interval itself would give it.
    """
    mean, covariance = np.zeros(len(lower)), covariance.copy()
    precisions, shifts = np.zeros((2, len(lower)))
    bounded = np.flatnonzero(np.minimum(-lower, upper) < _NEAR * np.sqrt(np.diag(covariance)))
    for i in np.tile(bounded, _SWEEPS):
        variance = covariance[i, i]
        # The distribution of this coordinate without its own factor.
        free_precision = 1 / variance - precisions[i]
        free_shift = mean[i] / variance - shifts[i]
        if not free_precision > 0:
            continue
        free_mean, free_std = free_shift / free_precision, free_precision**-0.5
        offset, share = _within(
            (lower[i] - free_mean) / free_std, (upper[i] - free_mean) / free_std
        )
        new_mean, new_variance = free_mean + offset * free_std, share * free_std**2
        precisions[i] = 1 / new_variance - free_precision
        shifts[i] = new_mean / new_variance - free_shift
        # The other coordinates follow by regression on this one.
        slopes = covariance[:, i] / variance
        mean += slopes * (new_mean - mean[i])
        covariance += np.outer(slopes, slopes) * (new_variance - variance)
    return mean, covariance


def _within(low: float, high: float) -> tuple[float, float]:
    """The mean and variance of a standard normal number between `low` and `high`."""
    if low > -high:
        mean, variance = _within(-high, -low)
        return -mean, variance
    # The density is nil this far out, and an infinite bound would give infinity times zero.
    ends = np.clip([low, high], min(high, 0) - 40, 40)
    log_under = log_ndtr(ends)
    log_mass = log_under[1] + np.log(-np.expm1(log_under[0] - log_under[1]))
    densities = np.exp(-(ends**2) / 2 - log_mass) / np.sqrt(2 * np.pi)
    mean = densities[0] - densities[1]
    variance = 1 + ends[0] * densities[0] - ends[1] * densities[1] - mean**2
    return float(mean), float(max(variance, 1e-12))
