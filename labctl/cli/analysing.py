"""Commands that bring counts in and reconstruct them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from labctl import api
from labctl.cli.common import COMMON, SEVERAL, Common, FreeText
from labctl.display.verdict.printing import show_result
from labctl.errors import InputError
from labctl.reconstruct.data import SAMPLES
from labctl.store.archive import SUFFIX


@Parameter(name="*", group="Detectors, a value for each bucket")
@dataclass(frozen=True, kw_only=True)
class Detectors:
    """The detector description.

    Args:
        efficiency: As in --efficiency 0.8 0.55.
        dark_counts: The mean number in one event's window.
        detectors: Click detectors that share the bucket's light; 0 if it resolves number.
        readout: A file with the bucket's readout matrix, as `labctl pulses` writes; or none.
    """

    efficiency: Annotated[list[float] | None, SEVERAL] = None
    dark_counts: Annotated[list[float] | None, SEVERAL] = None
    detectors: Annotated[list[int] | None, SEVERAL] = None
    readout: Annotated[list[str] | None, SEVERAL] = None


@Parameter(name="*", group="Which counts")
@dataclass(frozen=True, kw_only=True)
class Counts:
    """A choice among the counts of each run.

    Args:
        passes: Only these passes, counted from 0, as in 0-2,5. 3:0-2 is for run 3 alone.
        skip_passes: Leave out these passes.
        since: Leave out what is before this time. That is one into the run as its report shows it,
            such as 2h or 90min; or a date and time such as 2027-01-31T14:30, in this PC's zone
            unless it ends in Z or +01:00.
        until: Leave out what is after this time.
        skip: Leave out a stretch of time, as in 2h..3h. It may be given several times.
    """

    passes: str | None = None
    skip_passes: str | None = None
    since: str | None = None
    until: str | None = None
    skip: list[str] | None = None


_NO_DETECTOR_OPTIONS = Detectors()
_ALL_COUNTS = Counts()


def import_(
    table: Path,
    /,
    *,
    modes: int | None = None,
    photons: int | None = None,
    experiment: Path | None = None,
    label: FreeText = "",
    decimal: str | None = None,
    partial: bool = False,
    tags: Path | None = None,
    transfer: Path | None = None,
    buckets: Detectors = _NO_DETECTOR_OPTIONS,
    common: Common = COMMON,
) -> None:
    """Store a table of counts as a run, whole or not at all.

    Args:
        table: A text table with the columns k, l, r, m, n_a, n_b and count; or with those of
            another schedule, such as setting, n_0, n_1, ... and count for custom. The outcome
            may be n_0, n_1, ... for each output with any schedule. Or a .labctl archive.
        modes: M.
        photons: N.
        experiment: An experiment file, in place of M and N. It also gives the target.
        label: Any text to know the run by.
        decimal: The decimal mark, where the table leaves it in doubt.
        partial: Accept a table that lacks some configurations.
        tags: Channels, window and delays in a TOML file. The table then has a column `pattern`
            with bit masks; or a column `file`, with a PTU recording or a table of time tags for
            each configuration.
        transfer: The chip's matrix in each configuration: a .npy file in the table's order, or
            a .npz file from `labctl export`. For the custom schedule, in the order of `setting`.
    """
    if table.suffix.lower() == SUFFIX:
        has_option = any(each is not None for each in (modes, photons, experiment, tags, transfer))
        if has_option or label or buckets != _NO_DETECTOR_OPTIONS:
            raise InputError(f"{table}: an archive is imported as it is, with no other option")
        found = api.load_run(api.import_archive(table, db=common.db), db=common.db)
        stored = {"run": found["run"], "kind": found["kind"]}
        common.tell(stored, "Run {run} ({kind}) is stored, with its analyses.".format(**stored))
        return
    run = api.import_counts(
        table,
        modes,
        photons,
        experiment=experiment,
        **vars(buckets),
        label=label,
        decimal=decimal,
        partial=partial,
        tags=tags,
        transfer=transfer,
        db=common.db,
    )
    message = f"Run {run} (imported) is stored. Next: labctl analyze {run}"
    common.tell({"run": run, "kind": "imported"}, message)


def analyze(
    run: str,
    /,
    *others: str,
    estimator: str | None = None,
    target: Path | None = None,
    source_kind: str | None = None,
    buckets_only: bool = False,
    rank: str = "free",
    samples: int = SAMPLES,
    seed: int = 0,
    efficiency_std: float = 0.0,
    counts: Counts = _ALL_COUNTS,
    buckets: Detectors = _NO_DETECTOR_OPTIONS,
    common: Common = COMMON,
) -> None:
    """Reconstruct a stored run, or several together. The result is stored beside the counts.

    Args:
        run: A run's number, or last.
        others: More runs of the same state, to be pooled with it.
        estimator: visible-mle (the default where the run has a calibration's matrices),
            counts-mle (the default otherwise), fock-mle, parity-mle or linear.
        target: An experiment file whose state is the one to compare with.
        source_kind: dot, pair or heralded, to correct for surplus photons; or none. By default
            the kind in the bench file.
        buckets_only: Use only each bucket's sum of clicks, as two detectors alone would give.
        rank: For fock-mle: a number, free, or auto to choose it from the data.
        samples: Replicas for the error bars; 0 for none.
        seed: Fixes those replicas.
        efficiency_std: The error of each efficiency, to be added to the error bars.
    """
    result = api.analyze(
        [run, *others],
        **vars(counts),
        estimator=estimator,
        target=target,
        **vars(buckets),
        efficiency_std=efficiency_std,
        source_kind=source_kind,
        buckets_only=buckets_only,
        rank=rank,
        samples=samples,
        seed=seed,
        db=common.db,
    )
    common.output(result.to_json, lambda: show_result(result))
