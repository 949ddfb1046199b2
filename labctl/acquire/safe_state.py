"""Leaving devices safe, each whatever happens to the others, and whatever interrupts arrive."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

from drivers import BenchError, Chip, Device, InstrumentFault, Switch
from drivers.errors import Untouched
from drivers.outputs import Outputs, zero_all

_INTERRUPTS_OUTLASTED = 20


class Shutdown:
    """The way to the safe state. `failures` says what could not be confirmed."""

    def __init__(self) -> None:
        self.failures: list[Exception] = []
        self.interrupted = False

    def leave_safe(self, devices: Sequence[Device]) -> None:
        """Make the chip among the open `devices` safe, and then park the switches."""
        for chip in (device for device in devices if isinstance(device, Chip)):
            self._require(chip.make_safe)
        for switch in (device for device in devices if isinstance(device, Switch)):
            self._require(partial(_park, switch))

    def take_over(self, outputs: Sequence[Outputs], devices: Sequence[Device]) -> None:
        """Zero `outputs`, and then leave `devices` safe. None is open before or after."""
        self._require(partial(zero_all, outputs))
        for device in devices:
            # One that does not open is tried again, and reported, by the step that needs it.
            self._see_through(device.open)
        self.leave_safe(devices)
        self.close([*(group.source for group in outputs), *devices])

    def close(self, devices: Iterable[Device]) -> None:
        """Close `devices`, the last first."""
        for device in reversed(list(devices)):
            self._see_through(device.close)

    @property
    def untouched(self) -> bool:
        """Whether the only failures are of instruments that never answered."""
        return all(isinstance(failure, Untouched) for failure in self.failures)

    def __str__(self) -> str:
        return "; ".join(map(str, self.failures))

    def _require(self, action: Callable[[], None]) -> None:
        if failure := self._see_through(action):
            self.failures.append(failure)

    def _see_through(self, action: Callable[[], None]) -> Exception | None:
        """Do `action` to its end despite interrupts, and return its error if it has one."""
        for _ in range(_INTERRUPTS_OUTLASTED):
            try:
                action()
            except KeyboardInterrupt:
                self.interrupted = True
            except Exception as error:
                return error
            else:
                return None
        return BenchError("interrupted again and again")


def _park(switch: Switch) -> None:
    try:
        switch.park()
    except InstrumentFault:
        with suppress(Exception):
            switch.close()
        try:
            switch.open()
        except InstrumentFault as error:
            raise Untouched(str(error)) from error
        switch.park()
