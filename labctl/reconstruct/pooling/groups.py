"""One result from groups of runs that cannot be fitted as one, as with different calibrations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.errors import InputError
from labctl.physics.fock import Array
from labctl.physics.pure_target import Parties, PureTarget
from labctl.physics.state import State
from labctl.physics.threads import one_thread
from labctl.reconstruct.analysis.findings import figures_of
from labctl.reconstruct.analysis.run import RunFacts
from labctl.reconstruct.analysis.state import fit_state, result_of
from labctl.reconstruct.data import SAMPLES, Data, Options
from labctl.reconstruct.errors.budget import CAUSES
from labctl.reconstruct.errors.input_phases import caveat_of, phase_free, with_phase_caveats
from labctl.reconstruct.estimators.table import choose_estimator
from labctl.reconstruct.fitting.likelihood import chi2_tail
from labctl.reconstruct.pooling.averaging import Term, averaged, weights_of
from labctl.reconstruct.pooling.differences import agreement_between
from labctl.reconstruct.pooling.outliers import Agreement
from labctl.reconstruct.result import Fit, InputPhases, Result, Source
from labctl.schedules import Schedule

# These give only a physical state. Its bias does not fall in a mean, while the error bars would.
_BIASED = ("fock-mle", "parity-mle")
# From the least known to the best. Nothing is known of an import's, which is not marked.
_PHASES: tuple[InputPhases | None, ...] = ("unknown", "assumed", None, "stable", "prepared")


@dataclass(frozen=True)
class Group:
    """Runs that are fitted as one. `name` is as in "runs 1, 2", and `origins` as for a `Term`."""

    name: str
    runs: int
    data: Data
    facts: RunFacts
    origins: Mapping[str, Hashable]


class Pooled(NamedTuple):
    """The `result` of some groups, their `weights` in it, and their `agreement`."""

    result: Result
    weights: list[float]
    agreement: Agreement


def can_average(first: Schedule, second: Schedule) -> bool:
    """Whether the estimates from two schedules are of the same quantities."""
    if first.gives_operators and second.gives_operators:
        return True
    if first.name != second.name or first.goal not in ("values", "state"):
        return False
    same_shape = first.observables.shape == second.observables.shape
    return same_shape and np.allclose(first.observables, second.observables)


def analyse_groups(
    groups: Sequence[Group],
    estimator: str | None,
    target: State | None,
    options: Options,
    parties: Parties | None,
) -> Pooled:
    """Fit each of the `groups`, test that they agree, and average them.

    Their schedules must be such that `can_average`. The other arguments are as for `reconstruct`.
    """
    schedules = [group.data.schedule for group in groups]
    # The mean has the whole state only if every group has it.
    schedule = next((each for each in schedules if each.goal != "fock"), schedules[0])
    names = [_estimator_of(group, estimator, options) for group in groups]
    terms, results = [], []
    for g, (group, name) in enumerate(zip(groups, names, strict=True)):
        # The weights and the test need each group's errors, even if the result is to have none.
        samples = max(options.samples, SAMPLES)
        own = replace(options, samples=samples, seed=options.seed + 1 + g, for_pooling=True)
        try:
            fitted = fit_state(group.data, name, target, own, parties)
        except InputError as error:
            raise InputError(f"{group.name} must be fitted apart, but {error}") from error
        results.append(result_of(fitted, target, replace(own, samples=options.samples and samples)))
        terms.append(Term(fitted.found, results[-1].events, group.origins))

    phases = min((group.facts.input_phases for group in groups), key=_PHASES.index)
    pure_target, weights = PureTarget.of(target), weights_of(terms)
    with one_thread():
        figures = figures_of(averaged(terms, weights, schedule, options), target, options)
        agreement = _agreement(groups, terms, schedule, phases, pure_target)
    fit = _fit_of([each.fit for each in results], [each.events for each in results])
    of_groups = [r.warnings + g.facts.warnings for r, g in zip(results, groups, strict=True)]
    warnings = _merged(groups, of_groups)
    if figures.certificate.misfit and fit.good:
        fit = fit.model_copy(update={"good": False, "cause": "unknown"})
        warnings.insert(0, figures.certificate.misfit)
    own_notes = figures.estimate.notes + figures.fields.pop("notes", []) + figures.certificate.notes
    notes = _merged(groups, [[n for n in each.notes if n not in own_notes] for each in results])
    method = _method_note(groups, results, terms, weights)
    heaviest = results[int(np.argmax(weights))]
    result = Result(
        estimator=heaviest.estimator,
        converged=all(each.converged for each in results),
        modes=schedule.modes,
        photons=schedule.photons,
        schedule=schedule.name,
        events=sum(each.events for each in results),
        buckets=heaviest.buckets,
        samples=options.samples,
        seed=options.seed,
        efficiency_std=options.efficiency_std,
        buckets_only=options.buckets_only,
        source=_source_of([each.source for each in results], weights),
        fit=fit,
        warnings=warnings,
        notes=[method, *notes, *own_notes, *_drift_notes(groups)],
        **figures.fields,
    )
    result = with_phase_caveats(result, phases, schedule, pure_target)
    return Pooled(result, weights.tolist(), agreement)


def _estimator_of(group: Group, asked: str | None, options: Options) -> str:
    name = choose_estimator(asked, group.data, options.rank)
    if name not in _BIASED:
        return name
    if asked is None and options.rank == "free":
        return choose_estimator("visible-mle", group.data)
    raise InputError(
        f"{name} cannot pool runs that differ in their settings, calibration or detectors: a mean "
        "of its states would keep their bias, with smaller error bars. Use the default estimator"
    )


def _agreement(
    groups: Sequence[Group],
    terms: Sequence[Term],
    schedule: Schedule,
    phases: InputPhases | None,
    target: PureTarget | None,
) -> Agreement:
    """The test of the groups, on what is determined. Unknown input phases may have changed."""
    compared = np.ones(len(schedule.observables), dtype=bool)
    if phases == "unknown" and caveat_of(phases, schedule, target):
        compared = phase_free(schedule)
    return agreement_between(terms, [group.runs for group in groups], compared)


def _fit_of(fits: Sequence[Fit], events: Sequence[int]) -> Fit:
    """The goodness of all the groups' fits together. It is good only if each is."""
    chi2, dof = sum(fit.chi2 for fit in fits), sum(fit.dof for fit in fits)
    drifts = [fit.drift_p_value for fit in fits if fit.drift_p_value is not None]
    worst = sorted((each for fit in fits for each in fit.worst), key=lambda each: -each.chi2)
    return Fit(
        good=all(fit.good for fit in fits),
        cause=next((fit.cause for fit in fits if fit.cause), None),
        chi2=chi2,
        dof=dof,
        p_value=chi2_tail(max(dof, 1), chi2),
        physical_p_value=_least_of([fit.physical_p_value for fit in fits]),
        drift_p_value=_least_of(drifts) if drifts else None,
        misfit=max(fit.misfit for fit in fits),
        surplus=float(np.average([fit.surplus for fit in fits], weights=events)),
        diagonal_widening=max(fit.diagonal_widening for fit in fits),
        worst=worst[: len(fits[0].worst)],
    )


