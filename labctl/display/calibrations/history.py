"""A chip over time: the few values of each calibration that show how the chip and its bench age."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import ValidationError, model_validator

from calibration.chip.model import Reals, Sight, with_default_layout
from calibration.mesh.layout import Layout
from calibration.record import DetectorCalibration
from drivers import Config
from drivers.detection import channels_of
from labctl.display.calibrations.changes import offset_changes_rad
from labctl.display.calibrations.judging import Outcome
from labctl.display.calibrations.measured_parts import resistances_ohm
from labctl.physics.fock import Array
from labctl.store.calibrations import CalibrationStore, CalibrationSummary

# These methods fit the offsets to new readings. A refit's readings are older than its date.
_FRESH_METHODS = ("fit", "drift", "refine")


class _Stored(Config):
    """The small values of a stored calibration. A processor has none for heaters."""

    detector: DetectorCalibration | None = None
    visibility: float | None = None
    modes: int
    layout: Layout
    held: list[int] | None = None
    offset_rad: Reals | None = None
    resistance_ohm: Reals | None = None
    input_phases_known: bool = True
    sight: Sight | None = None

    _default_layout = model_validator(mode="before")(with_default_layout)

    @model_validator(mode="after")
    def _has_each_heater(self) -> Self:
        for values in (self.offset_rad, self.resistance_ohm):
            if values is not None and values.shape != (len(self.layout.shifters),):
                raise ValueError("a value is needed for each heater")
        return self

    @property
    def measured_ohm(self) -> Array | None:
        """The resistances, with NaN for the heaters that have none."""
        if self.resistance_ohm is None:
            return None
        return resistances_ohm(self.resistance_ohm, self.held or [])


_OF_THE_RECORD = ("detector", "visibility")
_KEYS = [name if name in _OF_THE_RECORD else f"model.{name}" for name in _Stored.model_fields]


@dataclass(frozen=True)
class Entry:
    """One calibration in a chip's history. A value that it did not measure itself is None.

    Attributes:
        since: The number of the calibration from which the two changes are counted.
        moved_rad: The rms change of the live heaters' offsets.
        mean_ohm: The heaters' mean resistance.
        ohm_change_percent: The largest relative change of one heater's resistance, with its sign.
        efficiencies: The relative efficiency of each channel, or else of each bucket, by name.
    """

    summary: CalibrationSummary
    since: int | None = None
    moved_rad: float | None = None
    mean_ohm: float | None = None
    ohm_change_percent: float | None = None
    efficiencies: dict[str, float] = field(default_factory=dict)
    visibility: float | None = None

    @property
    def made(self) -> datetime:
        """When it was made."""
        return datetime.fromisoformat(self.summary.created)

    @property
    def outcome(self) -> Outcome:
        """How it ended."""
        return Outcome.of(self.summary)


def in_time_order(found: Sequence[CalibrationSummary]) -> list[CalibrationSummary]:
    """Oldest first. An imported calibration has a new number, but keeps its date."""
    return sorted(found, key=lambda each: (each.created, each.calibration))


def history(store: CalibrationStore, of_chip: list[CalibrationSummary], part: slice) -> list[Entry]:
    """The entries of a `part` of one chip's calibrations, which are `in_time_order`.

    Only the values of that part are read, and of the few calibrations that it is compared with.
    """
    shown, baselines = of_chip[part], _baselines(of_chip)
    # A value that the first of them has kept came from the last one that passed or from a table.
    earlier = [each for each in of_chip[: part.start or 0] if each.passed is not False][-1:]
    numbers = [each.calibration for each in earlier + shown]
    wanted = {*numbers, *(baselines[n] for n in numbers if n in baselines)}
    stored = _read(store, wanted)
    entries, seen = [], set[object]()
    for summary in [each for each in of_chip if each.calibration in wanted]:
        number, since = summary.calibration, baselines.get(summary.calibration)
        if number in stored:
            entry = _entry(summary, stored[number], since, stored.get(since or 0), seen)
        else:
            entry = Entry(summary)
        entries.append(entry)
    listed = {each.calibration for each in shown}
    return [entry for entry in entries if entry.summary.calibration in listed]


def _baselines(of_chip: list[CalibrationSummary]) -> dict[int, int]:
    """For each calibration, the last full one or refinement before it that passed.

    After a heater table, the first refresh that passed takes that place.
    """
    found, baseline = {}, None
    for each in of_chip:
        if baseline is not None and each.method in _FRESH_METHODS:
            found[each.calibration] = baseline
        if each.method == "table":
            baseline = None
        elif each.passed and (each.method != "drift" or baseline is None):
            baseline = each.calibration
    return found


def _read(store: CalibrationStore, numbers: set[int]) -> dict[int, _Stored]:
    """A damaged calibration is left out."""
    found = {}
    for number, values in store.fields(numbers, *_KEYS).items():
        named = zip(_Stored.model_fields, values, strict=True)
        try:
            found[number] = _Stored(**{name: value for name, value in named if value is not None})
        except ValidationError:
            continue
    return found


def _entry(
    summary: CalibrationSummary,
    own: _Stored,
    since: int | None,
    baseline: _Stored | None,
    seen: set[object],
) -> Entry:
    """`seen` collects the values so far. One that comes again was kept, and not measured again."""

    def is_new(values: tuple[object, ...]) -> bool:
        was_seen = values in seen
        seen.add(values)
        return summary.method in _FRESH_METHODS and not was_seen

    ohm, efficiencies = own.measured_ohm, _efficiencies(own.detector)
    # Even a full calibration keeps the resistances, if its heater source cannot measure. But a
    # simulated source has no noise, so there the same values may have been measured again.
    has_new_ohm = own.resistance_ohm is not None and is_new(tuple(own.resistance_ohm))
    has_own_ohm = summary.method == "fit" and (has_new_ohm or summary.kind == "simulated")
    if ohm is not None and (not has_own_ohm or np.isnan(ohm).all()):
        ohm = None
    if baseline is None or baseline.layout != own.layout:
        moved_rad, change_percent = None, None
    else:
        moved_rad = _moved_rad(baseline, own)
        change_percent = _largest_change_percent(baseline.measured_ohm, ohm)
    return Entry(
        summary,
        since=None if moved_rad is None and change_percent is None else since,
        moved_rad=moved_rad,
        mean_ohm=None if ohm is None else float(np.nanmean(ohm)),
        ohm_change_percent=change_percent,
        efficiencies=efficiencies if is_new(tuple(efficiencies.items())) else {},
        visibility=own.visibility if summary.method in _FRESH_METHODS else None,
    )


def _efficiencies(detector: DetectorCalibration | None) -> dict[str, float]:
    if detector is None:
        return {}
    buckets = detector.buckets or ()
    if buckets and all(bucket.channels for bucket in buckets):
        return {f"channel {each.number}": each.efficiency for each in channels_of(buckets)}
    return {f"bucket {number}": value for number, value in enumerate(detector.efficiency)}


@lru_cache(maxsize=4)
def _shared(layout: Layout) -> Layout:
    """One object for equal layouts, so that their gauge is worked out once."""
    return layout


def _moved_rad(first: _Stored, second: _Stored) -> float | None:
    """None if the two have seen different parts of the chip, so that their offsets must differ."""
    if first.offset_rad is None or second.offset_rad is None or first.sight != second.sight:
        return None
    with_input_phases = first.input_phases_known and second.input_phases_known
    difference = second.offset_rad - first.offset_rad
    changes = offset_changes_rad(_shared(first.layout), difference, with_input_phases)
    is_live = ~np.isin(np.arange(len(changes)), (first.held or []) + (second.held or []))
    return float(np.sqrt(np.mean(changes[is_live] ** 2))) if is_live.any() else None


def _largest_change_percent(first: Array | None, second: Array | None) -> float | None:
    if first is None or second is None:
        return None
    changes = 100 * (second / first - 1)
    return None if np.isnan(changes).all() else float(changes[np.nanargmax(np.abs(changes))])
