"""Analysing stored runs."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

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
from labctl.plain_numbers import takes_numpy
from labctl.progress import StageProgress
from labctl.reconstruct import Options, Result
from labctl.reconstruct.counts.systematics import KindChoice, SourceKind
from labctl.reconstruct.data import SAMPLES
from labctl.reconstruct.result import OtherTarget
from labctl.store.records import Run
from labctl.store.runs import RunStore, storable

log = logging.getLogger(__name__)

# An error bar from n replicas is itself uncertain by 1 / sqrt(2 n): 10 % at the lower limit, and
# 0.7 % at the upper one, beyond which more replicas only cost time and memory.
_SAMPLE_LIMITS = (50, 10_000)
_NOT_STORED = "The counts are kept, and this analysis is not stored. To make it, start it again."


@takes_numpy
def analyze(
    run: int | str = "last",
    *,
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
    """Reconstruct a stored run, store the result beside its counts, and return it.

    If the database cannot be written, the result is returned with `analysis` = None.

    Args:
        run: A run's number, or "last".
        estimator: "visible-mle", "counts-mle", "fock-mle", "parity-mle" or "linear". By default
            visible-mle, if the run has transfer matrices and is small enough for it; otherwise
            counts-mle, or fock-mle for the full schedule and linear for the certify schedule.
        target: An `Experiment` or its file, with the run's modes and photons. Its target, and its
            `parties` if it has any, replace the run's own.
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
    with open_store(db) as store, progress_bar("analysing", progress) as advance:
        stored = store.load(run)
        buckets = override_buckets(stored.buckets, efficiency, dark_counts, detectors, readout)
        experiment = _target_experiment(stored, target)
        options = replace(options, progress=advance)
        with if_interrupted(_NOT_STORED):
            result = stored.reconstruct(
                estimator, experiment.target(), options, buckets, kind, experiment.parties
            )
        if target is not None:
            result = result.model_copy(update={"other_target": _other_target(target, experiment)})
        return _stored(store, stored, result)


def analyse_measured(
    number: int, estimator: str | None, db: PathLike | None, progress: StageProgress
) -> Result:
    """`analyze` with its defaults, for the run `number` that has just been measured."""
    with open_store(db) as store:
        stored, options = store.load(number), Options(SAMPLES, progress=progress)
        result = stored.reconstruct(estimator, stored.setup.experiment.target(), options)
        return _stored(store, stored, result)


def _stored(store: RunStore, run: Run, result: Result) -> Result:
    """`result` with its number among the analyses of `run`, if it can be stored."""
    try:
        number = store.add_analysis(run.summary.run, result)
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
    table = experiment.target_table()
    assert table is not None
    tables = experiment.model_dump(include={"parties"}, exclude_none=True)
    tables["target"] = table.model_dump(mode="json", exclude_defaults=True)
    file = None if isinstance(given, Experiment) else storable(str(given))
    return OtherTarget(file=file, tables=tables)


def _target_experiment(run: Run, target: Experiment | PathLike | None) -> Experiment:
    if target is None:
        return run.setup.experiment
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
