"""Holding a bench: lock, open, guard, apply, count, make safe."""

import atexit
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar

from calibration.heater_chip import HeaterChip
from drivers import BenchError, Counts, Exposure, InstrumentFault, Setting, SpoiledExposure
from labctl.acquire import windows
from labctl.acquire.bench import Bench, powering_devices
from labctl.acquire.guardian.launch import Guardian
from labctl.acquire.guardian.pulse import IDLE, RunPlace
from labctl.acquire.hold import Hold
from labctl.acquire.log_relay import LogRelay
from labctl.acquire.safe_state import Shutdown
from labctl.acquire.signals import StopSignals
from labctl.errors import Stopped

log = logging.getLogger(__name__)

T = TypeVar("T")

_LOOK_S = 0.1
# Some drivers work only in the thread that opened them, so that one gets the first go at a stop.
_OWN_THREAD_FIRST_S = 0.5
_CONSOLE_CLOSES_IN_S = 4.5
_TIME_TO_STORE_S = 1.0


class Connection:
    """Holds `bench` in a `with` block. However that ends, the devices `names` are left safe.

    A supervising thread beats for the guardian. After a request to stop, it also makes the bench
    safe itself if the calling thread is busy elsewhere, or is waiting for a detector.

    Args:
        bench: Its devices are closed; `open` connects them.
        names: The devices that are used, in the order in which they are opened.
        purpose: What other processes are told.
        run: Where the guardian records what it has had to do.
        database: The database whose page shows this connection.
        hold: A hold that outlasts the connection. By default it takes one of its own.

    Attributes:
        identities: What each device said it was when it was first opened.
        applied: The setting that the chip has, unless a fault has put that in doubt.
    """

    def __init__(
        self,
        bench: Bench,
        names: list[str],
        purpose: str,
        run: RunPlace | None = None,
        *,
        database: Path | None = None,
        hold: Hold | None = None,
    ) -> None:
        self.bench = bench
        self.hold, self._owns_hold = hold or Hold(bench, purpose, database), hold is None
        self.identities: dict[str, str] = {}
        self.applied: Setting | None = None
        self._names, self._run = names, run
        self._is_open = self._is_counting = self._drives = False
        self._after_opening: Callable[[], None] = lambda: None
        self._stop_reason: str | None = None
        self._signals = StopSignals()
        self._guardian: Guardian | None = None
        self._shutdown = Shutdown()
        self._held = ExitStack()
        self._in_call, self._ending = threading.RLock(), threading.RLock()
        self._ended = threading.Event()
        self._owner, self._process = threading.current_thread(), os.getpid()
        self._calling_thread: int | None = None
        self._ending_thread: int | None = None

    def __enter__(self) -> Self:
        with ExitStack() as held:
            held.enter_context(LogRelay())
            if self._owns_hold:
                held.enter_context(self.hold)
            if reason := self.hold.connect():
                raise Stopped(reason)
            held.callback(self.hold.disconnect)
            held.enter_context(self._signals)
            held.enter_context(windows.on_console_close(self._console_closes))
            atexit.register(self._script_ends)
            held.callback(atexit.unregister, self._script_ends)
            for device in self.bench.devices.values():
                device.on_checkpoint = self._checkpoint
                held.callback(setattr, device, "on_checkpoint", None)
            threading.Thread(target=self._supervise, name="labctl supervisor", daemon=True).start()
            held.callback(self._ended.set)
            self._held = held.pop_all()
        return self

    def __exit__(self, _kind: object, cause: BaseException | None, _trace: object) -> None:
        self.close(cause)

    def open(self, admit_source: bool = False) -> None:
        """Connect the devices and start the guardian. After this, heaters may move.

        With `admit_source`, the photon source is let through after each connection.
        """
        if admit_source:
            self._after_opening = self.bench.admit_source
        if self.bench.file.acquisition.guardian and powering_devices(self.bench.devices.values()):
            with self.call():
                self._guardian = Guardian(self.bench, self._names, self._run)
                self._guardian.start()
        self.attempt(lambda: None, "connecting")
        with self.call():
            if self._guardian is not None:
                self._guardian.wait_until_ready()
            self.hold.lock.mark_powered()
            self._drives = True

    def attempt(self, step: Callable[[], T], what: str) -> T:
        """The result of the first try of `step` that meets no fault. Each try starts afresh.

        A pause takes effect here, before the step.
        """
        if self._drives and self._calling_thread is None and self.hold.is_asked_to_pause:
            self._pause()
        return self._try(step, what)

    def _pause(self) -> None:
        """Wait with the heaters off, until the pause is lifted or a stop comes."""
        self.rest()
        self.hold.show(paused=True, click_rate_hz=None, event_rate_hz=None)
        while self.hold.is_asked_to_pause:
            with self.call():
                pass
            time.sleep(_LOOK_S)
        self.hold.show(paused=False)

    def _try(self, step: Callable[[], T], what: str) -> T:
        policy, clock = self.bench.file.acquisition, self.bench.chip
        faults, deadline = 0, None
        with self.call():
            while True:
                try:
                    if not self._is_open:
                        self._reconnect()
                    return step()
                except InstrumentFault as error:
                    self._checkpoint()
                    faults, self._is_open = faults + 1, False
                    if faults > policy.retries:
                        said = f"{what}: gave up after {faults} tries: {error}"
                        raise BenchError(said) from error
                    log.warning("%s: %s; reconnecting (try %d)", what, error, faults + 1)
                except SpoiledExposure as error:
                    self._checkpoint()
                    deadline = clock.now() + policy.recover_s if deadline is None else deadline
                    if clock.now() >= deadline:
                        waited = f"no recovery within {policy.recover_s:g} s"
                        raise BenchError(f"{what}: {waited}: {error}") from error
                    log.warning("%s: exposure spoiled and not counted: %s; retaking", what, error)
                self.applied = None
                clock.wait(policy.retry_wait_s)
                self._checkpoint()

    def _reconnect(self) -> None:
        """Open the devices afresh. None may have been swapped for another."""
        for name in reversed(self._names):
            with suppress(Exception):
                self.bench.devices[name].close()
        for name in self._names:
            found = self.identify(name)
            first = self.identities.setdefault(name, found)
            if found != first:
                raise InstrumentFault(f"{name} was {first!r} and is now {found!r}")
        self._after_opening()
        self._is_open = True

    def identify(self, name: str) -> str:
        """Open one device, and return what it says it is."""
        device = self.bench.devices[name]
        with self.call(), self.bench.blamed():
            try:
                device.open()
                return device.identify()
            except InstrumentFault as error:
                raise InstrumentFault(f"{name}: {error}") from error

    def apply(self, setting: Setting) -> None:
        """Set the chip, and wait until it has settled."""
        chip = self.bench.chip
        with self.call():
            self.applied = None
            chip.apply(setting)
            self._checkpoint(chip.config.settle_s)
            chip.settle()
            self.applied = setting

    def rest(self) -> None:
        """Turn the heaters off, and go on holding the bench."""
        self.applied = None
        if isinstance(chip := self.bench.chip, HeaterChip):
            self._try(chip.rest, "resting")

    def count(self, exposure: Exposure) -> Counts:
        """Count once. If a stop came meanwhile, the heaters may have moved, so this raises."""
        with self.call():
            self._checkpoint(exposure.seconds)
            try:
                self._is_counting = True
                counts = self.bench.detector.count(exposure)
            finally:
                self._is_counting = False
            self._checkpoint(0.0)
        seconds = max(counts.seconds, 1e-12)
        self.hold.show(
            click_rate_hz=counts.clicks / seconds,
            event_rate_hz=counts.accepted(exposure.photons) / seconds,
        )
        return counts

    @contextmanager
    def call(self) -> Iterator[None]:
        """A call to the bench. One thread at a time makes one, and it may make more inside."""
        with self._in_call:
            outer, self._calling_thread = self._calling_thread, threading.get_ident()
            try:
                self._checkpoint(0.0)
                yield
            finally:
                self._calling_thread = outer
                if outer is None and self._ending_thread is None:
                    self._show_progress(IDLE)

    def _checkpoint(self, silent_s: float | None = None) -> None:
        thread = threading.get_ident()
        if thread == self._calling_thread and thread != self._ending_thread:
            if self._signals.noted or self._stop_reason is not None:
                raise Stopped(self._stop_reason or "")
        elif thread != self._ending_thread:
            return
        self._show_progress(silent_s)

    def _show_progress(self, silent_s: float | None) -> None:
        if (guardian := self._guardian) is not None:
            guardian.step(silent_s)

    def stop(self, reason: str) -> None:
        """Ask for the safe state, from any thread. Calls to the bench then raise `Stopped`."""
        if self._stop_reason is None:
            self._stop_reason = reason

    def _supervise(self) -> None:
        waited_s = 0.0
        with windows.keeping_awake():
            while not self._ended.wait(_LOOK_S):
                self._look_for_stop_requests()
                if (guardian := self._guardian) is not None:
                    guardian.beat()
                if self._stop_reason is not None:
                    waited_s += _LOOK_S
                    if waited_s > _OWN_THREAD_FIRST_S:
                        self._end_if_free()

    def _look_for_stop_requests(self) -> None:
        if self._signals.arrived():
            self.stop("")
        elif reason := self.hold.stop_request():
            self.stop(reason)
        elif _ctrl_c_ended_the_main_thread():
            self.stop("Ctrl-C ended the script")

    def _end_if_free(self) -> None:
        """A thread that is counting will see the stop before it touches anything else."""
        if self._in_call.acquire(blocking=False):
            try:
                self._end()
            finally:
                self._in_call.release()
        elif self._is_counting:
            self._end()

    def _end(self) -> None:
        """Make the bench safe and let go of it, once."""
        with self._ending:
            if self._ended.is_set():
                return
            self._ending_thread = threading.get_ident()
            self._show_progress(0.0)
            devices, shutdown = self.bench.devices, self._shutdown
            shutdown.leave_safe([devices[name] for name in self._names])
            busy = "detector" if self._is_counting else None
            shutdown.close(device for name, device in devices.items() if name != busy)
            if "chip" in self._names and not shutdown.failures:
                self.hold.lock.mark_safe()
            if self._guardian is not None:
                self._guardian.finish(hand_over=self._drives and bool(shutdown.failures))
            self.hold.disconnect()
            if self._owns_hold:
                self.hold.release()
            self._ending_thread = None
            self._ended.set()

    def close(self, cause: BaseException | None = None) -> None:
        """Leave the bench safe, or raise if that is not confirmed. `cause` is why, if an error."""
        if os.getpid() != self._process:
            return
        if threading.current_thread() is threading.main_thread():
            self._signals.shielded = True
        self.stop("the connection is closed")
        with self._held:
            while not self._ended.is_set():
                self._end_if_free()
                self._ended.wait(_LOOK_S)
            if not self._is_counting:
                self._shutdown.close(self.bench.devices[n] for n in self.bench.names("detector"))
        shutdown, self._shutdown = self._shutdown, Shutdown()
        self._report(shutdown, cause)

    def _report(self, shutdown: Shutdown, cause: BaseException | None) -> None:
        if shutdown.failures and cause is not None and shutdown.untouched:
            cause.add_note(f"Out of reach, and so left as it was: {shutdown}")
        elif shutdown.failures:
            before = "" if cause is None else f"{str(cause) or 'interrupted'}\n"
            trying = "The guardian keeps trying for a while. " if self._guardian else ""
            raise BenchError(
                f"{before}THE SAFE STATE IS NOT CONFIRMED: {shutdown}\n{trying}"
                "Run `labctl safe` with this bench, or switch the heater supply off"
            ) from shutdown.failures[0]
        interrupted, self._signals.unanswered = self._signals.unanswered, False
        if cause is None and (interrupted or shutdown.interrupted):
            raise KeyboardInterrupt

    def _script_ends(self) -> None:
        """A daemon thread, or a connection that was never closed, still holds the bench."""
        self.stop("the script ended")
        if self._owner is not threading.current_thread() and os.getpid() == self._process:
            self._ended.wait()
            self._owner.join(_TIME_TO_STORE_S)
        self.close()

    def _console_closes(self) -> None:
        """What cannot be done in the time that Windows allows is left to the guardian."""
        self.stop("the console was closed")
        deadline = time.monotonic() + _CONSOLE_CLOSES_IN_S
        if self._ended.wait(_CONSOLE_CLOSES_IN_S):
            time.sleep(max(min(_TIME_TO_STORE_S, deadline - time.monotonic()), 0))


def _ctrl_c_ended_the_main_thread() -> bool:
    """Python then waits for the other threads, and one of them may hold the bench."""
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    return interrupted and not threading.main_thread().is_alive()
