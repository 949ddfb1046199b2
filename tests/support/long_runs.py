"""Small simulated benches on which a schedule counts as long, and a way to hold up the compiler."""

import threading
from uuid import uuid4

import numpy as np

from calibration.chip.background import HeaterBackgroundCompiler
from calibration.chip.model import ChipModel
from calibration.record import Calibration
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from labctl.program import compiling
from labctl.progress import Computation
from labctl.store.calibrations import CalibrationStore
from labctl.store.sqlite.database import Database
from sim_backend import presets

# With it, the 48 configurations of the standard schedule at (3,2) are six chunks.
CHUNK = 8
# Only a test that fails waits this long.
PATIENCE_S = 60


def use_small_chunks(monkeypatch):
    monkeypatch.setattr(compiling, "_HEATER_WORK", CHUNK * 6**3)


def table_bench(preset="realistic", chip=(), limits=(), model=None):
    """A new bench of 6 modes, whose true heater table is adopted in labctl.db.

    `chip` and `limits` change those tables. `model` gives changes to the `ChipModel` that it gets.
    """
    tables = presets.preset(preset)
    tables["chip"].update(chip)
    tables["chip"]["limits"].update(limits)
    bench = build_bench(Document("lab", tables), "lab")
    with Database("labctl.db", create=True) as database:
        store, name = CalibrationStore(database), bench.chip.config.name
        if store.active(name) is None:
            true = _heater_table(bench)
            found = true.changed(**model(true)) if model else true
            facts = {"kind": "simulated", "method": "table", "created_at": 0}
            store.add(Calibration(uuid=uuid4().hex, chip=name, model=found, **facts), adopt=True)
    return bench


def _heater_table(bench):
    truth, chip = bench.devices["heaters.1"].specimen, bench.chip
    heaters = (truth.resistance_ohm, truth.power_2pi_mw, truth.offset_rad)
    static = len(chip.channels) - len(truth.resistance_ohm)
    padded = [np.pad(values, (0, static), mode="edge") for values in heaters]
    return ChipModel.from_heaters(chip.layout, chip.channels, *padded).changed(
        rise_per_mw=np.pad(truth.rise_per_mw, (0, static)), ground_ohm=truth.config.ground_ohm
    )


class WatchedCompiler:
    """Counts what a heater chip compiles. In the background it goes on only while `free` is set.

    Attributes:
        ahead, behind: The number of targets in each call before the run, and in each during it.
        is_held: Set once the background thread has come to wait.
        refusal: An error for the background thread to raise.
    """

    def __init__(self, monkeypatch, free=True):
        self.ahead, self.behind, self.refusal = [], [], None
        self.free, self.is_held = threading.Event(), threading.Event()
        if free:
            self.free.set()
        real = HeaterBackgroundCompiler.compile_unitaries

        def watched(compiler, targets, wiring):
            if not isinstance(threading.current_thread(), Computation):
                self.ahead.append(len(targets))
                return real(compiler, targets, wiring)
            self.is_held.set()
            assert self.free.wait(PATIENCE_S)
            if self.refusal:
                raise self.refusal
            self.behind.append(len(targets))
            return real(compiler, targets, wiring)

        monkeypatch.setattr(HeaterBackgroundCompiler, "compile_unitaries", watched)

    def finish(self):
        """Let the background thread go on, and wait for its end."""
        self.free.set()
        for thread in threading.enumerate():
            if isinstance(thread, Computation):
                thread.join(PATIENCE_S)
