"""The buckets of a table of the user's own matrices, and the rows that feed them."""

from collections.abc import Sequence

from drivers.detection import Bucket
from labctl.errors import InputError
from labctl.files.counts import numbered_columns
from labctl.formats.table import Table
from labctl.physics import fock
from labctl.physics.detection import Group, Ports, groups_of
from labctl.schedules import Schedule, unitaries

# The most ways for N photons to arrive in one setting, and in all settings together. They are
# those that the analysis of any other run can take.
_MAX_ARRIVALS, _MAX_ARRIVALS_IN_ALL = 5000, 2_500_000
# Outcomes are enumerated for each detector, with one photon more than N too.
_MAX_DETECTORS = 128


def buckets_in(table: Table) -> int:
    """The number of buckets that the columns name: two for n_a and n_b, or one for each n_i."""
    return 2 if table.has("n_a") else numbered_columns(table) or 2


def ports_of(
    table: Table, buckets: Sequence[Bucket], rows: int, wired: Ports | None
) -> list[list[int]]:
    """The rows of the matrices that feed each of the `buckets`.

    They are the outputs that its channels watch, or else those that an exported run was `wired`
    to. Otherwise the buckets share the `rows` equally and in order, so A has the first half.
    """
    if wired is None or len(wired) != len(buckets):
        size, rest = divmod(rows, len(buckets))
        is_one_for_each = not table.has("n_a") and numbered_columns(table) > 0
        if (rest or (is_one_for_each and size > 1)) and not all(b.outputs for b in buckets):
            raise InputError(
                f"{table.path}: the matrices have {rows} rows for {len(buckets)} buckets. Give a "
                "column n_0, n_1, ... for each row, or an even number of rows for n_a and n_b, or "
                "each bucket's `outputs` in a --tags file"
            )
        wired = [range(size * b, size * (b + 1)) for b in range(len(buckets))]
    ports = [list(b.outputs or default) for b, default in zip(buckets, wired, strict=True)]
    watched = [port for each in ports for port in each]
    if not all(ports) or len(set(watched)) < len(watched):
        raise InputError("each bucket needs outputs of its own: give `outputs` for all, or none")
    if not 0 <= min(watched) <= max(watched) < rows:
        raise InputError(
            f"a detector watches output {max(watched)}, but the matrices have the rows 0 to "
            f"{rows - 1}"
        )
    return ports


def require_size(schedule: Schedule, buckets: Sequence[Bucket], ports: Ports) -> None:
    """Refuse more outcomes than the analysis of `schedule` can take on these detectors."""
    groups = len(groups_of(buckets, ports))
    if schedule.kind.whole_chip:
        unitaries.require_size(schedule, groups)
        return
    arrivals = fock.dimension(groups, schedule.photons)
    is_too_many = arrivals > _MAX_ARRIVALS or len(schedule) * arrivals > _MAX_ARRIVALS_IN_ALL
    if is_too_many or groups > _MAX_DETECTORS:
        raise InputError(
            f"{len(schedule):,} settings with {arrivals:,} outcomes on {groups:,} detectors are "
            f"too many; the limits are {_MAX_DETECTORS} detectors, {_MAX_ARRIVALS:,} outcomes in a "
            f"setting and {_MAX_ARRIVALS_IN_ALL:,} in all"
        )


def every_pattern(schedule: Schedule, buckets: Sequence[Bucket]) -> dict[int, int]:
    """A count of 0 for each outcome with N clicks, all of which a recording watches.

    One click pattern stands for those that differ only within detectors that see the same light.
    """
    groups = groups_of(buckets, [()] * len(buckets))
    found = {}
    for outcome in fock.patterns(len(groups), schedule.photons).tolist():
        masks = [_mask_of(group, clicks) for group, clicks in zip(groups, outcome, strict=True)]
        if None not in masks:
            found[sum(mask or 0 for mask in masks)] = 0
    return found


def _mask_of(group: Group, clicks: int) -> int | None:
    """A pattern with that many `clicks` in the `group`, or None if it cannot record so many."""
    bits = [1 << i for i in range(group.bits.bit_length()) if group.bits >> i & 1]
    if clicks > len(bits):
        return None
    fired = bits[:clicks]
    return sum(fired[-1:] if group.detectors.detectors is None else fired)
