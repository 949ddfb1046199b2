"""Which schedule a count table was taken with."""

import numpy as np

from labctl.errors import InputError
from labctl.experiment import Experiment, build_schedule
from labctl.files.table import Table
from labctl.schedules import Schedule, optimal
from labctl.schedules.families import generators

_TELLING_COLUMNS = {"n_0": "direct", "split": "optimal", "basis": "full", "j": "compact"}


def schedule_name(table: Table) -> str:
    """The schedule that the table's columns belong to."""
    if table.has("operator"):
        raise InputError(f"{table.path}: its operators are not in the table; add --experiment FILE")
    if table.has("r") or table.has("m"):
        return "standard"
    return next((name for key, name in _TELLING_COLUMNS.items() if table.has(key)), "standard")


def schedule_of(table: Table, experiment: Experiment) -> Schedule:
    """An optimal schedule depends on its bench, so it is rebuilt from the table's own labels."""
    if experiment.schedule != "optimal":
        return build_schedule(experiment)
    modes, photons = experiment.modes, experiment.photons
    optimal.require_size(modes, photons)
    table.settle_mark([*optimal.LABELS, "count"] if table.has("count") else optimal.LABELS)
    labels = list(zip(*map(table.wholes, optimal.LABELS), strict=True))
    leaders, splits = generators(modes), optimal.levels(photons) ** modes
    for row, (k, l, s, j, split) in enumerate(labels):
        if (k, l) not in leaders or s >= modes or j > photons or split >= splits:
            named = f"k={k} l={l} s={s} j={j} split={split}"
            raise table.error(row, f"{named} is no optimal setting for M = {modes}, N = {photons}")
    if len(distinct := sorted(set(labels))) > optimal.MAX_CONFIGURATIONS:
        raise InputError(f"{table.path}: more than {optimal.MAX_CONFIGURATIONS:,} configurations")
    return optimal.from_labels(modes, photons, np.array(distinct))
