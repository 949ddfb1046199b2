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
        efficiency: The probability that each bucket detects a photon, as in --efficiency 0.8 0.55.
            The channels of a bucket keep the ratios of their efficiencies.
        dark_counts: Each bucket's mean number of dark counts in the time window of one event.
        detectors: The number of click detectors that share each bucket's light. Give 0 for a bucket
            that resolves the photon number.
        readout: For each bucket, a file with its readout matrix, such as `labctl pulses` writes.
            Give the word none for a bucket that counts correctly.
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
        passes: Use only these passes, counted from 0, as in 0-2,5. With 3:0-2, they are the passes
            of run 3 alone.
        skip_passes: Leave out these passes. They are written as for --passes.
        since: Leave out the counts before this time. Give a time into the run, such as 2h or 90min,
            as the axis of its report shows it. Or give a date and time, such as 2027-01-31T14:30,
            which is in this PC's time zone unless it ends in a zone such as Z or +01:00.
        until: Leave out the counts after this time. It is written as for --since.
        skip: Leave out a stretch of time, as in 2h..3h. Either end may be left open.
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
    """Store a table of counts, or an archive, as a run.

    If any part of the file is refused, nothing is stored. Afterwards, `labctl analyze` gives the
    result of a table.

    Args:
        table: A text table or a workbook of counts. For the standard schedule its columns are k, l,
            r, m, n_a, n_b and count. Other schedules have their own, such as setting for custom.
            The columns n_0, n_1, ... for the photons at each output may replace n_a and n_b. It may
            also be a file from `labctl export`, such as a .labctl archive.
        modes: The number of modes of the state, M.
        photons: The number of photons in the state, N.
        experiment: An experiment file, in place of --modes and --photons. It also gives the
            schedule and the target.
        label: Any text by which to find the run later.
        decimal: The decimal mark, a point or a comma, if a number such as 1.200 is ambiguous.
        partial: Accept a table that lacks some configurations.
        tags: A TOML file with the time tagger's channels, window and delays. The table then has a
            column `pattern` with bit masks of the channels that clicked, or a column `file` that
            names a recording of time tags for each configuration.
        transfer: A file with the chip's matrix in each configuration. It is a file from `labctl
            export`, or a .npy array in the order in which the table first names the configurations.
            For the custom schedule, the order is that of the column `setting`.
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
    """Analyse a stored run again, or several runs together.

    No instrument is needed. The result is stored beside the counts and the earlier analyses. The
    flags that describe the detectors replace the values that were stored with the run.

    Args:
        run: A run's number, or last.
        others: More runs of the same state, to be pooled with it into one result.
        estimator: The method that turns counts into a state: visible-mle, counts-mle, fock-mle,
            parity-mle or linear. The default is visible-mle if the chip was calibrated or has a
            detector on each output. Otherwise it is counts-mle, or fock-mle for the full schedule
            and linear for certify.
        target: An experiment file whose target, and parties if it has any, replace the run's own.
        source_kind: Correct for the surplus photons of this kind of source: dot, pair or heralded.
            Give none for no correction. The default is the kind that the bench file stated.
        buckets_only: Use only the number of clicks in each bucket, and not which detectors clicked.
            This is what two bucket detectors alone would have seen.
        rank: For fock-mle, the rank of the density matrix. Give a number, free for no constraint,
            or auto to choose it from the counts. Use auto only for a state that is known to be
            pure.
        samples: The number of random replicas from which the error bars are found, from 50 to
            10,000. Give 0 for no error bars.
        seed: The seed of those replicas. The same seed gives the same error bars.
        efficiency_std: An absolute error of each bucket's efficiency, from 0 to 0.5. Its effect is
            added to the error bars.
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
