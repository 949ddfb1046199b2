"""Analysing stored runs."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from labctl.api.shared import PathLike, checked_seed, described_buckets, open_store
from labctl.errors import InputError, StoreError
from labctl.experiment import Experiment
from labctl.files.settings import load_experiment
from labctl.plain_numbers import takes_numpy
from labctl.reconstruct import Options, Result
from labctl.reconstruct.counts.systematics import KindChoice, SourceKind
from labctl.reconstruct.data import SAMPLES
from labctl.reconstruct.result import OtherTarget
from labctl.store.records import Run
from labctl.store.runs import storable

log = logging.getLogger(__name__)

_SAMPLE_LIMITS = (50, 10_000)


@takes_numpy
def analyze(
    run: int | str = "last",
    *,
    estimator: str | None = None,
    target: Experiment | PathLike | None = None,
    efficiency: Sequence[float] | None = None,
    dark_counts: Sequence[float] | None = None,
    detectors: Sequence[int] | None = None,
    efficiency_std: float = 0.0,
    source_kind: str | None = None,
    buckets_only: bool = False,
    rank: int | str = "free",
    samples: int = SAMPLES,
    seed: int = 0,
    db: PathLike | None = None,
) -> Result:
    """Reconstruct a stored run, and store the result beside its counts.

    `target` is an experiment whose target, and `parties` if it has any, replace the run's own.
    `efficiency`, `dark_counts` and `detectors` replace the stored values, one for each bucket.
    `rank` is for fock-mle: a number, "free" or "auto". With `samples` = 0 there are no error bars.
    With `buckets_only`, a bench with a detector on each output shows what its two buckets alone
    would have: the click patterns are summed first. `efficiency_std` is an error of each bucket's
    efficiency, beside the one that a calibration has measured. `source_kind` replaces `kind` of
    the bench file's [source] table; "none" leaves surplus photons uncorrected.
    """
    options = replace(_options(samples, seed, rank, efficiency_std), buckets_only=buckets_only)
    kind = _kind(source_kind)
    with open_store(db) as store:
        stored = store.load(run)
        buckets = described_buckets(stored.buckets, efficiency, dark_counts, detectors)
        wanted = _compared_with(stored, target)
        result = stored.reconstruct(
            estimator, wanted.target(), options, buckets, kind, wanted.parties
        )
        if target is not None:
            result = result.model_copy(update={"other_target": _other_target(target, wanted)})
        try:
            number = store.add_analysis(stored.summary.run, result)
        except StoreError as error:
            log.warning("the analysis is not stored: %s", error)
            return result
    return result.model_copy(update={"analysis": number})


def _options(samples: int, seed: int, rank: int | str, efficiency_std: float) -> Options:
    seed = checked_seed(seed)
    if samples and not _SAMPLE_LIMITS[0] <= samples <= _SAMPLE_LIMITS[1]:
        raise InputError("samples must be 0, or from {} to {}".format(*_SAMPLE_LIMITS))
    if not 0 <= efficiency_std <= 0.5:
        raise InputError(f"the efficiencies' error must be from 0 to 0.5 (found {efficiency_std})")
    name = str(rank).strip().lower()
    if not ((name.isdecimal() and len(name) < 18) or name in ("free", "auto")):
        raise InputError(f"the rank must be a number, free or auto (found {rank!r})")
    return Options(samples, seed, int(name) if name.isdecimal() else name, efficiency_std)


def _kind(name: str | None) -> KindChoice | None:
    if name is None:
        return None
    choices: tuple[KindChoice, ...] = (*get_args(SourceKind), "none")
    for choice in choices:
        if choice == str(name).strip().lower():
            return choice
    raise InputError(f"the source's kind must be one of {', '.join(choices)} (found {name!r})")


def _other_target(given: Experiment | PathLike, wanted: Experiment) -> OtherTarget:
    table = wanted.target_table()
    assert table is not None
    tables = wanted.model_dump(include={"parties"}, exclude_none=True)
    tables["target"] = table.model_dump(mode="json", exclude_defaults=True)
    file = None if isinstance(given, Experiment) else storable(str(given))
    return OtherTarget(file=file, tables=tables)


def _compared_with(run: Run, target: Experiment | PathLike | None) -> Experiment:
    if target is None:
        return run.setup.experiment
    wanted, summary = load_experiment(target), run.summary
    if run.setup.schedule.kind.whole_chip:
        raise InputError(f"run {summary.run} reconstructs no state, so it takes no target")
    name = "the target" if isinstance(target, Experiment) else target
    if wanted.target() is None:
        raise InputError(f"{name} has no [target], [preparation] or [state] to compare with")
    if (wanted.modes, wanted.photons) != (summary.modes, summary.photons):
        raise InputError(
            f"{name} has M = {wanted.modes} and N = {wanted.photons}, but run {summary.run} has "
            f"M = {summary.modes} and N = {summary.photons}"
        )
    return wanted
