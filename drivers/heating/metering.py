"""Checks of the heaters against the voltages and currents that their source measures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drivers.errors import BenchError, HeaterMismatch
from drivers.heating.bank import HeaterBank
from drivers.heating.limits import Loads
from drivers.heating.outputs import MAX_HEATER_OHM, READ_BACK_TOLERANCE, Outputs, differs
from drivers.interfaces.device import Array

# The absolute error allowed to a working meter at a low drive. An idle output can read 0.2 V.
_METER_ERROR = {"V": 0.25, "mA": 0.02}
# The first, faint drive is within the limits for any resistance from this to `MAX_HEATER_OHM`.
_MIN_HEATER_OHM = 1.0
# The most steps up from that drive. Each costs a ramp and a reading; too few leave the drive low.
_MAX_PROBE_STEPS = 5
# Resistances are measured at this share of the limit: a sixteenth of the power, yet readable.
_SURVEY_SHARE = 0.25
# Extra relative tolerance for a model that lacks the rise of resistance with power.
_UNMODELLED_RISE = 0.25
# Reading back may take this share of the bench's time. More finds a fault sooner, but slows a run.
_READING_SHARE = 0.1
# It may always take this long, so that a fast source is read in full after short exposures too.
_MIN_READING_S = 0.5
# From this share of the limit on, the total power is measured before counting too. Below it, the
# true power would have to be a third above the model's to pass the limit.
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
        """The response that heaters of those resistances would have given, by Ohm's law.

        It is response * R_measured / R under voltage drive, and response * R / R_measured
        otherwise.
        """
        ratio = self.resistance_ohm / resistance_ohm
        return np.asarray(self.response * (ratio if self.by_voltage else 1 / ratio))

    def differing(self, resistance_ohm: Array, tolerance: float) -> Array:
        """A mask of the heaters whose resistance is not `resistance_ohm`, within `tolerance`.

        |response - expected| > tolerance * expected + the meter's absolute error
        """
        expected = self.response_of(resistance_ohm)
        error = _METER_ERROR["mA" if self.by_voltage else "V"]
        return np.asarray(np.abs(self.response - expected) > tolerance * expected + error)


class HeaterMeters:
    """Compares the V and mA that a bank's sources measure with what the heaters were set to.

    `tolerance` is the relative change of a resistance that counts as a fault. `checks` counts the
    calls of `verify` that have passed. `settle` waits for the heaters to reach their temperature.
    """

    def __init__(self, bank: HeaterBank, tolerance: float, settle: Callable[[], None]) -> None:
        self._bank, self._envelope = bank, bank.envelope
        self._tolerance, self._settle = tolerance, settle
        # The row of the drive in a reading (2, heaters) of V and mA. The other is the response.
        self._drive_row = int(bank.envelope.drive == "current")
        self._units = ("V", "mA") if self._drive_row == 0 else ("mA", "V")
        heaters = len(bank.envelope.channels)
        self.checks = 0
        self._checked_at: float | None = None
        # For each heater, the first check since its last reading at which it was driven, or inf.
        self._unread_since = np.full(heaters, np.inf)
        self._read_at = np.full(heaters, -1.0)
        self._has_meter = np.zeros((2, heaters), dtype=bool)
        self._reading_all_at_once: set[Outputs] = set()

    def low_drive(self, share: float, live: Array) -> tuple[Array, Array]:
        """Drive the heaters in the mask `live` at `share` of their limit, or as high as is safe.

        No resistance is trusted: the drive climbs from a faint one, each time to what the last
        reading shows to be safe. It stops once no heater would gain more than half again. Returns
        the drive reached, and the response to it.
        """
        envelope = self._envelope
        drive_limit, response_limit = envelope.drive_limit, envelope.response_limit
        wanted = np.minimum(share * drive_limit, envelope.ceiling) * live
        faintest = response_limit * (
            1e-3 * _MIN_HEATER_OHM if self._drive_row == 0 else 1e3 / MAX_HEATER_OHM
        )
        drive = self._within_half_total(np.minimum(wanted, faintest), envelope.power_mw)
        for steps_left in reversed(range(_MAX_PROBE_STEPS)):
            self._bank.set(drive)
            self._settle()
            measured = self._bank.read()
            self._has_meter |= np.isfinite(measured)
            response = measured[1 - self._drive_row]
            safe = self._next_safe_drive(drive, response, wanted)
            if not steps_left or np.all(safe <= 1.5 * drive):
                break
            drive = safe
        return drive, response

    def _next_safe_drive(self, drive: Array, response: Array, wanted: Array) -> Array:
        """`wanted`, lowered to keep each response and the total power within half their limits.

            slope = (|response| + the meter's error) / drive,   an upper bound by Ohm's law
            safe = min(wanted, response_limit / (2 slope))

        A heater without a reading keeps its `drive`.
        """
        most = np.abs(response) + _METER_ERROR[self._units[1]]
        slope = most / np.maximum(drive, 1e-12)
        safe = np.minimum(wanted, 0.5 * self._envelope.response_limit / slope)
        safe = np.where(np.isnan(response), drive, safe)
        measured = self._within_half_total(safe, lambda values: values**2 * np.nan_to_num(slope))
        return self._within_half_total(measured, self._envelope.power_mw)

    def _within_half_total(self, drive: Array, power_mw: Callable[[Array], Array]) -> Array:
        while power_mw(drive).sum() > 0.5 * self._envelope.limits.max_total_power_mw:
            drive = 0.8 * drive
        return drive

    def survey(self, live: Array) -> Survey:
        """Measure the resistances of the heaters in the mask `live`.

        Where a heater takes more power than the model says, the ratio becomes the envelope's
        `excess`, which tightens the limits on later drives.
        """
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
        """The cold resistances in ohms, from a low drive and the model of `Loads`.

        R0 = 1e3 U / I / (1 + a U I),   U = V - 1e-3 Rg sum_h I_h
        """
        drive, response = self.low_drive(_SURVEY_SHARE, live)
        response = np.where(live, np.maximum(response, 1e-6), np.nan)
        volts, milliamperes = (response, drive) if self._drive_row else (drive, response)
        volts = volts - 1e-3 * self._loads.ground_ohm * np.nansum(milliamperes)
        warming = 1 + self._loads.rise_per_mw * volts * milliamperes
        ohm = 1e3 * volts / np.maximum(milliamperes, 1e-12) / warming
        return Survey(ohm, response, by_voltage=self._drive_row == 0)

    def check_total_power(self) -> None:
        """If the predicted total power is near its limit, measure it, and raise if it is over."""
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
        testable = self._is_testable(drive)
        self._unread_since[testable] = np.minimum(self._unread_since[testable], self.checks)
        wrong = self._out_of_tolerance(drive, measured) & chosen
        if wrong.any():
            raise self._mismatch(wrong, self._describe(wrong, drive, measured))
        self._unread_since[chosen & testable] = np.inf
        self._read_at[chosen] = self.checks
        self._has_meter |= np.isfinite(measured)
        self.checks += 1
        self._checked_at = self._bank.clock.now()

    def verify_unread(self) -> None:
        """After the last exposure, check each heater that was driven since it was last read."""
        unread = np.isfinite(self._unread_since) & self._has_meter[1 - self._drive_row]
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

    def _is_testable(self, drive: Array) -> Array:
        """A mask of the heaters that are driven hard enough for a failure to show."""
        least = 2 * READ_BACK_TOLERANCE[self._units[1]]
        return np.asarray(self._expected_response(drive) > least)

    def _read_some(self, drive: Array) -> tuple[Array, Array]:
        """Read as many heaters as time allows. Return their mask, and the V and mA (2, heaters).

        Testable heaters come first, and among them the longest unread. A source that takes nearly
        as long for a few outputs as for all is read in full from then on.
        """
        now = self._bank.clock.now()
        since_s = 0.0 if self._checked_at is None else now - self._checked_at
        allowed_s = max(_READING_SHARE * since_s, _MIN_READING_S)
        chosen, measured = np.zeros(len(drive), dtype=bool), np.empty((2, len(drive)))
        for group, heaters in self._bank.groups.items():
            mask = np.ones(len(heaters), dtype=bool)
            if group.full_read_s > allowed_s and group not in self._reading_all_at_once:
                count = max(int(len(heaters) * allowed_s / group.full_read_s), 1)
                order = np.lexsort((self._read_at[heaters], ~self._is_testable(drive)[heaters]))
                mask[order[count:]] = False
            started = group.source.now()
            measured[:, heaters], chosen[heaters] = group.measure(mask), mask
            if mask.mean() < 0.5 and group.source.now() - started > 0.8 * group.full_read_s:
                self._reading_all_at_once.add(group)
        return chosen, measured

    def _require_total(self, drive: Array, chosen: Array, measured: Array) -> None:
        envelope = self._envelope
        response = measured[1 - self._drive_row]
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

    def _out_of_tolerance(self, drive: Array, measured: Array) -> Array:
        wrong = differs(measured[self._drive_row], drive, self._units[0])
        wrong |= (np.isnan(measured) & self._has_meter).any(axis=0)
        if (loads := self._envelope.loads) is not None:
            share = self._tolerance + _UNMODELLED_RISE * (not loads.rise_per_mw.any())
            expected = self._expected_response(drive)
            found = measured[1 - self._drive_row]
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