def _least_of(p_values: Sequence[float]) -> float:
    """The p-value of the least of several, by Bonferroni's bound."""
    return min(len(p_values) * min(p_values), 1.0)


def _source_of(sources: Sequence[Source | None], weights: Array) -> Source | None:
    """The mean of the figures that all `sources` have, if they are of one kind.

    An error is averaged like its figure, as if it were shared.
    """
    tables = [each.model_dump(exclude_none=True) for each in sources if each is not None]
    kinds = {table.pop("kind", None) for table in tables}
    if len(tables) < len(sources) or len(kinds) > 1:
        return None
    names = [name for name in tables[0] if all(name in table for table in tables)]
    means = {name: float(weights @ [table[name] for table in tables]) for name in names}
    return Source.model_validate(means | {"kind": kinds.pop()})


def _merged(groups: Sequence[Group], remarks: Sequence[list[str]]) -> list[str]:
    """Each group's `remarks`, once. One that does not hold for all says for which it does."""
    merged = []
    for remark in dict.fromkeys(remark for each in remarks for remark in each):
        names = [group.name for group, each in zip(groups, remarks, strict=True) if remark in each]
        merged.append(remark if len(names) == len(groups) else f"For {'; '.join(names)}: {remark}")
    return merged


def _method_note(
    groups: Sequence[Group], results: Sequence[Result], terms: Sequence[Term], weights: Array
) -> str:
    listed = "; ".join(
        f"{group.name} ({result.schedule} schedule, {result.estimator}) with {weight:.0%}"
        for group, result, weight in zip(groups, results, weights, strict=True)
    )
    present = {cause for each in results for cause in each.error_budget or ()}
    apart = [
        words
        for cause, words in CAUSES.items()
        if cause == "shot_noise"
        or (cause in present and len({term.origins.get(cause) for term in terms}) > 1)
    ]
    return (
        "The runs differ in their settings, calibration or detectors, so they were fitted apart "
        f"and averaged: {listed}. These errors average down: {', '.join(apart)}. Any other is "
        "taken as shared. The buckets that are listed are those with the largest weight."
    )


def _drift_notes(groups: Sequence[Group]) -> list[str]:
    if not (drifts := [group.facts.drift_rad for group in groups if group.facts.drift_rad]):
        return []
    return [
        f"The chip had drifted by up to {max(drifts):.2g} rad rms after a run. The error budget "
        f'has that under "{CAUSES["chip_model"]}".'
    ]
