"""Importing counts that were measured without labctl."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from drivers.detection import Bucket, Patterns, bucket_sums
from labctl.api.shared import GivenReadout, PathLike, open_store, override_buckets
from labctl.api.stored.origin import Origin
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.files import exported, own_buckets
from labctl.files.counts import (
    Histograms,
    check_counts,
    configurations_of,
    numbered_columns,
    open_counts,
    read_counts,
    read_patterns,
    refuse_several_points,
)
from labctl.files.output_patterns import lists_outputs, read_clicks, read_photon_numbers
from labctl.files.recordings.reader import RecordingRules, load_rules, read_recordings
from labctl.files.schedules import schedule_name, schedule_of
from labctl.files.settings import Document, load_experiment
from labctl.files.transfers import TransferFile, open_arrays, transfers_in
from labctl.formats.arrays import Arrays
from labctl.formats.table import Table
from labctl.formats.text import read_bytes
from labctl.physics.fock import Array
from labctl.plain_numbers import takes_numpy
from labctl.schedules import Schedule
from labctl.store.bench_record import BenchRecord, WiringRecord
from labctl.store.records import Measurement, RunSetup
from labctl.store.runs import storable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Events:
    """The events of each configuration, and the `mistakes` that their recordings show."""

    histograms: Histograms
    patterns: Mapping[int, Patterns] = field(default_factory=dict)
    accidentals: Mapping[int, Patterns | None] = field(default_factory=dict)
    mistakes: list[str] = field(default_factory=list)


@takes_numpy
def import_counts(
    table: PathLike,
    modes: int | None = None,
    photons: int | None = None,
    *,
    experiment: Experiment | PathLike | None = None,
    efficiency: Sequence[float] | None = None,
    dark_counts: Sequence[float] | None = None,
    detectors: Sequence[int] | None = None,
    readout: list[GivenReadout] | None = None,
    label: str = "",
    decimal: str | None = None,
    partial: bool = False,
    tags: PathLike | None = None,
    transfer: PathLike | None = None,
    db: PathLike | None = None,
) -> int:
    """Store a table of counts as a run, whole or not at all, and return its number.

    Give either `modes` and `photons`, or `experiment`. Call `analyze` afterwards for a result.

    A .npz, .nc or .json file from `export` can be the `table` or the `transfer`. It then gives the
    experiment, the detectors and all else that it holds, except for what the arguments state.

    Args:
        table: A text table or a workbook with a row for each configuration and outcome. For the
            standard schedule the columns are k, l, r, m, n_a, n_b and count. Absent rows are zeros.
            In place of n_a and n_b it may have n_0, n_1, ... for the photons at each output.
        modes, photons: M and N of the state. The schedule is then recognised from the columns.
        experiment: An `Experiment` or its file, which gives M, N, the schedule and the target. The
            expectation, indistinguishability, fidelity, certify and unitaries schedules need it.
        efficiency: Each bucket's detection efficiency.
        dark_counts: Each bucket's mean number of dark counts in one event's window.
        detectors: The number of click detectors that share each bucket's light; 0 for a bucket that
            resolves the photon number.
        readout: Each bucket's readout matrix, or its file, or "none". readout[k][n] is the chance
            of reading k when n photons were absorbed. Without these four, `tags` or an
            exported file, the buckets are ideal.
        label: Any text by which to find the run later.
        decimal: The decimal mark, "." or ",", if a number such as 1.200 is ambiguous.
        partial: Accept a table that lacks some configurations.
        tags: A TOML file with the time tagger's channels, window and delays. The table then has a
            column `pattern` of bit masks, or a column `file` with each configuration's recording,
            or n_0, n_1, ... with the clicks at each output.
        transfer: The chip's matrix (outputs, M) in each configuration: a file from `export`,
            or a .npy array in the order in which the table first names the configurations.
            The custom schedule needs it, in the order of the table's column `setting` = 0, 1, ...
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    path = Path(table)
    parsed, origin, matrices = _open(path, None if transfer is None else Path(transfer), decimal)
    described = _experiment_of_table(parsed, modes, photons, experiment, origin)
    file = transfers_in(*matrices, described.modes) if matrices else None
    schedule = schedule_of(parsed, described, 1 + max(file.numbers) if file else None)
    rules = None if tags is None else load_rules(Path(tags))
    declared = _declared_buckets(parsed, schedule, rules, origin)
    if schedule.kind.names_own_buckets:
        schedule = replace(schedule, buckets=len(declared))
    if len(declared) != schedule.buckets:
        raise InputError(
            f"{tags or transfer or path} has {len(declared)} buckets, but the {schedule.name} "
            f"schedule needs {schedule.buckets}"
        )
    buckets = override_buckets(declared, efficiency, dark_counts, detectors, readout)
    wiring, transfers = _optics(parsed, schedule, declared, file, origin)
    # The direct schedule names its buckets as outputs are named.
    has_exported_buckets = origin and not rules and numbered_columns(parsed) == len(declared)
    if lists_outputs(parsed, schedule, declared) and not has_exported_buckets:
        events = _events_by_output(parsed, schedule, declared, detectors, bool(transfers))
    else:
        events = _events_of(parsed, schedule, declared, rules, tags, decimal)
    check_counts(parsed, schedule, events.histograms, partial)
    for notice in parsed.notices:
        log.warning("%s", notice)
    digest = hashlib.sha256(read_bytes(path, exported.MAX_UNPACKED_MB)).hexdigest()
    bench_record = BenchRecord(name=storable(path.name), sha256=digest)
    if wiring is not None:
        bench_record = bench_record.model_copy(update={"wiring": wiring})
    counts = [
        Measurement(
            i,
            0,
            events.histograms[i],
            patterns=events.patterns.get(i),
            accidentals=events.accidentals.get(i),
            transfer=transfers.get(i),
        )
        for i in sorted(events.histograms)
    ]
    doubts = file.scale_warnings() if file and schedule.kind.import_only else []
    for doubt in doubts:
        log.warning("%s", doubt)
    setup = RunSetup(described, schedule, buckets, bench_record, caveats=events.mistakes + doubts)
    if origin is not None:
        setup, counts = origin.completed(setup, counts, declared)
    with open_store(db, create=True) as store:
        return store.create_imported(setup, label, counts)


