"""Reading and writing tables of counts.

A count table has a row for each configuration and outcome (the photons in each bucket). A pattern
table has a row for each configuration and click pattern (a bit mask of the channels that fired).
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from drivers.detection import Bucket, Patterns, bucket_sums, channels_of
from labctl.errors import InputError, first_few
from labctl.formats.table import Table, read_table
from labctl.schedules import Schedule
from labctl.schedules.undoing import can_undo, norm_label

Histograms = Mapping[int, Mapping[tuple[int, ...], int]]
# A table's header, and its rows.
Rows = tuple[list[str], list[list[Any]]]

# A table is refused if its events with more than N photons reach this share of those with N. Dark
# counts and extra pairs give a few such events; many suggest that the stated N is too small.
_SURPLUS_LIMIT = 0.25


def outcome_columns(schedule: Schedule) -> list[str]:
    """The names of the buckets' columns."""
    return ["n_a", "n_b"] if schedule.has_a_and_b else [f"n_{b}" for b in range(schedule.buckets)]


def numbered_columns(table: Table) -> int:
    """How many of the columns n_0, n_1, ... the table has, without a gap."""
    count = 0
    while table.has(f"n_{count}"):
        count += 1
    return count


def _outcome_columns_in(table: Table, schedule: Schedule) -> list[str]:
    """`outcome_columns`; or n_0 and n_1, if the table numbers the two buckets of its own choice."""
    if schedule.kind.names_own_buckets and numbered_columns(table) == schedule.buckets:
        return [f"n_{b}" for b in range(schedule.buckets)]
    return outcome_columns(schedule)


def loss_columns(modes: int) -> list[str]:
    """The names of the columns with the input losses that a run's settings undo."""
    return [f"undone_mdb_{mode}" for mode in range(modes)]


def with_losses(schedule: Schedule, header: list[str], rows: list[list[int]]) -> Rows:
    """Add the `loss_columns` to `header` and `rows`, if `schedule` undoes input losses.

    The settings depend on those losses, so the labels alone would not identify them.
    """
    if schedule.undone_mdb is None:
        return header, rows
    losses = schedule.undone_mdb.tolist()
    return header + loss_columns(schedule.modes), [row + losses for row in rows]


def _with_conditions(schedule: Schedule, header: list[str], rows: list[list[Any]]) -> Rows:
    """Add the columns that `schedule` needs besides its labels: exposures and undone losses."""
    if schedule.seconds is not None:
        labels = map(tuple, schedule.labels.tolist())
        seconds = dict(zip(labels, schedule.seconds.tolist(), strict=True))
        width = len(schedule.label_names)
        header, rows = [*header, "seconds"], [[*row, seconds[tuple(row[:width])]] for row in rows]
    return with_losses(schedule, header, rows)


def open_counts(path: Path, decimal: str | None = None) -> Table:
    """Read a table of counts or patterns. `decimal` overrides the detected decimal mark."""
    keys = ["k", "l", "r", "m", "n_a", "n_b", "count", "file", "n_0", "basis", "j", "pattern"]
    aliases = {"counts": "count", "events": "count", "exposure": "seconds", "exposures": "seconds"}
    return read_table(path, [*keys, "setting", "unitary"], aliases, decimal)


def refuse_several_points(table: Table) -> None:
    """Refuse the table of a scan, whose points must not be taken for one experiment."""
    if table.has("point") and table.has("value") and len(set(table.text("point"))) > 1:
        raise InputError(
            f"{table.path}: its column point has several points of a scan, whose counts must not "
            "be added up. A scan moves as an archive: `labctl export RUN scan.labctl`. Or keep "
            "only the rows of one point"
        )


def read_counts(table: Table, schedule: Schedule) -> Histograms:
    """The histogram of each configuration of `schedule`, or an error that names what is wrong."""
    outcomes = _outcome_columns_in(table, schedule)
    if table.has("pattern") and not table.has(outcomes[0]):
        raise InputError(f"{table.path}: click patterns need their channels: add --tags RULES.toml")
    table.find_decimal_mark([*schedule.label_names, *outcomes, "count"])
    configurations = configurations_of(table, schedule)
    recorded = zip(*map(table.whole_numbers, outcomes), strict=True)
    counts = table.whole_numbers("count")
    first_row: dict[tuple[int, tuple[int, ...]], int] = {}
    histograms: dict[int, dict[tuple[int, ...], int]] = {}
    rows = zip(configurations, recorded, counts, strict=True)
    for row, (configuration, outcome, count) in enumerate(rows):
        earlier = first_row.setdefault((configuration, outcome), row)
        if earlier != row:
            cause = f"{schedule.describe(configuration)} with outcome {outcome}"
            if table.has("pattern"):
                cause += ". A table of click patterns needs its channels: add --tags RULES.toml"
            raise table.error(row, f"duplicate of line {table.lines[earlier]}: {cause}")
        if count or schedule.kind.import_only:
            histograms.setdefault(configuration, {})[outcome] = count
    return histograms


def configurations_of(table: Table, schedule: Schedule) -> list[int]:
    """The configuration that each row names."""
    index = {tuple(label): i for i, label in enumerate(schedule.labels.tolist())}
    labels = list(zip(*map(table.whole_numbers, schedule.label_names), strict=True))
    for row, label in enumerate(labels):
        if label not in index:
            named = " ".join(f"{n}={v}" for n, v in zip(schedule.label_names, label, strict=True))
            cause = f"{named} is not in the {schedule.name} schedule for M = {schedule.modes}"
            raise table.error(
                row, cause + (_modes_hint(table, schedule) or _loss_hint(schedule, label))
            )
    return [index[label] for label in labels]


