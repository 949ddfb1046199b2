"""The holder's side: starting a guardian, replacing one that has gone, and dismissing it."""

import logging
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from drivers import BenchError
from drivers.interfaces.device import Array
from labctl.bench.bench import Bench
from labctl.files.locks import ensure_folder
from labctl.safety.claims import MAX_POLL_GAP_S, Claim, is_running, kill_and_wait
from labctl.safety.detached import start_detached
from labctl.safety.guardian.pulse import IDLE, Orders, Pulse, RunLocation, Stage, remove_folder
from labctl.safety.lock import GUARDIAN_TIMEOUT_S
from labctl.status.instrument_files import read_text_or_empty

log = logging.getLogger(__name__)

# Generous, since the guardian has to import the lab's drivers, perhaps on a busy PC. One that
# crashes is noticed at once.
_READY_WITHIN_S = 120.0
# Short, because every run waits for its guardian to be ready.
_POLL_S = 0.01
# A guardian that is silent for this long is shown as missing. The page may lag by 2 s more, and
# must be true within 3 s.
_MISSED_S = 0.6
# The wait between tries to replace a guardian. Shorter starts more processes that may fail; longer
# leaves the heaters unguarded for longer.
_RETRY_S = 2.0


class Guardian:
    """Controls the guardian's process. Any thread may call `beat` and `step`.

    Args:
        bench, names: The bench, and those of its devices that are guarded.
        run: The run in whose log the guardian records an intervention.
        locks: The folder of the locks, which also gets the guardian's files.
    """

    def __init__(
        self, bench: Bench, names: list[str], run: RunLocation | None, locks: Path
    ) -> None:
        self._orders = Orders(
            holder=Claim.own(), name=bench.name, bench=bench.file, devices=names, run=run
        )
        self._locks, self._log = locks, locks / f"guardian-{_user_name()}.log"
        self._folder: Path | None = None
        self._process: psutil.Process | None = None
        self._pulse: Pulse | None = None
        self._power = bench.chip.power_guard
        self._stage, self._silent_s = Stage.STARTING, IDLE
        self._using_pulse, self._starting = threading.RLock(), threading.RLock()
        self._signs, self._polled_at, self._unheard_s = (False, 0.0), time.monotonic(), 0.0
        self._retry_at, self._is_being_replaced = 0.0, False
        self._power.report_sent(self._note_sent)

    def start(self) -> None:
        """Start its process, in a new folder: an earlier one may have been deleted."""
        with self._starting:
            self._dismiss()
            self._retry_at, self._unheard_s = time.monotonic() + _RETRY_S, 0.0
            self._folder = Path(
                tempfile.mkdtemp(prefix="guardian-", dir=ensure_folder(self._locks))
            )
            orders = self._orders.model_dump_json(exclude_unset=True)
            (self._folder / "orders.json").write_text(orders, encoding="utf-8")
            pulse = Pulse.create(self._folder / "pulse", len(self._power.sent()))
            with self._using_pulse:
                pulse.stage, pulse.silent_s, self._pulse = self._stage, self._silent_s, pulse
                pulse.note_sent(self._power.sent())
            command = ["labctl.safety.guardian", str(self._folder)]
            self._process = start_detached(command, self._log)

    @property
    def running(self) -> bool:
        """Whether its process lives."""
        return self._process is not None and is_running(self._process)

    def wait_until_ready(self, checkpoint: Callable[[], None]) -> None:
        """Return once it has built the bench's drivers and is watching. `checkpoint` may raise."""
        assert self._pulse is not None
        deadline = time.monotonic() + _READY_WITHIN_S
        while not self._pulse.guardian:
            checkpoint()
            if not self.running or time.monotonic() > deadline:
                raise BenchError(
                    f"the guardian does not start, so no heater was moved. {self._log_tail()}\n"
                    "To work without one, set guardian = false under [acquisition]"
                )
            time.sleep(_POLL_S)
        self._set_stage(Stage.DRIVING)

    def _log_tail(self) -> str:
        line = read_text_or_empty(self._log).strip().rpartition("\n")[2]
        return f"{self._log} ends: {line}"

    def _set_stage(self, stage: Stage) -> None:
        with self._using_pulse:
            self._stage = stage
            if self._pulse is not None:
                self._pulse.stage = stage

    def _note_sent(self, values: Array) -> None:
        with self._using_pulse:
            if self._pulse is not None:
                self._pulse.note_sent(values)

    def step(self, silent_s: float | None) -> None:
        """Report progress in a call to the bench. `silent_s` is as in `Pulse`; None keeps it."""
        with self._using_pulse:
            if silent_s is not None:
                self._silent_s = silent_s
            if self._pulse is not None:
                self._pulse.steps += 1
                self._pulse.silent_s = self._silent_s

    def beat(self) -> bool:
        """Send a heartbeat, and return whether the guardian is missing.

        A guardian that has ended or hangs is replaced, as often as it takes.
        """
        with self._starting:
            is_ready = self._exchange_heartbeats()
            if self._stage != Stage.DRIVING:
                return False
            allowed_s = GUARDIAN_TIMEOUT_S if is_ready else _READY_WITHIN_S
            if not self.running or self._unheard_s > allowed_s:
                self._replace()
                return True
            if is_ready and self._is_being_replaced:
                self._is_being_replaced = False
                log.warning("the bench has a guardian again")
            return not is_ready or self._unheard_s > _MISSED_S

    def _exchange_heartbeats(self) -> bool:
        """Send one, time the guardian's silence, and return whether it has become ready."""
        with self._using_pulse:
            if self._pulse is None:
                return False
            self._pulse.beats += 1
            is_ready, now = bool(self._pulse.guardian), time.monotonic()
            # Getting ready is a sign of life too: a slow start must not count as silence.
            signs = (is_ready, self._pulse.looks)
            passed_s = min(now - self._polled_at, MAX_POLL_GAP_S)
            self._unheard_s = self._unheard_s + passed_s if signs == self._signs else 0.0
            self._signs, self._polled_at = signs, now
            return is_ready

    def _replace(self) -> None:
        if not self._is_being_replaced:
            self._is_being_replaced, self._retry_at = True, 0.0
            log.warning(
                "the guardian has ended or hangs. Another is tried every %g s; until it is ready, "
                "killing this process would leave the heaters on",
                _RETRY_S,
            )
        if time.monotonic() >= self._retry_at:
            try:
                self.start()
            except OSError:
                self._retry_at = time.monotonic() + _RETRY_S

    def finish(self, hand_over: bool) -> bool:
        """Kill the guardian and remove its files, or with `hand_over` have it make the bench safe.

        The instruments must be closed by then. Returns whether the guardian has taken over.
        """
        with self._starting:
            self._power.report_sent(lambda _: None)
            self._set_stage(Stage.GIVEN_UP if hand_over else Stage.SAFE)
            if hand_over and self.running:
                self._close_pulse()
                return True
            self._dismiss()
            return False

    def _close_pulse(self) -> None:
        with self._using_pulse:
            if self._pulse is not None:
                self._pulse.memory.close()
                self._pulse = None

    def _dismiss(self) -> None:
        self._close_pulse()
        if self._process is not None:
            kill_and_wait(self._process)
        if self._folder is not None:
            remove_folder(self._folder)
        self._process = self._folder = None


def _user_name() -> str:
    """For the log's name: users who share the state folder cannot write to each other's files."""
    return "".join(filter(str.isalnum, Path("~").expanduser().name))