def _open(
    path: Path, transfer: Path | None, decimal: str | None
) -> tuple[Table, Origin | None, tuple[Path, Arrays] | None]:
    """The table at `path`, the exported run that it is from, and the file with its matrices."""
    if path.suffix.lower() not in exported.SUFFIXES:
        table = open_counts(path, decimal)
        refuse_several_points(table)
        matrices = None if transfer is None else (transfer, open_arrays(transfer))
        return table, Origin.of(*matrices) if matrices else None, matrices
    matrices = path, open_arrays(path)
    if (origin := Origin.of(*matrices)) is None:
        raise InputError(
            f"{path}: this is no table of counts, and `labctl export` did not write it"
        )
    return origin.counts(), origin, (transfer, open_arrays(transfer)) if transfer else matrices


def _declared_buckets(
    table: Table, schedule: Schedule, rules: RecordingRules | None, origin: Origin | None
) -> tuple[Bucket, ...]:
    """The detectors of the `rules`, or of the `origin`; or else ideal ones."""
    if rules is not None:
        return rules.describe_buckets()
    if origin is not None:
        return origin.buckets
    if schedule.kind.names_own_buckets:
        return (Bucket(),) * own_buckets.buckets_in(table)
    return (Bucket(),) * schedule.buckets


def _optics(
    table: Table,
    schedule: Schedule,
    buckets: Sequence[Bucket],
    file: TransferFile | None,
    origin: Origin | None,
) -> tuple[WiringRecord | None, dict[int, Array]]:
    """The outputs of each bucket, and the matrix of each configuration, if those are known.

    A bucket has the outputs that its channels watch, or else those that it had in the `origin`, or
    else those that it has by default.
    """
    if file is None and not schedule.kind.names_own_buckets:
        return None, {}
    wired = origin.ports if origin and len(origin.ports or ()) == len(buckets) else None
    if schedule.kind.names_own_buckets:
        rows = schedule.modes if file is None else file.matrices.shape[1]
        ports = own_buckets.ports_of(table, buckets, rows, wired)
        own_buckets.require_size(schedule, buckets, ports)
    else:
        pairs = zip(buckets, wired or schedule.ports, strict=True)
        ports = [list(bucket.outputs or default) for bucket, default in pairs]
    wiring = WiringRecord(inputs=list(range(schedule.modes)), buckets=ports)
    if file is None:
        log.warning("Without --transfer, the chip is taken to do exactly what the unitaries say.")
        return wiring, dict(enumerate(schedule.transfers()))
    listed = list(dict.fromkeys(configurations_of(table, schedule)))
    return wiring, file.by_configuration(schedule, listed, 1 + max(map(max, ports)))


