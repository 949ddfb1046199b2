"""A pure state that has given expectation values, for a system too large for density matrices.

Its wave function is a sum of a few terms phi (x) ... (x) phi. Every state of identical photons has
that form, and those that labs make need few terms: two for a NOON state.
"""

from collections.abc import Callable

import numpy as np

from labctl.physics.density import from_real
from labctl.physics.fock import Array, dagger
from labctl.physics.operators import Operators, Products, power

# The terms for each mode. More fit a random state better, and the time grows as their square.
_TERMS_PER_MODE = 2
# The state only stands in for the true one in error bars, so it need not converge.
_MAX_ITERATIONS = 150


def pure_state_with(
    operators: Operators, values: Array, stds: Array, progress: Callable[[int, int], None]
) -> Products:
    """A state whose expectation values of the `operators` are near `values`, in units of `stds`.

    With the phi as the columns of F, a term A has <A> = sum((F^dagger A F)^N) / trace, where the
    power is of each element. The search is L-BFGS from a random start, and `progress` follows it.
    If many states have those values, it gives any one of them.
    """
    from scipy.optimize import minimize

    assert isinstance(operators, Products) and operators.weights is not None
    modes, photons = operators.modes, operators.photons
    used = operators.weights.any(axis=0)
    factors, weights = operators.factors[used], operators.weights[:, used] / stds[:, None]
    # The last term is the identity, for the trace.
    terms = np.concatenate(
        [from_real(factors.real) + 1j * from_real(factors.imag), [np.eye(modes)]]
    )
    adjoints, done = np.concatenate(dagger(terms)), iter(range(10 * _MAX_ITERATIONS))

    def cost(flat: Array) -> tuple[float, Array]:
        progress(min(next(done, 0), _MAX_ITERATIONS), _MAX_ITERATIONS)
        vectors = flat.view(complex).reshape(modes, -1)
        moved = terms @ vectors
        inner = dagger(vectors) @ moved
        fewer = power(inner, photons - 1)
        sums = np.einsum("jrs,jrs->j", fewer, inner)
        trace = sums[-1].real
        found = (weights @ sums[:-1]).real / trace
        residuals = found - values / stds
        by_sum = np.append(residuals @ weights, -residuals @ found) * photons / trace
        fewer *= by_sum[:, None, None]
        back = (adjoints @ vectors).reshape(moved.shape)
        gradient = np.sum(moved @ fewer.swapaxes(1, 2) + back @ fewer.conj(), axis=0)
        return float(residuals @ residuals) / 2, gradient.ravel().view(float)

    start = np.random.default_rng(0).normal(size=2 * modes * modes * _TERMS_PER_MODE)
    options = {"maxiter": _MAX_ITERATIONS}
    best = minimize(cost, start / np.sqrt(modes), jac=True, method="L-BFGS-B", options=options).x
    vectors = best.view(complex).reshape(modes, -1).T
    return Products.superposed(vectors, np.ones(len(vectors)), photons)
