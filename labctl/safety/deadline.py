"""Calling drivers that may never return."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence

from drivers import Device
from labctl.safety.claims import MAX_POLL_GAP_S

# How often the threads' progress is polled: well under `_REPORT_S`.
_POLL_S = 0.02
# How often progress is passed on: well within the time-outs of the processes that wait for it.
_REPORT_S = 0.5


class _Abandoned(BaseException):
    """Ends a thread that was abandoned as hung, if it wakes up later."""


class _Worker(threading.Thread):
    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__(name="labctl shutdown", daemon=True)
        self._action = action
        self.steps, self.silent_s = 0, 0.0
        self.is_abandoned = False

    def run(self) -> None:
        try:
            self._action()
        except _Abandoned:
            return


def _checkpoint(silent_s: float | None) -> None:
    if isinstance(worker := threading.current_thread(), _Worker):
        if worker.is_abandoned:
            raise _Abandoned
        worker.steps += 1
        if silent_s is not None:
            worker.silent_s = silent_s


def run_unless_hung(
    actions: Sequence[Callable[[], None]],
    devices: Iterable[Device],
    timeout_s: float,
    on_progress: Callable[[], None],
) -> bool:
    """Run `actions` in parallel threads, and return whether they all finished.

    Args:
        actions: They must raise nothing.
        devices: Those that the actions use. Each of their checkpoints counts as progress.
        timeout_s: The threads are abandoned once none has made progress for this long.
        on_progress: Called about twice a second while they make progress.
    """
    workers = [_Worker(action) for action in actions]
    for device in devices:
        device.on_checkpoint = _checkpoint
    for worker in workers:
        worker.start()
    steps, stalled_s = 0, 0.0
    polled_at = reported_at = time.monotonic()
    while busy := [worker for worker in workers if worker.is_alive()]:
        busy[0].join(_POLL_S)
        now, steps_now = time.monotonic(), sum(worker.steps for worker in workers)
        stalled_s = stalled_s + min(now - polled_at, MAX_POLL_GAP_S) if steps_now == steps else 0.0
        steps, polled_at = steps_now, now
        if stalled_s > timeout_s + max(worker.silent_s for worker in busy):
            for worker in busy:
                worker.is_abandoned = True
            return False
        if stalled_s < _REPORT_S < now - reported_at:
            on_progress()
            reported_at = now
    return True
