"""How far a calibration may be off: by the noise of its fit, and by what its model leaves out.

The validation's residuals hold both, and the meters' noise as well. They can be told apart,
because an error of the chip moves many readings together, in a way that the model knows.
"""

import numpy as np

from calibration.chip.error_terms import ErrorSizes, ErrorTerms
from calibration.fitting.fit import Fit
from calibration.fitting.misfit import Misfit
from calibration.record import Uncertainty
from drivers.interfaces.device import Array

_ROUNDS = 12
_NUMBERS_IN_MEMORY = 10_000_000
_FEWEST_SETTINGS = 4
_TINY = 1e-14
_DRAWS = 24
# Deviations are scaled down by this, so that they act in proportion to their size.
_SMALL = 1e-4
_OF_PAIRS = ("upper", "lower", "far")
# Coincidences that are this many standard deviations from their expected chi-square are judged
# alone, since the far more precise singles would hide an error that only they show.
_SUSPICIOUS = 4.0


def largest(*sizes: ErrorSizes) -> ErrorSizes:
    """Each kind as large as it is in any of `sizes`."""
    return ErrorSizes(**{k: max(getattr(s, k) for s in sizes) for k in ErrorSizes.model_fields})


def noise_of_fit(fit: Fit, like_a_run: Misfit) -> ErrorSizes:
    """Independent errors that move those readings as much as the errors of `fit` are expected to.

    The fit's own errors are strongly correlated, and huge where they do not matter.
    """
    assert fit.space is not None
    space, terms = fit.space, ErrorTerms(fit.model)
    misfit = _affordable(like_a_run, terms)
    vector, telling = space.vector(fit.values), misfit.telling
    residuals = misfit.residuals(fit.model, fit.values)

    def variance(deviations: Array) -> float:
        trials = vector + _SMALL * deviations
        moved = [misfit.residuals(space.model(t), space.values(t)) - residuals for t in trials]
        return float(np.sum(np.array(moved)[..., telling] ** 2) / len(trials) / _SMALL**2)

    deviations = fit.deviations(_DRAWS, np.random.default_rng(0))
    of_pairs = space.vector({k: np.ones(len(v)) for k, v in fit.values.items() if k in _OF_PAIRS})
    whole = variance(deviations)
    scattered = min(variance(deviations[: _DRAWS // 3] * of_pairs), whole / 2)

    by_part = misfit.slopes(fit.model, fit.values)[0][..., telling]
    strength = np.sum(by_part**2, axis=2)
    of_terms = np.sum(strength[:, terms.parts] * terms.factors(misfit.power_mw) ** 2, axis=0)
    kinds = [kind for kind in np.unique(terms.kinds) if kind != "curvature_rad"]
    sums = {kind: max(of_terms[terms.kinds == kind].sum(), _TINY) for kind in kinds}
    # Each term that matters gets the same share.
    counts = {k: sums[k] ** 2 / (np.sum(of_terms[terms.kinds == k] ** 2) + _TINY) for k in kinds}
    each = whole / max(sum(counts.values()), _TINY)
    sizes = {str(kind): np.sqrt(each * counts[kind] / sums[kind]) for kind in kinds}
    scatter = np.sqrt(scattered / max(strength[:, : terms.heaters].sum(), _TINY))
    return ErrorSizes(**sizes, scatter_rad=scatter)


def assess(fit: Fit, validation: Misfit, fitted: ErrorSizes) -> Uncertainty:
    """The uncertainty of a fit whose own noise is `fitted`, by readings that it has not seen."""
    terms = ErrorTerms(fit.model)
    misfit = _affordable(validation, terms)
    residuals = misfit.residuals(fit.model, fit.values)
    by_part = misfit.slopes(fit.model, fit.values)[0].swapaxes(1, 2)
    shared = by_part[:, :, terms.parts] * terms.factors(misfit.power_mw)[:, None]
    by_phase, noises = by_part[..., : terms.heaters], misfit.noise_sources()

    def unexplained(rows: Array) -> ErrorSizes:
        scale = max(float(np.sqrt(np.mean(by_phase[:, rows] ** 2))), _TINY)
        own = by_phase[:, rows] / scale
        sources = {"scatter_rad": own @ own.swapaxes(1, 2)}
        sources |= {name: each[:, rows][:, :, rows] for name, each in noises.items()}
        known = (misfit.least_noise / scale) ** 2
        found = _variances(
            residuals[:, rows] / scale, shared[:, rows] / scale, terms.kinds, sources, known
        )
        beyond = {
            kind: found[kind] - getattr(fitted, kind) ** 2 for kind in ErrorSizes.model_fields
        }
        return ErrorSizes(**{kind: np.sqrt(max(each, 0)) for kind, each in beyond.items()})

    sizes, telling = unexplained(np.ones(len(misfit.blocks), dtype=bool)), misfit.telling
    if not telling.all():
        free = len(misfit) * (telling.sum() - 1)
        expected = free + np.sum((shared[:, telling] * terms.sizes(fitted)) ** 2)
        if np.sum(residuals[:, telling] ** 2) > expected * (1 + _SUSPICIOUS * np.sqrt(2 / free)):
            sizes = largest(sizes, unexplained(telling))
    return Uncertainty(fitted=fitted, unexplained=sizes)


def _affordable(misfit: Misfit, terms: ErrorTerms) -> Misfit:
    numbers = len(terms.parts) * len(misfit.blocks)
    return misfit.thinned(max(_NUMBERS_IN_MEMORY // numbers, _FEWEST_SETTINGS))


def _variances(
    residuals: Array, shared: Array, kinds: Array, sources: dict[str, Array], known: float
) -> dict[str, float]:
    """The likeliest variance of each kind of shared term, and of each source of scatter.

    Every residual also has a noise of the variance `known`. Each round fits the terms under the
    variances so far. A variance is then rescaled by how much of the residuals it took, over how
    much it was expected to take.
    """
    start = max(float(np.mean(residuals**2)) - known, known / 10, _TINY)
    found = dict.fromkeys([*map(str, np.unique(kinds)), *sources], start / 10)
    flat = shared.reshape(-1, len(kinds))
    for _ in range(_ROUNDS):
        scatter = np.sum([found[name] * each for name, each in sources.items()], axis=0)
        weights = np.linalg.inv(scatter + (known + 1e-6 * start) * np.eye(scatter.shape[-1]))
        weighted = (weights @ shared).reshape(flat.shape)
        prior = np.array([found[kind] for kind in kinds])
        posterior = np.linalg.inv(flat.T @ weighted + np.diag(1 / prior))
        terms = posterior @ (residuals.ravel() @ weighted)
        determined = 1 - np.diag(posterior) / prior
        for kind in np.unique(kinds):
            own = kinds == kind
            found[kind] = max(np.sum(terms[own] ** 2) / max(determined[own].sum(), _TINY), _TINY)
        pulls = weights @ (residuals - shared @ terms)[..., None]
        followed = (weighted @ posterior).reshape(shared.shape)
        left = weights - followed @ weighted.reshape(shared.shape).swapaxes(1, 2)
        for name, each in sources.items():
            taken = np.sum(pulls * (each @ pulls)) / np.sum(left * each)
            found[name] = max(found[name] * taken, _TINY)
    return found
