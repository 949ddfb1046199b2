"""The actions of the control page's buttons. Each does its work in a separate process."""

import math
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import get_args

import psutil

from calibration.measuring.plan import LightName
from drivers import BenchError
from labctl.api.bench import steering
from labctl.api.jobs.calibration_task import checked_options, label_of
from labctl.api.jobs.chip_watch import ChipWatch
from labctl.api.jobs.queueing import queued, unqueue
from labctl.bench.bench import load_bench
from labctl.bench.salvage import salvage
from labctl.checks.alignment import PRESETS
from labctl.command_start import start_of_command
from labctl.display.text.words import HEATER_MESSAGES, duration
from labctl.errors import InputError
from labctl.formats.text import read_text
from labctl.safety.claims import is_running
from labctl.safety.detached import start_detached
from labctl.safety.lock import BenchLock
from labctl.safety.rescue import cancel_and_ask_to_stop
from labctl.safety.safe_state import MAY_BE_ON
from labctl.status.account import Account, account_of
from labctl.status.holders import Holder
from labctl.status.launches import STARTER_FILES, Launch, new_log
from labctl.store.jobs import CALIBRATION
from labctl.store.queue import QueueEntry

# Short enough that a person notices no delay after a click.
_POLL_S = 0.05
# Aligning ends after this long, in case the user has left the page with the heaters on.
_ALIGN_S = 3600
# Bounds the work of listing a folder that has very many TOML files.
_MAX_FILES = 500
# A start is answered after this long at the latest. A large schedule takes longer to compile.
_START_WITHIN_S = 120.0
# `labctl safe` keeps its own deadlines, but a ramp may be slow, and the process may freeze.
_SAFE_WITHIN_S = 90.0
# A cancelled start opens no instrument, so even on a busy PC it lets go sooner than this.
_LETS_GO_WITHIN_S = 2.0
# The exit status of an interrupted command: 128 + SIGINT.
_EXIT_INTERRUPTED = 130
# That of a command that has refused its input.
_EXIT_BAD_INPUT = 2
# A table that only a bench file or a pyproject.toml has.
_OTHER_TOML = re.compile(r"(?m)^\s*\[\s*(chip|detector|project|build-system|tool)\s*[].]")


