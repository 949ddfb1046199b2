"""The only way to a heater source: every drive is checked, ramped from the true value, undone."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from drivers.device import Array
from drivers.errors import BenchError, ConfigError, InstrumentFault, LimitError, Untouched
from drivers.heaters import HeaterSource
from drivers.limits import Envelope, Limits

log = logging.getLogger(__name__)

# Idle Qontrol outputs have been seen to read 0.2 V.
_READ_BACK_TOLERANCE = {"voltage": 0.3, "current": 0.1}
_SAFE_TRIES = 4


class HeaterBank:
    """The heaters on `channels`, spread over one or more sources."""

    def __init__(self, sources: Sequence[HeaterSource], channels: list[int], limits: Limits):
        if len({source.config.drive for source in sources}) != 1:
            raise ConfigError("all [[heaters]] must use the same drive")
        ordered = sorted(sources, key=lambda source: source.config.first_channel)
        firsts = [source.config.first_channel for source in ordered]
        if len(set(firsts)) < len(firsts):
            raise ConfigError("each of several [[heaters]] needs its own first_channel")
        if min(channels) < firsts[0]:
            raise ConfigError(
                f"chip.channels has {min(channels)}, but channels start at {firsts[0]}"
            )
        self.envelope = Envelope(limits, channels, ordered[0].config.drive)
        self.clock = ordered[0]
        owner = np.searchsorted(firsts, channels, side="right") - 1
        rising = np.argsort(channels)
        self._parts = [
            _Part(source, rising[owner[rising] == i], self.envelope)
            for i, source in enumerate(ordered)
            if i in owner
        ]

    def opened(self) -> None:
        """Check the freshly opened sources, whose outputs are now unknown."""
        for part in self._parts:
            part.opened()

    def read(self) -> tuple[Array, Array] | None:
        """The measured V and mA of every heater, if all sources can measure."""
        found = np.zeros((2, len(self.envelope.channels)))
        for part in self._parts:
            if (reading := part.source.read(part.outputs)) is None:
                return None
            found[:, part.heaters] = reading
        return found[0], found[1]

    def powered(self) -> list[int]:
        """The channels that read back as driven."""
        readings = [(part, part.read_back()) for part in self._parts]
        heaters = [h for p, values in readings if values is not None for h in p.heaters[values > 0]]
        return sorted(self.envelope.channels[heater] for heater in heaters)

    def set(self, target: Array) -> None:
        """Ramp to `target`, which is refused whole if any of it is past a limit."""
        envelope = self.envelope
        envelope.check(target)
        fresh = [part for part in self._parts if part.present is None]
        start = np.zeros(len(target))
        for part in self._parts:
            start[part.heaters] = part.arm() if part.present is None else part.present
        previous = start
        for values in _ramp(start, target, envelope):
            # Sources change one after another, so near the limit all falls come before any rise.
            highest = envelope.power_mw(np.maximum(previous, values)).sum()
            tight = highest > envelope.limits.max_total_power_mw
            self._pace()
            for stage in (np.minimum(previous, values), values) if tight else (values,):
                for part in self._parts:
                    part.write(stage[part.heaters])
            previous = values
        for part in fresh:
            part.confirm()

    def _pace(self) -> None:
        last = max(part.written_at for part in self._parts)
        self.clock.wait(last + self.envelope.limits.ramp_step_s - self.clock.now())

    def check(self) -> None:
        """Raise if a source has reported a fault since it was last set."""
        for part in self._parts:
            part.guarded(part.source.check)

    def make_safe(self) -> None:
        """Ramp every source to zero, each whatever happens to the others."""
        failures = [(part, error) for part in self._parts if (error := part.make_safe())]
        if failures:
            kind = BenchError if any(part.touched for part, _ in failures) else Untouched
            raise kind("; ".join(str(error) for _, error in failures))


def _ramp(start: Array, end: Array, envelope: Envelope) -> Array:
    steps = max(int(envelope.ramp_steps(start, end)), 1)
    between = np.linspace(start, end, steps + 1)[1:]
    return np.asarray(np.clip(between, np.minimum(start, end), np.maximum(start, end)))


class _Part:
    """One source's share of the bank. `present` is None while its outputs are unknown."""

    def __init__(self, source: HeaterSource, heaters: Array, envelope: Envelope) -> None:
        self.source, self.heaters, self._envelope = source, heaters, envelope
        self.outputs = np.array(envelope.channels)[heaters] - source.config.first_channel
        self.present: Array | None = None
        self.touched = False
        self.written_at = -np.inf
        self._name = source.address or "the heater source"
        self._tolerance = _READ_BACK_TOLERANCE[envelope.drive]

    def opened(self) -> None:
        self.present = None
        if self.outputs[-1] >= self.source.outputs:
            raise ConfigError(
                f"chip.channels has {self.outputs[-1] + self.source.config.first_channel}, "
                f"but {self._name} has only {self.source.outputs} outputs"
            )
        asked = self._envelope.voltage_v[self.heaters], self._envelope.current_ma[self.heaters]
        for limit, most, unit in zip(asked, self.source.full_scale, ("V", "mA"), strict=True):
            if limit.max() > most:
                raise LimitError(
                    f"chip.limits allows {limit.max():g} {unit}, but {self._name} reaches only "
                    f"{most:g} {unit}; lower the limit"
                )

    def guarded(self, action: Callable[[], None]) -> None:
        """After any failure, even Ctrl-C in mid-command, the outputs count as unknown."""
        present, self.present = self.present, None
        action()
        self.present = present

    def read_back(self) -> Array | None:
        reading = self.source.read(self.outputs)
        if reading is None:
            return None
        values = reading[self._envelope.drive == "current"]
        return np.where(values > self._tolerance, values, 0.0)

    def arm(self) -> Array:
        """Take over the outputs where they are, and program the source's limits."""
        envelope, found = self._envelope, self._find()
        self.write(found)
        limits = envelope.voltage_v[self.heaters], envelope.current_ma[self.heaters]
        self.guarded(lambda: self.source.set_limits(self.outputs, *limits))
        return found

    def _find(self) -> Array:
        found = self.read_back()
        if found is None:
            log.warning("%s cannot be read back: the start is unknown, so it is zeroed", self._name)
            return np.zeros(len(self.outputs))
        if found.any() and not self.touched:
            most = f"{found.max():.3g} {self._envelope.unit}"
            log.warning("%s: heaters were found powered, up to %s", self._name, most)
        return np.asarray(np.minimum(found, self._envelope.ceiling[self.heaters]))

    def write(self, values: Array) -> None:
        changed = np.ones(len(values), bool) if self.present is None else values != self.present
        if changed.any():
            self.touched, self.present = True, None
            self.source.write(self.outputs[changed], values[changed])
            self.present, self.written_at = values, self.source.now()

    def confirm(self) -> None:
        """Compare with the read-back: a tripped output may accept values and stay off."""
        wanted, found = self.present, self.read_back()
        if wanted is None or found is None:
            return
        for i in np.flatnonzero(np.abs(found - wanted) > self._tolerance + 0.03 * wanted)[:1]:
            self.present = None
            channel, unit = self._envelope.channels[self.heaters[i]], self._envelope.unit
            raise InstrumentFault(
                f"{self._name}: channel {channel} was set to {wanted[i]:.3g} {unit} "
                f"but reads {found[i]:.3g} {unit}"
            )

    def make_safe(self) -> Exception | None:
        failure: Exception | None = None
        for attempt in range(_SAFE_TRIES):
            try:
                if self.present is None:
                    with suppress(Exception):
                        self.source.close()
                    self.source.open()
                    self._keep_to_existing_outputs()
                self._to_zero(abruptly=attempt == _SAFE_TRIES - 1)
            except Exception as error:
                failure, self.present = error, None
                if isinstance(error, ConfigError):
                    break
            else:
                return None
        return failure

    def _keep_to_existing_outputs(self) -> None:
        if not self.touched:
            there = self.outputs < self.source.outputs
            self.heaters, self.outputs = self.heaters[there], self.outputs[there]

    def _to_zero(self, abruptly: bool) -> None:
        zero = np.zeros(len(self.outputs))
        if not len(zero):
            return
        if abruptly:
            log.warning("%s keeps failing in the ramp, so it is zeroed in one step", self._name)
            # One by one, so that an error on one output does not leave the others on.
            for output in self.outputs:
                with suppress(InstrumentFault):
                    self.source.write(output[None], zero[:1])
            self.present = zero
        start = self._find() if self.present is None else self.present
        for values in _ramp(start, zero, self._envelope):
            pause = self._envelope.limits.ramp_step_s
            self.source.wait(self.written_at + pause - self.source.now())
            self.write(values)
        self.confirm()
