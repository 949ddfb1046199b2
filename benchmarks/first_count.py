"""Time `labctl.run` from its call to its first stored count, on large simulated heater chips.

    python benchmarks/first_count.py [CHIP_MODES...]

Each run is made twice: with the whole schedule compiled first, as for a chip without a background
compiler, and as it is. The chip's model is drawn, with the simulator's spreads, and not calibrated.
The times are processor times. The table also shows how well the sample stands for the whole
schedule, and how late a thread wakes from a sleep of 1 ms, as a driver's wait for its instrument.
"""

import logging
import os
import sys
import tempfile
import time
from contextlib import chdir, suppress
from unittest.mock import patch
from uuid import uuid4

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from large_cases import drawn_model

import labctl
from calibration.record import Calibration
from labctl.api.measurement import measuring
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from labctl.progress import Computation
from labctl.store.calibrations import CalibrationStore
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from sim_backend import presets

# The chip's modes: the schedule of two photons in half as many. `standard` needs a prime number.
SCHEDULES = {14: "standard", 24: "compact"}
SLEEP_S = 0.001


def calibrated_bench(modes):
    """A bench whose drawn model is adopted in labctl.db. Its resistances are the true ones."""
    # With the preset's 2 ohms, so many heaters lift the ground until some cannot reach 2 pi.
    tables = presets.outside("lab", modes, specimen=0, ground_ohm=0.1)
    bench = build_bench(Document("lab", tables), "lab")
    truth = bench.devices["heaters.1"].specimen
    model = drawn_model(modes, np.random.default_rng(modes)).changed(
        resistance_ohm=truth.resistance_ohm,
        rise_per_mw=truth.rise_per_mw,
        ground_ohm=truth.config.ground_ohm,
    )
    calibration = Calibration(
        uuid=uuid4().hex, chip="lab", kind="simulated", method="fit", created_at=0, model=model
    )
    with Database("labctl.db", create=True) as database:
        CalibrationStore(database).add(calibration, adopt=True)
    return bench


def first_count(experiment, bench):
    """The processor time in s until the first count is stored, and the run's program."""
    stored_at = []

    def stop(*_):
        stored_at.append(time.process_time())
        raise KeyboardInterrupt

    with (
        patch.object(RunStore, "add", stop),
        patch.object(measuring, "record_new", wraps=measuring.record_new) as recording,
        suppress(KeyboardInterrupt),
    ):
        started = time.process_time()
        labctl.run(experiment, bench, seed=1, progress=False)
    return stored_at[0] - started, recording.call_args.args[1]


def lateness_ms(work):
    """The mean oversleeping of this thread, while another does `work`."""
    computation = Computation(lambda _: work())
    late_s = []
    computation.start()
    while not computation.ended.is_set():
        started = time.perf_counter()
        time.sleep(SLEEP_S)
        late_s.append(time.perf_counter() - started - SLEEP_S)
    return 1e3 * np.mean(late_s)


def worst(settings):
    """The largest error, and the largest total power in W."""
    return max(s.error for s in settings), max(s.power_mw.sum() for s in settings) / 1e3


def row(modes):
    experiment = labctl.Experiment(
        modes=modes // 2, photons=2, schedule=SCHEDULES[modes], shots=100, state={"random": 0}
    )
    bench = calibrated_bench(modes)
    # The first build of a schedule is cached, and would count against whichever run came first.
    labctl.experiment.build_schedule(experiment)
    with patch.object(bench.chip.calibration_hooks, "background_compiler", lambda: None):
        before_s, whole = first_count(experiment, bench)
    after_s, early = first_count(experiment, bench)
    cells = [modes, f"{len(whole.schedule)}, `{whole.schedule.name}`"]
    cells += [f"{before_s:.1f} s", f"{after_s:.1f} s"]
    if early.deferred is None:
        return [*cells, "all was compiled first", "", ""]
    (sample_error, sample_w), (error, watts) = worst(early.deferred.sample), worst(whole.settings)
    cells += [f"{sample_error:.4f}, {error:.4f}", f"{sample_w:.2f} W, {watts:.2f} W"]
    idle_ms = lateness_ms(lambda: time.sleep(2))
    busy_ms = lateness_ms(lambda: early.deferred.compile(slice(0, early.deferred.chunk_size)))
    return [*cells, f"{idle_ms:.1f} ms, {busy_ms:.1f} ms"]


def main(sizes):
    logging.disable(logging.WARNING)
    print(
        "| Chip's modes | Configurations | All compiled first | Early start "
        "| Largest error: sample, all | Largest power: sample, all | Lateness: idle, compiling |"
    )
    print("|---" * 7 + "|")
    for modes in sizes:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, chdir(folder):
            os.environ["LABCTL_STATE_DIR"] = folder
            print("| " + " | ".join(map(str, row(modes))) + " |", flush=True)


if __name__ == "__main__":
    main([int(argument) for argument in sys.argv[1:]] or SCHEDULES)
