"""A bench's fingerprint: its instruments' identities and its heaters' resistances."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from calibration.record import Calibration
from drivers import BenchError
from drivers.heating.metering import Survey
from drivers.interfaces.device import Array
from labctl.bench.bench import Bench
from labctl.errors import some
from labctl.safety.connection import Connection
from labctl.store.bench_record import BenchRecord
from labctl.store.calibrations import CalibrationStore
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)

# A smaller change of a resistance goes unmentioned.
_NOTICEABLE = 0.02


@dataclass(frozen=True)
class Expected:
    """What a bench should look like, by its calibration and by the last run on it.

    `displaced` is set while the calibration is on trial: an import has put it in the place of that
    one, and since then neither a run nor `labctl calibration adopt` has confirmed it.
    """

    calibration: Calibration | None = None
    displaced: Calibration | None = None
    last_run: int | None = None
    last_seen: BenchRecord | None = None

    @classmethod
    def of(cls, bench: Bench, calibration: Calibration | None, db: str | Path | None) -> "Expected":
        """What the database `db` knows of `bench`."""
        if not database_path(db).exists():
            return cls(calibration)
        chip = calibration.chip if calibration else None
        with Database(db) as database:
            run, seen = RunStore(database).last_seen(bench.kind, bench.name, chip) or (None, None)
            displaced = CalibrationStore(database).displaced(chip) if chip else None
        if calibration and seen and seen.calibration == calibration.uuid:
            displaced = None
        return cls(calibration, displaced, run, seen)


@dataclass(frozen=True)
class Fingerprint:
    """What a bench looks like now. `caveats` say how it differs from its calibration."""

    instruments: dict[str, str]
    resistance_ohm: dict[int, float] = field(default_factory=dict)
    caveats: list[str] = field(default_factory=list)


def take_fingerprint(connection: Connection, expected: Expected) -> Fingerprint:
    """Measure it at a low drive, name every change, and refuse a calibration that does not fit."""
    guard, calibration = connection.bench.chip.power_guard, expected.calibration
    survey, channels, instruments = None, [], dict(connection.identities)
    if calibration is not None:
        live, channels = calibration.model.live, guard.channels()
        survey = connection.attempt(lambda: guard.survey(live), "measuring the heaters")
    if calibration is not None and survey is not None:
        if np.isnan(survey.resistance_ohm).all():
            log.warning("the heater source cannot measure, so a failed heater will go unnoticed")
            survey = None
        else:
            others = _other_instruments(expected, instruments)
            _require_fit(survey, calibration, guard.resistance_tolerance(), others)
    changes = changes_since_calibration(expected, instruments, survey)
    if changes and expected.displaced is not None:
        raise BenchError(refusal_on_trial(expected, changes))
    caveats = [f"The bench has changed since its calibration: {some(changes)}."] * bool(changes)
    for warning in (*caveats, *changes_since_last_run(expected, instruments, survey, channels)):
        log.warning("%s", warning)
    measured = zip(channels, survey.resistance_ohm.tolist(), strict=True) if survey else ()
    resistances = {channel: round(ohm, 3) for channel, ohm in measured if np.isfinite(ohm)}
    return Fingerprint(instruments, resistances, caveats)


def _other_instruments(expected: Expected, instruments: dict[str, str]) -> list[str]:
    """Those that have changed since the calibration, or else since the last run."""
    known = expected.last_seen.instruments if expected.last_seen else {}
    if expected.calibration is not None:
        known = known | expected.calibration.instruments
    return _instrument_changes(known, instruments)


def _require_fit(
    survey: Survey, calibration: Calibration, tolerance: float, other_instruments: list[str]
) -> None:
    model = calibration.model
    wrong = survey.differing(model.resistance_ohm, tolerance)
    if not wrong.any():
        return
    if other_instruments:
        advice = f"The instruments have changed: {some(other_instruments)}. Check their ports"
    elif np.nanmedian(survey.response / survey.response_of(model.resistance_ohm)) < 0.05:
        advice = "Is the heater supply on, and the chip connected?"
    elif mix_up := _mix_up(survey, model.channels, model.resistance_ohm, tolerance):
        advice = mix_up
    else:
        advice = "Check the wiring and that this is the chip's own calibration, or calibrate again"
    found = _resistance_changes(wrong, model.channels, model.resistance_ohm, survey.resistance_ohm)
    raise BenchError(
        f"the heaters do not match the calibration of {calibration.chip} within "
        f"resistance_tolerance = {tolerance:g}, so they got only a low drive: "
        f"{some(found)}. {advice}"
    )


def _mix_up(survey: Survey, channels: list[int], known_ohm: Array, tolerance: float) -> str:
    """A numbering or a pair of cables that would explain the resistances, if there is one."""
    by_channel = dict(zip(channels, known_ohm.tolist(), strict=True))
    wrong = np.flatnonzero(survey.differing(known_ohm, tolerance))
    if len(wrong) == 2:
        exchanged = known_ohm.copy()
        exchanged[wrong] = known_ohm[wrong[::-1]]
        if not survey.differing(exchanged, _NOTICEABLE).any():
            first, second = (channels[heater] for heater in wrong)
            return f"Channels {first} and {second} have each other's resistance: swap their cables"
    for shift in (1, -1):
        shifted = _in_order(by_channel, [channel + shift for channel in channels])
        compared = np.isfinite(shifted * survey.resistance_ohm).sum()
        if compared > 3 and not survey.differing(shifted, _NOTICEABLE).any():
            return (
                f"Each channel n has the resistance of channel n{shift:+d}, so the numbering is "
                "off by one. Check the connector, first_channel and chip.channels"
            )
    return ""


def changes_since_calibration(
    expected: Expected, instruments: dict[str, str], survey: Survey | None
) -> list[str]:
    """Without a `survey`, a calibration on trial is held to what was known before it came."""
    if (calibration := expected.calibration) is None:
        return []
    model = calibration.model
    changes = _instrument_changes(calibration.instruments, instruments)
    if survey is not None:
        now, changed = survey.resistance_ohm, survey.differing(model.resistance_ohm, _NOTICEABLE)
    elif expected.displaced is not None:
        before = expected.displaced.model
        known = dict(zip(before.channels, before.resistance_ohm.tolist(), strict=True))
        seen = expected.last_seen.resistance_ohm if expected.last_seen else {}
        now = _in_order(known | seen, model.channels)
        changed = model.live & (np.abs(now / model.resistance_ohm - 1) > _NOTICEABLE)
    else:
        return changes
    return changes + _resistance_changes(changed, model.channels, model.resistance_ohm, now)


def changes_since_last_run(
    expected: Expected, instruments: dict[str, str], survey: Survey | None, channels: list[int]
) -> list[str]:
    """One sentence, or none."""
    if (seen := expected.last_seen) is None:
        return []
    changes = _instrument_changes(seen.instruments, instruments)
    if survey is not None:
        was = _in_order(seen.resistance_ohm, channels)
        changed = survey.differing(was, _NOTICEABLE)
        changes += _resistance_changes(changed, channels, was, survey.resistance_ohm)
    return [f"The bench has changed since run {expected.last_run}: {some(changes)}."] * bool(
        changes
    )


def refusal_on_trial(expected: Expected, changes: list[str]) -> str:
    """Why an imported calibration may not drive the chip, and what to do."""
    assert expected.calibration is not None and expected.displaced is not None
    return (
        f"the imported calibration of {expected.calibration.chip} does not match this bench: "
        f"{some(changes)}. `labctl calibration adopt {expected.displaced.uuid}` goes back to the "
        f"one before. If the import is right, confirm it with `labctl calibration adopt "
        f"{expected.calibration.uuid}`"
    )


def _in_order(resistance_ohm: dict[int, float], channels: list[int]) -> Array:
    return np.array([resistance_ohm.get(channel, np.nan) for channel in channels])


def _instrument_changes(was: dict[str, str], now: dict[str, str]) -> list[str]:
    both = [name for name in now if name in was]
    return [
        f"{name} was {was[name]!r} and is {now[name]!r}" for name in both if was[name] != now[name]
    ]


def _resistance_changes(changed: Array, channels: list[int], was: Array, now: Array) -> list[str]:
    """The largest first."""
    heaters = sorted(np.flatnonzero(changed), key=lambda h: -abs(np.log(now[h] / was[h])))
    return [
        f"channel {channels[h]} was {was[h]:.5g} ohm and is "
        + ("open" if now[h] > 50 * was[h] else f"{now[h]:.5g} ohm")
        for h in heaters
    ]
