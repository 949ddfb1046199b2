"""The holder's side: starting a guardian, and dismissing it."""

import logging
import os
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from calibration.heater_chip import HeaterChip
from drivers import BenchError
from labctl.acquire.bench import Bench
from labctl.acquire.detached import start_detached
from labctl.acquire.guardian.pulse import Orders, Pulse, RunPlace, Stage, remove_folder
from labctl.acquire.guardian.watch import is_running
from labctl.files.locks import state_folder

log = logging.getLogger(__name__)

_READY_WITHIN_S = 120.0
_POLL_S = 0.01


class Guardian:
    """The guardian of the devices `names` of `bench`. Any thread may call `beat` and `step`."""

    def __init__(self, bench: Bench, names: list[str], run: RunPlace | None) -> None:
        self._orders = Orders(
            holder=os.getpid(),
            name=bench.name,
            bench=bench.file,
            devices=names,
            run=run,
        )
        self._log = state_folder() / f"guardian-{_account()}.log"
        self._folder = Path(tempfile.mkdtemp(prefix="guardian-", dir=state_folder()))
        self._process: psutil.Process | None = None
        self._bank = bench.chip.bank if isinstance(bench.chip, HeaterChip) else None
        self._pulse = Pulse.create(
            self._folder / "pulse", len(self._bank.sent) if self._bank else 0
        )
        self._using_pulse = threading.RLock()
        if self._bank:
            self._bank.report_sent(self._pulse.note_sent)

    def start(self) -> None:
        """Start its process."""
        self._pulse.guardian = 0
        orders = self._orders.model_dump_json(exclude_unset=True)
        (self._folder / "orders.json").write_text(orders, encoding="utf-8")
        self._process = start_detached(["labctl.acquire.guardian", str(self._folder)], self._log)

    @property
    def running(self) -> bool:
        """Whether its process lives."""
        return self._process is not None and is_running(self._process)

    def wait_until_ready(self) -> None:
        """Return once it has built the bench's drivers and is watching."""
        deadline = time.monotonic() + _READY_WITHIN_S
        while not self._pulse.guardian:
            if not self.running or time.monotonic() > deadline:
                said = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise BenchError(
                    f"the guardian does not start, so no heater was moved. {self._log} ends: "
                    f"{said}\nTo work without one, set guardian = false under [acquisition]"
                )
            time.sleep(_POLL_S)
        self._pulse.stage = Stage.DRIVING

    def step(self, silent_s: float | None) -> None:
        """Show that a call to the bench gets on. `silent_s` is as in `Pulse`, if it changes."""
        with self._using_pulse:
            if not self._pulse.memory.closed:
                self._pulse.steps += 1
                if silent_s is not None:
                    self._pulse.silent_s = silent_s

    def beat(self) -> None:
        """Show that the holder lives, and replace a guardian that someone has ended."""
        with self._using_pulse:
            if self._pulse.memory.closed:
                return
            self._pulse.beats += 1
            if self._pulse.guardian and self._pulse.stage == Stage.DRIVING and not self.running:
                log.warning("the guardian has ended, so another is started")
                with suppress(OSError):
                    self.start()

    def finish(self, hand_over: bool) -> None:
        """End the guardian and leave nothing behind; or hand it the closed instruments."""
        with self._using_pulse:
            if self._bank:
                self._bank.report_sent(lambda _: None)
            self._pulse.stage = Stage.GIVEN_UP if hand_over else Stage.SAFE
            self._pulse.memory.close()
        if hand_over:
            return
        if self._process is not None:
            with suppress(psutil.Error):
                self._process.kill()
        while self.running:
            time.sleep(_POLL_S)
        remove_folder(self._folder)


def _account() -> str:
    """Accounts that share the state folder cannot write to each other's files."""
    return "".join(filter(str.isalnum, Path("~").expanduser().name))
