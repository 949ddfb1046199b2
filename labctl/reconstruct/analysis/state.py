"""Running an estimator, and putting together its result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.physics.detection import Bucket
from labctl.physics.pure_target import Parties, PureTarget
from labctl.physics.state import State
from labctl.physics.threads import one_thread
from labctl.reconstruct.analysis.findings import Findings, figures_of
from labctl.reconstruct.analysis.input_losses import errors_of_ignoring, loss_warnings
from labctl.reconstruct.analysis.remarks import method_warnings, notes_on
from labctl.reconstruct.analysis.source_report import source_figures, source_warnings
from labctl.reconstruct.analysis.verdict import Verdict, verdict_on
from labctl.reconstruct.certificate.certifying import (
    inversion_of,
    overlaps_with_errors,
    require_every_outcome,
    undetermined,
)
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors import budget
from labctl.reconstruct.errors.plane import plane_errors, plane_notes
from labctl.reconstruct.estimators.table import (
    ESTIMATORS,
    choose_estimator,
    what_default_leaves_out,
)
from labctl.reconstruct.fitting.fock_model import require_schedule_determined
from labctl.reconstruct.result import Result
from labctl.schedules import Schedule


def require_determined(schedule: Schedule, buckets: tuple[Bucket, ...]) -> None:
    """Refuse, before anything is measured, a schedule that these buckets leave undetermined."""
    data = Data(schedule, np.ones((1, len(schedule), len(schedule.outcomes))), buckets)
    if schedule.goal == "state":
        # The search for the settings has already checked that they determine the fidelity.
        require_every_outcome(data)
    else:
        require_schedule_determined(data)


def reconstruct(
    data: Data,
    estimator: str | None,
    target: State | None,
    options: Options,
    parties: Parties | None = None,
) -> Result:
    """Estimate the state, judge the fit, and add the error budget and any certificate.

    Args:
        data: The counts, with all that describes them.
        estimator: A name in `ESTIMATORS`, or None for the default.
        target: The state to compare with, if any.
        options: How to analyse.
        parties: The two sets of modes between which to test for entanglement.
    """
    return result_of(fit_state(data, estimator, target, options, parties), target, options)


class Fitted(NamedTuple):
    """What the `estimator` has `found` in `data`, and the `verdict` on its fit.

    `data` has its false events. `buckets` are the detectors as they were described before that.
    """

    data: Data
    buckets: tuple[Bucket, ...]
    estimator: str
    found: Findings
    verdict: Verdict


def fit_state(
    data: Data,
    estimator: str | None,
    target: State | None,
    options: Options,
    parties: Parties | None = None,
) -> Fitted:
    """The first half of `reconstruct`, with the same arguments: all that needs the counts."""
    schedule, buckets = data.schedule, data.buckets
    name = choose_estimator(estimator, data, options.rank)
    chosen = ESTIMATORS[name]
    with one_thread():
        data = replace(data, target=PureTarget.of(target, parties))
        data = data.with_false_events()
        linear = inversion_of(data, chosen.uses_transfers)
        estimate = chosen.fit(data, options)
        if schedule.goal == "state" and not (linear or estimate.overlaps):
            raise undetermined(data)
        refits = budget.Refits(chosen.fit, data, options, estimate)
        verdict = verdict_on(data, name, options, estimate)
        overlaps = overlaps_with_errors(data, options, estimate.overlaps, linear, verdict.freed)
        per_unit = refits.of_surplus()
        errors = {"surplus_photons": budget.surplus_errors(data, per_unit)}
        if options.samples and not chosen.fits_bench_errors:
            errors["efficiencies"] = refits.of_efficiencies(budget.efficiency_stds(data, options))
            errors["readout"] = refits.of_readout()
            if verdict.freed:
                errors["efficiencies"].append(refits.shift(verdict.freed))
        if not chosen.uses_transfers:
            errors["shot_noise"] = budget.norm_errors(data, estimate)
            errors["schedule"] = errors_of_ignoring(data)
        if what_default_leaves_out(data):
            errors["estimator"] = budget.estimator_errors(data)
        errors |= plane_errors(data, estimate)
    left_in = budget.surplus_left_in(data, per_unit)
    found = Findings(schedule, estimate, errors, left_in, data.target, overlaps)
    return Fitted(data, buckets, name, found, verdict)


def result_of(fitted: Fitted, target: State | None, options: Options) -> Result:
    """The second half of `reconstruct`: the figures of what was `fitted`, warnings and notes."""
    data, buckets, name, found, verdict = fitted
    schedule = data.schedule
    with one_thread():
        fields, estimate, certificate, variances = figures_of(found, target, options)
    if certificate.misfit and verdict.fit.good:
        bad = verdict.fit.model_copy(update={"good": False, "cause": "unknown"})
        verdict = replace(verdict, fit=bad, warnings=[certificate.misfit, *verdict.warnings])
    warnings = method_warnings(data, name) + verdict.warnings + source_warnings(data, variances)
    warnings += loss_warnings(data, name, variances)
    if not estimate.converged:
        warnings.insert(0, "The fit did not converge, so this may not be the best estimate.")
    notes = notes_on(data, name, options, estimate) + plane_notes(data, estimate)
    notes += verdict.notes + fields.pop("notes", [])
    return Result(
        estimator=name,
        converged=estimate.converged,
        modes=schedule.modes,
        photons=schedule.photons,
        schedule=schedule.name,
        events=round(data.totals.sum()),
        buckets=buckets,
        samples=0 if estimate.replicas is None else len(estimate.replicas),
        seed=options.seed,
        efficiency_std=options.efficiency_std,
        buckets_only=options.buckets_only,
        rank=estimate.rank,
        source=source_figures(data),
        fit=verdict.fit,
        warnings=warnings,
        notes=notes + certificate.notes,
        **fields,
    )
