"""What the control page knows of its bench's calibration, kept up to date between polls."""

import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from drivers import ConfigError
from labctl.api.measurement.before_calibration import lights_of
from labctl.bench.bench import Bench, reloaded
from labctl.errors import InputError, StoreError
from labctl.program.calibration_use import calibration_name
from labctl.status.account import ChipState
from labctl.store.calibrations import CalibrationStore, CalibrationSummary
from labctl.store.sqlite.database import Database


class ChipWatch:
    """Follows the calibrations of the chip of `bench` in the database `db`."""

    def __init__(self, bench: Bench, db: Path) -> None:
        self._bench, self._db = bench, db
        self._bench_stamp = _stamp(Path(bench.name))
        self._known: tuple[object, ChipState | None] = None, None
        self._lock = threading.Lock()

    def state(self) -> ChipState | None:
        """The present state, or None if the database cannot be read.

        Only a change of a file is read. If the bench file is faulty, the last good one counts.
        """
        with self._lock:
            if (stamp := _stamp(Path(self._bench.name))) != self._bench_stamp:
                self._bench_stamp = stamp
                with suppress(InputError, ConfigError):
                    self._bench = reloaded(self._bench)
            log = self._db.with_name(f"{self._db.name}-wal")
            stamps = stamp, _stamp(self._db), _stamp(log)
            if stamps != self._known[0]:
                try:
                    self._known = stamps, self._read()
                except (InputError, StoreError):
                    return None
            return self._known[1]

    def _read(self) -> ChipState:
        bench = self._bench
        state = ChipState(lights_of(bench), bench.chip.calibration_hooks.name() is not None)
        stored: list[CalibrationSummary] = []
        if _stamp(self._db) is not None:
            with Database(self._db, read_only=True) as database:
                stored = CalibrationStore(database).summaries(calibration_name(bench))
        if active := next((each for each in stored if each.active), None):
            state = replace(state, in_use=active.calibration, made=active.created)
        if stored and not stored[-1].active:
            state = replace(state, unused=stored[-1].calibration)
        return state


def _stamp(path: Path) -> tuple[int, int] | None:
    """A value that changes with the file. None if there is none, or it is empty."""
    with suppress(OSError):
        if (found := path.stat()).st_size:
            return found.st_size, found.st_mtime_ns
    return None
