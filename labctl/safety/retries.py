"""Whether a step that has met a fault is tried again."""

import logging
import math

from drivers import BenchError, InstrumentFault, SpoiledExposure
from drivers.errors import HeaterMismatch
from labctl.bench.bench import Bench

log = logging.getLogger(__name__)

# Heaters whose summed drive has fallen to this share, from one reading to the next, are in a ramp.
_FALLING_RATIO = 0.98
# The time between those readings, in which a ramp should fall by more than that.
_READ_AGAIN_S = 0.5


class Retries:
    """The retry policy for one step, named `what`. A method raises `BenchError` to give up."""

    def __init__(self, bench: Bench, what: str) -> None:
        self._policy, self._chip, self._what = bench.file.acquisition, bench.chip, what
        self._faults = 0
        self._deadline: float | None = None

    def after_fault(self, error: InstrumentFault) -> None:
        """Wait until it is time to reconnect."""
        self._faults += 1
        if self._faults > self._policy.retries:
            raise BenchError(
                f"{self._what}: gave up after {self._faults} tries: {error}"
            ) from error
        log.warning("%s: %s; reconnecting (try %d)", self._what, error, self._faults + 1)
        self._chip.wait(self._policy.retry_wait_s)

    def after_spoiled(self, error: SpoiledExposure) -> None:
        """Wait until it is time to count again."""
        if self._deadline is None:
            self._deadline = self._chip.now() + self._policy.recover_s
        if self._chip.now() >= self._deadline:
            waited = f"no recovery within {self._policy.recover_s:g} s"
            raise BenchError(f"{self._what}: {waited}: {error}") from error
        log.warning("%s: exposure spoiled and not counted: %s", self._what, error)
        self._chip.wait(self._policy.retry_wait_s)
        if isinstance(error, HeaterMismatch) and self._heaters_were_zeroed():
            raise BenchError(
                f"{self._what}: the heaters are at zero, though labctl did not put them there. "
                "Another program has zeroed them, or their supply is off or has restarted, so "
                f"they are not driven again: {error}"
            ) from error

    def _heaters_were_zeroed(self) -> bool:
        """Whether they end at zero. They are reread while falling, as in another program's ramp."""
        earlier = math.inf
        while True:
            try:
                total = self._chip.power_guard.total_read_back()
            except InstrumentFault:
                return False
            if total == 0:
                return True
            if total is None or not total < _FALLING_RATIO * earlier:
                return False
            earlier = total
            self._chip.wait(_READ_AGAIN_S)
