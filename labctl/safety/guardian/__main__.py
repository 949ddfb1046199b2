"""The guardian's own process. Its argument is the folder with its orders and the pulse."""

import itertools
import logging
import os
import signal
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil

from drivers import Chip, HeaterSource, Switch
from labctl.bench.bench import Bench, Policy, build_bench
from labctl.errors import InputError
from labctl.files.settings import Document
from labctl.safety.claims import MAX_POLL_GAP_S, is_running, kill_and_wait
from labctl.safety.guardian.pulse import Orders, Pulse, RunLocation, Stage, remove_folder
from labctl.safety.guardian.watch import Watch
from labctl.safety.lock import BenchLock
from labctl.safety.safe_state import Shutdown

log = logging.getLogger("labctl.guardian")

# How often the holder is polled. It adds little to a ramp's time, at little load.
_POLL_S = 0.1
# Progress is shown on disk twice a second, well within the time-out of those who wait for it.
_POLLS_PER_REPORT = 5
# A port may stay busy, or a cable loose, for a while after its holder has gone.
_KEEP_TRYING_S, _RETRY_WAIT_S = 30.0, 1.0
# The lock of a killed process may outlast it for a moment.
_LOCK_FREED_WITHIN_S = 2.0


def main(folder: Path) -> None:
    """Watch the holder until it dismisses this process, or else make its bench safe."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        # Such a signal is often sent to every process, the holder included.
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    orders = Orders.model_validate_json((folder / "orders.json").read_bytes())
    holder, bench = orders.holder.find(), _bench(orders)
    lock = BenchLock(bench.devices.values(), bench.name, folder.parent)
    pulse = Pulse(folder / "pulse")
    with closing(pulse.memory):
        lock.guard()
        if _has_next_holder(holder, lock):
            return
        pulse.guardian = os.getpid()
        timeout_s = orders.bench.acquisition.hang_timeout_s
        trouble = _watch(holder, pulse, lock, timeout_s) if holder else "died"
        lock.retake_lost()
        # A replacement may have got ready only after another process had made the bench safe.
        if pulse.stage in (Stage.STARTING, Stage.SAFE) or lock.sources.zero() is not None:
            return
        lock.set_purpose(f"the guardian of process {orders.holder.process}")
        shutdown = _make_safe(bench, orders.devices, pulse, lock)
    if shutdown.failures:
        outcome = f"the guardian could not zero the heaters then: {shutdown}"
    else:
        lock.mark_zero(bench.chip.power_guard.measures_zero())
        outcome = "the guardian ramped the heaters to zero"
    # The database may keep this process waiting, and `labctl safe` must not wait for that.
    lock.release()
    message = f"process {orders.holder.process} {trouble}; {outcome}"
    log.warning("%s: %s", orders.name, message)
    if orders.run is not None:
        _record(orders.run, message, crashed=holder is None or not is_running(holder))


def _bench(orders: Orders) -> Bench:
    document = Document(orders.name, orders.bench.model_dump(exclude_unset=True))
    # Without the detector and meters there is less to import. A lab's own chip may need them.
    with suppress(Exception):
        return build_bench(document, orders.name, without=("detector", "meters", "actuators"))
    return build_bench(document, orders.name, without=("actuators",))


def _has_next_holder(holder: psutil.Process | None, lock: BenchLock) -> bool:
    """Whether the holder died while this guardian was starting, and another process has the bench.

    A process that comes after `lock.guard` waits for this guardian instead.
    """
    if holder is not None and is_running(holder):
        return False
    deadline = time.monotonic() + _LOCK_FREED_WITHIN_S
    while lock.files.locked(".lock"):
        if time.monotonic() > deadline:
            return True
        time.sleep(_POLL_S)
    return False


def _watch(holder: psutil.Process, pulse: Pulse, lock: BenchLock, timeout_s: float) -> str:
    """Return what became of the holder, once it can no longer drive the bench."""
    watch, polled_at = Watch(holder, pulse, timeout_s), time.monotonic()
    for poll in itertools.count():
        if pulse.stage in (Stage.GIVEN_UP, Stage.SAFE):
            break
        time.sleep(_POLL_S)
        pulse.looks += 1
        if poll % _POLLS_PER_REPORT == 0:
            lock.retake_lost()
            lock.show_progress()
        passed_s, polled_at = time.monotonic() - polled_at, time.monotonic()
        trouble = watch.trouble(min(passed_s, MAX_POLL_GAP_S), lock.asked_to_stop)
        if trouble and not is_running(holder):
            return trouble
        if trouble and pulse.stage == Stage.DRIVING:
            # A hung holder has the ports open, and might wake up and write to them. If it is slow
            # to die, it is waiting in the kernel, and runs no more of its own code.
            kill_and_wait(holder)
            return f"{trouble} and was ended"
    return "could not confirm the safe state"


def _make_safe(bench: Bench, names: list[str], pulse: Pulse, lock: BenchLock) -> Shutdown:
    """Try until it works, the time is up, or `labctl safe` wants to take over."""
    devices = [bench.devices[name] for name in names if name in bench.devices]
    devices = [device for device in devices if isinstance(device, HeaterSource | Chip | Switch)]
    outputs = bench.chip.power_guard.outputs_to_zero(pulse.sent)
    if not bench.chip.keeps_own_limits:
        devices = [device for device in devices if isinstance(device, Switch)]
    deadline = time.monotonic() + _KEEP_TRYING_S
    while True:
        lock.show_progress()
        shutdown = Shutdown()
        shutdown.take_over(outputs, devices, Policy().hang_timeout_s, lock.show_progress)
        if not shutdown.failures or time.monotonic() > deadline or lock.asked_to_stop:
            return shutdown
        time.sleep(_RETRY_WAIT_S)


def _record(run: RunLocation, message: str, crashed: bool) -> None:
    # Imported only now: the process stays small while it watches, and the heaters come first.
    from labctl.store.runs import RunStore
    from labctl.store.sqlite.database import Database

    with suppress(InputError), Database(run.database) as database:
        RunStore(database).log_guardian_outcome(run.uuid, message, crashed)


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    try:
        main(Path(sys.argv[1]))
    finally:
        remove_folder(Path(sys.argv[1]))
