"""The only route to the heater sources: it checks each drive, and ramps from the true value."""

from collections.abc import Callable, Sequence

import numpy as np

from drivers.errors import ConfigError, LimitError
from drivers.heating.limits import Envelope, Limits
from drivers.heating.outputs import Outputs, is_powered, zero_all
from drivers.interfaces.device import Array
from drivers.interfaces.heaters import HeaterSource


class HeaterBank:
    """The heaters on `channels`, spread over one or more `sources`, and kept within `limits`.

    `groups` maps the outputs of each source to the indices of the heaters that they drive.
    """

    def __init__(self, sources: Sequence[HeaterSource], channels: list[int], limits: Limits):
        if len({source.config.drive for source in sources}) != 1:
            raise ConfigError("all [[heaters]] must use the same drive")
        ordered = sorted(sources, key=lambda source: source.config.first_channel)
        first_channels = [source.config.first_channel for source in ordered]
        if len(set(first_channels)) < len(first_channels):
            raise ConfigError("each of several [[heaters]] needs its own first_channel")
        if (lowest := min(channel for channel in channels if channel >= 0)) < first_channels[0]:
            raise ConfigError(
                f"chip.channels has {lowest}, but channels start at {first_channels[0]}"
            )
        self.envelope = Envelope(limits, channels, ordered[0].config.drive)
        self.clock = ordered[0]
        source_index = np.searchsorted(first_channels, channels, side="right") - 1
        by_channel = np.argsort(channels)
        self.groups: dict[Outputs, Array] = {}
        for i, source in enumerate(ordered):
            heaters = by_channel[source_index[by_channel] == i]
            if len(heaters):
                numbers = np.array(channels)[heaters] - first_channels[i]
                self.groups[Outputs(source, numbers, self.envelope.pace)] = heaters

    def opened(self) -> None:
        """Check that the freshly opened sources have the outputs and the range that are needed."""
        for group, heaters in self.groups.items():
            group.forget()
            source = group.source
            highest = self.envelope.channels[heaters[-1]]
            if highest - source.config.first_channel >= source.outputs:
                raise ConfigError(
                    f"chip.channels has {highest}, but {group.name} has only "
                    f"{source.outputs} outputs"
                )
            asked = self.envelope.voltage_v[heaters], self.envelope.current_ma[heaters]
            for limit, most, unit in zip(asked, source.full_scale, ("V", "mA"), strict=True):
                if limit.max() > most:
                    raise LimitError(
                        f"chip.limits allows {limit.max():g} {unit}, but {group.name} reaches "
                        f"only {most:g} {unit}; lower the limit"
                    )

    def read(self) -> Array:
        """The measured V and mA (2, heaters), with NaN for what the sources cannot measure."""
        found = np.zeros((2, len(self.envelope.channels)))
        for group, heaters in self.groups.items():
            found[:, heaters] = group.measure()
        return found

    def powered(self) -> list[int]:
        """The channels that read back as driven."""
        on = [group.channels[is_powered(group.read_back())] for group in self.groups]
        return sorted(np.concatenate(on).tolist())

    @property
    def sent(self) -> Array:
        """The drive last sent to each heater, or NaN if none was, or if a fault has come since."""
        values = np.where(self.envelope.present, np.nan, 0.0)
        for group, heaters in self.groups.items():
            if len(group.sent) == len(heaters):
                values[heaters] = group.sent
        return values

    def report_sent(self, listener: Callable[[Array], None]) -> None:
        """Give `sent` to `listener` before each write, so that another process can ramp down."""
        for group in self.groups:
            group.on_send = lambda: listener(self.sent)

    def remember_sent(self, values: Array) -> None:
        """Take `values` as what another process last sent."""
        for group, heaters in self.groups.items():
            group.sent = values[heaters]

    def set(self, target: Array) -> None:
        """Ramp to `target` (heaters,). If any value is past a limit, nothing is sent."""
        envelope = self.envelope
        envelope.check(target)
        fresh = [group for group in self.groups if group.known_values is None]
        previous = np.zeros(len(target))
        for group, heaters in self.groups.items():
            previous[heaters] = (
                self._take_over(group) if group.known_values is None else group.known_values
            )
        for values in envelope.pace.ramp(previous, target):
            # Sources change one after another, so near the limit all falls come before any rise.
            highest = envelope.total_mw(np.maximum(np.abs(previous), np.abs(values)))
            tight = highest > envelope.limits.max_total_power_mw
            max(self.groups, key=lambda group: group.written_at).wait_for_pace()
            self.clock.checkpoint()
            fallen = np.where(np.abs(values) < np.abs(previous), values, previous)
            for stage in (fallen, values) if tight else (values,):
                for group, heaters in self.groups.items():
                    group.write(stage[heaters])
            previous = values
        for group in fresh:
            group.confirm(target[self.groups[group]])

    def _take_over(self, group: Outputs) -> Array:
        """Hold the outputs at their present values, program the limits, and return the values."""
        envelope, heaters = self.envelope, self.groups[group]
        ceiling = envelope.ceiling[heaters]
        found: Array = np.clip(group.find(), -ceiling, ceiling)
        group.wait_for_pace()
        group.write(found)
        limits = envelope.voltage_v[heaters], envelope.current_ma[heaters]
        group.guarded(lambda: group.source.set_limits(group.numbers, *limits))
        return found

    def check(self) -> None:
        """Raise if a source has reported a fault since it was last set."""
        for group in self.groups:
            group.guarded(group.source.check)

    def make_safe(self) -> None:
        """Ramp every source to zero. A failure of one does not stop the others."""
        zero_all(list(self.groups))
