"""Simulated bench time from an unknown 6-mode chip to rho_HW within 0.01. chips.py runs this.

The bench settles for 0.5 s, moves a switch in 0.1 s, and gives 2000 events a second. The error is
the largest error bar of an entry.
"""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.stats import unitary_group

import labctl
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.chip.instruments import SimulatedSwitch
from sim_backend.presets import preset

CASE = sys.argv[1]
SETTLE_S, SWITCH_S, EVENTS_HZ, WITHIN = 0.5, 0.1, 2000, 0.01
PRESETS = {"laser": "lab", "outputs": "lab", "buckets": "lab-buckets"}
SPECIMENS = range(100, 104)


def bench_of(specimen):
    tables = preset(f"{PRESETS[CASE]}:{specimen}")
    tables["chip"]["settle_s"] = SETTLE_S
    tables["calibration"] = {"target_error": 0.004, "events": 2000}
    if CASE in ("outputs", "buckets"):
        for name in ("laser_switch", "meters", "probe"):
            del tables[name]
    rate_hz = labctl.plan(experiment(specimen, 1), ideal(tables)).event_rate_hz
    tables["detector"].setdefault("source", {})["pulse_rate_hz"] = 1e6 * EVENTS_HZ / rate_hz
    bench = build_bench(Document("bench", tables), "bench")
    clock, select = bench.devices["heaters.1"], SimulatedSwitch.select
    if switch := bench.devices.get("laser_switch"):

        def moving(position):
            clock.wait(SWITCH_S * (position != switch.position))
            select(switch, position)

        switch.select = moving
    return bench, clock


def ideal(tables):
    """The same bench with a made-up heater table, so that `plan` gives its event rate."""
    bench = build_bench(Document("bench", tables), "bench")
    rows = "".join(f"{channel},1000,50,0\n" for channel in range(30))
    Path("t.csv").write_text("channel,resistance_ohm,power_2pi_mw,offset_rad\n" + rows)
    labctl.import_calibration("t.csv", bench)
    return bench


def experiment(specimen, shots):
    state = {"fock": [1, 1, 0], "unitary": unitary_group.rvs(3, random_state=specimen).tolist()}
    return labctl.Experiment(modes=3, photons=2, shots=shots, preparation=state)


def measure(specimen):
    """Seconds to calibrate, to compute meanwhile, and for the first run that is good enough."""
    bench, clock = bench_of(specimen)
    started = time.process_time()
    assert labctl.calibrate(bench, seed=specimen, db="runs.db", progress=False).active
    calibrating_s, computing_s, shots = clock.now(), time.process_time() - started, 500
    while True:
        before = clock.now()
        result = labctl.run(
            experiment(specimen, shots), bench, seed=1, db="runs.db", progress=False
        )
        bar = np.abs(np.asarray(result.rho_hw_std).view(float)).max()
        if bar <= WITHIN:
            return calibrating_s, computing_s, clock.now() - before
        shots = round(1.1 * shots * (bar / WITHIN) ** 2)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    times = []
    for specimen in SPECIMENS:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            os.chdir(folder)
            os.environ["LABCTL_STATE_DIR"] = folder
            times.append(measure(specimen))
            os.chdir(tempfile.gettempdir())
    calibrating, computing, running = np.array(times).T / 60
    total = calibrating + running
    print(
        f"{CASE}: calibration {calibrating.mean():.1f} min, run {running.mean():.1f}, together "
        f"{total.mean():.1f} (worst {total.max():.1f}); computing {computing.mean():.1f}",
        flush=True,
    )
