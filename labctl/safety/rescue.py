"""`labctl safe`: the heaters go to zero whenever their source can be reached."""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from labctl.bench.bench import Bench
from labctl.bench.salvage import Salvaged, salvage
from labctl.errors import InputError
from labctl.safety.claims import StallTimer
from labctl.safety.lock import GUARDIAN_TIMEOUT_S, BenchInUse, BenchLock
from labctl.safety.logs import LogRelay
from labctl.safety.safe_state import MAY_BE_ON, NotSafe, Shutdown
from labctl.safety.signals import StopSignals
from labctl.status.holders import Holder, holders, live_holders

log = logging.getLogger(__name__)

# How often the holder's locks are polled. It adds little to a ramp's time, at little load.
_POLL_S = 0.1
# Longer than the 10 s after which a stalled holder is killed by its guardian. The guardian should
# act first, because it knows the heaters' last drive.
_HOLDER_TIMEOUT_S = 12.0
# `labctl safe` fails after this long without progress from a process that it may not kill.
_GIVE_UP_AFTER_S = 30.0
# No ramp that the limits allow takes longer than an hour.
_LONGEST_WAIT_S = 3700.0


@dataclass(frozen=True)
class Rescued:
    """The bench's `kind`, and whether its sources could measure the zero that they were sent."""

    kind: str
    is_measured: bool


def rescue(bench: Bench | str | Path) -> Rescued:
    """Stop whatever holds the bench or is about to, zero its sources and park its switches."""
    try:
        with LogRelay():
            return _rescue(salvage(bench))
    except NotSafe:
        raise
    except InputError as error:
        # The file is gone, but whatever has read it can still make the bench safe.
        name = str(Path(str(bench)).resolve())
        cancel_and_ask_to_stop(name, BenchLock([], name))
        raise InputError(f"{MAY_BE_ON}\n{error}") from error
    except BaseException as error:
        error.add_note(MAY_BE_ON)
        raise


def cancel_and_ask_to_stop(bench: str, lock: BenchLock) -> list[Holder]:
    """Cancel started commands and ask the holders to stop, without waiting. Return those holders.

    They are found by the bench's name. That reaches a simulated bench, which has no lock, and one
    whose file has got other addresses since it was read.
    """
    lock.cancel_starts()
    lock.ask_to_stop()
    asked = [holder for holder in live_holders() if holder.bench == bench]
    for holder in asked:
        with suppress(OSError):
            holder.ask("stop")
    return asked


def _rescue(found: Salvaged) -> Rescued:
    outputs = found.outputs()
    for remark in found.remarks:
        log.warning("%s: %s", found.name, remark)
    lock, shutdown = BenchLock(found.devices.values(), found.name), Shutdown()
    asked = cancel_and_ask_to_stop(found.name, lock)
    _take(lock)
    try:
        with StopSignals() as signals:
            signals.shielded = True
            shutdown.take_over(outputs, found.others(), found.hang_timeout_s, lock.show_progress)
        problems = [*found.problems, *map(str, shutdown.failures), *_on_other_sources(asked, lock)]
        # A command that was started during the ramp is not to undo it either.
        lock.cancel_starts()
        if problems:
            with suppress(OSError):
                lock.mark_powered()
            raise NotSafe("; ".join(problems))
        is_measured = all(group.is_measured for group in outputs)
        lock.mark_zero(is_measured, is_final=True)
        _update_last_holder(found.name, lock)
    finally:
        lock.release()
    simulated = found.simulated or any(device.simulated for device in found.devices.values())
    return Rescued("simulated" if simulated else "measured", is_measured)


def _take(lock: BenchLock) -> None:
    """Take the bench from its holder and their guardian, and end either if it hangs."""
    holder, guardian = StallTimer(lock.files, ".holder"), StallTimer(lock.files, ".guardian")
    started, warnings = time.monotonic(), 0
    try:
        while busy := _try_to_take(lock):
            lock.ask_to_stop()
            waited_s = time.monotonic() - started
            if not warnings:
                log.warning("%s. It is asked to stop; a run can be resumed", busy)
                warnings += 1
            elif warnings == 1 and waited_s > _HOLDER_TIMEOUT_S:
                log.warning("%s\n%s, which has not let go yet", MAY_BE_ON, busy)
                warnings += 1
            holder_s = _end_if_stalled(holder, _HOLDER_TIMEOUT_S, "holder")
            guardian_s = _end_if_stalled(guardian, GUARDIAN_TIMEOUT_S, "guardian")
            stalled_s = holder_s if lock.files.locked(".lock") else guardian_s
            if stalled_s > _GIVE_UP_AFTER_S or waited_s > _LONGEST_WAIT_S:
                raise NotSafe(f"{busy}, which does not let go", advice="End it, and try again")
            time.sleep(_POLL_S)
    finally:
        lock.stop_asking()


def _end_if_stalled(timer: StallTimer, allowed_s: float, role: str) -> float:
    """Kill the process if it has stalled for over `allowed_s`. Return its stall, or 0 if killed."""
    stalled_s = timer.stalled_s()
    if stalled_s > allowed_s and (process := timer.kill_process()) is not None:
        log.warning("the %s, process %d, did not answer and was ended", role, process)
        return 0.0
    return stalled_s


def _try_to_take(lock: BenchLock) -> BenchInUse | None:
    """Take the lock, or return why the bench is busy.

    If no lock can be written, it is enough that no other process holds one.
    """
    try:
        lock.require_free()
        try:
            lock.acquire("labctl safe", may_be_ended=True)
        except OSError as error:
            lock.require_free()
            log.warning("the bench cannot be locked (%s); going on without a lock", error)
    except BenchInUse as busy:
        return busy
    return None


def _on_other_sources(asked: list[Holder], lock: BenchLock) -> list[str]:
    """A message for each holder that has left on a source which the bench file no longer names."""
    own = {stem.name for stem in lock.sources.stems}
    others = [each for each in asked if not own.issuperset(s.name for s in each.sources.stems)]
    deadline = time.monotonic() + _GIVE_UP_AFTER_S
    while any(each.sources.powered_by() for each in others) and time.monotonic() < deadline:
        lock.show_progress()
        time.sleep(_POLL_S)
    return [
        f"process {each.process} has driven a heater source that the file no longer names"
        for each in others
        if each.sources.powered_by()
    ]


def _update_last_holder(bench: str, lock: BenchLock) -> None:
    """Point the dead holders' records at the sources' present addresses, which may have changed."""
    marks = [f"{stem}.powered" for stem in lock.sources.stems]
    for last in holders():
        if last.bench == bench and last.powered_marks != marks and not last.is_live:
            with suppress(OSError, ValueError):
                last.model_copy(update={"powered_marks": marks}).publish()
