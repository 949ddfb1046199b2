"""Holding the heaters to what the source's own meters say."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drivers.errors import BenchError, HeaterMismatch
from drivers.heating.bank import HeaterBank
from drivers.heating.limits import Loads
from drivers.heating.outputs import MOST_HEATER_OHM, READ_BACK_TOLERANCE, Outputs, differs
from drivers.interfaces.device import Array

# How far a sound meter may be off at a low drive.
_METER_ERROR = {"V": 0.25, "mA": 0.02}
# The faintest drive keeps the limits on any heater between these resistances.
_LEAST_OHM = 1.0
_MOST_RUNGS = 5
_SURVEY_SHARE = 0.25
# A model without a rise of resistance with power is this much less sure of a hot heater.
_UNMODELLED_RISE = 0.25
# Reading back may take this share of the bench's time, and always this long.
_READING_SHARE = 0.1
_LEAST_READING_S = 0.5
# From this share of the limit on, the total power is measured before counting too.
_NEAR_THE_LIMIT = 0.75


@dataclass(frozen=True)
class Survey:
    """Each heater's cold resistance at a low drive, or NaN if it was not driven or measured.

    `response` is the current under voltage drive, or the voltage under current drive.
    """

    resistance_ohm: Array
    response: Array
    by_voltage: bool

    def response_of(self, resistance_ohm: Array) -> Array:
        """The response that heaters of those resistances would have given."""
        ratio = self.resistance_ohm / resistance_ohm
        return np.asarray(self.response * (ratio if self.by_voltage else 1 / ratio))

    def differing(self, resistance_ohm: Array, tolerance: float) -> Array:
        """A mask of the heaters that are surely further than `tolerance` from those values."""
        expected = self.response_of(resistance_ohm)
        error = _METER_ERROR["mA" if self.by_voltage else "V"]
        return np.asarray(np.abs(self.response - expected) > tolerance * expected + error)


class HeaterMeters:
    """The V and mA that a bank's sources measure, against what the heaters were set to.

    `tolerance` is the relative change of a resistance that counts as a fault. `checks` counts the
    calls of `verify` that have passed.
    """

    def __init__(self, bank: HeaterBank, tolerance: float, settle: Callable[[], None]) -> None:
        self._bank, self._envelope = bank, bank.envelope
        self._tolerance, self._settle = tolerance, settle
        self._driven = int(bank.envelope.drive == "current")
        self._units = ("V", "mA") if self._driven == 0 else ("mA", "V")
        heaters = len(bank.envelope.channels)
        self.checks = 0
        self._checked_at: float | None = None
        # For each heater, the first check that it passed unread, since it was last read.
        self._unread_since = np.full(heaters, np.inf)
        self._read_at = np.full(heaters, -1.0)
        self._has_meter = np.zeros((2, heaters), dtype=bool)
        self._reading_all_at_once: set[Outputs] = set()

    def low_drive(self, share: float, live: Array) -> tuple[Array, Array]:
        """Drive the `live` heaters with `share` of their limit, or as much as each can bear.

        No resistance is trusted: the drive climbs from a faint one, each time by what the last
        reading shows to be safe. Returns the drive reached, and the response to it.
        """
        envelope = self._envelope
        own, other = envelope.own_limit, envelope.response_limit
        wanted = np.minimum(share * own, envelope.ceiling) * live
        faintest = other * (1e-3 * _LEAST_OHM if self._driven == 0 else 1e3 / MOST_HEATER_OHM)
        drive = self._within_total(np.minimum(wanted, faintest), envelope.power_mw)
        for rungs_left in reversed(range(_MOST_RUNGS)):
            self._bank.set(drive)
            self._settle()
            measured = self._bank.read()
            self._has_meter |= np.isfinite(measured)
            response = measured[1 - self._driven]
            bearable = self._bearable(drive, response, wanted)
            if not rungs_left or np.all(bearable <= 1.5 * drive):
                break
            drive = bearable
        return drive, response

    def _bearable(self, drive: Array, response: Array, wanted: Array) -> Array:
        """`wanted`, lowered to half the limits by the most that the heaters could be drawing."""
        most = np.abs(response) + _METER_ERROR[self._units[1]]
        slope = most / np.maximum(drive, 1e-12)
        bearable = np.minimum(wanted, 0.5 * self._envelope.response_limit / slope)
        bearable = np.where(np.isnan(response), drive, bearable)
        measured = self._within_total(bearable, lambda values: values**2 * np.nan_to_num(slope))
        return self._within_total(measured, self._envelope.power_mw)

    def _within_total(self, drive: Array, power_mw: Callable[[Array], Array]) -> Array:
        while power_mw(drive).sum() > 0.5 * self._envelope.limits.max_total_power_mw:
            drive = 0.8 * drive
        return drive

    def survey(self, live: Array) -> Survey:
        """Measure the resistances of the `live` heaters, and hold later drives to them."""
        found, modelled = self._resistances(live), self._loads.resistance_ohm
        expected = found.response_of(modelled)
        hotter = found.differing(modelled, 0.0) & (found.response > expected)
        self._envelope.excess = np.where(hotter, found.response / expected, 1.0)
        self._unread_since[:] = np.inf
        return found

    @property
    def _loads(self) -> Loads:
        assert self._envelope.loads is not None
        return self._envelope.loads

    def _resistances(self, live: Array) -> Survey:
        drive, response = self.low_drive(_SURVEY_SHARE, live)
        response = np.where(live, np.maximum(response, 1e-6), np.nan)
        volts, milliamperes = (response, drive) if self._driven else (drive, response)
        volts = volts - 1e-3 * self._loads.ground_ohm * np.nansum(milliamperes)
        warming = 1 + self._loads.rise_per_mw * volts * milliamperes
        ohm = 1e3 * volts / np.maximum(milliamperes, 1e-12) / warming
        return Survey(ohm, response, by_voltage=self._driven == 0)

    def hold_total(self) -> None:
        """Near the limit of the total power, measure it."""
        drive = self._bank.sent
        if self._envelope.loads is None or np.isnan(drive).any():
            return
        limit = self._envelope.limits.max_total_power_mw
        if self._envelope.total_mw(drive) > _NEAR_THE_LIMIT * limit:
            chosen, measured = self._read_some(drive)
            self._require_total(drive, chosen, measured)

    def verify(self) -> None:
        """Raise `HeaterMismatch` unless the heaters are as they were set.

        A slow source is asked for a few heaters each time, in turn.
        """
        drive = self._bank.sent
        if np.isnan(drive).any():
            return
        chosen, measured = self._read_some(drive)
        self._require_total(drive, chosen, measured)
        telling = self._telling(drive)
        self._unread_since[telling] = np.minimum(self._unread_since[telling], self.checks)
        wrong = self._wrong(drive, measured) & chosen
        if wrong.any():
            raise self._mismatch(wrong, self._describe(wrong, drive, measured))
        self._unread_since[chosen & telling] = np.inf
        self._read_at[chosen] = self.checks
        self._has_meter |= np.isfinite(measured)
        self.checks += 1
        self._checked_at = self._bank.clock.now()

    def verify_unread(self) -> None:
        """After the last exposure, check each heater that was driven since it was last read."""
        unread = np.isfinite(self._unread_since) & self._has_meter[1 - self._driven]
        if unread.any():
            found = self._resistances(unread)
            wrong = found.differing(self._loads.resistance_ohm, self._tolerance)
            if wrong.any():
                channels = [self._envelope.channels[heater] for heater in np.flatnonzero(wrong)]
                raise self._mismatch(wrong, f"channels {channels} have changed their resistance")
        self._unread_since[:] = np.inf

    def _mismatch(self, wrong: Array, message: str) -> HeaterMismatch:
        """The error for the heaters in the mask `wrong`, which are then the first to be read."""
        first = int(min(self._unread_since[wrong].min(), self.checks))
        self._unread_since[wrong] = np.inf
        self._read_at[wrong] = -np.inf
        for group in self._bank.groups:
            group.forget()
        return HeaterMismatch(message, first)

    def _expected_response(self, drive: Array) -> Array:
        return np.asarray(self._envelope.power_mw(drive) / np.maximum(drive, 1e-12))

    def _telling(self, drive: Array) -> Array:
        """A mask of the heaters that are driven hard enough for a failure to show."""
        least = 2 * READ_BACK_TOLERANCE[self._units[1]]
        return np.asarray(self._expected_response(drive) > least)

    def _read_some(self, drive: Array) -> tuple[Array, Array]:
        """A mask of as many heaters as the time allows, and the V and mA (2, heaters)."""
        now = self._bank.clock.now()
        since_s = 0.0 if self._checked_at is None else now - self._checked_at
        allowed_s = max(_READING_SHARE * since_s, _LEAST_READING_S)
        chosen, measured = np.zeros(len(drive), dtype=bool), np.empty((2, len(drive)))
        for group, heaters in self._bank.groups.items():
            mask = np.ones(len(heaters), dtype=bool)
            if group.whole_read_s > allowed_s and group not in self._reading_all_at_once:
                count = max(int(len(heaters) * allowed_s / group.whole_read_s), 1)
                order = np.lexsort((self._read_at[heaters], ~self._telling(drive)[heaters]))
                mask[order[count:]] = False
            started = group.source.now()
            measured[:, heaters], chosen[heaters] = group.measure(mask), mask
            if mask.mean() < 0.5 and group.source.now() - started > 0.8 * group.whole_read_s:
                self._reading_all_at_once.add(group)
        return chosen, measured

    def _require_total(self, drive: Array, chosen: Array, measured: Array) -> None:
        envelope = self._envelope
        response = measured[1 - self._driven]
        known = chosen & np.isfinite(response)
        if envelope.loads is None or not known.any():
            return
        modelled = envelope.power_mw(drive) * envelope.excess
        total = np.where(known, np.abs(drive * response), modelled).sum()
        if total > envelope.limits.max_total_power_mw:
            raise BenchError(
                f"the heaters take {total:.5g} mW by the source's meters, over "
                f"max_total_power_mw = {envelope.limits.max_total_power_mw:g}. The calibration "
                f"expects {envelope.power_mw(drive).sum():.5g} mW; calibrate again"
            )

    def _wrong(self, drive: Array, measured: Array) -> Array:
        wrong = differs(measured[self._driven], drive, self._units[0])
        wrong |= (np.isnan(measured) & self._has_meter).any(axis=0)
        if (loads := self._envelope.loads) is not None:
            share = self._tolerance + _UNMODELLED_RISE * (not loads.rise_per_mw.any())
            expected = self._expected_response(drive)
            found = measured[1 - self._driven]
            if loads.ground_ohm:
                # An idle output may take current back from the common ground, or read its voltage.
                found = np.where(expected > 0, found, 0 * found)
            wrong |= differs(found, expected, self._units[1], share)
        return wrong

    def _describe(self, wrong: Array, drive: Array, measured: Array) -> str:
        heater = int(np.argmax(np.where(wrong, drive, -1)))
        volts, milliamperes = measured[:, heater]
        expected = self._expected_response(drive)[heater]
        said = (
            f"channel {self._envelope.channels[heater]} was set to {drive[heater]:.3g} "
            f"{self._units[0]}, for {expected:.3g} {self._units[1]}, but reads {volts:.3g} V and "
            f"{milliamperes:.3g} mA"
        )
        others = [self._envelope.channels[h] for h in np.flatnonzero(wrong) if h != heater]
        return f"{said}; channels {sorted(others)} are off too" if others else said
