"""Every way in which a run can be stopped, on emulators that give the same counts each time."""

import os
import random
import select
import signal
import subprocess
import sys
import time
import zlib
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import labctl
from labctl.safety.claims import is_running
from labctl.safety.guardian.pulse import Pulse
from tests.support import windows_console
from tests.support.builders import counts_of, experiment, experiment_file, wait_for
from tests.support.emulated import assert_within_limits_and_safe, emulated, rewrite, source_of
from tests.support.virtual_time import virtual_time

SLEW_V_PER_S, STEP_S, HANG_TIMEOUT_S, MARGIN_S = 40.0, 0.02, 3.0, 10.0
RAMP_S = 11.0 / SLEW_V_PER_S

IN_A_THREAD = """
import os, sys, threading, time
from labctl.cli import main
daemon, *arguments = sys.argv[1:]
threading.Thread(target=main, args=(arguments,), daemon=daemon == "daemon").start()
while daemon == "daemon" and not os.path.exists("end of script"):
    time.sleep(0.01)
while daemon != "daemon" and threading.active_count() > 1:
    time.sleep(0.05)
"""
# Python or the kernel ignores these, or they freeze the process.
_HARMLESS = {"CHLD", "CONT", "URG", "WINCH", "PIPE", "XFSZ", "STOP", "TSTP", "TTIN", "TTOU"}
if os.name == "posix":
    SIGNALS = [each.name for each in signal.Signals if each.name[3:] not in _HARMLESS]
    WAYS = [
        *SIGNALS,
        *(f"thread {name}" for name in ("SIGINT", "SIGTERM", "SIGHUP")),
        *("daemon thread", "killed group", "killed tree", "frozen", "Ctrl-Z"),
        *("paused terminal", "labctl safe"),
    ]
else:
    WAYS = [
        *("hard kill", "Ctrl-Break", "console close", "thread Ctrl-Break", "thread console close"),
        *("daemon thread", "killed tree", "frozen", "labctl safe"),
    ]


_seen = set()


def guardians():
    """The running guardians that have ever been seen ready in this test's state folder."""
    state = os.environ["LABCTL_STATE_DIR"]
    for pulse in Path(state).glob("locks/guardian-*/pulse"):
        with suppress(OSError, IndexError, psutil.NoSuchProcess):
            if pid := int(np.frombuffer(pulse.read_bytes())[1]):
                _seen.add((state, psutil.Process(pid)))
    return [process for folder, process in _seen if folder == state and is_running(process)]


def wait_for_pulse(counter, more):
    """Wait for `more` "beats" of the holder or "looks" of its guardian, each 0.1 s or longer."""
    (path,) = Path(os.environ["LABCTL_STATE_DIR"]).glob("locks/guardian-*/pulse")
    pulse = Pulse(path)
    with closing(pulse.memory):
        wanted = getattr(pulse, counter) + more
        wait_for(lambda: getattr(pulse, counter) >= wanted, seconds=30)


@contextmanager
def holder(*arguments, terminal=subprocess.DEVNULL):
    """Python in a process group, or a console, of its own. It does not outlive the block."""
    if os.name == "posix":
        options = {"process_group": 0, "preexec_fn": _as_a_shell_would}
    else:
        options = {"creationflags": subprocess.CREATE_NO_WINDOW}
    streams = {"stdin": subprocess.PIPE, "stdout": terminal, "stderr": terminal}
    environment = os.environ | {"TERM": "xterm"}
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=environment, **streams, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def _as_a_shell_would():
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for name in ("SIGINT", "SIGQUIT", "SIGHUP", "SIGTSTP"):
        signal.signal(getattr(signal, name), signal.SIG_DFL)


@contextmanager
def repeatable_bench():
    """Its detector's noise follows from the heaters' drive, so a wrong drive gives other counts."""
    with emulated(experiment(2, 1, seed=1), real_time=True) as bench:
        limits = {"max_slew_v_per_s": SLEW_V_PER_S, "ramp_step_s": STEP_S}
        rewrite(bench, {"settle_s": 0.08}, limits, hang_timeout_s=HANG_TIMEOUT_S)
        source, tagger = source_of(bench), bench.servers["detector"].emulator
        gate = tagger._gate

        def seeded():
            tagger._rng = np.random.default_rng(zlib.crc32(source.ceilings[0].tobytes()))
            return gate()

        tagger._gate = seeded
        yield bench


@dataclass
class Stop:
    way: str
    was_powered: bool
    to_zero_s: float

    @property
    def allowed_s(self):
        return RAMP_S + MARGIN_S + HANG_TIMEOUT_S * (self.way in ("frozen", "Ctrl-Z"))


