"""The analysis of some stored runs, or of a part of them, with the record of what it used."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.physics.detection import Bucket
from labctl.progress import StageProgress, interruptibly
from labctl.reconstruct import Options, Result
from labctl.reconstruct.counts.systematics import KindChoice
from labctl.reconstruct.pooling.groups import Group, Pooled, analyse_groups, can_average
from labctl.reconstruct.used import Used, UsedRun
from labctl.store.pooling.agreement import (
    RunTest,
    agreement_of_passes,
    agreement_of_runs,
    disagreeing_runs,
    pass_warnings,
    run_warning,
)
from labctl.store.pooling.joining import Joined, Member, grouped, origins_of
from labctl.store.pooling.repeats import require_alike, require_independent
from labctl.store.pooling.selecting import select
from labctl.store.pooling.selection import Selection
from labctl.store.pooling.targets import Target, target_of
from labctl.store.records import Run

# A result of several runs has the first of these kinds that any of them has.
_KINDS = ("simulated", "imported", "measured")


@dataclass(frozen=True)
class Request:
    """How to analyse some runs.

    Attributes:
        estimator, options, source_kind: As for `Run.reconstruct`.
        selection: Which of their counts to use.
        target: The experiment whose target and parties replace the runs' own.
        buckets_of: Gives the detectors with which to analyse a run.
        given: The arguments that the user gave for all this, to be stored with the result.
    """

    estimator: str | None = None
    options: Options = field(default_factory=Options)
    source_kind: KindChoice | None = None
    selection: Selection = field(default_factory=Selection)
    target: Experiment | None = None
    buckets_of: Callable[[Run], tuple[Bucket, ...]] = attrgetter("buckets")
    given: dict[str, Any] = field(default_factory=dict)


class _Analysed(NamedTuple):
    """A `result`, and the changes to the record of each run, by its number."""

    result: Result
    marks: dict[int, dict[str, Any]]


def analyse_runs(runs: Sequence[Run], request: Request) -> Result:
    """One result from the `runs`, in whatever order they are given. It has the lowest number."""
    runs = sorted(runs, key=lambda run: run.summary.run)
    for run in runs:
        run.require_analysable()
    cautions = require_alike(runs)
    parts, idle_limits = select(runs, request.selection)
    members = [Member(part, request.buckets_of(part.whole), request.source_kind) for part in parts]
    groups, target = _poolable_groups(members), target_of(runs, request.target)
    if len(members) == 1:
        result, marks = _Analysed(_fitted(parts[0].as_run(), members[0], target, request), {})
    else:
        cautions += require_independent([part.as_run() for part in parts])
        result, marks = _pooled(groups, target, request)

    of_passes = [agreement_of_passes(part) for part in parts]
    records = [
        part.record().model_copy(
            update=marks.get(part.number, {}) | {"spoiled_passes": found.outliers}
        )
        for part, found in zip(parts, of_passes, strict=True)
    ]
    fit = result.fit
    if any(found.outliers for found in of_passes):
        fit = fit.model_copy(update={"good": False, "cause": "spoiled pass"})
    spoiled = pass_warnings(parts, of_passes, request.selection, bool(request.given))
    update = {
        "run": records[0].run,
        "kind": min((each.kind for each in records), key=_KINDS.index),
        "used": _used(records, target, request),
        "fit": fit,
        "warnings": [*spoiled, *result.warnings, *target.warnings, *cautions, *idle_limits],
        "notes": [*target.notes, *result.notes],
    }
    return result.model_copy(update=update)


def _used(records: list[UsedRun], target: Target, request: Request) -> Used:
    return Used(
        runs=[each.run for each in records],
        passes=sorted({number for each in records for number in each.passes}),
        parts=records,
        whole_run=len(records) == 1 and records[0].spans_s is None,
        selection=request.selection.as_text(),
        options=request.given,
        target=target.tables,
    )


def _fitted(run: Run, member: Member, target: Target, request: Request) -> Result:
    """The result of `run`, with the detectors of `member`."""
    if run.setup.experiment.parties and not target.parties:
        # The run's own parties would otherwise stand in for those that the runs do not agree on.
        experiment = run.setup.experiment.model_copy(update={"parties": None})
        run = replace(run, setup=replace(run.setup, experiment=experiment))
    how = (request.options, member.buckets, member.source_kind, target.parties)
    return run.reconstruct(request.estimator, target.state, *how)


def _poolable_groups(members: Sequence[Member]) -> list[Joined]:
    """The `members` in groups. Raises `InputError` if there are several that cannot be averaged."""
    groups = grouped(members)
    for group in groups[1:]:
        other = group.members[0]
        first = next(each for each in groups[0].members if each.differences(other))
        schedules = first.part.whole.setup.schedule, other.part.whole.setup.schedule
        pair = f"runs {first.part.number} and {other.part.number}"
        if not (first.can_be_averaged and other.can_be_averaged):
            raise InputError(
                f"{pair} differ in their {', '.join(first.differences(other))}. Scans, unitaries "
                "and custom settings can be pooled only if all that is the same, so analyse these "
                "runs one at a time"
            )
        if not can_average(*schedules):
            names = " and ".join(dict.fromkeys(schedule.name for schedule in schedules))
            raise InputError(f"{pair} do not measure the same quantities (schedule {names})")
    return groups


def _pooled(groups: Sequence[Joined], target: Target, request: Request) -> _Analysed:
    """The result of several runs, with the test that they agree."""
    within = [(group, agreement_of_runs(group)) for group in groups if len(group.members) > 1]
    tests = [RunTest(found, [[n] for n in group.numbers]) for group, found in within]
    if len(groups) == 1:
        result, weights = _fitted(groups[0].run, groups[0].members[0], target, request), [1.0]
    else:
        # A run that is off must not drag its group along. The other groups may tell which it is.
        doubted = {number for test in tests if not test.found.holds for number in test.named}
        groups = [each for group in groups for each in group.with_apart(doubted)]
        result, weights, between = _averaged(groups, target, request)
        tests.append(RunTest(between, [group.numbers for group in groups]))
    p_value, named = disagreeing_runs(tests)
    fit, warnings = result.fit.model_copy(update={"runs_p_value": p_value}), result.warnings
    if named:
        fit = fit.model_copy(update={"good": False, "cause": "runs disagree"})
        everyone = sorted(number for group in groups for number in group.numbers)
        warnings = [run_warning(named, everyone, p_value), *warnings]
    marks = {}
    for g, (group, weight) in enumerate(zip(groups, weights, strict=True)):
        for member in group.members:
            share = member.part.as_run().events / max(group.run.events, 1)
            number = member.part.number
            marks[number] = {"group": g, "weight": weight * share, "disagrees": number in named}
    return _Analysed(result.model_copy(update={"fit": fit, "warnings": warnings}), marks)


def _averaged(groups: Sequence[Joined], target: Target, request: Request) -> Pooled:
    origins = origins_of(groups, request.options.efficiency_std)

    def analyse(progress: StageProgress) -> Pooled:
        apart = []
        for group, labels in zip(groups, origins, strict=True):
            run, first = group.run, group.members[0]
            data = run.data(first.buckets, first.source_kind, target.state)
            apart.append(Group(group.name, len(group.members), data, run.facts(), labels))
        options = replace(request.options, progress=progress)
        return analyse_groups(apart, request.estimator, target.state, options, target.parties)

    return interruptibly(analyse, request.options.progress)