def _events_of(
    table: Table,
    schedule: Schedule,
    buckets: Sequence[Bucket],
    rules: RecordingRules | None,
    tags: PathLike | None,
    decimal: str | None,
) -> _Events:
    """The events in `table`, or in the recordings that it names. `tags` is the file of `rules`."""
    has_channels = all(bucket.channels for bucket in buckets)
    if has_channels and table.has("pattern") and not (rules and table.has("file")):
        patterns = read_patterns(table, schedule, buckets)
        return _Events(_sums(patterns, buckets), patterns)
    if rules is None or (schedule.kind.names_own_buckets and not table.has("file")):
        return _Events(read_counts(table, schedule))
    recorded, remarks = read_recordings(table, schedule, rules, decimal)
    for remark in remarks:
        log.warning("%s: %s", tags, remark.text)
    mistakes = [f"In the recordings, {r.text}." for r in remarks if r.is_mistake]
    watched = own_buckets.every_pattern(schedule, buckets) if schedule.kind.import_only else {}
    patterns = {i: {**watched, **(counts.patterns or {})} for i, counts in recorded.items()}
    accidentals = {i: counts.accidentals for i, counts in recorded.items()}
    return _Events(_sums(patterns, buckets), patterns, accidentals, mistakes)


def _events_by_output(
    table: Table,
    schedule: Schedule,
    buckets: Sequence[Bucket],
    detectors: Sequence[int] | None,
    has_transfers: bool,
) -> _Events:
    """The events in a `table` with a column for each output. `detectors` are as the user stated."""
    if not all(bucket.channels for bucket in buckets):
        # Click detectors are taken to share their bucket's light, which those on outputs do not.
        trusted = detectors is not None and (schedule.is_direct or not any(detectors))
        return _Events(read_photon_numbers(table, schedule, trusted))
    patterns = read_clicks(table, schedule, buckets)
    if not (has_transfers or schedule.is_direct):
        raise InputError(
            f"{table.path}: how often two photons meet on one threshold detector depends on the "
            "matrices, so add --transfer"
        )
    return _Events(_sums(patterns, buckets), patterns)


def _sums(patterns: Mapping[int, Patterns], buckets: Sequence[Bucket]) -> Histograms:
    return {i: bucket_sums(each, buckets) for i, each in patterns.items()}


def _experiment_of_table(
    table: Table,
    modes: int | None,
    photons: int | None,
    experiment: Experiment | PathLike | None,
    origin: Origin | None,
) -> Experiment:
    """The `experiment` that is given, or that of the `origin`, or else what the `table` shows."""
    if experiment is not None:
        loaded = load_experiment(experiment)
    elif origin is not None and origin.names_configurations_as(table):
        loaded = origin.experiment
    elif modes is None or photons is None:
        raise InputError("give --modes and --photons, or --experiment")
    else:
        given = {"modes": modes, "photons": photons, "schedule": schedule_name(table)}
        return Document("import", {}).check(Experiment, given)
    if modes not in (None, loaded.modes) or photons not in (None, loaded.photons):
        raise InputError(f"the experiment has M = {loaded.modes} and N = {loaded.photons}")
    if loaded.scan is not None:
        raise InputError(
            "the experiment has a [scan], but a table is imported as a single run. A scan moves as "
            "an archive: `labctl export RUN scan.labctl`. For the rows of one point, leave out "
            "[scan]"
        )
    # A table holds the sum of all passes.
    return loaded.model_copy(update={"passes": 1, "precision": None, "max_duration_s": None})
