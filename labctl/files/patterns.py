"""Tables of click patterns: a row for each configuration and bit mask."""

from collections.abc import Mapping, Sequence

from drivers.detection import Bucket, Patterns, bucket_sums, channels_of
from labctl.files.counts import Rows, configurations_of, outcome_columns, with_losses
from labctl.formats.table import Table
from labctl.schedules import Schedule


def read_patterns(
    table: Table, schedule: Schedule, buckets: Sequence[Bucket]
) -> dict[int, dict[int, int]]:
    """The patterns of each configuration. Bucket sums in the table must agree with them."""
    sums = [name for name in outcome_columns(schedule) if table.has(name)]
    table.settle_mark([*schedule.label_names, *sums, "pattern", "count"])
    configurations, masks = configurations_of(table, schedule), table.wholes("pattern")
    stated = {name: table.wholes(name) for name in sums}
    channels = len(channels_of(buckets))
    first_row: dict[tuple[int, int], int] = {}
    patterns: dict[int, dict[int, int]] = {}
    rows = zip(configurations, masks, table.wholes("count"), strict=True)
    for row, (configuration, mask, count) in enumerate(rows):
        if mask >> channels:
            cause = (
                f"{mask} is no bit mask of {channels} channels; the largest is {2**channels - 1}"
            )
            raise table.error(row, cause, "pattern")
        for name, found in zip(outcome_columns(schedule), _sums(mask, buckets), strict=True):
            if name in stated and stated[name][row] != found:
                cause = f"pattern {mask} gives {found} with the channels of --tags"
                raise table.error(row, cause, name)
        earlier = first_row.setdefault((configuration, mask), row)
        if earlier != row:
            cause = f"{schedule.describe(configuration)} with pattern {mask}"
            raise table.error(row, f"duplicate of line {table.lines[earlier]}: {cause}")
        if count:
            patterns.setdefault(configuration, {})[mask] = count
    return patterns


def pattern_rows(
    schedule: Schedule, buckets: Sequence[Bucket], patterns: Mapping[int, Patterns]
) -> Rows:
    """The header and the sorted rows of a pattern table."""
    rows = sorted(
        [*schedule.labels[index].tolist(), *_sums(mask, buckets), mask, count]
        for index, found in patterns.items()
        for mask, count in found.items()
    )
    header = [*schedule.label_names, *outcome_columns(schedule), "pattern", "count"]
    return with_losses(schedule, header, rows)


def _sums(mask: int, buckets: Sequence[Bucket]) -> tuple[int, ...]:
    (outcome,) = bucket_sums({mask: 1}, buckets)
    return outcome