class ControlDesk:
    """Controls one `bench`, with the database `db` and the experiment files in `folder`."""

    def __init__(self, bench: str, folder: Path, db: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; --experiments names one")
        loaded = load_bench(bench)
        self.bench, self.folder, self._db = loaded.name, folder.resolve(), db
        self._devices, self._read_at = list(loaded.devices.values()), self._edited_at()
        self._chip = ChipWatch(loaded, db)
        self._known: dict[tuple[Path, int], bool] = {}
        self._starting, self._adding = threading.Lock(), threading.Lock()
        self._closed = threading.Event()

    def close(self) -> None:
        """End a check that is under way, and wait for no start. What has been started goes on."""
        self._closed.set()

    def account(self) -> Account:
        """`bench_state` with the chip's calibration. The state is read last, to keep it fresh."""
        chip = self._chip.state()
        return replace(self.bench_state(), chip=chip)

    def bench_state(self) -> Account:
        """The state of the bench, at the addresses that are currently in its file."""
        return account_of(self.bench, self._lock().sources, self._db)

    def entries(self) -> list[QueueEntry]:
        """The queue's unfinished and recently finished entries."""
        return queued(db=self._db)

    def _lock(self) -> BenchLock:
        """The lock of the bench's instruments. If its file is faulty, the last good one counts."""
        if (edited_at := self._edited_at()) != self._read_at:
            with suppress(InputError):
                salvaged = salvage(self.bench)
                if not salvaged.problems:
                    self._devices = list(salvaged.devices.values())
            self._read_at = edited_at
        return BenchLock(self._devices, self.bench)

    def _edited_at(self) -> int | None:
        with suppress(OSError):
            return Path(self.bench).stat().st_mtime_ns
        return None

    def files(self) -> list[str]:
        """The names of the TOML files directly in the folder, except bench and project files.

        A file with a mistake is listed, so that adding it reports the mistake. A link that leads
        out of the folder is left out.
        """
        known = {}
        for path in sorted(self.folder.glob("*.toml"))[:_MAX_FILES]:
            with suppress(OSError):
                key = path, path.stat().st_mtime_ns
                is_inside = path.is_file() and path.resolve().parent == self.folder
                if is_inside and path.name.isprintable():
                    known[key] = self._known[key] if key in self._known else _is_experiment(path)
        self._known = known
        return [path.name for (path, _), is_experiment in known.items() if is_experiment]

    def actions(self) -> dict[str, Callable[[str], str]]:
        """The actions by their posted name. Each takes the posted value and returns a message."""
        return {
            "add": self._add,
            "calibrate": self._add_calibration,
            "starter": lambda _: self._write_starter_files(),
            "remove": self._remove,
            "start": lambda _: self._start(),
            "align": self._align,
            "pause": lambda _: self._steer(steering.pause_holder),
            "continue": lambda _: self._steer(steering.unpause_holder),
            "stop": lambda _: self._steer(steering.stop_holder),
            "safe": lambda _: self._make_safe(),
        }

    def _add(self, name: str) -> str:
        if name not in self.files():
            raise InputError(f"there is no experiment file of that name in {self.folder}")
        self._require_calibration()
        entry = self._check_and_queue(name, ["queue", str(self.folder / name)])
        forecast = f"; it takes at least {duration(entry.duration_s)}" if entry.duration_s else ""
        return f"{name} is checked and queued as entry {entry.entry}{forecast}."

    def _require_calibration(self) -> None:
        """Refuse in the page's words, if no run could be measured and a button would mend that."""
        chip = self._chip.state()
        if chip and chip.awaits_calibration and chip.lights and not self._unfinished(CALIBRATION):
            raise InputError("The chip has no calibration yet. Press “Add calibration” first.")

    def _add_calibration(self, light: str) -> str:
        if light not in get_args(LightName):
            raise InputError(f"choose the light from {', '.join(get_args(LightName))}")
        label = label_of(checked_options({"light": light}))
        entry = self._check_and_queue(label, ["calibrate", f"--light={light}"])
        return f"The calibration is checked and queued as entry {entry.entry}."

    def _unfinished(self, job: str | None = None) -> list[QueueEntry]:
        """This bench's unfinished entries, or only those of one kind of `job`."""
        own = (e for e in self.entries() if e.is_unfinished and e.bench == self.bench)
        return [entry for entry in own if job in (None, entry.job)]

    def _check_and_queue(self, label: str, arguments: list[str]) -> QueueEntry:
        """Run a command that queues the entry `label`, and return that."""
        self._check(label, [*arguments, "--later", *self._options()])
        named = [entry for entry in self.entries() if entry.label == label]
        if not named:
            raise InputError(f"{label} was queued, but has been taken off again")
        return max(named, key=lambda entry: entry.entry)

    def _write_starter_files(self) -> str:
        if self.files():
            raise InputError(f"nothing was written, because {self.folder} has experiment files")
        self._check("each example", [STARTER_FILES, str(self.folder), self.bench, str(self._db)])
        return f"Wrote {' and '.join(self.files())}."

    def _check(self, name: str, arguments: list[str]) -> None:
        """A search or a forecast can take minutes, and in the server it would delay the polls."""
        with _exclusively(self._adding, "another check is under way; wait for its answer"):
            command = _Command(arguments, start_of_command())
            command.wait(math.inf, self._closed.is_set)
        if command.is_running():
            command.kill()
            raise BenchError(f"labctl watch was closed while {name} was being checked")
        if (ended := command.ending()) is None:
            raise BenchError(f"the check of {name} has died without a word; see {command.log}")
        if ended.error:
            refusal = InputError if ended.status == _EXIT_BAD_INPUT else BenchError
            raise refusal(ended.error.removeprefix("error: "))

    def _remove(self, entry: str) -> str:
        if not (entry.isdecimal() and len(entry) < 18):
            raise InputError("give the number of an entry")
        unqueue([int(entry)], db=self._db)
        return f"Entry {entry} is off the queue."

    def _start(self) -> str:
        asked_at = start_of_command()
        if not self._unfinished():
            raise InputError("nothing is queued for this bench; add an experiment first")
        self._require_calibration()
        started_message = "The queue has started. It goes on if this page or its server is closed."
        return self._launch(["queue"], asked_at, started_message)

    def _align(self, preset: str) -> str:
        if preset not in PRESETS:
            raise InputError(f"choose a preset from {', '.join(PRESETS)}")
        arguments = ["align", "--preset", preset, "--seconds", str(_ALIGN_S)]
        started_message = f"Aligning, until Stop or for {duration(_ALIGN_S)}."
        return self._launch(arguments, start_of_command(), started_message)

    def _steer(self, request: Callable[[Holder], steering.Answer]) -> str:
        if (holder := self.bench_state().holder) is None:
            raise InputError("no process holds the bench")
        answer = request(holder)
        messages = {
            "stopped": "Stopped. {}",
            "paused": "Paused. {}",
            "pausing": "It will pause before its next exposure. {}",
            "running": "It goes on.",
        }
        return messages[answer.state].format(HEATER_MESSAGES[answer.heaters])

    def _launch(self, arguments: list[str], asked_at: float, started_message: str) -> str:
        """Start a command, and return `started_message` once it has the instruments open.

        A running `labctl align` is stopped first. Any other holder makes this fail.
        """
        with _exclusively(self._starting, "a start is under way; wait for its answer"):
            if (holder := self.bench_state().holder) is not None:
                if holder.purpose != "labctl align":
                    raise InputError(f"the bench is held by {holder.purpose}; stop that first")
                steering.stop_holder(holder)
            command = _Command([*arguments, *self._options()], asked_at)
            has_started = partial(self._has_started, command)
            command.wait(_START_WITHIN_S, lambda: self._closed.is_set() or has_started())
        if command.is_running():
            return started_message if has_started() else "It is not ready to drive the bench yet."
        if (ended := command.ending()) is None:
            raise BenchError(f"labctl {arguments[0]} has died without a word; see {command.log}")
        if ended.status == _EXIT_INTERRUPTED:
            raise BenchError(f"It did not start: {ended.error.removeprefix('interrupted: ')}")
        if ended.status:
            raise BenchError(ended.error.removeprefix("error: ") or "An entry has failed.")
        return f"labctl {arguments[0]} has ended."

    def _has_started(self, command: "_Command") -> bool:
        holder = self.bench_state().holder
        if holder is None or holder.process != command.process_id or holder.is_stopping:
            return False
        return holder.is_driving or holder.paused

    def _options(self) -> list[str]:
        return [f"--bench={self.bench}", f"--db={self._db}"]

    def _make_safe(self) -> str:
        # Ask from here first, because the new process takes time to start.
        cancel_and_ask_to_stop(self.bench, self._lock())
        try:
            command = _Command(["safe", *self._options()], start_of_command())
        except OSError as error:
            raise BenchError(f"{MAY_BE_ON}\nlabctl safe cannot be started: {error}") from error
        command.wait(_SAFE_WITHIN_S)
        ended = command.ending()
        if ended is None:
            outcome = "is still at work" if command.is_running() else "has died without a word"
            raise BenchError(f"{MAY_BE_ON}\nlabctl safe {outcome}; see {command.log}")
        if ended.status:
            cause = ended.error.replace(MAY_BE_ON, "").removeprefix("error: ").strip()
            raise BenchError(f"{MAY_BE_ON}\n{cause}")
        account = self._account_after_cancelled_starts()
        if not account.is_real:
            return "The bench is simulated, and safe. No real heater was touched."
        if account.state == "safe":
            return "The bench is safe: every heater is at zero."
        if account.state == "idle" and account.zero is not None and not account.zero.is_measured:
            return HEATER_MESSAGES["sent zero"]
        raise BenchError("The heaters were zeroed, but the bench has been taken again since.")

    def _account_after_cancelled_starts(self) -> Account:
        """A cancelled start holds the bench for a moment, to find out that it is cancelled."""
        deadline = time.monotonic() + _LETS_GO_WITHIN_S
        while (account := self.bench_state()).state == "held" and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        return account


class _Command:
    """A labctl command in a process of its own, for a click that came at `asked_at`."""

    def __init__(self, arguments: list[str], asked_at: float) -> None:
        self.log = new_log(arguments[0])
        self._record = self.log.with_suffix(".json")
        command = ["labctl.cli.launched", str(self._record), repr(asked_at), *arguments]
        self._process = start_detached(command, self.log)
        self.process_id = self._process.pid if self._process else None

    def is_running(self) -> bool:
        return self._process is not None and is_running(self._process) and self.ending() is None

    def kill(self) -> None:
        if self._process is not None:
            with suppress(psutil.NoSuchProcess):
                self._process.kill()

    def ending(self) -> Launch | None:
        return Launch.read(self._record)

    def wait(self, seconds: float, is_ready: Callable[[], bool] = lambda: False) -> None:
        deadline = time.monotonic() + seconds
        while self.is_running() and not is_ready() and time.monotonic() < deadline:
            time.sleep(_POLL_S)


@contextmanager
def _exclusively(lock: threading.Lock, refusal: str) -> Iterator[None]:
    """Hold `lock`, or refuse at once: a double click must not act twice."""
    if not lock.acquire(blocking=False):
        raise InputError(refusal)
    try:
        yield
    finally:
        lock.release()


def _is_experiment(path: Path) -> bool:
    try:
        return _OTHER_TOML.search(read_text(path, limit_mb=4)) is None
    except InputError:
        return True
