"""Bringing each device to its safe state, despite interrupts and other devices' failures."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

from drivers import BenchError, Chip, Device, InstrumentFault, Switch
from drivers.errors import Untouched
from drivers.heating.outputs import Outputs, zero_all
from labctl.bench.bench import Policy
from labctl.safety.deadline import run_unless_hung

log = logging.getLogger(__name__)

MAY_BE_ON = "Switch the heater supply off, unless this can be mended at once. HEATERS MAY BE ON."
# A step restarts after each Ctrl-C. The limit only keeps endless interrupts from looping forever.
_MAX_INTERRUPTS = 20
# After a driver has hung, each instrument is tried again on its own, with this time-out at most.
_SECOND_TRY_TIMEOUT_S = 10.0


class NotSafe(BenchError):
    """The safe state is not confirmed. The message opens with what to do.

    Args:
        problem: What could not be confirmed.
        before: The error that was being handled, if there was one.
        advice: What else the user should know.
    """

    def __init__(self, problem: str, before: str = "", advice: str = "") -> None:
        lines = (MAY_BE_ON, before, f"THE SAFE STATE IS NOT CONFIRMED: {problem}", advice)
        super().__init__("\n".join(filter(None, lines)))
        self.problem, self.before = problem, before


def message_for_log(error: BaseException) -> str:
    """The message of `error` for a log, without the warning that heaters may be on right now."""
    if not isinstance(error, NotSafe):
        return str(error)
    outcome = f"labctl could not zero the heaters then: {error.problem}"
    return f"{error.before}; {outcome}" if error.before else outcome


class Shutdown:
    """One attempt to reach the safe state. `failures` says what could not be confirmed."""

    def __init__(self) -> None:
        self.failures: list[Exception] = []
        self.interrupted = False

    def leave_safe(self, devices: Sequence[Device]) -> None:
        """Make the chip among the open `devices` safe, and then park the switches."""
        for chip in (device for device in devices if isinstance(device, Chip)):
            self._run_and_note_failure(chip.make_safe)
        for switch in (device for device in devices if isinstance(device, Switch)):
            self._run_and_note_failure(partial(_park, switch))

    def take_over(
        self,
        outputs: Sequence[Outputs],
        devices: Sequence[Device],
        hang_timeout_s: float,
        on_progress: Callable[[], None],
    ) -> None:
        """Zero `outputs`, and then leave `devices` safe. None is open before or after.

        A driver that is silent for `hang_timeout_s` is a failure; 0 stands for the default.
        `on_progress` is called now and then while the drivers make progress.
        """
        everything = [*(group.source for group in outputs), *devices]
        timeout_s = hang_timeout_s or Policy().hang_timeout_s
        whole = partial(self._zero_and_leave_safe, outputs, devices)
        if run_unless_hung([whole], everything, timeout_s, on_progress):
            return
        hung = f"a driver has not returned for {timeout_s:g} s"
        self.failures.append(BenchError(hung))
        log.warning("%s\n%s; each instrument is tried once more on its own", MAY_BE_ON, hung)
        parts = [partial(self._zero_and_leave_safe, [group], []) for group in outputs]
        parts.append(partial(self._zero_and_leave_safe, [], devices))
        run_unless_hung(parts, everything, min(timeout_s, _SECOND_TRY_TIMEOUT_S), on_progress)

    def _zero_and_leave_safe(self, outputs: Sequence[Outputs], devices: Sequence[Device]) -> None:
        self._run_and_note_failure(partial(zero_all, outputs))
        for device in devices:
            # One that does not open is tried again, and reported, by the step that needs it.
            self._run_despite_interrupts(device.open)
        self.leave_safe(devices)
        self.close([*(group.source for group in outputs), *devices])

    def close(self, devices: Iterable[Device]) -> None:
        """Close `devices`, the last first."""
        for device in reversed(list(devices)):
            self._run_despite_interrupts(device.close)

    @property
    def untouched(self) -> bool:
        """Whether the only failures are of instruments that never answered."""
        return all(isinstance(failure, Untouched) for failure in self.failures)

    def __str__(self) -> str:
        return "; ".join(map(str, self.failures))

    def _run_and_note_failure(self, action: Callable[[], None]) -> None:
        if failure := self._run_despite_interrupts(action):
            self.failures.append(failure)

    def _run_despite_interrupts(self, action: Callable[[], None]) -> Exception | None:
        """Run `action`, again after each interrupt, and return its error if it has one."""
        for _ in range(_MAX_INTERRUPTS):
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
