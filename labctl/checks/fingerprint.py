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
from labctl.errors import first_few
from labctl.safety.connection import Connection
from labctl.store.bench_record import BenchRecord
from labctl.store.calibrations import CalibrationStore
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.location import database_path

log = logging.getLogger(__name__)

# A smaller relative change of a resistance is not reported. It is under the default
# `resistance_tolerance` of 0.05, so that a warning comes before a refusal.
_REPORTED_CHANGE = 0.02
# A median response under this share of the expected one suggests that the supply is off.
_NO_RESPONSE_SHARE = 0.05
# A resistance that has grown by this factor is reported as an open circuit.
_OPEN_CIRCUIT_RATIO = 50
# Fewer channels than this could match their neighbours' resistances by chance.
_MIN_SHIFT_MATCHES = 4


@dataclass(frozen=True)
class ExpectedFingerprint:
    """What a bench should look like, by its calibration and by the last run on it.

    An imported calibration is "on trial" until a run or `labctl calibration adopt` confirms it.
    Meanwhile `displaced` is the calibration that it replaced. `last_seen` is the record of the
    bench in the run `last_run`.
    """

    calibration: Calibration | None = None
    displaced: Calibration | None = None
    last_run: int | None = None
    last_seen: BenchRecord | None = None

    @classmethod
    def of(
        cls, bench: Bench, calibration: Calibration | None, db: str | Path | None
    ) -> "ExpectedFingerprint":
        """What `calibration` and the database `db` say of `bench`."""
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


def take_fingerprint(connection: Connection, expected: ExpectedFingerprint) -> Fingerprint:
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
    caveats = (
        [f"The bench has changed since its calibration: {first_few(changes)}."] if changes else []
    )
    for warning in (*caveats, *changes_since_last_run(expected, instruments, survey, channels)):
        log.warning("%s", warning)
    measured = zip(channels, survey.resistance_ohm.tolist(), strict=True) if survey else ()
    resistances = {channel: round(ohm, 3) for channel, ohm in measured if np.isfinite(ohm)}
    return Fingerprint(instruments, resistances, caveats)


def _other_instruments(expected: ExpectedFingerprint, instruments: dict[str, str]) -> list[str]:
    """The instruments that have changed since the calibration, or else since the last run."""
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
        advice = f"The instruments have changed: {first_few(other_instruments)}. Check their ports"
    elif (
        np.nanmedian(survey.response / survey.response_of(model.resistance_ohm))
        < _NO_RESPONSE_SHARE
    ):
        advice = "Is the heater supply on, and the chip connected?"
    elif mistake := _wiring_mistake(survey, model.channels, model.resistance_ohm, tolerance):
        advice = mistake
    else:
        advice = "Check the wiring and that this is the chip's own calibration, or calibrate again"
    found = _resistance_changes(wrong, model.channels, model.resistance_ohm, survey.resistance_ohm)
    raise BenchError(
        f"the heaters do not match the calibration of {calibration.chip} within "
        f"resistance_tolerance = {tolerance:g}, so they got only a low drive: "
        f"{first_few(found)}. {advice}"
    )


def _wiring_mistake(survey: Survey, channels: list[int], known_ohm: Array, tolerance: float) -> str:
    """Two swapped cables or an off-by-one numbering, if either explains the resistances."""
    by_channel = dict(zip(channels, known_ohm.tolist(), strict=True))
    wrong = np.flatnonzero(survey.differing(known_ohm, tolerance))
    if len(wrong) == 2:
        exchanged = known_ohm.copy()
        exchanged[wrong] = known_ohm[wrong[::-1]]
        if not survey.differing(exchanged, _REPORTED_CHANGE).any():
            first, second = (channels[heater] for heater in wrong)
            return f"Channels {first} and {second} have each other's resistance: swap their cables"
    for shift in (1, -1):
        shifted = _in_order(by_channel, [channel + shift for channel in channels])
        compared = np.isfinite(shifted * survey.resistance_ohm).sum()
        if compared >= _MIN_SHIFT_MATCHES and not survey.differing(shifted, _REPORTED_CHANGE).any():
            return (
                f"Each channel n has the resistance of channel n{shift:+d}, so the numbering is "
                "off by one. Check the connector, first_channel and chip.channels"
            )
    return ""


def changes_since_calibration(
    expected: ExpectedFingerprint, instruments: dict[str, str], survey: Survey | None
) -> list[str]:
    """How `instruments` and the resistances in `survey` differ from the `expected` calibration.

    Without a survey, a calibration on trial is compared with the resistances known before it.
    """
    if (calibration := expected.calibration) is None:
        return []
    model = calibration.model
    changes = _instrument_changes(calibration.instruments, instruments)
    if survey is not None:
        now, changed = (
            survey.resistance_ohm,
            survey.differing(model.resistance_ohm, _REPORTED_CHANGE),
        )
    elif expected.displaced is not None:
        before = expected.displaced.model
        known = dict(zip(before.channels, before.resistance_ohm.tolist(), strict=True))
        seen = expected.last_seen.resistance_ohm if expected.last_seen else {}
        now = _in_order(known | seen, model.channels)
        changed = model.live & (np.abs(now / model.resistance_ohm - 1) > _REPORTED_CHANGE)
    else:
        return changes
    return changes + _resistance_changes(changed, model.channels, model.resistance_ohm, now)


def changes_since_last_run(
    expected: ExpectedFingerprint,
    instruments: dict[str, str],
    survey: Survey | None,
    channels: list[int],
) -> list[str]:
    """A sentence on how the bench differs from the last run in `expected`, or an empty list.

    `instruments` are the present identities, and `survey` has the resistances on `channels`.
    """
    if (seen := expected.last_seen) is None:
        return []
    changes = _instrument_changes(seen.instruments, instruments)
    if survey is not None:
        was = _in_order(seen.resistance_ohm, channels)
        changed = survey.differing(was, _REPORTED_CHANGE)
        changes += _resistance_changes(changed, channels, was, survey.resistance_ohm)
    if not changes:
        return []
    return [f"The bench has changed since run {expected.last_run}: {first_few(changes)}."]


def refusal_on_trial(expected: ExpectedFingerprint, changes: list[str]) -> str:
    """Why an imported calibration may not drive the chip, and what to do."""
    assert expected.calibration is not None and expected.displaced is not None
    return (
        f"the imported calibration of {expected.calibration.chip} does not match this bench: "
        f"{first_few(changes)}. `labctl calibration adopt {expected.displaced.uuid}` goes back "
        "to the one before. If the import is right, confirm it with `labctl calibration adopt "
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
    """A phrase for each heater in the mask `changed`, the largest relative change first."""
    heaters = sorted(np.flatnonzero(changed), key=lambda h: -abs(np.log(now[h] / was[h])))
    return [
        f"channel {channels[h]} was {was[h]:.5g} ohm and is "
        + ("open" if now[h] > _OPEN_CIRCUIT_RATIO * was[h] else f"{now[h]:.5g} ohm")
        for h in heaters
    ]
