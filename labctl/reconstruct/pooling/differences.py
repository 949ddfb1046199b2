"""Whether estimates that were fitted apart agree within their error bars.

All their errors are taken as independent here. One that they share drops out of a difference, so
this errs towards agreement.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labctl.physics.fock import Array
from labctl.physics.pure_target import FIDELITY
from labctl.reconstruct.certificate.bounds import Certificate
from labctl.reconstruct.fitting.likelihood import THRESHOLD, chi2_tail
from labctl.reconstruct.pooling.averaging import Term
from labctl.reconstruct.pooling.outliers import Agreement

# A figure whose variance is under this share of the largest is exact, as the identity's value is.
_EXACT = 1e-12


class _Gaussian(NamedTuple):
    mean: Array
    covariance: Array

    @classmethod
    def of(cls, mean: Array, shifts: Array) -> "_Gaussian":
        return cls(mean, shifts.T @ shifts)


class _Difference(NamedTuple):
    p_value: float
    sigmas: float


def agreement_between(terms: Sequence[Term], sizes: Sequence[int], compared: Array) -> Agreement:
    """Whether the `terms` agree. Each is tested against the mean of the others.

    The worst is set aside until the others agree. Those are the outliers, if they are a minority.

    Args:
        terms: The estimates of two groups or more.
        sizes: The number of runs in each, by which a minority is counted.
        compared: A mask (K,) of the observables whose values should agree.
    """
    has_blocks = compared.all() and all(term.found.estimate.block for term in terms)
    figures = [_figures(term, compared, bool(has_blocks)) for term in terms]
    if not figures[0]:
        return Agreement(1.0, [])
    kept, p_values = list(range(len(terms))), []
    while len(kept) > 1:
        found = {g: _difference(figures[g], [figures[h] for h in kept if h != g]) for g in kept}
        # Two terms have one difference, which is laid to the one with fewer runs.
        is_pair = len(kept) == 2
        worst = max(kept, key=lambda g: -sizes[g] if is_pair else found[g].sigmas)
        p_values.append(min(found[worst].p_value * (1 if is_pair else len(kept)), 1.0))
        if p_values[-1] >= THRESHOLD:
            break
        kept.remove(worst)
    is_majority = 2 * sum(sizes[g] for g in kept) > sum(sizes)
    return Agreement(p_values[0], [g for g in range(len(terms)) if is_majority and g not in kept])


def _figures(term: Term, compared: Array, with_block: bool) -> list[_Gaussian]:
    """The sets of figures that are tested: the values and the whole state, or else the fidelity."""
    found = term.found
    if found.schedule.goal == "state":
        assert found.pure_target is not None and found.overlaps is not None
        std = Certificate(found.pure_target, found.overlaps).fidelity.std
        return [_Gaussian(found.overlaps.values[[FIDELITY]], np.array([[std**2]]))]
    if not compared.any():
        return []
    values, shifts = term.centre[compared], np.vstack(list(term.causes.values()))[:, compared]
    sets = [_Gaussian.of(*(np.concatenate([x.real, x.imag], axis=-1) for x in (values, shifts)))]
    if with_block and (block := found.estimate.block) is not None:
        sets.append(_Gaussian.of(block.centre, np.vstack(list(block.causes.values()))))
    return sets


def _difference(own: list[_Gaussian], others: list[list[_Gaussian]]) -> _Difference:
    """The larger difference from the `others` in any set of figures, allowing for their number."""
    found = [_tested(one, rest) for one, *rest in zip(own, *others, strict=True)]
    return _Difference(len(found) * min(d.p_value for d in found), max(d.sigmas for d in found))


def _tested(one: _Gaussian, others: list[_Gaussian]) -> _Difference:
    """The test of T = sum (d_i / std_i)^2, for the differences d of `one` from the `others`' mean.

    The covariance is not inverted, since its smallest directions are the least certain. With the
    correlations R, T has the cumulants tr R, 2 tr R^2 and 8 tr R^3. Its tail is that of the shifted
    and scaled chi-squared distribution that has the same three (Pearson's approximation).
    """
    weights = np.array([1 / max(np.trace(each.covariance), 1e-30) for each in others])
    pairs = list(zip(weights / weights.sum(), others, strict=True))
    difference = one.mean - sum(w * each.mean for w, each in pairs)
    covariance = one.covariance + sum(w**2 * each.covariance for w, each in pairs)
    variances = np.diag(covariance)
    noisy = variances > _EXACT * max(variances.max(), _EXACT)
    if not noisy.any():
        return _Difference(float(np.allclose(difference, 0)), 0.0)
    stds = np.sqrt(variances[noisy])
    correlations = covariance[np.ix_(noisy, noisy)] / np.outer(stds, stds)
    second, third = np.sum(correlations**2), np.sum(correlations @ correlations * correlations)
    sigmas = float((np.sum((difference[noisy] / stds) ** 2) - len(stds)) / np.sqrt(2 * second))
    dof = second**3 / third**2
    return _Difference(chi2_tail(dof, max(dof + sigmas * np.sqrt(2 * dof), 0)), sigmas)
