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
from labctl.safety.claims import LONGEST_LOOK_S, end, is_running
from labctl.safety.guardian.pulse import Orders, Pulse, RunPlace, Stage, remove_folder
from labctl.safety.guardian.watch import Watch
from labctl.safety.lock import BenchLock
from labctl.safety.safe_state import Shutdown

log = logging.getLogger("labctl.guardian")

_LOOK_S = 0.1
_LOOKS_FOR_A_SIGN = 5
# A port may stay busy, or a cable loose, for a while after its holder has gone.
_KEEP_TRYING_S = 30.0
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
        lock.sign(f"the guardian of process {orders.holder.process}")
        shutdown = _make_safe(bench, orders.devices, pulse, lock)
    if shutdown.failures:
        outcome = f"the guardian could not zero the heaters then: {shutdown}"
    else:
        lock.mark_zero(bench.chip.power_guard.measures_zero())
        outcome = "the guardian ramped the heaters to zero"
    # The database may keep this process waiting, and `labctl safe` must not wait for that.
    lock.release()
    said = f"process {orders.holder.process} {trouble}; {outcome}"
    log.warning("%s: %s", orders.name, said)
    if orders.run is not None:
        _record(orders.run, said, crashed=holder is None or not is_running(holder))


def _bench(orders: Orders) -> Bench:
    document = Document(orders.name, orders.bench.model_dump(exclude_unset=True))
    # A lab's own chip may need to meet its detector, but a heater chip spares those imports.
    with suppress(Exception):
        return build_bench(document, orders.name, without=("detector", "meters"))
    return build_bench(document, orders.name)


def _has_next_holder(holder: psutil.Process | None, lock: BenchLock) -> bool:
    """Whether the holder died while this replacement was starting, and another has the bench.

    One that comes after `lock.guard` waits for this process instead.
    """
    if holder is not None and is_running(holder):
        return False
    deadline = time.monotonic() + _LOCK_FREED_WITHIN_S
    while lock.files.locked(".lock"):
        if time.monotonic() > deadline:
            return True
        time.sleep(_LOOK_S)
    return False


def _watch(holder: psutil.Process, pulse: Pulse, lock: BenchLock, timeout_s: float) -> str:
    """Return what became of the holder, once it can no longer drive the bench."""
    watch, looked_at = Watch(holder, pulse, timeout_s), time.monotonic()
    for look in itertools.count():
        if pulse.stage in (Stage.GIVEN_UP, Stage.SAFE):
            break
        time.sleep(_LOOK_S)
        pulse.looks += 1
        if look % _LOOKS_FOR_A_SIGN == 0:
            lock.retake_lost()
            lock.show_progress()
        passed_s, looked_at = time.monotonic() - looked_at, time.monotonic()
        trouble = watch.trouble(min(passed_s, LONGEST_LOOK_S), lock.asked_to_stop)
        if trouble and not is_running(holder):
            return trouble
        if trouble and pulse.stage == Stage.DRIVING:
            # It has the ports open, and might wake up and write to them. One that is slow to go
            # is waiting in the kernel, and runs no more of its own code.
            end(holder)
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
        time.sleep(1)


def _record(run: RunPlace, said: str, crashed: bool) -> None:
    # Imported only now: the process stays small while it watches, and the heaters come first.
    from labctl.store.runs import RunStore
    from labctl.store.sqlite.database import Database

    with suppress(InputError), Database(run.database) as database:
        RunStore(database).add_last_word(run.uuid, said, crashed)


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    try:
        main(Path(sys.argv[1]))
    finally:
        remove_folder(Path(sys.argv[1]))
