"""Counts that were taken elsewhere."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

from labctl.api.shared import PathLike, described_buckets, open_store
from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.files.counts import check_counts, open_counts, read_counts
from labctl.files.recordings import load_rules, read_recordings
from labctl.files.schedules import schedule_name, schedule_of
from labctl.files.settings import Document, load_experiment
from labctl.files.table import Table
from labctl.files.text import read_bytes
from labctl.physics.detection import Bucket
from labctl.store.records import Measurement, RunSetup
from labctl.store.runs import storable

log = logging.getLogger(__name__)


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
    db: PathLike | None = None,
) -> int:
    """Store a table of counts as a run, whole or not at all, and return its id.

    Give `modes` and `photons`, and the columns tell the schedule; or give the `experiment`.
    """
    path = Path(table)
    found = open_counts(path, decimal)
    wanted = _described(found, modes, photons, experiment)
    schedule = schedule_of(found, wanted)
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
    setup = RunSetup(wanted, schedule, buckets, {"name": storable(path.name), "sha256": digest})
    with open_store(db, create=True) as store:
        counts = (Measurement(i, 0, histograms[i]) for i in sorted(histograms))
        return store.create_imported(setup, label, counts)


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
    return wanted.model_copy(update={"passes": 1})