class Stops:
    """Stops a series of runs again and again, and compares each with one that was not stopped."""

    def __init__(self, bench, seed, passes=2):
        self.bench, self.source, self.rng = bench, source_of(bench), random.Random(seed)
        self.file = experiment_file("e.toml", 2, 1, top=f"shots = 2000\npasses = {passes}")
        with virtual_time(bench):
            labctl.run(self.file, "bench.toml", seed=1)
        self.whole = counts_of()
        self.compared = 0
        self._clients = _Clients(bench.servers.values() if windows_console.under_wine() else ())

    def finish(self):
        """Resume the last run to its end."""
        with virtual_time(self.bench):
            labctl.resume()
        assert counts_of() == self.whole
        self.compared += 1

    def stop(self, way, after="run"):
        """Stop a run at a random moment after the event `after`.

        The events are "start", when the program starts; "drive", when it first drives a heater to
        measure its resistance; and "run", when the run is stored as running.
        """
        early = after == "start"
        last = labctl.runs()[-1]
        if last.status != "completed" and last.total - last.completed < 6:
            self.finish()
        resuming = labctl.runs()[-1].status != "completed"
        arguments = ["resume", "last"] if resuming else ["run", self.file, "--seed", 1]
        kind = way.split()[0]
        start = ["-c", IN_A_THREAD, kind] if kind in ("thread", "daemon") else ["-m", "labctl"]
        Path("end of script").unlink(missing_ok=True)
        with ExitStack() as stack:
            terminal = stack.enter_context(_Terminal()) if way == "paused terminal" else None
            streams = {"terminal": terminal.slave} if terminal else {}
            child = stack.enter_context(
                holder(*start, *arguments, "--bench", "bench.toml", **streams)
            )
            if not early:
                wait_for(lambda: self.source.measured()[0].max() > 0.5)
            if after == "run":
                wait_for(lambda: labctl.runs()[-1].status == "running")
            time.sleep(self.rng.uniform(0, 2.5 if early else 1.5))
            if terminal:
                self._pause(terminal)
            assert child.poll() is None
            guardians()
            holders_links = list(self._clients.latest.values())
            was_powered = bool(self.source.measured().any())
            stopped_at = self.bench.table.clock.now()
            _strike(way.removeprefix("thread "), child)
            if terminal:
                wait_for(lambda: labctl.runs()[-1].status == "interrupted")
                assert not self.source.measured().any()
                terminal.resume()
            if not (early and way in ("frozen", "Ctrl-Z")):
                child.wait(120)
        self._clients.dead += holders_links
        wait_for(lambda: not guardians())
        assert_within_limits_and_safe(self.bench)
        assert self.source.largest_step_v <= 1.001 * SLEW_V_PER_S * STEP_S
        assert self.source.fastest_v_per_s <= 1.01 * SLEW_V_PER_S
        return Stop(way, was_powered, max(self.source.powered_until - stopped_at, 0.0))

    def _pause(self, terminal):
        """Ctrl-S, and then a fault whose warning cannot be shown. The run has to go on."""
        terminal.pause()
        faults = self.bench.servers["heaters"].faults
        garbled = faults.happened["garbled"]
        faults.inject("garbled", b"VALL?")
        wait_for(lambda: faults.happened["garbled"] > garbled)
        stored = sum(run.completed for run in labctl.runs())
        wait_for(lambda: sum(run.completed for run in labctl.runs()) > stored)


def _strike(way, child):
    if way.startswith("SIG"):
        child.send_signal(getattr(signal, way))
    elif way == "daemon thread":
        Path("end of script").touch()
    elif way == "killed group":
        os.killpg(child.pid, signal.SIGKILL)
    elif way == "killed tree":
        for process in [*psutil.Process(child.pid).children(recursive=True), child]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    elif way == "hard kill":
        child.kill()
    elif way == "frozen":
        psutil.Process(child.pid).suspend()
    elif way == "Ctrl-Z":
        child.send_signal(signal.SIGTSTP)
    elif way == "paused terminal":
        child.terminate()
    elif way == "labctl safe":
        labctl.make_safe("bench.toml")
    elif way == "Ctrl-Break":
        windows_console.send(child, windows_console.CTRL_BREAK_EVENT)
    else:
        assert way == "console close"
        windows_console.close(child)


class _Clients:
    """Each server's end of its latest connection.

    Wine 8 can leave a killed process's socket open, and an emulator serves one client at a time.
    So under Wine the servers hang up on the connections that are listed in `dead`.
    """

    def __init__(self, servers):
        self.latest, self.dead = {}, []
        for server in servers:
            server._readable = partial(self._readable, server)

    def _readable(self, server, handle):
        if handle is not server._listener:
            self.latest[server] = handle
        while not server._stop.is_set():
            if select.select([handle], [], [], 0.05)[0]:
                return True
            if handle in self.dead:
                break
        return False


class _Terminal:
    """A pseudo-terminal that `cat` reads."""

    def __enter__(self):
        self.master, self.slave = os.openpty()
        self._reader = subprocess.Popen(["cat"], stdin=self.master, stdout=subprocess.DEVNULL)
        return self

    def __exit__(self, *_):
        self._reader.kill()
        self._reader.wait()
        os.close(self.master)
        os.close(self.slave)

    def pause(self):
        os.write(self.master, b"\x13")

    def resume(self):
        os.write(self.master, b"\x11")
