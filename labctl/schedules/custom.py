"""The user's own settings, which were measured elsewhere. Their matrices come with the counts."""

from typing import NoReturn

import numpy as np

from labctl.errors import InputError
from labctl.formats.table import Table
from labctl.physics import hw
from labctl.physics.fock import Array
from labctl.schedules.kind import Request, ScheduleKind
from labctl.schedules.schedule import Schedule

# As many as the largest standard schedule has, rounded up.
MAX_SETTINGS = 25_000
# A year. A longer exposure is in another unit.
_MAX_SECONDS = 3.2e7


def custom(
    modes: int, photons: int, settings: int, buckets: int = 2, seconds: Array | None = None
) -> Schedule:
    """That many `settings` of N `photons` in M `modes`, counted on `buckets` for some `seconds`.

    It holds no matrices: each stored measurement has its own. The observables are all the L(k, l),
    of which the analysis reports those that the matrices determine.
    """
    identity = np.eye(modes, dtype=complex)[None]
    return Schedule(
        name="custom",
        modes=modes,
        photons=photons,
        buckets=buckets,
        goal="open",
        label_names=("setting",),
        labels=np.arange(settings)[:, None],
        family=np.zeros(settings, dtype=int),
        phases=np.zeros((settings, modes)),
        share=np.ones(settings),
        bases=identity,
        frames=identity,
        observables=hw.operators(modes).reshape(-1, modes, modes),
        observable_names=tuple(f"L({k},{l})" for k in range(modes) for l in range(modes)),
        seconds=seconds,
    )


def take_unitaries_as_settings(table: Table) -> None:
    """Rename the column of a table of the unitaries schedule, which numbers its matrices alike."""
    if not table.has("setting") and table.has("unitary"):
        table.names[table.names.index("unitary")] = "setting"


def _from_table(table: Table, request: Request, _has_norm: bool) -> Schedule:
    settings = request.settings
    if settings is None:
        raise InputError(
            f"{table.path}: the custom schedule needs each setting's matrix: add --transfer T.npy"
        )
    if settings > MAX_SETTINGS:
        raise InputError(f"{settings:,} settings are too many; the limit is {MAX_SETTINGS:,}")
    take_unitaries_as_settings(table)
    numbers = table.whole_numbers("setting")
    for row, number in enumerate(numbers):
        if number >= settings:
            cause = f"there is no setting {number}: --transfer has the settings 0 to {settings - 1}"
            if min(numbers) == 1 and max(numbers) == settings:
                cause += ". They count from 0, so subtract 1 from each"
            raise table.error(row, cause)
    seconds = _exposures(table, numbers, settings) if table.has("seconds") else None
    return custom(request.modes, request.photons, settings, seconds=seconds)


def _exposures(table: Table, numbers: list[int], settings: int) -> Array:
    """The column `seconds` for each of the `settings`, whose `numbers` the rows have; else 0."""
    table.find_decimal_mark(["seconds"])
    column, seconds = table.reals("seconds"), np.zeros(settings)
    first_row: dict[int, int] = {}
    for row, (number, exposure) in enumerate(zip(numbers, column, strict=True)):
        if not 0 < exposure <= _MAX_SECONDS:
            cause = f"{exposure:g} is no exposure: it must be over 0, and at most {_MAX_SECONDS:g}"
            raise table.error(row, cause, "seconds")
        earlier = first_row.setdefault(number, row)
        if exposure != column[earlier]:
            cause = (
                f"{exposure:g}, but line {table.lines[earlier]} has {column[earlier]:g} for the "
                "same setting. Outcomes that were counted one after another are separate settings"
            )
            raise table.error(row, cause, "seconds")
        seconds[number] = exposure
    return seconds


def _column_rank(table: Table) -> int | None:
    """Any table may number its settings. This kind's has no other label, whatever its outcomes."""
    has_other_label = table.has("k") or table.has("basis")
    return 4 if table.has("setting") and not has_other_label else None


def _refuse_to_run(_request: Request) -> NoReturn:
    raise InputError(
        "the custom schedule is for counts that were measured elsewhere, so it cannot be planned "
        "or run. Bring them in with: labctl import TABLE --experiment FILE --transfer T.npy. To "
        'put your own matrices on the chip, use schedule = "unitaries"'
    )


CUSTOM = ScheduleKind(
    name="custom",
    build=_refuse_to_run,
    # These say what to put on a chip. They are ignored, so that the file of a run can be reused.
    allows_keys=("unitary", "unitaries", "visibility"),
    import_only=True,
    column_rank=_column_rank,
    from_table=_from_table,
)
