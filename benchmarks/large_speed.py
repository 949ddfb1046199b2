"""Processor time and peak memory of `labctl.analyze` at large sizes, on one thread. Linux only.

    python benchmarks/large_speed.py [buckets] [outputs] [larger] [settings]

buckets   States from outside on two buckets: (5,3), (7,3), and (13,3) with the compact schedule.
outputs   A detector on each of 10 outputs at (5,3), with a prepared state and one from outside.
larger    A detector on each output at (7,3) and (5,4), with a prepared state.
settings  Two buckets at (5,3) and (7,3), in runs whose passes each have matrices of their own.

Each analysis has its error budget, and a process of its own. The imports are not timed. A run that
is compared with the release was stored by that release, which analyses it too. The folder CACHE
keeps the stored runs. With RUNS=0 they are made, and nothing is analysed. PASSES is 1,2,5,10.
"""

import json
import os
import pickle
import sys
import tempfile
from pathlib import Path

import labs
import large_cases as cases
import numpy as np
from release import RELEASE, TODAY, bench_text, python, release
from scipy.stats import unitary_group

from labctl.api.shared import open_store
from labctl.store.calibrations import CalibrationStore
from sim_backend import presets

SHOTS, SPECIMEN = 20_000, labs.FIRST_SPECIMEN
RUNS = int(os.environ.get("RUNS", 1))
PASSES = [int(each) for each in os.environ.get("PASSES", "1,2,5,10").split(",")]
# How far a new calibration sets each heater from where the first one did.
MOVED_RAD = 0.05

# The peak that `getrusage` gives would start from the parent's.
_ANALYSE = """
import json, sys, time
import labctl, scipy.linalg, scipy.optimize
labctl.analyze
started = time.process_time()
result = labctl.analyze(db=sys.argv[1])
seconds = time.process_time() - started
peak = [line for line in open("/proc/self/status") if "VmHWM" in line][0].split()[1]
remarks = [] if result.error_budget else ["no error budget"]
remarks += [] if result.fit.good and result.converged else ["bad fit"]
print(json.dumps([seconds, int(peak) * 1024 / 1e9, ", ".join([result.estimator, *remarks])]))
"""
_RUN = """
import pickle, sys, labctl
wanted, seed = pickle.load(open("experiment.pickle", "rb"))
how = {"seed": seed, "db": "labctl.db", "progress": False}
lit = wanted["photons"] if "preparation" in wanted else 2
assert labctl.calibrate("bench.toml", photons=lit, **how).active
labctl.run(labctl.Experiment(**wanted), "bench.toml", estimator="linear", **how)
"""


def stored_by_release(name, tables, state):
    """The database of a run at (5,3) on that bench."""

    def make():
        wanted = {"modes": 5, "photons": 3, "shots": SHOTS} | state
        with release() as source, tempfile.TemporaryDirectory() as folder:
            Path(folder, "bench.toml").write_text(bench_text(tables))
            Path(folder, "experiment.pickle").write_bytes(pickle.dumps((wanted, SPECIMEN)))
            python(source, folder, "-c", _RUN)
            return Path(folder, "labctl.db").read_bytes()

    return labs.kept(f"stored-{RELEASE}-{name}-{SPECIMEN}", make)


def stored(name, drawn, *arguments):
    """The database of the case and the counts that `drawn` gives."""

    def make():
        case, counts = drawn(*arguments, np.random.default_rng(SPECIMEN))
        with tempfile.TemporaryDirectory() as folder:
            with open_store(Path(folder, "labctl.db"), create=True) as store:
                CalibrationStore(store.database).add(case.calibration)
                with store.database.writing():
                    run = store.create(case.setup, "simulated", name)
                    for measurement in case.measurements(counts):
                        store.add(run, measurement)
                    store.set_status(run, "completed")
            return Path(folder, "labctl.db").read_bytes()

    return labs.kept("-".join(map(str, ["stored", name, *arguments, SPECIMEN])), make)


def with_counts_of_target(case, effects, rng):
    wave = case.setup.experiment.target().tensors.T
    return case, cases.bucket_counts(case, effects, wave, SHOTS, rng)


def on_buckets(modes, photons, rng):
    case = cases.on_buckets(modes, photons, SPECIMEN)
    return with_counts_of_target(case, case.truth, rng)


def with_known_errors(modes, photons, rng):
    case = cases.with_known_errors(modes, photons)
    return with_counts_of_target(case, cases.effects_with_errors(case, rng), rng)


def in_passes(modes, photons, passes, rng):
    case = cases.on_buckets(modes, photons, SPECIMEN)
    case = cases.with_more_passes(case, passes, MOVED_RAD, rng)
    return with_counts_of_target(case, cases.effects_with_errors(case, rng), rng)


def prepared(modes, photons, rng):
    case = cases.prepared("Haar", modes, photons, SPECIMEN)
    return case, cases.click_counts(case, case.truth, SHOTS, rng)


def timed(name, database, target="", source=TODAY):
    """Analyse a copy of the `database`, print what the quickest of RUNS took, and return that."""
    if not RUNS:
        return print(f"{name}: stored", flush=True)
    found = []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "labctl.db").write_bytes(database)
            found.append(json.loads(python(source, folder, "-c", _ANALYSE, "labctl.db")))
    seconds, gigabytes, remarks = min(found)
    print(f"{name:40}{seconds:8.1f} s{gigabytes:6.2f} GB  {target:26}{remarks}", flush=True)
    return seconds


def against_release(name, database, times, gigabytes):
    if not RUNS:
        return timed(name, database)
    with release() as source:
        before = timed(f"{name}, {RELEASE}", database, source=source)
    now = timed(name, database, f"target {before / times:.1f} s, {gigabytes} GB")
    print(f"  {before / now:.1f} times as fast as {RELEASE}; target {times}", flush=True)


def buckets():
    tables = presets.outside("lab", 10, SPECIMEN)
    database = stored_by_release("buckets", tables, {"state": {"random": 0}})
    against_release("(5,3) two buckets", database, 5, 2)
    timed("(7,3) two buckets", stored("buckets", on_buckets, 7, 3), "target 15 s, 2 GB")
    database = stored("known", with_known_errors, 13, 3)
    timed("(13,3) two buckets, compact", database, "target 60 s, 2 GB")


def outputs():
    unitary = unitary_group.rvs(5, random_state=SPECIMEN).tolist()
    state = {"preparation": {"fock": [1, 1, 1, 0, 0], "unitary": unitary}}
    database = stored_by_release("prepared", presets.lab("lab", 10, SPECIMEN), state)
    against_release("(5,3) each output, prepared", database, 4, 1)
    tables = presets.outside("lab", 10, SPECIMEN)
    tables["detector"] = cases.click_detectors(10, SPECIMEN)
    database = stored_by_release("outside", tables, {"state": {"random": 0}})
    against_release("(5,3) each output, outside", database, 4, 1)


def larger():
    for modes, photons in ((7, 3), (5, 4)):
        database = stored("prepared", prepared, modes, photons)
        timed(f"({modes},{photons}) each output, prepared", database, "target 300 s, 4 GB")


def settings():
    for modes, photons in ((5, 3), (7, 3)):
        usual = len(cases.on_buckets(modes, photons, SPECIMEN).settings)
        for passes in PASSES:
            database = stored("passes", in_passes, modes, photons, passes)
            timed(f"({modes},{photons}) two buckets, {passes * usual:,} settings", database)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (buckets, outputs, larger, settings)}
    for section in sys.argv[1:] or sections:
        sections[section]()
