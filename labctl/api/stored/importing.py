"""Importing counts that were measured without labctl."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from drivers.detection import Bucket, Patterns, bucket_sums
from labctl.api.shared import PathLike, open_store, override_buckets
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.files.counts import (
    check_counts,
    configurations_of,
    open_counts,
    read_counts,
    read_patterns,
)
from labctl.files.recordings import load_rules, read_recordings
from labctl.files.schedules import schedule_name, schedule_of
from labctl.files.settings import Document, load_experiment
from labctl.files.transfers import read_transfers
from labctl.formats.table import Table
from labctl.formats.text import read_bytes
from labctl.physics.fock import Array
from labctl.plain_numbers import takes_numpy
from labctl.schedules import Schedule
from labctl.store.bench_record import BenchRecord, WiringRecord
from labctl.store.records import Measurement, RunSetup
from labctl.store.runs import storable

log = logging.getLogger(__name__)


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
    label: str = "",
    decimal: str | None = None,
    partial: bool = False,
    tags: PathLike | None = None,
    transfer: PathLike | None = None,
    db: PathLike | None = None,
) -> int:
    """Store a table of counts as a run, whole or not at all, and return its number.

    Give either `modes` and `photons`, or `experiment`. Call `analyze` afterwards for a result.

    Args:
        table: A text table or a workbook with a row for each configuration and outcome. For the
            standard schedule the columns are k, l, r, m, n_a, n_b and count. Absent rows are zeros.
        modes, photons: M and N of the state. The schedule is then recognised from the columns.
        experiment: An `Experiment` or its file, which gives M, N, the schedule and the target. The
            expectation, indistinguishability, fidelity and certify schedules need it.
        efficiency: Each bucket's detection efficiency.
        dark_counts: Each bucket's mean number of dark counts in one event's window.
        detectors: The number of click detectors that share each bucket's light; 0 for a bucket that
            resolves the photon number. Without these three or `tags`, the buckets are ideal.
        label: Any text by which to find the run later.
        decimal: The decimal mark, "." or ",", if a number such as 1.200 is ambiguous.
        partial: Accept a table that lacks some configurations.
        tags: A TOML file with the time tagger's channels, window and delays. The table then has a
            column `pattern` of bit masks, or a column `file` with each configuration's recording.
        transfer: The chip's matrix (outputs, M) in each configuration: a .npz file from `export`,
            or a .npy array in the order in which the table first names the configurations.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    path = Path(table)
    parsed = open_counts(path, decimal)
    described = _experiment_of_table(parsed, modes, photons, experiment)
    schedule = schedule_of(parsed, described)
    rules = None if tags is None else load_rules(Path(tags))
    declared = rules.describe_buckets() if rules else (Bucket(),) * schedule.buckets
    if len(declared) != schedule.buckets:
        raise InputError(
            f"{tags} has {len(declared)} buckets, but the {schedule.name} schedule needs "
            f"{schedule.buckets}"
        )
    buckets = override_buckets(declared, efficiency, dark_counts, detectors)
    patterns: Mapping[int, Patterns] = {}
    accidentals: Mapping[int, Patterns | None] = {}
    mistakes: list[str] = []
    if rules is None:
        histograms = read_counts(parsed, schedule)
    else:
        if parsed.has("pattern") and not parsed.has("file"):
            patterns = read_patterns(parsed, schedule, declared)
        else:
            recorded, remarks = read_recordings(parsed, schedule, rules, decimal)
            for remark in remarks:
                log.warning("%s: %s", tags, remark.text)
            mistakes = [f"In the recordings, {r.text}." for r in remarks if r.is_mistake]
            patterns = {i: counts.patterns or {} for i, counts in recorded.items()}
            accidentals = {i: counts.accidentals for i, counts in recorded.items()}
        histograms = {i: bucket_sums(each, declared) for i, each in patterns.items()}
    check_counts(parsed, schedule, histograms, partial)
    for notice in parsed.notices:
        log.warning("%s", notice)
    digest = hashlib.sha256(read_bytes(path)).hexdigest()
    bench_record = BenchRecord(name=storable(path.name), sha256=digest)
    transfers: dict[int, Array] = {}
    if transfer is not None:
        ports = _ports(schedule, declared)
        listed = list(dict.fromkeys(configurations_of(parsed, schedule)))
        transfers = read_transfers(Path(transfer), schedule, listed, 1 + max(map(max, ports)))
        wiring = WiringRecord(inputs=list(range(schedule.modes)), buckets=ports)
        bench_record = bench_record.model_copy(update={"wiring": wiring})
    counts = (
        Measurement(
            i,
            0,
            histograms[i],
            patterns=patterns.get(i),
            accidentals=accidentals.get(i),
            transfer=transfers.get(i),
        )
        for i in sorted(histograms)
    )
    with open_store(db, create=True) as store:
        setup = RunSetup(described, schedule, buckets, bench_record, caveats=mistakes)
        return store.create_imported(setup, label, counts)


def _ports(schedule: Schedule, buckets: Sequence[Bucket]) -> list[list[int]]:
    """The outputs of each bucket: those that its channels watch, or else the schedule's own."""
    return [
        list(bucket.outputs or default_ports)
        for bucket, default_ports in zip(buckets, schedule.ports, strict=True)
    ]


def _experiment_of_table(
    table: Table, modes: int | None, photons: int | None, experiment: Experiment | PathLike | None
) -> Experiment:
    if experiment is None:
        if modes is None or photons is None:
            raise InputError("give --modes and --photons, or --experiment")
        given = {"modes": modes, "photons": photons, "schedule": schedule_name(table)}
        return Document("import", {}).check(Experiment, given)
    loaded = load_experiment(experiment)
    if modes not in (None, loaded.modes) or photons not in (None, loaded.photons):
        raise InputError(f"the experiment has M = {loaded.modes} and N = {loaded.photons}")
    # A table holds the sum of all passes.
    return loaded.model_copy(update={"passes": 1, "precision": None, "max_duration_s": None})
