"""A safe connection to a bench: lock, open, guard, apply, count, make safe."""

import atexit
import math
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar

from drivers import (
    BenchError,
    ConfigError,
    Counts,
    Exposure,
    InstrumentFault,
    Setting,
    SpoiledExposure,
)
from drivers.interfaces.actuator import read_back
from drivers.interfaces.device import Array
from labctl.bench.actuator_names import place_of
from labctl.bench.bench import Bench, powering_devices
from labctl.bench.lowered_limits import require_same_or_wider_limits
from labctl.errors import Stopped
from labctl.safety import windows
from labctl.safety.guardian.launch import Guardian
from labctl.safety.guardian.pulse import IDLE, RunLocation
from labctl.safety.hold import Hold
from labctl.safety.logs import LogRelay
from labctl.safety.retries import Retries
from labctl.safety.safe_state import NotSafe, Shutdown
from labctl.safety.signals import StopSignals
from labctl.status.instrument_files import Zero
from labctl.store.runs import storable

T = TypeVar("T")

# How often requests to stop or pause are polled. It adds little to a ramp's time, at little load.
_POLL_S = 0.1
# Some drivers work only in the thread that opened them, so that thread gets this long to answer a
# stop or a pause before the supervising thread does.
_OWN_THREAD_FIRST_S = 0.5
# Just under the 5 s after which Windows kills a process whose console was closed.
_CONSOLE_CLOSES_IN_S = 4.5
# When the process is ending, the run's thread gets this long to store the run's status.
_TIME_TO_STORE_S = 1.0
# At exit, a driver that stalls for this long is abandoned. It is the default `hang_timeout_s`.
_HUNG_AT_EXIT_S = 30.0
# A move may outlast its driver's forecast by this much, since most drivers give none. It is the
# default `max_exposure_s`, for which the heaters are held in the same way.
_UNFORESEEN_MOVE_S = 600.0


def ctrl_c_ended_the_main_thread() -> bool:
    """Whether it did. Python then waits for the other threads, one of which may hold the bench."""
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    return interrupted and not threading.main_thread().is_alive()


def is_at_a_breakpoint() -> bool:
    """Whether pdb, or a debugger built on it, is at its prompt. It stops no other thread."""
    if "pdb" not in sys.modules:
        return False
    return any(
        (frame.f_globals.get("__name__"), frame.f_code.co_name) == ("pdb", "interaction")
        for top in sys._current_frames().values()
        for frame, _ in traceback.walk_stack(top)
    )