def check_counts(table: Table, schedule: Schedule, histograms: Histograms, partial: bool) -> None:
    """Refuse the `histograms` of `table` if they do not suit the M and N of `schedule`.

    Missing configurations are refused too, unless the run is declared `partial`.
    """
    _check_photons(table.path, histograms, schedule.photons)
    missing = [
        f"({schedule.describe(i)})"
        for i in range(len(schedule))
        if not any(sum(outcome) == schedule.photons for outcome in histograms.get(i, ()))
    ]
    hint = _modes_hint(table, schedule)
    if missing and (hint or not partial):
        zeros = ". List a count of 0 too" if schedule.kind.import_only else ""
        raise InputError(
            f"{table.path}: {len(missing)} of the {len(schedule)} configurations for M = "
            f"{schedule.modes} are missing or have no {schedule.photons}-photon event: "
            + first_few(missing)
            + (hint or f"{zeros}. To import an unfinished run, add --partial")
        )


def _modes_hint(table: Table, schedule: Schedule) -> str:
    """Advice to append to an error if the indices suggest another M or start at 1; else ""."""
    indices = [name for name in schedule.label_names if name in ("k", "l", "m")]
    columns = [table.whole_numbers(name) for name in indices]
    if columns and min(map(min, columns)) == 1 and max(map(max, columns)) == schedule.modes:
        return ". No index is 0: they count from 0, so subtract 1 from each"
    seen = max((max(column) + 1 for column in columns), default=schedule.modes)
    # Only the index m is sure to reach M - 1.
    if seen == schedule.modes or (seen < schedule.modes and "m" not in indices):
        return ""
    return f". The indices run to {seen - 1}, which suggests --modes {seen}"


def _loss_hint(schedule: Schedule, label: tuple[int, ...]) -> str:
    """Advice to append to an error if `label` needs the `loss_columns`; else ""."""
    if not (can_undo(schedule) and schedule.has_circuit) or label != tuple(norm_label(schedule)):
        return ""
    return (
        ". A run whose settings undo input losses has that label, and the columns undone_mdb_0, …"
    )


def _check_photons(path: Path, histograms: Histograms, photons: int) -> None:
    totals: dict[int, int] = {}
    for histogram in histograms.values():
        for outcome, count in histogram.items():
            totals[sum(outcome)] = totals.get(sum(outcome), 0) + count
    surplus = sum(count for total, count in totals.items() if total > photons)
    if surplus >= _SURPLUS_LIMIT * totals.get(photons, 0):
        found = first_few(
            [f"{count:,} with {total}" for total, count in sorted(totals.items())], 12
        )
        raise InputError(
            f"{path}: the table does not fit N = {photons} photons; check --photons. "
            f"Events by number of photons: {found or 'none'}"
        )


def count_rows(schedule: Schedule, histograms: Histograms) -> Rows:
    """The header and the sorted rows of a count table."""
    rows = sorted(
        [*schedule.labels[index].tolist(), *outcome, count]
        for index, histogram in histograms.items()
        for outcome, count in histogram.items()
    )
    header = [*schedule.label_names, *outcome_columns(schedule), "count"]
    return _with_conditions(schedule, header, rows)


def as_dicts(header: list[str], rows: list[list[Any]]) -> list[dict[str, Any]]:
    """Each of the `rows` by the names in `header`."""
    return [dict(zip(header, row, strict=True)) for row in rows]


def read_patterns(
    table: Table, schedule: Schedule, buckets: Sequence[Bucket]
) -> dict[int, dict[int, int]]:
    """The events of each bit mask in `table`, for each configuration of `schedule`.

    If the table also has columns for the `buckets`, they must agree with the masks.
    """
    columns = _outcome_columns_in(table, schedule)
    sums = [name for name in columns if table.has(name)]
    table.find_decimal_mark([*schedule.label_names, *sums, "pattern", "count"])
    configurations, masks = configurations_of(table, schedule), table.whole_numbers("pattern")
    stated = {name: table.whole_numbers(name) for name in sums}
    channels = len(channels_of(buckets))
    first_row: dict[tuple[int, int], int] = {}
    patterns: dict[int, dict[int, int]] = {}
    rows = zip(configurations, masks, table.whole_numbers("count"), strict=True)
    for row, (configuration, mask, count) in enumerate(rows):
        if mask >> channels:
            cause = (
                f"{mask} is no bit mask of {channels} channels; the largest is {2**channels - 1}"
            )
            raise table.error(row, cause, "pattern")
        for name, found in zip(columns, _outcome_of(mask, buckets), strict=True):
            if name in stated and stated[name][row] != found:
                cause = f"pattern {mask} gives {found} with the channels of --tags"
                raise table.error(row, cause, name)
        earlier = first_row.setdefault((configuration, mask), row)
        if earlier != row:
            cause = f"{schedule.describe(configuration)} with pattern {mask}"
            raise table.error(row, f"duplicate of line {table.lines[earlier]}: {cause}")
        if count or schedule.kind.import_only:
            patterns.setdefault(configuration, {})[mask] = count
    return patterns


def pattern_rows(
    schedule: Schedule, buckets: Sequence[Bucket], patterns: Mapping[int, Patterns]
) -> Rows:
    """The header and sorted rows for the `patterns` of `schedule`, with the sums in `buckets`."""
    rows = sorted(
        [*schedule.labels[index].tolist(), *_outcome_of(mask, buckets), mask, count]
        for index, found in patterns.items()
        for mask, count in found.items()
    )
    header = [*schedule.label_names, *outcome_columns(schedule), "pattern", "count"]
    return _with_conditions(schedule, header, rows)


def _outcome_of(mask: int, buckets: Sequence[Bucket]) -> tuple[int, ...]:
    (outcome,) = bucket_sums({mask: 1}, buckets)
    return outcome
