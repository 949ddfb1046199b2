"""A group of outputs of one heater source: writing, reading back, and ramping to zero."""

import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from drivers.errors import BenchError, ConfigError, InstrumentFault, Untouched
from drivers.heating.limits import UNITS, Pace
from drivers.interfaces.device import Array
from drivers.interfaces.heaters import HeaterSource

log = logging.getLogger(__name__)

# Idle Qontrol outputs have been seen to read 0.2 V.
READ_BACK_TOLERANCE = {"V": 0.3, "mA": 0.1}
# Allows for a meter's gain error. Smaller risks false faults; larger hides a wrong drive.
_RELATIVE_TOLERANCE = 0.03
# A current that is read at a lower voltage is the meter's offset.
_MIN_DRIVE_V = 0.02
# Three ramps, and then one jump to zero. More tries keep the heaters of a failing source on longer.
_ZEROING_TRIES = 4
# Above this a load counts as an open circuit. It must exceed the resistance of any real heater.
MAX_HEATER_OHM = 1e5


def differs(found: Array, wanted: Array, unit: str, share: float = _RELATIVE_TOLERANCE) -> Array:
    """A mask of the readings that are out of tolerance.

        |found - wanted| > READ_BACK_TOLERANCE[unit] + share * |wanted|

    Args:
        found, wanted: The readings and their expected values. A NaN never differs.
        unit: "V" or "mA".
        share: The relative tolerance.
    """
    return np.asarray(np.abs(found - wanted) > READ_BACK_TOLERANCE[unit] + share * np.abs(wanted))


def is_powered(values: Array) -> Array:
    """A mask of the values that are known and not zero. A bipolar source heats with either sign."""
    return np.asarray(np.abs(values) > 0)


