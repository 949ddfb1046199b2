"""The uncertainty of a calibration: from the noise of its fit, and from what its model lacks.

The validation's residuals contain both errors, and the meters' noise as well. They can be told
apart, because an error of the chip moves many readings together, in a pattern that the model gives.
"""

import numpy as np
from scipy.linalg.blas import dtrmm

from calibration.chip.error_terms import ErrorSizes, ErrorTerms
from calibration.fitting.fit import ChipFit
from calibration.fitting.misfit import Misfit
from calibration.fitting.solver import inverse_cholesky
from calibration.record import Uncertainty
from drivers.interfaces.device import Array

# Fixed-point iterations for the variances. An error bar needs few digits, and each inverts
# matrices.
_ROUNDS = 12
# Entries of the Jacobian that are held at once (80 MB). Settings are left out to stay within it.
_NUMBERS_IN_MEMORY = 10_000_000
# This many are kept in any case: only several can tell a systematic error from scatter.
_FEWEST_SETTINGS = 4
# A floor for variances and divisors, far below any that can be measured.
_TINY = 1e-14
# Draws from the posterior. The rms from them is good to 1 / sqrt(2 * 24) = 14 % or better.
_DRAWS = 24
# The draws are scaled down by this, so that the residuals respond linearly.
_LINEAR_SCALE = 1e-4
# The kinds of parameter for the crosstalk of one heater onto one arm.
_PAIRWISE_KINDS = ("upper", "lower", "far")
# Coincidences whose chi-square is this many standard deviations too high are also assessed alone,
# since the far more precise singles would hide an error that only they show.
_SUSPICIOUS_SIGMAS = 4.0


def largest(*sizes: ErrorSizes) -> ErrorSizes:
    """The largest error of each kind among `sizes`."""
    return ErrorSizes(**{k: max(getattr(s, k) for s in sizes) for k in ErrorSizes.model_fields})


