"""The Poisson deviance that the fits minimise, and Pearson's chi-squared test of a fit."""

import numpy as np

from labctl.physics.fock import Array

# Below this many expected events the deviance continues as a parabola. A linear model may then
# touch zero probability, as it must for a Fock state, without a singular weight.
VARIANCE_FLOOR = 0.5
# The p-value below which a test fails. It is low because each run takes several tests.
THRESHOLD = 0.002
# Rarer outcomes are weighted as if this many were expected, which keeps the tails chi-squared.
_MIN_CHI2_VARIANCE = 5.0


def deviance(seen: Array, expected: Array) -> float:
    """The Poisson deviance: twice the log of the likelihood ratio of a perfect fit to this one.

    D = 2 sum(m - n - n ln(m / n)), for n `seen` and m `expected`. Below m = VARIANCE_FLOOR each
    term continues as (m - n)^2 / VARIANCE_FLOOR plus a constant, so that m may be 0 or negative.
    """
    floored = np.maximum(expected, VARIANCE_FLOOR)
    poisson = floored - seen - seen * np.log(floored / np.maximum(seen, VARIANCE_FLOOR))
    parabola = ((expected - seen) ** 2 - (floored - seen) ** 2) / (2 * VARIANCE_FLOOR)
    return float(2 * np.sum(poisson + parabola))


def chi2_tail(dof: float, chi2: float) -> float:
    """The p-value P(X > chi2), for X chi-squared distributed with `dof` degrees of freedom."""
    from scipy.special import chdtrc

    return float(chdtrc(dof, chi2))


def pearson(
    seen: Array, expected: Array, fitted_variance: Array, penalty: Array | float = 0.0
) -> tuple[Array, float, float]:
    """Pearson's test: the chi-squared of each row, the degrees of freedom, and the p-value.

        chi2 = sum((n - m)^2 / s) + penalty,    s = max(m, _MIN_CHI2_VARIANCE)
        dof = sum((m (1 - m / total of the row) - v) / s), which is the mean of the total chi2.

    The p-value is from a scaled chi-squared distribution (Satterthwaite's approximation).

    Args:
        seen, expected: The counts n and m (..., outcomes). Each row is multinomial.
        fitted_variance: v, the variance of each fitted count.
        penalty: What to add to each row's chi-squared.
    """
    expected = np.maximum(expected, 0)
    totals = np.maximum(seen.sum(axis=-1, keepdims=True), 1)
    scale = np.maximum(expected, _MIN_CHI2_VARIANCE)
    rows = np.sum((seen - expected) ** 2 / scale, axis=-1) + penalty
    variance = np.maximum(expected * (1 - expected / totals) - fitted_variance, 0)
    dof = float(np.sum(variance / scale))
    if dof < 0.5:
        return rows, dof, chi2_tail(1, rows.sum())
    # Small counts scatter more than Gaussian ones, so the distribution is scaled to match.
    stretch = 1 + float(np.sum(variance / scale**2)) / (2 * dof)
    return rows, dof, chi2_tail(dof / stretch, rows.sum() / stretch)
