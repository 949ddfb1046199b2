"""What large chips cost to calibrate and to compile for, beside the release. Run by chips.py.

Each measurement has a process of its own, on one core.
"""

import json
import pickle
import tempfile
from pathlib import Path

import labs
import numpy as np
from release import RELEASE, TODAY, bench_text, python, release

import labctl
from labctl.bench.bench import load_bench
from sim_backend.presets import lab, realistic
from sim_backend.scoring import true_fidelities

# The peak that `getrusage` gives would start from the parent's.
_CALIBRATE = """
import json, sys, time, labctl
started = time.process_time()
made = labctl.calibrate("bench.toml", seed=int(sys.argv[1]), db="labctl.db", progress=False)
peak = [line for line in open("/proc/self/status") if "VmHWM" in line][0].split()[1]
print(json.dumps([time.process_time() - started, int(peak) * 1024 / 1e9, made.active]))
"""
_RUN = """
import pickle, sys, time, labctl
wanted = labctl.Experiment(**pickle.load(open("experiment.pickle", "rb")))
try:
    from labctl.acquire.bench import load_bench
    from labctl.acquire.program import prepare_program
except ImportError:
    from labctl.bench.bench import load_bench
    from labctl.program.compiling import prepare_program
bench, made = load_bench("bench.toml"), labctl.load_calibration(db="labctl.db")
bench.chip.use(made.model)
started = time.process_time()
settings = prepare_program(wanted, bench, made).settings
seconds = (time.process_time() - started) / len(settings)
pickle.dump((seconds, [(s.drive, s.error) for s in settings]), sys.stdout.buffer)
"""


def calibrated_in(folder, source, tables, specimen):
    """The seconds, the gigabytes, and whether the calibration was adopted."""
    Path(folder, "bench.toml").write_text(bench_text(tables))
    return json.loads(python(source, folder, "-c", _CALIBRATE, str(specimen)))


def measured(title, source, tables, specimen):
    """Calibrate, judge the model against the truth, and return the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, gigabytes, adopted = calibrated_in(folder, source, tables, specimen)
        made = labctl.load_calibration(1, db=Path(folder, "labctl.db"))
        bench = load_bench(Path(folder, "bench.toml"))
        amplitude, phases = true_fidelities(bench, made.model, 20, specimen)
    print(
        f"{title}, specimen {specimen}: {seconds:.0f} s, {gigabytes:.2f} GB, {made.settings} "
        f"settings, adopted {adopted}, expected error {made.expected_error:.4f}; amplitude "
        f"fidelity {amplitude.mean():.5f} (least {amplitude.min():.5f}), "
        f"with phases {phases.mean():.5f}",
        flush=True,
    )
    return seconds


def against_release():
    specimen = labs.FIRST_SPECIMEN
    tables = realistic("chip", 20, specimen)
    with release() as source:
        before = measured(f"20 modes, {RELEASE}", source, tables, specimen)
    now = measured("20 modes", TODAY, tables, specimen)
    print(f"{before / now:.1f} times as fast; the targets are 4 times, in 2 GB")


def symmetric():
    print("The targets are 900 s, 4 GB, 3000 settings, and an amplitude fidelity of 0.999")
    for specimen in labs.SPECIMENS[:3]:
        tables = realistic("chip", 24, specimen, "symmetric", crosstalk_onto="layout")
        measured("24 symmetric modes", TODAY, tables, specimen)


def same_drives():
    """Compile for calibrations that the release has made, with its compiler and with this one."""
    specimen = labs.FIRST_SPECIMEN
    prepared = labs.experiment(3, 2, 100, specimen)[0].model_dump(exclude_unset=True)
    outside = {"photons": 2, "shots": 100, "state": {"random": 0}, "schedule": "compact"}
    cases = {
        "6 modes, prepared": (lab("lab", 6, specimen), prepared),
        "6 modes, from outside": (realistic("chip", 6, specimen), outside | {"modes": 3}),
        "10 modes, from outside": (realistic("chip", 10, specimen), outside | {"modes": 5}),
    }
    with release() as source:
        for name, (tables, wanted) in cases.items():
            with tempfile.TemporaryDirectory() as folder:
                calibrated_in(folder, source, tables, specimen)
                compiled = []
                # The release does not undo the inputs' losses.
                for each, more in ((source, {}), (TODAY, {"undo_input_losses": False})):
                    Path(folder, "experiment.pickle").write_bytes(pickle.dumps(wanted | more))
                    compiled.append(pickle.loads(python(each, folder, "-c", _RUN)))
            (before_s, before), (now_s, now) = compiled
            volts, errors = (
                np.abs(np.array(old) - new).reshape(len(old), -1).max(axis=1)
                for old, new in zip(zip(*before, strict=True), zip(*now, strict=True), strict=True)
            )
            print(
                f"{name}, {len(now)} settings: drives differ by up to {volts.max():.1e} V, "
                f"and errors by {errors.max():.1e}; "
                f"{1e3 * now_s:.0f} ms a setting, for {1e3 * before_s:.0f} in {RELEASE}",
                flush=True,
            )
