"""Analysing stored runs."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from labctl.api.shared import (
    GivenReadout,
    PathLike,
    checked_seed,
    if_interrupted,
    open_store,
    override_buckets,
)
from labctl.display.text.progress import progress_bar
from labctl.errors import InputError, StoreError
from labctl.experiment import Experiment
from labctl.files.settings import load_experiment
from labctl.physics.detection import Bucket
from labctl.plain_numbers import takes_numpy
from labctl.progress import StageProgress
from labctl.reconstruct import Options, Result
from labctl.reconstruct.counts.systematics import KindChoice, SourceKind
from labctl.reconstruct.data import SAMPLES
from labctl.reconstruct.result import OtherTarget
from labctl.store.pooling.analysis import Request, analyse_runs
from labctl.store.pooling.selection import GivenMoment, Selection
from labctl.store.pooling.targets import target_tables
from labctl.store.records import Run
from labctl.store.runs import RunStore, storable

log = logging.getLogger(__name__)

# An error bar from n replicas is itself uncertain by 1 / sqrt(2 n): 10 % at the lower limit, and
# 0.7 % at the upper one, beyond which more replicas only cost time and memory.
_SAMPLE_LIMITS = (50, 10_000)
_NOT_STORED = "The counts are kept, and this analysis is not stored. To make it, start it again."


@takes_numpy
def analyze(
    run: int | str | Sequence[int | str] = "last",
    *,
    passes: str | int | Sequence[int] | None = None,
    skip_passes: str | int | Sequence[int] | None = None,
    since: GivenMoment | None = None,
    until: GivenMoment | None = None,
    skip: str | Sequence[str] | None = None,
    estimator: str | None = None,
    target: Experiment | PathLike | None = None,
    efficiency: Sequence[float] | None = None,
    dark_counts: Sequence[float] | None = None,
    detectors: Sequence[int] | None = None,
    readout: list[GivenReadout] | None = None,
    efficiency_std: float = 0.0,
    source_kind: str | None = None,
    buckets_only: bool = False,
    rank: int | str = "free",
    samples: int = SAMPLES,
    seed: int = 0,
    db: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Reconstruct a stored run or several, store the result beside the counts, and return it.

    The result's `used` says which counts it has. A result of several runs is stored with each, and
    its `run` and `analysis` are those of the lowest. If the database cannot be written, the result
    is returned with `analysis` = None.

    Args:
        run: A run's number, or "last"; or a list of them, for one result from those runs together.
        passes: Use only these passes of each run, counted from 0: a list, or text such as "0-2,5".
            After "3:" in the text, they are those of run 3 alone.
        skip_passes: Leave out these passes, which are given in the same way.
        since: Leave out the counts before this time. It is a `datetime` or an ISO time such as
            "2027-01-31T14:30", in this PC's zone unless it has one. Or it is a time into each run,
            on the axis of its report: a `timedelta`, or text such as "2h" or "90min".
        until: Likewise, leave out the counts after this time.
        skip: Leave out the counts from a stretch of time, such as "2h..3h", or from several.
        estimator: "visible-mle", "counts-mle", "fock-mle", "parity-mle" or "linear". By default
            visible-mle, if the run has transfer matrices and is small enough for it; otherwise
            counts-mle, or fock-mle for the full schedule and linear for the certify schedule.
        target: An `Experiment` or its file, with the run's modes and photons. Its target, and its
            `parties` if it has any, replace the runs' own. Without it, runs whose targets
            differ get no fidelity.
        efficiency: Each bucket's detection efficiency, in place of the stored one.
        dark_counts: Likewise, each bucket's mean number of dark counts in one event's window.
        detectors: Likewise, the number of click detectors that share each bucket's light; 0 for a
            bucket that resolves the photon number.
        readout: Likewise, each bucket's readout matrix, or its file, or "none". readout[k][n] is
            the chance of reading k when n photons were absorbed.
        efficiency_std: An absolute error of each bucket's efficiency, from 0 to 0.5. It is added in
            quadrature to the error that the calibration measured.
        source_kind: "dot", "pair" or "heralded", to correct for that source's surplus photons, or
            "none" for no correction. By default `kind` in the bench file's [source] table.
        buckets_only: Sum the click patterns within each bucket first. A bench with a detector on
            each output then gives what two bucket detectors alone would have seen.
        rank: For fock-mle, the rank of the state: a number, "free" for no constraint, or "auto" to
            choose by Akaike's criterion. Use "auto" only for states that are known to be pure.
        samples: The number of Monte Carlo replicas for the error bars, from 50 to 10,000; or 0 for
            no error bars.
        seed: The seed of those replicas.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
        progress: Whether to show the progress on a terminal.
    """
    options = replace(
        _checked_options(samples, seed, rank, efficiency_std), buckets_only=buckets_only
    )
    kind = _source_kind(source_kind)
    selection = Selection.read(passes, skip_passes, since, until, skip)
    given = {
        "estimator": estimator,
        "efficiency": efficiency,
        "dark_counts": dark_counts,
        "detectors": detectors,
        "readout": readout,
        "efficiency_std": efficiency_std or None,
        "source_kind": kind,
        "buckets_only": buckets_only or None,
        "rank": None if options.rank == "free" else options.rank,
    }

    def buckets_of(stored: Run) -> tuple[Bucket, ...]:
        return override_buckets(stored.buckets, efficiency, dark_counts, detectors, readout)

    with open_store(db) as store, progress_bar("analysing", progress) as advance:
        runs = [store.load(each) for each in _listed(run)]
        experiment = None if target is None else _target_experiment(runs[0], target)
        options = replace(options, progress=advance)
        request = Request(
            estimator, options, kind, selection, experiment, buckets_of, _as_stored(given)
        )
        with if_interrupted(_NOT_STORED):
            result = analyse_runs(runs, request)
        if target is not None and experiment is not None:
            result = result.model_copy(update={"other_target": _other_target(target, experiment)})
        return _stored(store, result)


