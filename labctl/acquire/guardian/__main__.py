"""The guardian's own process. Its argument is the folder with its orders and the pulse."""

import logging
import os
import signal
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil

from calibration.heater_chip import HeaterChip
from drivers import Chip, HeaterSource, Switch
from labctl.acquire.bench import Bench, build_bench
from labctl.acquire.guardian.pulse import Orders, Pulse, RunPlace, Stage, remove_folder
from labctl.acquire.guardian.watch import Watch, is_running
from labctl.acquire.lock import BenchLock
from labctl.acquire.safe_state import Shutdown
from labctl.errors import InputError
from labctl.files.settings import Document

log = logging.getLogger("labctl.guardian")

_LOOK_S = 0.1
# If the PC sleeps, so does the holder, and that time is not held against it.
_LONGEST_LOOK_S = 1.0
# A port may stay busy, or a cable loose, for a while after its holder has gone.
_KEEP_TRYING_S = 30.0


def main(folder: Path) -> None:
    """Watch the holder until it dismisses this process, or else make its bench safe."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        # Such a signal is often sent to every process, the holder included.
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    orders = Orders.model_validate_json((folder / "orders.json").read_bytes())
    holder, bench = psutil.Process(orders.holder), _bench(orders)
    lock, pulse = BenchLock(bench.devices.values(), bench.name), Pulse(folder / "pulse")
    with closing(pulse.memory):
        lock.guard()
        pulse.guardian = os.getpid()
        trouble = _watch(holder, pulse, lock, orders.bench.acquisition.hang_timeout_s)
        if pulse.stage in (Stage.STARTING, Stage.SAFE):
            return
        with suppress(OSError):
            lock.sign(f"the guardian of process {orders.holder}")
        shutdown = _make_safe(bench, orders.devices, pulse)
    if shutdown.failures:
        outcome = f"THE GUARDIAN COULD NOT CONFIRM THE SAFE STATE: {shutdown}"
    else:
        lock.mark_safe()
        outcome = "the guardian ramped the heaters to zero"
    said = f"process {orders.holder} {trouble}; {outcome}"
    log.warning("%s: %s", orders.name, said)
    if orders.run is not None:
        _record(orders.run, said, crashed=not is_running(holder))


def _bench(orders: Orders) -> Bench:
    document = Document(orders.name, orders.bench.model_dump(exclude_unset=True))
    # A lab's own chip may need to meet its detector, but a heater chip spares those imports.
    with suppress(Exception):
        return build_bench(document, orders.name, without=("detector", "meters"))
    return build_bench(document, orders.name)


def _watch(holder: psutil.Process, pulse: Pulse, lock: BenchLock, timeout_s: float) -> str:
    """Return what became of the holder, once it can no longer drive the bench."""
    watch, looked_at = Watch(holder, pulse, timeout_s), time.monotonic()
    while pulse.stage not in (Stage.GIVEN_UP, Stage.SAFE):
        time.sleep(_LOOK_S)
        passed_s, looked_at = time.monotonic() - looked_at, time.monotonic()
        trouble = watch.trouble(min(passed_s, _LONGEST_LOOK_S), lock.asked_to_stop)
        if trouble and not is_running(holder):
            return trouble
        if trouble and pulse.stage == Stage.DRIVING:
            # It has the ports open, and might wake up and write to them.
            with suppress(psutil.NoSuchProcess):
                holder.kill()
            while is_running(holder):
                time.sleep(_LOOK_S)
            return f"{trouble} and was ended"
    return "could not confirm the safe state"


def _make_safe(bench: Bench, names: list[str], pulse: Pulse) -> Shutdown:
    devices, outputs = [bench.devices[name] for name in names if name in bench.devices], []
    devices = [device for device in devices if isinstance(device, HeaterSource | Chip | Switch)]
    if isinstance(bench.chip, HeaterChip):
        bench.chip.bank.remember_sent(pulse.sent)
        outputs = list(bench.chip.bank.groups)
        devices = [device for device in devices if isinstance(device, Switch)]
    deadline = time.monotonic() + _KEEP_TRYING_S
    while True:
        shutdown = Shutdown()
        shutdown.take_over(outputs, devices)
        if not shutdown.failures or time.monotonic() > deadline:
            return shutdown
        time.sleep(1)


def _record(run: RunPlace, said: str, crashed: bool) -> None:
    # Imported only now: the process stays small while it watches, and the heaters come first.
    from labctl.store.database import Database
    from labctl.store.runs import RunStore

    with suppress(InputError), Database(run.database) as database:
        RunStore(database).add_last_word(run.uuid, said, crashed)


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    try:
        main(Path(sys.argv[1]))
    finally:
        remove_folder(Path(sys.argv[1]))
