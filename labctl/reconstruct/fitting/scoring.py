"""The one fit of a `CountModel`: Fisher scoring, with a backtracking line search.

With the derivatives J of the counts, W = 1 / expected and the prior's inverse covariance P, a step
is I^-1 (J^T W (counts - expected) - P x), where I = J^T W J + P is the information.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from labctl.physics.fock import Array
from labctl.physics.linear_algebra import gram_of, inverse_root, triangular_inverse_root
from labctl.progress import StageProgress, no_progress
from labctl.reconstruct.fitting.count_model import CountModel, Expected, Prior

# A fit stops by its tolerance; this only bounds the time of one that does not converge.
_MAX_STEPS = 200
# Armijo's condition: a step must gain this share of the predicted fall in the deviance.
_SUFFICIENT_GAIN = 0.1
# Above this many parameters the information costs more than the rest of a step. The steps are then
# by conjugate gradients, with the information at the observed frequencies as their preconditioner.
_MAX_PARAMETERS_TO_REFRESH = 400
# Those stop at this relative residual, since the next step mends what is left.
_STEP_TOLERANCE, _MAX_ITERATIONS = 0.05, 30
# Past this many for counts x parameters^2, which takes seconds, the information is taken from a
# random share of the counts. This many for each parameter give a good enough preconditioner.
_MAX_EXACT_WORK, _COUNTS_PER_PARAMETER = 1e11, 3
# A costly root is not computed again for a smaller relative change of the accepted light than this.
_LIGHT_CHANGE = 0.1
# Random vectors for a large model's fitted variances. Each is then good to sqrt(2 / 100) = 14 %.
_PROBES = 100


@dataclass(frozen=True)
class Optimum:
    """The best `parameters` of a `model`, the counts `at` them, and the `root` of their covariance.

    For the largest models that root is approximate.
    """

    model: CountModel
    prior: Prior | None
    parameters: Array
    at: Expected
    root: Array
    converged: bool

    def fitted_variance(self, rng: np.random.Generator) -> Array:
        """The variance of each fitted count: diag(J root root^T J^T).

        For a large model it is estimated from random vectors (Hutchinson's method).
        """
        root, size = self.root, self.root.shape[-1]
        if size > _MAX_PARAMETERS_TO_REFRESH:
            root = root @ rng.normal(size=(size, _PROBES)).astype(root.dtype) / np.sqrt(_PROBES)
        moved = (self.model.moved(self.at, root, part) for part in self.model.parts(root.shape[-1]))
        return np.concatenate([np.sum(each**2, axis=-1) for each in moved], axis=-2)

    def influence(self, rows: Array) -> Array:
        """How far each setting's residuals moved the linear functions `rows`: (settings, rows)."""
        model, gains = self.model, self.root @ (rows.astype(self.root.dtype) @ self.root).T
        pulls = ((model.counts - self.at.counts) / self.at.variance)[:, None]
        moved = (pulls[part] @ model.moved(self.at, gains, part) for part in model.parts(len(rows)))
        return np.concatenate(list(moved))[:, 0]


def maximise(
    model: CountModel,
    prior: Prior | None,
    tolerance: float,
    start: Array | None = None,
    constrain: Callable[[Array, Array], Array] = lambda parameters, root: parameters,
    progress: StageProgress = no_progress,
) -> Optimum:
    """Minimise the deviance, plus the penalty x^T P x of the `prior` if there is one.

    Args:
        model, prior: Without a prior, directions that the counts do not determine stay at `start`.
        tolerance: The fit ends when a step gains less than this.
        start: The first parameters, by default all zero.
        constrain: Takes the end of a step and the root there, and gives the nearest allowed point.
        progress: Follows the steps.
    """

    def penalty(parameters: Array) -> Array:
        return 0 * parameters if prior is None else prior.times(parameters)

    def cost_of(parameters: Array) -> tuple[float, Expected]:
        at = model.at(parameters)
        return model.deviance(at) + float(np.sum(parameters * penalty(parameters))), at

    x = model.origin if start is None else start
    is_large = prior is not None and x.size > _MAX_PARAMETERS_TO_REFRESH
    share = min(_COUNTS_PER_PARAMETER * x.size / model.counts.size, 1)
    if model.counts.size * x.size**2 <= _MAX_EXACT_WORK:
        share = 1
    if is_large:
        observed = model.as_observed()
        progress("fitting the state", 0, 0)
        root = _covariance_root(model, observed, prior, share).astype(model.rows.dtype)
        # The weights w fit the frequencies f where w - f sum(w) = 0, which is linear in the state.
        residuals = -observed.of_weights(model.base[..., None])[..., 0]
        score = model.pulled(observed, residuals / observed.variance)
        linear = _conjugate_gradients(model, observed, penalty, root, score)
        x = min(x, linear, key=lambda each: cost_of(each)[0])
    cost, at = cost_of(x)
    for done in range(_MAX_STEPS):
        progress("fitting the state", done, 0)
        score = model.score(at) - penalty(x)
        if is_large:
            step = _conjugate_gradients(model, at, penalty, root, score)
        else:
            root = _covariance_root(model, at, prior, 1)
            step = (root @ (score[..., None, :] @ root).swapaxes(-1, -2))[..., 0]
        step = constrain(x + step, root) - x
        moved = model.moved(at, step[..., None])[..., 0]
        predicted = float(np.sum(moved**2 / at.variance) + np.sum(step * penalty(step)))
        if predicted < tolerance:
            x, at = x + step, model.at(x + step)
            break
        for length in 0.5 ** np.arange(16):
            new_cost, new_at = cost_of(x + length * step)
            if (gain := cost - new_cost) > _SUFFICIENT_GAIN * length * predicted:
                break
        if gain > 0:
            x, cost, at = x + length * step, new_cost, new_at
        if gain < tolerance:
            break
    # The first root took the state to pass as much light as the mixed one, which it may not.
    if is_large and (share == 1 or abs(at.gain.sum() / observed.gain.sum() - 1) > _LIGHT_CHANGE):
        root = _covariance_root(model, at, prior, share).astype(root.dtype)
    # Rounding can stop the line search. A tenth of the deviance of one error bar is harmless.
    return Optimum(model, prior, x, at, root, predicted < max(0.1, 100 * tolerance))


def _covariance_root(model: CountModel, at: Expected, prior: Prior | None, share: float) -> Array:
    """A root of I^-1, or without a prior of its pseudo-inverse, from a `share` of the counts."""
    size, rng = model.origin.shape[-1], np.random.default_rng(0)

    def whitened() -> Iterator[Array]:
        for part in model.parts(size):
            rows = model.slopes(at, part)
            rows /= np.sqrt(at.variance[..., part, :, None], dtype=rows.dtype)
            rows = rows.reshape(*rows.shape[:-3], -1, size)
            if share < 1:
                weights = np.einsum("ij,ij->i", rows, rows)
                chances = np.minimum(share * weights / max(weights.mean(), 1e-30), 1)
                drawn = rng.random(len(rows)) < chances
                rows = rows[drawn] / np.sqrt(chances[drawn, None])
            yield rows

    information = gram_of(whitened())
    if prior is None:
        return inverse_root(information)
    prior.add_to(information)
    return triangular_inverse_root(information)


def _conjugate_gradients(
    model: CountModel, at: Expected, penalty: Callable[[Array], Array], root: Array, score: Array
) -> Array:
    """I^-1 `score`, found in the coordinates in which `root` is the identity."""
    from scipy.sparse.linalg import LinearOperator, cg

    def information_times(vector: Array) -> Array:
        change = root @ vector.astype(root.dtype)
        moved = model.moved(at, change[:, None])[..., 0]
        pulled = model.pulled(at, moved / at.variance) + penalty(change)
        return np.asarray(pulled.astype(root.dtype) @ root, float)

    information = LinearOperator(root.shape, information_times, dtype=float)
    whitened = np.asarray(score.astype(root.dtype) @ root, float)
    found, _ = cg(information, whitened, rtol=_STEP_TOLERANCE, maxiter=_MAX_ITERATIONS)
    return np.asarray(root @ found.astype(root.dtype), float)
