"""What an estimator gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

from labctl.physics.fock import Array


@dataclass(frozen=True)
class Prediction:
    """The `seen` and `expected` counts (rows, outcomes), and the variance `absorbed` by the fit.

    Attributes:
        strain: The deviance that it then costs to make the state physical.
        configurations: The configuration of each row, unless there is one row for each.
        by_bucket: What a fit with outcomes of its own expects for those of the schedule.
        penalty: Each row's share of the chi-squared that the fitted errors of the bench cost.
        diagonal_scatter: The error of the diagonal of rho_HW that the residuals imply, over the
            one that its error bars give.
    """

    seen: Array
    expected: Array
    absorbed: Array
    strain: float = 0.0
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
        return Shift(
            factor * self.values, None if self.rho_fock is None else factor * self.rho_fock
        )


@dataclass(frozen=True)
class Suspect:
    """A fault that may have spoilt the fit.

    Attributes:
        cause: Its kind, as `Fit.cause` names it.
        finding: What was found and what to do, in sentences.
        evidence: The logarithm of how much likelier it makes the counts.
        gain: The chi-squared that it explains. Infinite for a fault that shows without a fit.
        terms: How many numbers it takes to describe.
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
    """The `values` (figures,) of the rows of a `PureTarget`.

    Attributes:
        weights: (settings, outcomes, figures), what one more of each of the `counts` would add.
        causes: For each cause but shot noise, changes (any, figures) whose squares add up to its
            variance.
        known: (figures,), whether the settings determine each.
        surplus_shifts: As for an `Estimate`.
        plane_changes: As `causes`, for each cause of `plane`, whether it is stated or not.
    """

    values: Array
    weights: Array
    counts: Array
    causes: dict[str, Array]
    known: Array
    surplus_shifts: list[Shift] = field(default_factory=list)
    plane_changes: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimate:
    """`values` (K,) of the schedule's observables, and `replicas` (samples, K) that scatter alike.

    A fit to every outcome adds its `prediction`, and a fit of the whole state adds that.

    Attributes:
        free, errors: The values before they were made physical, and draws (samples, K) of their
            error. An estimator without such a stage leaves them out.
        causes: For each cause of error, changes (any number, K) whose squares add up to its
            variance. Without them, the replicas are shot noise.
        surplus_shifts: For each of the run's estimates of surplus photons, what taking out one
            more unit of it does, if the estimator can tell without fitting again.
        suspects: The faults that it has tried.
        overlaps: The figures of the run's pure target, if it has a way of its own to them.
        plane_shifts: The errors from each cause of `plane`, whether it is stated or not, if the
            estimator has the whole state.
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
