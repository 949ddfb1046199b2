"""Reading a table with the photons or clicks at each output, as a cloud processor reports them.

Its columns n_0, n_1, ... are the outputs of the schedule's own chip. A larger processor has more of
them, and a photon in one of those counts as lost.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from drivers.detection import Bucket, Patterns, channels_of
from labctl.errors import InputError, first_few
from labctl.files.counts import Histograms, configurations_of, numbered_columns
from labctl.formats.table import Table
from labctl.physics.fock import Array
from labctl.schedules import Schedule

# A detector that resolves number reads two photons for about 1 in M of those that it counts. After
# this many without a pair, it is a threshold detector.
_PHOTONS_WITHOUT_A_PAIR = 1000
# A real chip leaks a little light to the unused outputs. More suggests a misplaced circuit.
_USUAL_LEAKAGE = 0.05


def lists_outputs(table: Table, schedule: Schedule, buckets: Sequence[Bucket]) -> bool:
    """Whether the outcome in `table` is a number for each output, and not one for each bucket."""
    if not table.has("n_0") or any(map(table.has, ("n_a", "pattern", "file"))):
        return False
    if not schedule.kind.names_own_buckets:
        return True
    return all(bucket.outputs for bucket in buckets) and numbered_columns(table) > len(buckets)


def read_photon_numbers(table: Table, schedule: Schedule, trusted: bool) -> Histograms:
    """The histogram of each configuration, with the outputs summed into the schedule's buckets.

    A table that looks like threshold detectors' is refused, unless it is `trusted`.
    """
    watched = [port for ports in schedule.ports for port in ports]
    configurations, numbers, counts = _read_rows(table, schedule, watched)
    if schedule.photons > 1 and not trusted:
        _require_pairs(table, schedule, numbers[:, watched], counts)
    sums = np.stack([numbers[:, ports].sum(axis=1) for ports in schedule.ports], axis=1)
    histograms: dict[int, Counter[tuple[int, ...]]] = defaultdict(Counter)
    for configuration, outcome, count in zip(configurations, sums.tolist(), counts, strict=True):
        if count:
            histograms[configuration][tuple(outcome)] += count
    return dict(histograms)


def read_clicks(table: Table, schedule: Schedule, buckets: Sequence[Bucket]) -> dict[int, Patterns]:
    """The events of each bit mask, for `buckets` with one threshold detector on each output."""
    watched = [c.output for c in channels_of(buckets) if c.output is not None]
    if len(set(watched)) < len(channels_of(buckets)) or any(b.detectors is None for b in buckets):
        raise InputError(
            f"{table.path}: with a column for each output, each channel of --tags must be a "
            "threshold detector on an output of its own, as `outputs` states it. For detectors "
            "that resolve the photon number, leave out --tags"
        )
    configurations, numbers, counts = _read_rows(table, schedule, watched)
    clicks = numbers[:, watched]
    has_events = np.array(counts) > 0
    for row, channel in np.argwhere((clicks > 1) & has_events[:, None])[:1].tolist():
        cause = (
            f"{clicks[row, channel]} photons, but a threshold detector reads 0 or 1. If all the "
            "detectors resolve the photon number, leave out --tags"
        )
        raise table.error(row, cause, f"n_{watched[channel]}")
    masks = clicks @ (1 << np.arange(len(watched), dtype=np.int64))
    patterns: dict[int, Counter[int]] = defaultdict(Counter)
    for configuration, mask, count in zip(configurations, masks.tolist(), counts, strict=True):
        # In the user's own settings, a count of 0 says that the outcome was watched.
        if count or schedule.kind.import_only:
            patterns[configuration][mask] += count
    return dict(patterns)


def _read_rows(
    table: Table, schedule: Schedule, watched: list[int]
) -> tuple[list[int], Array, list[int]]:
    """Each row's configuration, its numbers (rows, outputs), and its count."""
    columns = [f"n_{output}" for output in range(max(numbered_columns(table), 1 + max(watched)))]
    table.find_decimal_mark([*schedule.label_names, *columns, "count"])
    configurations = configurations_of(table, schedule)
    counts = table.whole_numbers("count")
    patterns = list(zip(*map(table.whole_numbers, columns), strict=True))
    first_row: dict[tuple[int, tuple[int, ...]], int] = {}
    for row, (configuration, pattern) in enumerate(zip(configurations, patterns, strict=True)):
        if (earlier := first_row.setdefault((configuration, pattern), row)) != row:
            cause = f"{schedule.describe(configuration)} with outcome {pattern}"
            raise table.error(row, f"duplicate of line {table.lines[earlier]}: {cause}")
    numbers = np.array(patterns, dtype=np.int64)
    photons = np.array(counts, dtype=float) @ numbers
    if (leaked := np.delete(photons, watched).sum()) > _USUAL_LEAKAGE * photons.sum():
        table.notices.append(
            f"{table.path}: {leaked / photons.sum():.0%} of the photons are in outputs that no "
            f"bucket watches, and count as lost. The buckets watch {first_few(_names(watched))}"
        )
    return configurations, numbers, counts


def _require_pairs(table: Table, schedule: Schedule, numbers: Array, counts: list[int]) -> None:
    """Refuse outputs that never show two photons. Their sums would give a plausible wrong state."""
    events = np.array(counts, dtype=float)
    has_pairs = events @ (numbers > 1) > 0
    is_clear = events @ numbers >= _PHOTONS_WITHOUT_A_PAIR
    suspects = ~has_pairs & is_clear if has_pairs.any() else events @ numbers > 0
    if suspects.any():
        zeros = " ".join(["0"] * schedule.buckets)
        raise InputError(
            f"{table.path}: no event has two photons in "
            f"{first_few(_names(np.flatnonzero(suspects).tolist()))}, so these look like threshold "
            "detectors, whose sums give a wrong state. Add --tags and --transfer, as the folder's "
            f"README.txt says. If they do resolve the photon number, add --detectors {zeros}"
        )


def _names(outputs: list[int]) -> list[str]:
    return [f"n_{output}" for output in outputs]
