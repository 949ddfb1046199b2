"""From an estimate and all its errors to the figures of a result. It needs no counts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.physics.fock import Array
from labctl.physics.pure_target import PureTarget
from labctl.physics.state import State
from labctl.reconstruct.analysis.quantities import Fields, entry_errors, estimate_fields
from labctl.reconstruct.certificate.certifying import Certified, certified
from labctl.reconstruct.data import Options
from labctl.reconstruct.errors import budget
from labctl.reconstruct.estimate import Estimate, Overlaps, Shift
from labctl.reconstruct.result import Raw
from labctl.schedules import Schedule


@dataclass(frozen=True)
class Findings:
    """All that the counts of a `schedule` say about a state.

    Attributes:
        estimate: As the estimator gave it.
        errors: By cause, the shifts that `estimate` does not have yet.
        left_in: The change of `estimate` that undoes a correction for surplus photons, if any.
        pure_target, overlaps: The target if it is pure, and its figures with all their errors.
    """

    schedule: Schedule
    estimate: Estimate
    errors: dict[str, list[Shift]]
    left_in: Shift | None
    pure_target: PureTarget | None
    overlaps: Overlaps | None


class Figures(NamedTuple):
    """The `fields` of a `Result`, and what its warnings and notes need to know of them.

    `estimate` has all its errors. `variances` has each cause's variance of the result.
    """

    fields: Fields
    estimate: Estimate
    certificate: Certified
    variances: dict[str, Array]


def figures_of(found: Findings, target: State | None, options: Options) -> Figures:
    """The figures that were `found`, compared with `target`, with their error budget."""
    schedule = found.schedule
    certificate = certified(schedule, found.pure_target, options, found.overlaps)
    raw = budget.uncorrected(schedule, found.estimate, found.left_in)
    estimate = budget.with_errors(found.estimate, found.errors, options.seed)
    fields = estimate_fields(schedule, estimate, target) | certificate.fields
    variances = budget.variances(schedule, estimate.causes if options.samples else {})
    if schedule.goal == "state":
        stds = fields.get("state_fidelity_budget", {})
        variances = {cause: np.array([std**2 + 0j]) for cause, std in stds.items()}
    if variances:
        fields["error_budget"] = budget.split(entry_errors(fields), variances)
    if raw is not None:
        fields["raw"] = Raw.model_validate(estimate_fields(schedule, raw, target) | certificate.raw)
    return Figures(fields, estimate, certificate, variances)