class Outputs:
    """The outputs `numbers` of `source`, or all of its outputs if `numbers` is None.

    They are ramped no faster than `pace`.

    Attributes:
        known_values: Their present values, or None while those are unknown.
        sent: The values last sent, which an interrupted write may not have delivered. They are
            NaN after a fault, because the source may have restarted.
        on_send: Is called whenever `sent` has changed.
        touched: Whether a write to the source has ever been attempted.
        is_measured: Whether the last `confirm` had a reading of every output.
        full_read_s: How long the latest reading of all the outputs took.
    """

    def __init__(self, source: HeaterSource, numbers: Array | None, pace: Pace) -> None:
        self.source, self.pace = source, pace
        self.name = source.address or "the heater source"
        self.unit = UNITS[source.config.drive]
        self.numbers = np.zeros(0, dtype=int) if numbers is None else numbers
        self.known_values: Array | None = None
        self.sent = np.full(len(self.numbers), np.nan)
        self.on_send: Callable[[], None] = lambda: None
        self.touched = False
        self.is_measured = True
        self.written_at = -np.inf
        self.full_read_s = 0.0
        self._has_all_outputs = numbers is None

    @property
    def channels(self) -> Array:
        """The bench's number for each output."""
        return self.numbers + self.source.config.first_channel

    def forget(self) -> None:
        """Mark the outputs' values as unknown, after a fault."""
        self.known_values = None
        self._note_sent(np.full(len(self.numbers), np.nan))

    def _note_sent(self, values: Array) -> None:
        self.sent = values
        self.on_send()

    def guarded(self, action: Callable[[], None]) -> None:
        """Run `action`. If it fails, even by Ctrl-C, the outputs' values count as unknown."""
        known, self.known_values = self.known_values, None
        try:
            action()
        except InstrumentFault:
            self.forget()
            raise
        self.known_values = known

    def measure(self, which: Array | None = None) -> Array:
        """The V and mA (2, outputs) of the outputs in the mask `which`, and NaN if unmeasured."""
        found = np.full((2, len(self.numbers)), np.nan)
        chosen = np.ones(len(self.numbers), dtype=bool) if which is None else which

        def read() -> None:
            if (reading := self.source.read(self.numbers[chosen])) is not None:
                found[:, chosen] = reading

        started = self.source.now()
        self.guarded(read)
        if chosen.all():
            self.full_read_s = self.source.now() - started
        return np.where(np.isfinite(found), found, np.nan)

    def read_back(self) -> Array:
        """The driven quantity of each output, signed: 0 if lost in the noise, NaN if unmeasured."""
        return self._drive_from(self.measure())

    def _drive_from(self, measured: Array) -> Array:
        """The driven quantity in `measured` (2, outputs), with noise set to 0.

        A voltage as small as an idle output's still counts as a drive if it draws a current.
        """
        values = measured[int(self.unit == "mA")]
        volts, milliamperes = measured
        # A current against the voltage flows back from a common ground, and is no drive.
        delivered_ma = np.sign(volts) * milliamperes
        draws = (np.abs(volts) > _MIN_DRIVE_V) & (delivered_ma > READ_BACK_TOLERANCE["mA"])
        is_noise = (np.abs(values) <= READ_BACK_TOLERANCE[self.unit]) & ~draws
        return np.where(is_noise, 0.0, values)

    def _step_towards_zero(self, values: Array) -> Array:
        step = self.pace.step
        return np.asarray(values - np.clip(values, -step, step))

    def find(self) -> Array:
        """The outputs' present values, from which a ramp can start.

        The value last sent is used unless the reading contradicts it. An output with neither a
        reading nor a remembered value counts as 0.
        """
        measured = self.measure()
        found = self._drive_from(measured)
        remembered = np.isfinite(self.sent) & ~differs(found, self.sent, self.unit)
        if self.unit == "V" and not self._has_all_outputs:
            # A tripped output has been seen to read 2 V, and its heater then draws nothing.
            found[np.abs(measured[1]) < 1e3 * np.abs(found) / MAX_HEATER_OHM] = 0
        found = np.where(remembered, self.sent, found)
        if np.isnan(found).any():
            log.warning("%s cannot be read back: the start is unknown, so it is zeroed", self.name)
        elif (powered := is_powered(found) & ~remembered).any() and not self.touched:
            most = f"{found[np.argmax(np.abs(found))]:.3g} {self.unit}"
            channels = self.channels[powered].tolist()
            log.warning("%s: channels %s were found powered, up to %s", self.name, channels, most)
        return np.nan_to_num(found)

    def wait_for_pace(self) -> None:
        """Return when the next step of a ramp is due."""
        self.source.wait(self.written_at + self.pace.pause_s - self.source.now())

    def write(self, values: Array) -> None:
        """Send those of `values` that differ from the present ones."""
        changed = (
            np.ones(len(values), bool) if self.known_values is None else values != self.known_values
        )
        if changed.any():
            self._send(changed, values)
            self.known_values = values

    def _send(self, chosen: Array, values: Array) -> None:
        self.touched = True
        self._note_sent(values)
        self.guarded(lambda: self._write_signed(self.numbers[chosen], values[chosen]))
        self.written_at = self.source.now()

    def _write_signed(self, numbers: Array, values: Array) -> None:
        """Write `values`. A source that refuses the negative ones gets zero in their place.

        A value is negative only on the way from a negative reading, which a unipolar source can
        give too if its meter is faulty.
        """
        try:
            self.source.write(numbers, values)
        except ConfigError:
            if not np.any(values < 0):
                raise
            self.source.write(numbers, np.maximum(values, 0))

    def confirm(self, wanted: Array) -> Array:
        """Read the outputs back, raise unless they are at `wanted`, and return the reading.

        A tripped output may accept a value without delivering it.
        """
        measured = self.measure()
        found = self._drive_from(measured)
        self.is_measured = bool(np.isfinite(measured).any(axis=0).all())
        wrong = differs(found, wanted, self.unit) | (is_powered(found) & (not wanted.any()))
        self._raise_if_any(wrong, wanted, found, self.unit)
        if not wanted.any():
            # Where the drive itself is not measured, the heater's response shows that it is on.
            response, unit = (measured[1], "mA") if self.unit == "V" else (measured[0], "V")
            responds = np.isnan(found) & differs(response, wanted, unit)
            self._raise_if_any(responds, wanted, response, unit)
        return found

    def _raise_if_any(self, wrong: Array, wanted: Array, reading: Array, unit: str) -> None:
        for i in np.flatnonzero(wrong)[:1]:
            self.forget()
            raise InstrumentFault(
                f"{self.name}: channel {self.channels[i]} was set to {wanted[i]:.3g} {self.unit} "
                f"but reads {reading[i]:.3g} {unit}"
            )

    def zeroing(self) -> Iterator[None]:
        """Go to zero, yielding after each write. Raise unless zero is confirmed in the end."""
        for tries_left in reversed(range(_ZEROING_TRIES)):
            try:
                if self.known_values is None:
                    self._reopen()
                if len(self.numbers) and tries_left:
                    yield from self._ramp_down()
                elif len(self.numbers):
                    self._zero_at_once()
                return
            except Exception as error:
                self.forget()
                if isinstance(error, ConfigError) or not tries_left:
                    raise

    def _reopen(self) -> None:
        with suppress(Exception):
            self.source.close()
        self.source.open()
        existing = np.arange(self.source.outputs)
        numbers = existing if self._has_all_outputs else np.intersect1d(self.numbers, existing)
        if len(numbers) != len(self.numbers) and (self._has_all_outputs or not self.touched):
            self.numbers, self.sent = numbers, np.full(len(numbers), np.nan)

    def _ramp_down(self) -> Iterator[None]:
        zero = np.zeros(len(self.numbers))
        start = self.known_values
        if start is None and self.source.reads_one_by_one:
            start = yield from self._find_while_lowering()
        elif start is None:
            # A remembered value is sent again, since it may not have arrived. A measured one is
            # not, since the meter may read high.
            found = self.find()
            start = np.where(found == self.sent, found, self._step_towards_zero(found))
        for values in chain([start], self.pace.ramp(start, zero)):
            self.wait_for_pace()
            self.source.checkpoint()
            self.write(values)
            yield
        self.confirm(zero)

    def _find_while_lowering(self) -> Generator[None, None, Array]:
        """Read the outputs one by one, and after each reading step down all that have been read.

        Returns their values. If the highest remembered value is confirmed, the source has not
        restarted, and the other remembered values are trusted without a reading.
        """
        remembered = self.sent
        values = np.full(len(self.numbers), np.nan)
        for i in np.argsort(-np.abs(np.nan_to_num(remembered)), kind="stable"):
            found = self._drive_from(self.measure(np.arange(len(values)) == i))[i]
            is_confirmed = is_powered(found) and not differs(found, remembered[i], self.unit)
            if is_confirmed and np.isnan(values).all() and np.isfinite(remembered).all():
                return remembered
            values[i] = np.nan_to_num(found)
            if (high := is_powered(values)).any():
                values[high] = self._step_towards_zero(values[high])
                self.wait_for_pace()
                self._send(high, values.copy())
                yield
        return values

    def _zero_at_once(self) -> None:
        log.warning("%s keeps failing in the ramp, so it is zeroed in one step", self.name)
        self.touched = True
        zero = np.zeros(len(self.numbers))
        refusals: dict[int, Exception] = {}
        # One by one, so that an error on one output does not leave the others on.
        for i in range(len(self.numbers)):
            self.source.checkpoint()
            try:
                self.source.write(self.numbers[[i]], zero[[i]])
            except Exception as error:
                refusals[i] = error
        found = self.confirm(zero)
        if unsure := [i for i in refusals if np.isnan(found[i])]:
            raise BenchError(
                f"{self.name}: channels {self.channels[unsure].tolist()} did not take the value 0 "
                f"and cannot be read back: {refusals[unsure[0]]}"
            )
        self.known_values = zero


def zero_all(groups: Sequence[Outputs]) -> None:
    """Ramp all `groups` to zero in parallel. A failure of one does not stop the others."""
    ramps = {group: group.zeroing() for group in groups}
    failures: dict[Outputs, Exception] = {}
    while ramps:
        for group, ramp in list(ramps.items()):
            try:
                next(ramp)
            except StopIteration:
                del ramps[group]
            except Exception as error:
                failures[group] = error
                del ramps[group]
    if failures:
        kind = BenchError if any(group.touched for group in failures) else Untouched
        raise kind("; ".join(map(str, failures.values())))
