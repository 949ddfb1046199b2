"""The output of every estimator (`Estimate`), from which the analysis makes a `Result`.

An error is often held as independent one-sigma changes, one in each row. The sum of their squares
is the variance.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from labctl.physics.fock import Array


def complex_values(parts: Array) -> Array:
    """The values (..., K) from their real and then their imaginary `parts` (..., 2K)."""
    real, imaginary = np.split(parts, 2, axis=-1)
    return np.asarray(real + 1j * imaginary)


@dataclass(frozen=True)
class Prediction:
    """The observed and the fitted counts, for the goodness-of-fit test.

    Attributes:
        seen, expected: The counts (rows, outcomes).
        fitted_variance: (rows, outcomes), the variance of `expected`, which is leverage times
            each count's variance. The residuals scatter less by this much.
        physicality_chi2: The rise in deviance when the state is constrained to be physical.
        configurations: The configuration of each row. None if there is one row for each.
        by_bucket: The expected counts (configurations, outcomes of the schedule), if the fit has
            other rows or outcomes.
        penalty: Each row's share of the chi-squared from the priors of the bench's fitted errors.
        diagonal_scatter: The error of the diagonal of rho_HW that the residuals imply, divided by
            the one that its error bars give.
    """

    seen: Array
    expected: Array
    fitted_variance: Array
    physicality_chi2: float = 0.0
    configurations: Array | None = None
    by_bucket: Array | None = None
    penalty: Array | None = None
    diagonal_scatter: float = 1.0


class Shift(NamedTuple):
    """A change of an estimate's `values`, and of its `rho_fock` if it has one."""

    values: Array
    rho_fock: Array | None = None

    def times(self, factor: float) -> "Shift":
        """The same change, scaled."""
        rho_fock = None if self.rho_fock is None else factor * self.rho_fock
        return Shift(factor * self.values, rho_fock)


@dataclass(frozen=True)
class Suspect:
    """A fault that may have spoilt the fit.

    Attributes:
        cause: The kind of fault, as `Fit.cause` names it.
        finding: What was found and what to do, in sentences.
        evidence: The natural logarithm of its Bayes factor against no fault.
        gain: The chi-squared that it explains. Like `evidence`, it is infinite for a fault that
            shows without a fit.
        terms: The number of its free parameters.
        is_harmless: Whether it hardly changes the result, and so is named only for a bad fit.
    """

    cause: str
    finding: str
    evidence: float = float("inf")
    gain: float = float("inf")
    terms: int = 1
    is_harmless: bool = False


@dataclass(frozen=True)
class Overlaps:
    """Estimates of the figures in `PureTarget.rows`: the fidelity, and those of the main sector.

    Attributes:
        values: (figures,), the estimates.
        weights: (settings, outcomes, figures), the derivatives of `values` by the `counts`.
        counts: (settings, outcomes).
        causes: For each cause of error but shot noise, its one-sigma changes (any, figures).
        known: (figures,), whether the settings determine each figure.
        surplus_shifts: As for an `Estimate`.
        plane_changes: Like `causes`, for each error in `Systematics.plane`, stated or not.
        has_sector_weight: Whether the sector's two figures are shares of the whole state. If not,
            only their ratio has a meaning.
        left_in: The change of `values` that undoes a correction for surplus photons, if any.
    """

    values: Array
    weights: Array
    counts: Array
    causes: dict[str, Array]
    known: Array
    surplus_shifts: list[Shift] = field(default_factory=list)
    plane_changes: dict[str, Array] = field(default_factory=dict)
    has_sector_weight: bool = True
    left_in: Shift | None = None


class FreeBlock(NamedTuple):
    """The whole state before it is made physical, in real coordinates.

    It has a last row and column for the weight of photons that differ. `causes` has the one-sigma
    changes (any, coordinates) from each cause of error.
    """

    centre: Array
    causes: dict[str, Array]


@dataclass(frozen=True)
class Estimate:
    """An estimator's values for the schedule's K observables, with their errors.

    Attributes:
        values: (K,), the expectation values.
        replicas: (samples, K), random draws that scatter as `values` would in repeated runs.
        prediction: The fitted counts, if the estimator fits every outcome.
        rho_fock, fock_replicas, rank: The whole state (d, d), if the estimator fits it.
        free, errors: The values before they were made physical, and draws (samples, K) of their
            error. An estimator without such a stage leaves them out.
        causes: For each cause of error, its one-sigma changes (any, K). If this is empty, the
            replicas are shot noise alone.
        surplus_shifts: For each estimate in `FalseEvents.surplus`, the change from subtracting one
            more unit of its size, if the estimator can tell without fitting again.
        suspects: The faults that the estimator has tested.
        overlaps: The figures of the run's pure target, if the estimator computes them itself.
        plane_shifts: The one-sigma changes for each error in `Systematics.plane`, stated or not,
            if the estimator has the whole state.
        block: What stands in for `rho_fock` in a fit that is `Options.for_pooling`.
    """

    values: Array
    converged: bool = True
    replicas: Array | None = None
    prediction: Prediction | None = None
    rho_fock: Array | None = None
    fock_replicas: Array | None = None
    rank: int | None = None
    notes: list[str] = field(default_factory=list)
    free: Array | None = None
    errors: Array | None = None
    causes: dict[str, Array] = field(default_factory=dict)
    surplus_shifts: list[Shift] | None = None
    suspects: list[Suspect] = field(default_factory=list)
    overlaps: Overlaps | None = None
    plane_shifts: dict[str, list[Shift]] | None = None
    block: FreeBlock | None = None
