"""What the page's buttons do. Whatever drives the bench is a process of its own."""

import re
import threading
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import NamedTemporaryFile

from drivers import BenchError
from labctl.acquire.alignment import PRESETS
from labctl.acquire.bench import load_bench
from labctl.acquire.detached import start_detached
from labctl.acquire.guardian.watch import is_running
from labctl.acquire.rescue import MAY_BE_ON
from labctl.api import steering
from labctl.api.queueing import queue, queued, unqueue
from labctl.display.words import duration
from labctl.errors import InputError
from labctl.files.locks import state_folder
from labctl.formats.text import read_text
from labctl.store.holders import Holder, live_holders

_LOOK_S = 0.05
# Nobody may be left at the page to end it.
_ALIGN_S = 3600
_MOST_FILES = 500
_KEEP_LOGS_S = 30 * 86400


class ControlDesk:
    """For one `bench` and database, and the experiment files in one `folder`."""

    def __init__(self, bench: str, folder: Path, db: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; --experiments names one")
        self.bench, self.folder, self._db = load_bench(bench).name, folder.resolve(), db
        self._known: dict[tuple[Path, int], bool] = {}
        self._starting = threading.Lock()

    def files(self) -> list[str]:
        """The experiment files in the folder itself. A link that leads out of it is left out."""
        known = {}
        for path in sorted(self.folder.glob("*.toml"))[:_MOST_FILES]:
            try:
                key = path, path.stat().st_mtime_ns
                is_inside = path.is_file() and path.resolve().parent == self.folder
                if is_inside and path.name.isprintable():
                    known[key] = self._known[key] if key in self._known else _is_experiment(path)
            except (OSError, InputError):
                continue
        self._known = known
        return [path.name for (path, _), is_experiment in known.items() if is_experiment]

    def actions(self) -> dict[str, Callable[[str], str]]:
        """By the name that the page posts."""
        return {
            "add": self._add,
            "remove": self._remove,
            "start": lambda _: self._start(),
            "align": self._align,
            "pause": lambda _: self._steer(steering.pause),
            "continue": lambda _: self._steer(steering.unpause),
            "stop": lambda _: self._steer(steering.stop),
            "safe": lambda _: self._make_safe(),
        }

    def _add(self, name: str) -> str:
        if name not in self.files():
            raise InputError(f"there is no experiment file of that name in {self.folder}")
        *_, entry = queue(
            [self.folder / name], self.bench, start=False, db=self._db, progress=False
        )
        return f"{name} is checked and queued; its forecast is {duration(entry.duration_s)}."

    def _remove(self, entry: str) -> str:
        if not (entry.isdecimal() and len(entry) < 18):
            raise InputError("give the number of an entry")
        unqueue([int(entry)], db=self._db)
        return f"Entry {entry} is off the queue."

    def _start(self) -> str:
        if not any(e.is_unfinished and e.bench == self.bench for e in queued(db=self._db)):
            raise InputError("nothing is queued for this bench; add an experiment first")
        self._launch("queue")
        return "The queue has started. It goes on if this page or its server is closed."

    def _align(self, preset: str) -> str:
        if preset not in PRESETS:
            raise InputError(f"choose a preset from {', '.join(PRESETS)}")
        self._launch("align", "--preset", preset, "--seconds", str(_ALIGN_S))
        return f"Aligning, until Stop or for {duration(_ALIGN_S)}."

    def _holder(self) -> Holder | None:
        found = [holder for holder in live_holders() if holder.bench == self.bench]
        return max(found, key=lambda holder: holder.database == str(self._db), default=None)

    def _steer(self, request: Callable[..., steering.Answer]) -> str:
        if (holder := self._holder()) is None:
            raise InputError("no process holds the bench")
        state = request(self.bench, db=holder.database).state
        return {
            "stopped": "Stopped, and the heaters are at zero.",
            "paused": "Paused, with the heaters off.",
            "pausing": "It will pause before its next exposure.",
            "running": "It goes on.",
        }[state]

    def _launch(self, *arguments: str) -> None:
        """Return once the command holds the bench. Only aligning makes way for it."""
        with self._starting:
            if (holder := self._holder()) is not None:
                if holder.purpose != "labctl align":
                    raise InputError(f"the bench is held by {holder.purpose}; stop that first")
                self._steer(steering.stop)
            said = self._run(arguments, until_held=True)
            if refusal := re.search(r"(?ms)^(?:error:|unexpected) (.*)", said):
                raise BenchError(refusal[1])

    def _make_safe(self) -> str:
        if (holder := self._holder()) is not None:
            # That is quicker than a new process.
            holder.ask("stop")
        said = self._run(("safe", "--json"), until_held=False)
        if '"safe": true' not in said:
            raise BenchError(said or MAY_BE_ON)
        return "The bench is safe: every heater is at zero."

    def _run(self, arguments: tuple[str, ...], until_held: bool) -> str:
        """Start a command, and return what it has printed when it ends, or once it is at work."""
        log = _new_log(arguments[0])
        command = ["labctl", *arguments, f"--bench={self.bench}", f"--db={self._db}"]
        process = start_detached(command, log)
        while process is not None and is_running(process):
            holder = self._holder() if until_held else None
            if holder is not None and holder.activity != "connecting":
                break
            time.sleep(_LOOK_S)
        return log.read_text(encoding="utf-8", errors="replace").strip()


def _is_experiment(path: Path) -> bool:
    return re.search(r"(?m)^\s*photons\s*=", read_text(path, limit_mb=4)) is not None


def _new_log(command: str) -> Path:
    """A file for what a command prints. Old ones are deleted."""
    folder, now = state_folder("logs"), time.time()
    for old in folder.glob("*.log"):
        try:
            if now - old.stat().st_mtime > _KEEP_LOGS_S:
                old.unlink()
        except OSError:
            continue
    prefix = f"{time.strftime('%Y%m%d-%H%M%S')}-{command}-"
    with NamedTemporaryFile(prefix=prefix, suffix=".log", dir=folder, delete=False) as file:
        return Path(file.name)
