"""The counts of one exposure, and those of one setting of the chip."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from labctl.physics.detection import Histogram, Patterns
from labctl.physics.fock import Array

Key = TypeVar("Key")


class Record(NamedTuple):
    """One configuration in one pass.

    `transfer` (outputs, M) is what a calibration predicts for the heaters' `power_mw`.
    `accidentals` are the patterns of a time tagger's delayed window.
    """

    repeat: int
    configuration: int
    histogram: Histogram
    patterns: Patterns | None = None
    transfer: Array | None = None
    power_mw: Array | None = None
    accidentals: Patterns | None = None


def by_setting(records: Sequence[Record]) -> list[Record]:
    """Passes are added up, unless the chip was set in another way, as after a new calibration."""
    settings: dict[tuple[int, bytes], list[Record]] = {}
    for record in records:
        matrix = b"" if record.transfer is None else record.transfer.tobytes()
        settings.setdefault((record.configuration, matrix), []).append(record)
    return [passes[0] if len(passes) == 1 else _added(passes) for passes in settings.values()]


def _added(passes: list[Record]) -> Record:
    return passes[0]._replace(
        histogram=_sum(record.histogram for record in passes) or {},
        patterns=_sum(record.patterns for record in passes),
        accidentals=_sum(record.accidentals for record in passes),
    )


def _sum(tables: Iterable[Mapping[Key, int] | None]) -> Mapping[Key, int] | None:
    total: Counter[Key] = Counter()
    for table in tables:
        if table is None:
            return None
        total.update(table)
    return total