def statistical_errors(fit: ChipFit, readings: Misfit) -> ErrorSizes:
    """Independent errors that change run-like `readings` as much as the fit's own errors do.

    The posterior's errors are strongly correlated, and huge in directions that do not matter, so
    their own sizes would mislead. Let V be the mean of |change of the residuals|^2 over draws from
    the posterior, and s_t = |d residuals / d term t|^2. For each kind k of term,

        S_k = sum s_t,    n_k = S_k^2 / sum s_t^2,    size_k^2 = V n_k / (S_k sum_j n_j).

    n_k is the effective number of terms. So each term that matters gets an equal share of V, and
    sum size_k^2 S_k = V. `scatter_rad` matches the part of V from pairwise crosstalk, up to V / 2.
    """
    assert fit.space is not None
    space = fit.space
    terms = ErrorTerms(fit.model)
    misfit = _thinned_for_memory(readings, terms)
    vector = space.vector(fit.values)
    is_run_like = misfit.is_run_like
    residuals = misfit.residuals(fit.model, fit.values)

    def variance(deviations: Array) -> float:
        trials = vector + _LINEAR_SCALE * deviations
        moved = [misfit.residuals(space.model(t), space.values(t)) - residuals for t in trials]
        return float(
            np.sum(np.array(moved)[..., is_run_like] ** 2) / len(trials) / _LINEAR_SCALE**2
        )

    deviations = fit.deviations(_DRAWS, np.random.default_rng(0))
    is_pairwise = space.vector(
        {k: np.ones(len(v)) for k, v in fit.values.items() if k in _PAIRWISE_KINDS}
    )
    total = variance(deviations)
    scattered = min(variance(deviations[: _DRAWS // 3] * is_pairwise), total / 2)

    by_part = misfit.slopes(fit.model, fit.values)[0][..., is_run_like]
    strength = np.sum(by_part**2, axis=2)
    term_strength = np.sum(strength[:, terms.parts] * terms.factors(misfit.power_mw) ** 2, axis=0)
    kinds = [kind for kind in np.unique(terms.kinds) if kind != "curvature_rad"]
    sums = {kind: max(term_strength[terms.kinds == kind].sum(), _TINY) for kind in kinds}
    effective_terms = {
        k: sums[k] ** 2 / (np.sum(term_strength[terms.kinds == k] ** 2) + _TINY) for k in kinds
    }
    per_term = total / max(sum(effective_terms.values()), _TINY)
    sizes = {str(kind): np.sqrt(per_term * effective_terms[kind] / sums[kind]) for kind in kinds}
    scatter = np.sqrt(scattered / max(strength[:, : terms.heaters].sum(), _TINY))
    return ErrorSizes(**sizes, scatter_rad=scatter)


def assess(fit: ChipFit, validation: Misfit, fitted: ErrorSizes) -> Uncertainty:
    """The uncertainty of `fit`, from the `validation` readings, which it has not seen.

    `fitted` are its statistical errors. The total variance of each kind is estimated from the
    validation's residuals, and unexplained^2 = max(total - fitted^2, 0).
    """
    terms = ErrorTerms(fit.model)
    misfit = _thinned_for_memory(validation, terms)
    residuals = misfit.residuals(fit.model, fit.values)
    by_part = misfit.slopes(fit.model, fit.values)[0].swapaxes(1, 2)
    shared = by_part[:, :, terms.parts] * terms.factors(misfit.power_mw)[:, None]
    by_phase = by_part[..., : terms.heaters]
    noises = misfit.noise_sources()

    def unexplained(rows: Array) -> ErrorSizes:
        scale = max(float(np.sqrt(np.mean(by_phase[:, rows] ** 2))), _TINY)
        scaled = by_phase[:, rows] / scale
        sources = {"scatter_rad": scaled @ scaled.swapaxes(1, 2)}
        sources |= {name: each[:, rows][:, :, rows] for name, each in noises.items()}
        known = (misfit.least_noise / scale) ** 2
        found = _variance_components(
            residuals[:, rows] / scale, shared[:, rows] / scale, terms.kinds, sources, known
        )
        excess = {
            kind: found[kind] - getattr(fitted, kind) ** 2 for kind in ErrorSizes.model_fields
        }
        return ErrorSizes(**{kind: np.sqrt(max(each, 0)) for kind, each in excess.items()})

    sizes = unexplained(np.ones(len(misfit.blocks), dtype=bool))
    is_run_like = misfit.is_run_like
    if not is_run_like.all():
        degrees = len(misfit) * (is_run_like.sum() - 1)
        expected = degrees + np.sum((shared[:, is_run_like] * terms.sizes(fitted)) ** 2)
        chi2 = np.sum(residuals[:, is_run_like] ** 2)
        if chi2 > expected * (1 + _SUSPICIOUS_SIGMAS * np.sqrt(2 / degrees)):
            sizes = largest(sizes, unexplained(is_run_like))
    return Uncertainty(fitted=fitted, unexplained=sizes)


def _thinned_for_memory(misfit: Misfit, terms: ErrorTerms) -> Misfit:
    numbers = len(terms.parts) * len(misfit.blocks)
    return misfit.thinned(max(_NUMBERS_IN_MEMORY // numbers, _FEWEST_SETTINGS))


def _variance_components(
    residuals: Array, shared: Array, kinds: Array, sources: dict[str, Array], known: float
) -> dict[str, float]:
    """The maximum-likelihood variance of each kind of shared term, and of each source of scatter.

    The linear mixed model is r = A t + e, with A = `shared` (settings, residuals, terms). A term
    t_i has the variance v of its kind. The scatter e is independent between settings, with the
    covariance W^-1 = known + sum_j v_j C_j, where C_j are the `sources`. Each round finds the
    terms' posterior, and then makes MacKay's fixed-point update:

        S = (A^T W A + diag(1 / v))^-1,    t = S A^T W r,    u = W (r - A t),
        v of a kind = sum t_i^2 / sum (1 - S_ii / v_i),
        v_j *= u^T C_j u / tr((W - W A S A^T W) C_j).
    """
    start = max(float(np.mean(residuals**2)) - known, known / 10, _TINY)
    variances = dict.fromkeys([*map(str, np.unique(kinds)), *sources], start / 10)
    identity = np.eye(residuals.shape[1])
    for _ in range(_ROUNDS):
        scatter = np.sum([variances[name] * each for name, each in sources.items()], axis=0)
        # With W = B^T B and S = L^-T L^-1, every product is one of a matrix with its transpose.
        whitening = np.linalg.inv(np.linalg.cholesky(scatter + (known + 1e-6 * start) * identity))
        flat = (whitening @ shared).reshape(-1, len(kinds))
        white = whitening @ residuals[..., None]
        prior = np.array([variances[kind] for kind in kinds])
        inverse = inverse_cholesky(flat.T @ flat + np.diag(1 / prior))
        terms = inverse.T @ (inverse @ (white.ravel() @ flat))
        gamma = 1 - np.sum(inverse**2, axis=0) / prior
        for kind in np.unique(kinds):
            of_kind = kinds == kind
            variances[kind] = max(
                np.sum(terms[of_kind] ** 2) / max(gamma[of_kind].sum(), _TINY), _TINY
            )
        transposed = whitening.swapaxes(1, 2)
        scores = transposed @ (white - (flat @ terms).reshape(white.shape))
        response = dtrmm(1.0, inverse, flat.T, lower=1, overwrite_b=1).T.reshape(shared.shape)
        projector = transposed @ (identity - response @ response.swapaxes(1, 2)) @ whitening
        for name, each in sources.items():
            ratio = np.sum(scores * (each @ scores)) / np.sum(projector * each)
            variances[name] = max(variances[name] * ratio, _TINY)
    return variances
