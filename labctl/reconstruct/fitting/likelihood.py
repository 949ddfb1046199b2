"""The likelihood of counts under a linear model, and how well that model fits."""

import numpy as np

from labctl.physics.fock import Array

# Below this many expected events the likelihood goes on as a parabola. A linear model may then
# touch zero probability, as it must for a Fock state, without a singular weight.
FLOOR = 0.5
# Each of a few tests flags a clean run this often.
THRESHOLD = 0.002
# Rarer outcomes are weighed as if this many were expected, which keeps the tails chi-squared.
_FEW = 5.0


def deviance(seen: Array, expected: Array) -> float:
    """Twice the negative log likelihood, from that of a perfect fit."""
    held = np.maximum(expected, FLOOR)
    poisson = held - seen - seen * np.log(held / np.maximum(seen, FLOOR))
    parabola = ((expected - seen) ** 2 - (held - seen) ** 2) / (2 * FLOOR)
    return float(2 * np.sum(poisson + parabola))


def chi2_tail(dof: float, chi2: float) -> float:
    """The chance of a larger chi-squared."""
    from scipy.special import chdtrc

    return float(chdtrc(dof, chi2))


def pearson(
    seen: Array, expected: Array, absorbed: Array, penalty: Array | float = 0.0
) -> tuple[Array, float, float]:
    """Chi-squared of each row with its `penalty`, the mean of their sum, and its p-value."""
    expected = np.maximum(expected, 0)
    totals = np.maximum(seen.sum(axis=-1, keepdims=True), 1)
    scale = np.maximum(expected, _FEW)
    rows = np.sum((seen - expected) ** 2 / scale, axis=-1) + penalty
    variance = np.maximum(expected * (1 - expected / totals) - absorbed, 0)
    mean = float(np.sum(variance / scale))
    if mean < 0.5:
        return rows, mean, chi2_tail(1, rows.sum())
    # Few counts scatter more than a Gaussian, so the law is stretched to the true variance.
    stretch = 1 + float(np.sum(variance / scale**2)) / (2 * mean)
    return rows, mean, chi2_tail(mean / stretch, rows.sum() / stretch)
