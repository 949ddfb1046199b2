"""`labctl safe`: the heaters go to zero whenever their source can be reached."""

import logging
import time
from contextlib import suppress
from pathlib import Path

from drivers import BenchError
from labctl.acquire.bench import Bench
from labctl.acquire.lock import BenchInUse, BenchLock
from labctl.acquire.log_relay import LogRelay
from labctl.acquire.safe_state import Shutdown
from labctl.acquire.salvage import salvage
from labctl.acquire.signals import StopSignals
from labctl.store.holders import live_holders

log = logging.getLogger(__name__)

MAY_BE_ON = "HEATERS MAY BE ON. Switch the heater supply off if this cannot be mended at once."
# A holder with a guardian is waited for without limit, since the guardian ends one that hangs.
_UNGUARDED_PATIENCE_S = 30.0


def rescue(bench: Bench | str | Path) -> str:
    """Stop whatever holds the bench, zero its sources and park its switches. Return its kind."""
    try:
        with LogRelay():
            return _rescue(bench)
    except BaseException as error:
        error.add_note(MAY_BE_ON)
        raise


def _rescue(bench: Bench | str | Path) -> str:
    found = salvage(bench)
    outputs = found.outputs()
    for remark in found.remarks:
        log.warning("%s: %s", found.name, remark)
    lock, shutdown = BenchLock(found.devices.values(), found.name), Shutdown()
    if not lock.powered_marks:
        _stop_simulated_holders(found.name)
    _take(lock)
    try:
        with StopSignals() as signals:
            signals.shielded = True
            shutdown.take_over(outputs, found.others())
        if problems := [*found.problems, *map(str, shutdown.failures)]:
            raise BenchError(f"THE SAFE STATE IS NOT CONFIRMED: {'; '.join(problems)}")
        lock.mark_safe()
    finally:
        lock.release()
    simulated = found.simulated or any(device.simulated for device in found.devices.values())
    return "simulated" if simulated else "measured"


def _stop_simulated_holders(bench: str) -> None:
    """A bench that is simulated within its process has no lock by which to reach it."""
    for holder in live_holders():
        if holder.bench == bench:
            with suppress(OSError):
                holder.ask("stop")


def _take(lock: BenchLock) -> None:
    """Take the bench from its holder. If no lock can be written, being alone on it must do."""
    deadline = None
    try:
        while busy := _try_to_take(lock):
            if deadline is None:
                log.warning("%s. It is asked to stop; a run can be resumed", busy)
            if deadline is None or lock.guarded:
                deadline = time.monotonic() + _UNGUARDED_PATIENCE_S
            if time.monotonic() > deadline:
                raise BenchError(f"{busy}, which does not let go. End it, and try again")
            lock.ask_to_stop()
            time.sleep(0.1)
    finally:
        lock.stop_asking()


def _try_to_take(lock: BenchLock) -> BenchInUse | None:
    try:
        try:
            lock.acquire("labctl safe")
        except OSError as error:
            lock.require_free()
            lock.wait_for_guardian()
            log.warning("the bench cannot be locked (%s); going on without a lock", error)
    except BenchInUse as busy:
        return busy
    return None