def analyse_measured(
    number: int, estimator: str | None, db: PathLike | None, progress: StageProgress
) -> Result:
    """`analyze` with its defaults, for the run `number` that has just been measured."""
    options, given = Options(SAMPLES, progress=progress), _as_stored({"estimator": estimator})
    with open_store(db) as store:
        result = analyse_runs([store.load(number)], Request(estimator, options, given=given))
        return _stored(store, result)


def _listed(run: int | str | Iterable[int | str]) -> list[int | str]:
    runs = list(run) if isinstance(run, Iterable) and not isinstance(run, str) else [run]
    if not runs:
        raise InputError("name a run to analyse: its number, or last")
    return runs


def _as_stored(arguments: dict[str, Any]) -> dict[str, Any]:
    """The `arguments` that were given, as plain values. A file is named by its path."""

    def as_json(value: Any) -> Any:
        if isinstance(value, str | Path):
            return storable(str(value))
        return [as_json(each) for each in value] if isinstance(value, Iterable) else value

    return {name: as_json(value) for name, value in arguments.items() if value is not None}


def _stored(store: RunStore, result: Result) -> Result:
    """`result` with its number among the analyses of its run, if it can be stored."""
    assert result.run is not None
    try:
        number = store.add_analysis(result.run, result)
    except StoreError as error:
        log.warning("the analysis is not stored: %s", error)
        return result
    return result.model_copy(update={"analysis": number})


def _checked_options(samples: int, seed: int, rank: int | str, efficiency_std: float) -> Options:
    seed = checked_seed(seed)
    if samples and not _SAMPLE_LIMITS[0] <= samples <= _SAMPLE_LIMITS[1]:
        raise InputError("samples must be 0, or from {} to {}".format(*_SAMPLE_LIMITS))
    if not 0 <= efficiency_std <= 0.5:
        raise InputError(f"the efficiencies' error must be from 0 to 0.5 (found {efficiency_std})")
    name = str(rank).strip().lower()
    if not ((name.isdecimal() and len(name) < 18) or name in ("free", "auto")):
        raise InputError(f"the rank must be a number, free or auto (found {rank!r})")
    return Options(samples, seed, int(name) if name.isdecimal() else name, efficiency_std)


def _source_kind(name: str | None) -> KindChoice | None:
    if name is None:
        return None
    choices: tuple[KindChoice, ...] = (*get_args(SourceKind), "none")
    for choice in choices:
        if choice == str(name).strip().lower():
            return choice
    raise InputError(f"the source's kind must be one of {', '.join(choices)} (found {name!r})")


def _other_target(given: Experiment | PathLike, experiment: Experiment) -> OtherTarget:
    """The record of a target that replaced the run's own, to be stored with the analysis."""
    file = None if isinstance(given, Experiment) else storable(str(given))
    return OtherTarget(file=file, tables=target_tables(experiment, experiment.parties))


def _target_experiment(run: Run, target: Experiment | PathLike) -> Experiment:
    experiment, summary = load_experiment(target), run.summary
    if run.setup.schedule.kind.whole_chip:
        raise InputError(f"run {summary.run} reconstructs no state, so it takes no target")
    name = "the target" if isinstance(target, Experiment) else target
    if experiment.target() is None:
        raise InputError(f"{name} has no [target], [preparation] or [state] to compare with")
    if (experiment.modes, experiment.photons) != (summary.modes, summary.photons):
        raise InputError(
            f"{name} has M = {experiment.modes} and N = {experiment.photons}, "
            f"but run {summary.run} has M = {summary.modes} and N = {summary.photons}"
        )
    return experiment
