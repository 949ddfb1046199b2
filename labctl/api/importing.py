"""Counts that were taken elsewhere."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

from labctl.api.shared import PathLike, described_buckets, open_store
from labctl.experiment import Experiment, build_schedule
from labctl.files.counts import check_counts, open_counts, read_counts
from labctl.files.recordings import load_rules, read_recordings
from labctl.files.settings import Document
from labctl.files.text import read_bytes
from labctl.physics.detection import Bucket
from labctl.store import Measurement
from labctl.store.records import RunSetup
from labctl.store.runs import storable

log = logging.getLogger(__name__)


def import_counts(
    table: PathLike,
    modes: int,
    photons: int,
    *,
    efficiency: Sequence[float] | None = None,
    dark_counts: Sequence[float] | None = None,
    detectors: Sequence[int] | None = None,
    label: str = "",
    decimal: str | None = None,
    partial: bool = False,
    tags: PathLike | None = None,
    db: PathLike | None = None,
) -> int:
    """Store a table of counts as a run, whole or not at all, and return its id."""
    path = Path(table)
    experiment = Document("import", {}).check(Experiment, {"modes": modes, "photons": photons})
    found = open_counts(path, decimal)
    schedule = build_schedule(experiment)
    rules = None if tags is None else load_rules(Path(tags))
    declared = (
        [Bucket(**vars(r)) for r in rules.response] if rules else [Bucket()] * schedule.buckets
    )
    buckets = described_buckets(declared, efficiency, dark_counts, detectors)
    histograms = read_recordings(found, schedule, rules) if rules else read_counts(found, schedule)
    check_counts(found, schedule, histograms, partial)
    for notice in found.notices:
        log.warning("%s", notice)
    digest = hashlib.sha256(read_bytes(path)).hexdigest()
    setup = RunSetup(experiment, schedule, buckets, {"name": storable(path.name), "sha256": digest})
    with open_store(db, create=True) as store:
        counts = (Measurement(i, 0, histograms[i]) for i in sorted(histograms))
        return store.create_imported(setup, label, counts)
