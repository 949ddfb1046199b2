"""Importing counts, and analysing stored runs."""

import hashlib
import logging
from pathlib import Path

from labctl.api.shared import PathLike, open_store
from labctl.errors import InputError
from labctl.experiment import Experiment, build_schedule
from labctl.files.counts import check_counts, open_counts, read_counts
from labctl.files.recordings import load_rules, read_recordings
from labctl.files.settings import Document, load_experiment
from labctl.files.text import read_bytes
from labctl.physics.detection import Bucket
from labctl.reconstruct import Data, Options, Result, reconstruct
from labctl.store import Measurement
from labctl.store.records import RunSetup
from labctl.store.runs import storable

log = logging.getLogger(__name__)


def import_counts(
    table: PathLike,
    modes: int,
    photons: int,
    *,
    efficiency: tuple[float, float] | None = None,
    label: str = "",
    decimal: str | None = None,
    partial: bool = False,
    tags: PathLike | None = None,
    db: PathLike | None = None,
) -> int:
    """Store a table of counts as a run, whole or not at all, and return its id."""
    path, given = Path(table), Document("import", {})
    experiment = given.check(Experiment, {"modes": modes, "photons": photons})
    buckets = tuple(given.check(Bucket, {"efficiency": e}) for e in efficiency or (1, 1))
    schedule = build_schedule(experiment)
    found = open_counts(path, decimal)
    if tags is None:
        histograms = read_counts(found, schedule)
    else:
        rules = load_rules(Path(tags))
        histograms = read_recordings(found, schedule, rules)
        buckets = tuple(Bucket(**vars(r)) for r in rules.response)
    check_counts(found, schedule, histograms, partial)
    for notice in found.notices:
        log.warning("%s", notice)
    digest = hashlib.sha256(read_bytes(path)).hexdigest()
    setup = RunSetup(experiment, schedule, buckets, {"name": storable(path.name), "sha256": digest})
    with open_store(db, create=True) as store:
        counts = (Measurement(i, 0, histograms[i]) for i in sorted(histograms))
        return store.create_imported(setup, label, counts)


def analyze(
    run: int | str = "last",
    *,
    estimator: str | None = None,
    target: Experiment | PathLike | None = None,
    db: PathLike | None = None,
) -> Result:
    """Reconstruct a stored run, and store the result beside its counts."""
    with open_store(db) as store:
        stored = store.load(run)
        setup = stored.setup
        wanted = setup.experiment if target is None else load_experiment(target)
        if (wanted.modes, wanted.photons) != (setup.schedule.modes, setup.schedule.photons):
            raise InputError("the target does not fit")
        records = [(m.repeat, m.configuration, m.counts) for m in stored.measurements]
        data = Data.gather(setup.schedule, records, setup.buckets)
        result = reconstruct(data, estimator, wanted.target(), Options())
        result = result.model_copy(update={"run": stored.summary.run, "kind": stored.summary.kind})
        return result.model_copy(
            update={"analysis": store.add_analysis(stored.summary.run, result)}
        )
