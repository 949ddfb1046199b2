"""Counts that were taken elsewhere."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from drivers.detection import Bucket, Patterns, bucket_sums
from labctl.api.shared import PathLike, described_buckets, open_store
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
    """Store a table of counts as a run, whole or not at all, and return its id.

    Give `modes` and `photons`, and the columns tell the schedule; or give the `experiment`.
    `tags` is a TOML file with the channels, for a table of click patterns or of recordings.
    `transfer` is a .npy or .npz file with the chip's matrix (outputs, M) in each configuration.
    """
    path = Path(table)
    found = open_counts(path, decimal)
    wanted = _described(found, modes, photons, experiment)
    schedule = schedule_of(found, wanted)
    rules = None if tags is None else load_rules(Path(tags))
    declared = rules.describe_buckets() if rules else (Bucket(),) * schedule.buckets
    if len(declared) != schedule.buckets:
        raise InputError(
            f"{tags} has {len(declared)} buckets, but the {schedule.name} schedule needs "
            f"{schedule.buckets}"
        )
    buckets = described_buckets(declared, efficiency, dark_counts, detectors)
    patterns: Mapping[int, Patterns] = {}
    accidentals: Mapping[int, Patterns | None] = {}
    mistakes: list[str] = []
    if rules is None:
        histograms = read_counts(found, schedule)
    else:
        if found.has("pattern") and not found.has("file"):
            patterns = read_patterns(found, schedule, declared)
        else:
            recorded, remarks = read_recordings(found, schedule, rules, decimal)
            for remark in remarks:
                log.warning("%s: %s", tags, remark.text)
            mistakes = [f"In the recordings, {r.text}." for r in remarks if r.is_mistake]
            patterns = {i: counts.patterns or {} for i, counts in recorded.items()}
            accidentals = {i: counts.accidentals for i, counts in recorded.items()}
        histograms = {i: bucket_sums(each, declared) for i, each in patterns.items()}
    check_counts(found, schedule, histograms, partial)
    for notice in found.notices:
        log.warning("%s", notice)
    digest = hashlib.sha256(read_bytes(path)).hexdigest()
    source = BenchRecord(name=storable(path.name), sha256=digest)
    transfers: dict[int, Array] = {}
    if transfer is not None:
        ports = _ports(schedule, declared)
        listed = list(dict.fromkeys(configurations_of(found, schedule)))
        transfers = read_transfers(Path(transfer), schedule, listed, 1 + max(map(max, ports)))
        wiring = WiringRecord(inputs=list(range(schedule.modes)), buckets=ports)
        source = source.model_copy(update={"wiring": wiring})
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
        setup = RunSetup(wanted, schedule, buckets, source, caveats=mistakes)
        return store.create_imported(setup, label, counts)


def _ports(schedule: Schedule, buckets: Sequence[Bucket]) -> list[list[int]]:
    """The outputs of each bucket: those that its channels watch, or else the schedule's own."""
    return [
        list(bucket.outputs or in_order)
        for bucket, in_order in zip(buckets, schedule.ports, strict=True)
    ]


def _described(
    table: Table, modes: int | None, photons: int | None, experiment: Experiment | PathLike | None
) -> Experiment:
    if experiment is None:
        if modes is None or photons is None:
            raise InputError("give --modes and --photons, or --experiment")
        given = {"modes": modes, "photons": photons, "schedule": schedule_name(table)}
        return Document("import", {}).check(Experiment, given)
    wanted = load_experiment(experiment)
    if modes not in (None, wanted.modes) or photons not in (None, wanted.photons):
        raise InputError(f"the experiment has M = {wanted.modes} and N = {wanted.photons}")
    # A table holds the sum of all passes.
    return wanted.model_copy(update={"passes": 1, "precision": None, "max_duration_s": None})