class Connection:
    """Holds `bench` in a `with` block. However that ends, the devices `names` are left safe.

    A supervising thread sends the guardian its heartbeat. After a request to stop or to pause, that
    thread also zeroes the heaters if the calling thread is busy elsewhere. A stop does not wait for
    a detector or an actuator.

    Args:
        bench: Its devices are closed; `open` connects them.
        names: The devices that are used, in the order in which they are opened.
        purpose: What the bench is held for, as shown to other processes.
        run: The run in whose log the guardian records an intervention.
        database: The database whose page shows this connection.
        hold: A hold that outlasts the connection. By default it takes one of its own.

    Attributes:
        identities: Each device's answer to `identify` when it was first opened.
        applied: The setting that the chip has, unless a fault has put that in doubt.
    """

    def __init__(
        self,
        bench: Bench,
        names: list[str],
        purpose: str,
        run: RunLocation | None = None,
        *,
        database: Path | None = None,
        hold: Hold | None = None,
    ) -> None:
        self.bench = bench
        self.hold, self._owns_hold = hold or Hold(bench, purpose, database), hold is None
        self.identities: dict[str, str] = {}
        self.applied: Setting | None = None
        self._names, self._run = names, run
        # An actuator that is not named is not even closed.
        self._devices = bench.devices | {name: bench.all_devices[name] for name in names}
        # The device that is counting or moving, for which a stop does not wait.
        self._busy: str | None = None
        self._is_open = self._drives = False
        self._is_resting = self._has_checked_limits = self._is_handed_over = False
        self._after_opening: Callable[[], None] = lambda: None
        self._stop_reason: str | None = None
        self._counted_at: float | None = None
        self._cause: BaseException | None = None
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
            self.hold.connect()
            held.callback(self.hold.disconnect)
            held.enter_context(self._signals)
            held.enter_context(windows.on_console_close(self._console_closes))
            atexit.register(self._script_ends)
            held.callback(atexit.unregister, self._script_ends)
            for device in self._devices.values():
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
                self._guardian = Guardian(self.bench, self._names, self._run, self.hold.lock.folder)
                self._guardian.start()
        self.attempt(lambda: None, "connecting")
        with self.call():
            if self._guardian is not None:
                self._guardian.wait_until_ready(self._checkpoint)
            self.hold.lock.mark_powered()
            self._drives = True
            self.hold.show(is_driving=True)

    def attempt(self, step: Callable[[], T], what: str) -> T:
        """The result of `step`, which is tried again after a fault or a spoiled exposure.

        `what` names the step in messages. A pause takes effect here, before any try.
        """
        return self._try(step, what, may_pause=self._calling_thread != threading.get_ident())

    def _try(self, step: Callable[[], T], what: str, may_pause: bool) -> T:
        retries = Retries(self.bench, what)
        while True:
            with self.call():
                if not (may_pause and self._update_rest()):
                    try:
                        result = self._try_once(step)
                    except (InstrumentFault, SpoiledExposure) as error:
                        self._recover(error, retries)
                        continue
                    self._has_checked_limits |= may_pause and self._drives
                    return result
            time.sleep(_POLL_S)
            retries = Retries(self.bench, what)

    def _try_once(self, step: Callable[[], T]) -> T:
        if not self._is_open:
            self._reconnect()
        result = step()
        self.hold.show(fault=None, spoiled=None)
        return result

    def _recover(self, error: InstrumentFault | SpoiledExposure, retries: Retries) -> None:
        self._checkpoint(0.0)
        self.applied = None
        if isinstance(error, InstrumentFault):
            self._is_open = False
            self.hold.show(fault=storable(str(error)))
            retries.after_fault(error)
        else:
            self.hold.show(fault=None, spoiled=storable(str(error)))
            retries.after_spoiled(error)
        self._checkpoint()

    def _update_rest(self) -> bool:
        """Begin, continue or end a rest as requested, and return whether the bench is resting.

        It runs within a `call`, so no step can come between a rest and its publication. Before the
        heaters come on, it checks that the bench file's limits have not been lowered.
        """
        if not self._drives:
            return False
        request = self.hold.pause_request()
        if request is not None or self.hold.waits_for_database:
            if not self._is_resting:
                self._begin_rest()
            self.hold.show(paused=request is not None, paused_for=request)
            return True
        if self._is_resting:
            self.hold.confirm_end_of_pause()
            self._checkpoint()
            self._is_resting = False
            self.hold.show(paused=False, rest=None)
        if not self._has_checked_limits:
            require_same_or_wider_limits(self.bench)
        return False

    def _begin_rest(self) -> None:
        """Rest through `make_safe`, which every chip has. It is reopened before the next drive."""
        chip = self.bench.chip

        def make_safe() -> None:
            try:
                chip.make_safe()
            except BenchError as error:
                raise InstrumentFault(str(error)) from error

        self.applied = self._counted_at = None
        self._try(make_safe, "pausing", may_pause=False)
        self._is_resting, self._is_open, self._has_checked_limits = True, False, False
        zero = Zero(at=time.time(), is_measured=chip.power_guard.measures_zero())
        self.hold.show(rest=zero, click_rate_hz=None, event_rate_hz=None, counted_at=None)

    def _reconnect(self) -> None:
        """Close and reopen the devices, and refuse any whose identity has changed."""
        for name in reversed(self._names):
            with suppress(Exception):
                self._devices[name].close()
        for name in self._names:
            found = self.identify(name)
            first = self.identities.setdefault(name, found)
            if found != first:
                raise InstrumentFault(f"{name} was {first!r} and is now {found!r}")
        self._after_opening()
        self._is_open = True

    def identify(self, name: str) -> str:
        """Open one device, and return its identity."""
        device = self._devices[name]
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

    def move(self, name: str, value: float) -> None:
        """Move the actuator `name` to a `value` within its limits, and let it settle."""
        actuator = self.bench.actuator(name)
        longest_s = actuator.moving_time_s(*actuator.config.limits) + _UNFORESEEN_MOVE_S
        with self.call(), self._blaming_actuator(name):
            actuator.require_within_limits([value])
            self._unhurried(place_of(name), longest_s, lambda: actuator.move(float(value)))
            self._checkpoint(actuator.config.settle_s)
            self.bench.chip.wait(actuator.config.settle_s)

    def position(self, name: str, expected: float | None = None) -> float:
        """The read-back of the actuator `name`. One that is not as `expected` is a fault."""
        with self.call(), self._blaming_actuator(name):
            return read_back(self.bench.actuator(name), expected)

    @contextmanager
    def _blaming_actuator(self, name: str) -> Iterator[None]:
        try:
            yield
        except (BenchError, ConfigError) as error:
            error.args = (f"{place_of(name)}: {error}",)
            raise

    def rest(self) -> None:
        """Turn the heaters off, and go on holding the bench."""
        self.applied = None
        chip = self.bench.chip
        if not chip.keeps_own_limits:
            self._try(chip.power_guard.rest, "resting", may_pause=False)

    def count(self, exposure: Exposure) -> Counts:
        """Count once. If a stop came meanwhile, the heaters may have moved, so this raises."""
        started = time.monotonic()
        detector = self.bench.detector
        counts = self._unhurried("detector", exposure.seconds, lambda: detector.count(exposure))
        seconds, since = max(counts.seconds, 1e-12), self._counted_at or started
        self._counted_at = time.monotonic()
        self.hold.show(
            click_rate_hz=counts.clicks / seconds,
            event_rate_hz=counts.accepted(exposure.photons) / seconds,
            counted_at=time.time(),
            count_interval_s=self._counted_at - since,
        )
        return counts

    def pulse_values(self, seconds: float) -> Array:
        """The detector's pulse values in that time. A stop acts as in `count`."""
        return self._unhurried(
            "detector", seconds, lambda: self.bench.detector.pulse_values(seconds)
        )

    def _unhurried(self, name: str, seconds: float, action: Callable[[], T]) -> T:
        """Let the device `name` take that long. A stop zeroes the heaters without waiting."""
        with self.call():
            self._checkpoint(seconds)
            try:
                self._busy = name
                found = action()
            finally:
                self._busy = None
            self._checkpoint(0.0)
        return found

    @contextmanager
    def call(self) -> Iterator[None]:
        """A reentrant lock around a call to the bench. After a stop, it raises `Stopped`."""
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
        """Report progress, or raise `Stopped` in the calling thread if a stop is requested.

        The thread that is making the bench safe is never interrupted. Other threads are ignored.
        """
        thread = threading.get_ident()
        if thread == self._calling_thread and thread != self._ending_thread:
            self.raise_if_stopped()
        elif thread != self._ending_thread:
            return
        self._show_progress(silent_s)

    def raise_if_stopped(self) -> None:
        """Raise `Stopped` if a signal or a request to stop has come. It waits for nothing."""
        if self.hold.stop_reason is not None:
            self.stop(self.hold.stop_reason)
        if self._signals.noted or self._stop_reason is not None:
            raise Stopped(self._stop_reason or "")

    def _show_progress(self, silent_s: float | None) -> None:
        if silent_s == IDLE:
            self.hold.end_call()
        else:
            self.hold.step(silent_s)
        if (guardian := self._guardian) is not None:
            guardian.step(silent_s)

    def stop(self, reason: str) -> None:
        """Ask for the safe state, from any thread. Calls to the bench then raise `Stopped`."""
        if self._stop_reason is None:
            self._stop_reason = reason

    def _supervise(self) -> None:
        """The supervising thread: send the heartbeat, and act on requests to stop or pause."""
        stopping_s = pausing_s = debugging_s = 0.0
        while not self._ended.wait(_POLL_S):
            if (guardian := self._guardian) is not None:
                self.hold.show(lacks_guardian=guardian.beat())
                debugging_s = debugging_s + _POLL_S if is_at_a_breakpoint() else 0.0
            self._look_for_stop_requests(debugging_s)
            wants_rest = self.hold.pause_request() is not None or self.hold.waits_for_database
            pausing_s = pausing_s + _POLL_S if wants_rest else 0.0
            if self._stop_reason is not None:
                stopping_s += _POLL_S
                if stopping_s > _OWN_THREAD_FIRST_S:
                    self._end_if_free()
            elif pausing_s > _OWN_THREAD_FIRST_S:
                self._rest_if_free()

    def _look_for_stop_requests(self, debugging_s: float) -> None:
        if self._signals.arrived():
            self.stop("")
        elif (reason := self.hold.stop_request()) is not None:
            self.stop(reason)
        elif ctrl_c_ended_the_main_thread():
            self.stop("Ctrl-C ended the script")
        elif debugging_s > (self.bench.file.acquisition.hang_timeout_s or math.inf):
            self.stop("the script stood at a breakpoint for longer than hang_timeout_s")

    def _rest_if_free(self) -> None:
        """Rest for a script that is not in a call to the bench. If that fails, stop the script."""
        if not self._in_call.acquire(blocking=False):
            return
        try:
            with suppress(Stopped), self.call():
                self._update_rest()
        except Exception as error:
            self.stop(f"the pause failed: {error}")
        finally:
            self._in_call.release()

    def _end_if_free(self) -> None:
        """End the connection, unless another thread is in a call to the bench.

        A count or a move is not waited for: its thread sees the stop before it does anything else.
        """
        if self._in_call.acquire(blocking=False):
            try:
                self._end()
            finally:
                self._in_call.release()
        elif self._busy is not None:
            self._end()

    def _end(self) -> None:
        """Make the bench safe and release it, once."""
        with self._ending:
            if self._ended.is_set():
                return
            self._ending_thread, self.hold.is_ending = threading.get_ident(), True
            self._show_progress(0.0)
            devices, shutdown = self._devices, self._shutdown
            shutdown.leave_safe([devices[name] for name in self._names])
            busy = self._busy
            shutdown.close(device for name, device in devices.items() if name != busy)
            if "chip" in self._names and not shutdown.failures:
                self.hold.lock.mark_zero(self.bench.chip.power_guard.measures_zero())
            if self._guardian is not None:
                is_left_on = self._drives and bool(shutdown.failures)
                self._is_handed_over = self._guardian.finish(hand_over=is_left_on)
            self.hold.disconnect()
            if self._owns_hold:
                self.hold.release(self._cause)
            self._ending_thread = None
            self._ended.set()

    def close(self, cause: BaseException | None = None) -> None:
        """Leave the bench safe, or raise `NotSafe`. `cause` is the error that ends it, if any."""
        if os.getpid() != self._process:
            return
        if threading.current_thread() is threading.main_thread():
            self._signals.shielded = True
        self._cause = cause
        if isinstance(cause, KeyboardInterrupt):
            self.hold.stop(str(cause))
        self.stop("the connection is closed")
        with self._held:
            while not self._ended.is_set():
                self._end_if_free()
                self._ended.wait(_POLL_S)
            # These may have been busy when the others were closed.
            slow = set(self.bench.names("detector", "actuators")) - {self._busy}
            self._shutdown.close(each for name, each in self._devices.items() if name in slow)
        shutdown, self._shutdown = self._shutdown, Shutdown()
        self._report(shutdown, cause)

    def _report(self, shutdown: Shutdown, cause: BaseException | None) -> None:
        if shutdown.failures and cause is not None and shutdown.untouched:
            cause.add_note(f"Out of reach, and so left as it was: {shutdown}")
        elif shutdown.failures:
            before = "" if cause is None else str(cause) or "interrupted"
            trying = "The guardian keeps trying for a while. " if self._is_handed_over else ""
            advice = f"{trying}Once the source answers, run `labctl safe` with this bench"
            raise NotSafe(str(shutdown), before, advice) from shutdown.failures[0]
        interrupted, self._signals.unanswered = self._signals.unanswered, False
        if cause is None and (interrupted or shutdown.interrupted):
            raise KeyboardInterrupt

    def _script_ends(self) -> None:
        """At exit, close a connection that is held by a daemon thread or was never closed."""
        self.stop("the script ended")
        if self._owner is not threading.current_thread() and os.getpid() == self._process:
            while not self._ended.wait(_POLL_S):
                if self.hold.stalled_s() > _HUNG_AT_EXIT_S:
                    # The process has to end, so that the guardian can have the instruments.
                    return
            self._owner.join(_TIME_TO_STORE_S)
        self.close()

    def _console_closes(self) -> None:
        """Stop when the console closes. The guardian finishes what Windows leaves no time for."""
        self.stop("the console was closed")
        deadline = time.monotonic() + _CONSOLE_CLOSES_IN_S
        if self._ended.wait(_CONSOLE_CLOSES_IN_S):
            time.sleep(max(min(_TIME_TO_STORE_S, deadline - time.monotonic()), 0))
