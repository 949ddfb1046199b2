"""Working out the schedule with which a count table was measured."""

from dataclasses import replace

import numpy as np

from labctl.errors import InputError
from labctl.experiment import Experiment, kind_of, request_of
from labctl.files.counts import loss_columns
from labctl.formats.table import Table, canonical
from labctl.physics.fock import Array
from labctl.schedules import Schedule
from labctl.schedules.table import DEFAULT_KIND, KINDS
from labctl.schedules.undoing import MAX_LOSS_MDB, can_undo, with_undone


def schedule_name(table: Table) -> str:
    """The name of the kind of schedule that best matches the table's columns."""
    ranks = {name: kind.column_rank(table) for name, kind in KINDS.items()}
    shown = {name: rank for name, rank in ranks.items() if rank is not None}
    return max(shown, key=shown.__getitem__, default=DEFAULT_KIND.name)


def schedule_of(table: Table, experiment: Experiment, settings: int | None = None) -> Schedule:
    """The experiment's schedule, with settings for the input losses that the table states.

    `settings` is the number of matrices that come with the table, if any do.
    """
    kind, request = kind_of(experiment), replace(request_of(experiment), settings=settings)
    loss_mdb = None if kind.import_only else _undone_losses(table, experiment.modes)
    if kind.from_table is None:
        schedule = kind.build(request)
    else:
        schedule = kind.from_table(table, request, loss_mdb is not None)
    if loss_mdb is None:
        return schedule
    if not can_undo(schedule):
        raise InputError(
            f"{table.path}: it has the column undone_mdb_0, but the {schedule.name} schedule has "
            "no settings that undo input losses"
        )
    return with_undone(schedule, loss_mdb)


def _undone_losses(table: Table, modes: int) -> Array | None:
    """The undone input losses (modes,) in thousandths of a dB. All rows must agree."""
    given = sum(name.startswith(canonical("undone_mdb")) for name in table.names)
    if not given:
        return None
    if given != modes:
        raise InputError(f"{table.path}: it has {given} columns undone_mdb, but M = {modes}")
    losses = []
    for name in loss_columns(modes):
        column = table.whole_numbers(name)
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
