"""Which schedule a count table was taken with."""

import numpy as np

from labctl.errors import InputError
from labctl.experiment import Experiment, build_schedule
from labctl.files.counts import loss_columns
from labctl.formats.table import Table, canonical
from labctl.physics.fock import Array
from labctl.schedules import Schedule, certify, optimal
from labctl.schedules.families import generators
from labctl.schedules.undoing import MAX_LOSS_MDB, can_undo, with_undone

_TELLING_COLUMNS = {"n_0": "direct", "split": "optimal", "basis": "full", "j": "compact"}


def schedule_name(table: Table) -> str:
    """The schedule that the table's columns belong to."""
    _refuse_unitaries(table, table.has("unitary"))
    if table.has("operator"):
        raise InputError(f"{table.path}: its operators are not in the table; add --experiment FILE")
    if table.has("setting") and table.has("b0"):
        raise InputError(f"{table.path}: its target is not in the table; add --experiment FILE")
    if table.has("r") or table.has("m"):
        return "standard"
    return next((name for key, name in _TELLING_COLUMNS.items() if table.has(key)), "standard")


def schedule_of(table: Table, experiment: Experiment) -> Schedule:
    """The experiment's schedule, with settings for the input losses that the table states.

    A schedule that comes from a search is rebuilt from the table's own labels.
    """
    _refuse_unitaries(table, experiment.schedule == "unitaries")
    loss_mdb = _undone_losses(table, experiment.modes)
    if experiment.schedule == "optimal":
        schedule = _optimal(table, experiment, has_norm=loss_mdb is not None)
    elif experiment.schedule == "certify":
        schedule = _certify(table, experiment)
    else:
        schedule = build_schedule(experiment)
    if loss_mdb is None:
        return schedule
    if not can_undo(schedule):
        raise InputError(
            f"{table.path}: it has the column undone_mdb_0, but the {schedule.name} schedule has "
            "no settings that undo input losses"
        )
    return with_undone(schedule, loss_mdb)


def _undone_losses(table: Table, modes: int) -> Array | None:
    """The losses in thousandths of a dB, which every row must agree on."""
    given = sum(name.startswith(canonical("undone_mdb")) for name in table.names)
    if not given:
        return None
    if given != modes:
        raise InputError(f"{table.path}: it has {given} columns undone_mdb, but M = {modes}")
    losses = []
    for name in loss_columns(modes):
        column = table.wholes(name)
        for row, loss in enumerate(column):
            if loss > MAX_LOSS_MDB:
                raise table.error(row, f"{loss} is too large (the limit is {MAX_LOSS_MDB})", name)
            if loss != column[0]:
                cause = (
                    f"{loss}, but line {table.lines[0]} has {column[0]}. Runs that undo other "
                    "losses have other settings, and cannot share a table"
                )
                raise table.error(row, cause, name)
        losses.append(column[0])
    if min(losses) or not max(losses):
        raise table.error(0, "of the columns undone_mdb, the least must be 0, and not all may be")
    return np.array(losses)


def _refuse_unitaries(table: Table, is_of_unitaries: bool) -> None:
    if is_of_unitaries:
        raise InputError(
            f"{table.path}: a run of the unitaries schedule needs its calibration, which a table "
            "lacks; move it as a .labctl archive"
        )


def _certify(table: Table, experiment: Experiment) -> Schedule:
    names = certify.label_names(experiment.modes)
    if table.has(f"b{experiment.modes**2}"):
        raise InputError(f"{table.path}: its settings are for more than {experiment.modes} modes")
    table.settle_mark([*names, "count"] if table.has("count") else names)
    first_row: dict[int, int] = {}
    labels = list(zip(*map(table.wholes, names), strict=True))
    for row, label in enumerate(labels):
        earlier = first_row.setdefault(label[0], row)
        if labels[earlier] != label:
            raise table.error(
                row, f"setting {label[0]} has another matrix in line {table.lines[earlier]}"
            )
    if len(first_row) > certify.MAX_CONFIGURATIONS:
        raise InputError(f"{table.path}: more than {certify.MAX_CONFIGURATIONS:,} configurations")
    distinct = np.array(sorted(labels[row] for row in first_row.values()))
    try:
        return certify.from_labels(experiment.modes, experiment.photons, distinct)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from error


def _optimal(table: Table, experiment: Experiment, has_norm: bool) -> Schedule:
    modes, photons = experiment.modes, experiment.photons
    optimal.require_size(modes, photons)
    table.settle_mark([*optimal.LABELS, "count"] if table.has("count") else optimal.LABELS)
    labels = list(zip(*map(table.wholes, optimal.LABELS), strict=True))
    leaders, splits = generators(modes), optimal.levels(photons) ** modes
    norm = {(0,) * len(optimal.LABELS)} if has_norm else set()
    for row, (k, l, s, j, split) in enumerate(labels):
        if labels[row] in norm:
            continue
        if (k, l) not in leaders or s >= modes or j > photons or split >= splits:
            named = f"k={k} l={l} s={s} j={j} split={split}"
            raise table.error(row, f"{named} is no optimal setting for M = {modes}, N = {photons}")
    if not (distinct := sorted(set(labels) - norm)):
        raise InputError(f"{table.path}: it has no configuration but that of the norm")
    if len(distinct) > optimal.MAX_CONFIGURATIONS:
        raise InputError(f"{table.path}: more than {optimal.MAX_CONFIGURATIONS:,} configurations")
    return optimal.from_labels(modes, photons, np.array(distinct))
