"""The default analysis on the simulated labs, judged against the true state.

uv run python benchmarks/wiring.py [coverage] [schedules] [phases] [visibility] [larger] [speed]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import itertools
import json
import logging
import math
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import unitary_group

import labctl
from drivers import Exposure
from labctl.acquire.bench import build_bench
from labctl.acquire.calibration_use import calibrate_from
from labctl.acquire.program import prepare_program
from labctl.files.settings import Document
from labctl.physics import hw
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.records import Record
from sim_backend.laser import probe_table
from sim_backend.presets import lab

VISIBILITY = 0.9
FIRST_SPECIMEN = int(os.environ.get("FIRST_SPECIMEN", 100))
SPECIMENS = range(FIRST_SPECIMEN, FIRST_SPECIMEN + 10)
DEFAULT = {"visible-mle": (None, False)}
OTHERS = {"its bucket sums": (None, True), "counts-mle": ("counts-mle", False)}


def true_value(unitary, photons, operator):
    """For one photon in each of the first inputs: a permanent weighted by the overlaps."""
    inside = unitary.conj().T @ operator @ unitary
    return sum(
        math.prod(inside[i, j] * (1 if i == j else VISIBILITY**0.5) for i, j in enumerate(order))
        for order in itertools.permutations(range(photons))
    )


def true_rho_hw(unitary, photons):
    operators = hw.operators(len(unitary)).reshape(-1, *unitary.shape)
    return hw.reduced_state(np.array([true_value(unitary, photons, L) for L in operators]), photons)


def calibrated_lab(chip_modes, specimen, merged, outside, folder):
    """The preset; or, for a state from `outside`, the same with a reference and stable phases."""
    tables = lab("lab", chip_modes, specimen, merged)
    if outside:
        tables |= {"probe": probe_table(chip_modes), "source": {"stabilised_path": True}}
        tables["detector"]["source"]["separate_fibres"] = False
    bench = build_bench(Document("lab", tables), "lab")
    labctl.calibrate(bench, seed=specimen, db=Path(folder, "labctl.db"), progress=False)
    return bench


def experiment(modes, photons, shots, seed, outside=False, **more):
    unitary = unitary_group.rvs(modes, random_state=seed)
    state = {"fock": [1] * photons + [0] * (modes - photons), "unitary": unitary.tolist()}
    table = {"state" if outside else "preparation": state}
    return labctl.Experiment(modes=modes, photons=photons, shots=shots, **table, **more), unitary


def repeated_runs(bench, wanted, folder, repeats, seed):
    """The schedule is compiled and set once, and each setting is counted for every run."""
    program = prepare_program(wanted, bench, calibrate_from(bench, Path(folder, "labctl.db")))
    runs = [[] for _ in range(repeats)]
    bench.admit_source()
    for i, setting in enumerate(program.settings):
        bench.chip.apply(setting)
        bench.chip.settle()
        for r, records in enumerate(runs):
            exposure = Exposure(wanted.photons, 1e9, wanted.shots, seed=(seed, r, i))
            counts = bench.detector.count(exposure)
            records.append(Record(0, i, counts.histogram, counts.patterns, setting.transfer))
    ports = program.wiring.buckets
    return [Data.gather(program.schedule, records, program.buckets, ports) for records in runs]


def entries(matrix):
    """The independent real numbers of a Hermitian matrix."""
    size = len(matrix)
    return np.append(matrix.real[np.triu_indices(size)], matrix.imag[np.triu_indices(size, 1)])


def errors_on(case, specimen):
    """By analysis: the error and its bar, as (states, repeats, 2, entries), and the bad fits."""
    modes, photons = case["size"]
    outside, found, flagged = case.get("outside", False), defaultdict(list), defaultdict(list)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        chip_modes = 6 if modes == 3 else 12
        bench = calibrated_lab(chip_modes, specimen, case.get("merged", False), outside, folder)
        for seed in range(100 * specimen, 100 * specimen + case["states"]):
            wanted, unitary = experiment(
                modes,
                photons,
                case["shots"],
                seed,
                outside,
                schedule=case.get("schedule", "standard"),
            )
            truth = true_rho_hw(unitary, photons)
            runs = repeated_runs(bench, wanted, folder, case["repeats"], seed)
            for name, (estimator, sums) in case["analyses"].items():
                options = Options(samples=400, buckets_only=sums)
                results = [reconstruct(data, estimator, None, options) for data in runs]
                found[name].append(
                    [[entries(r.rho_hw - truth), entries(r.rho_hw_std)] for r in results]
                )
                flagged[name] += [not (r.fit.good and r.converged) for r in results]
    return dict(found), dict(flagged)


def report(title, case, specimens=SPECIMENS):
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(partial(errors_on, case), specimens))
    runs = f"{len(specimens)} specimens x {case['states']} states x {case['repeats']} runs"
    print(f"\n{title}, {case['size']}, {case['shots']} shots; {runs}")
    for name in case["analyses"]:
        errors, bars = np.moveaxis(np.array([each[name] for each, _ in found]), 3, 0)
        covered = np.abs(errors) < 1.96 * bars
        bias = errors.mean(axis=2)
        noise = errors.var(axis=2, ddof=1).mean() / case["repeats"]
        print(
            f"  {name:16} coverage {covered.mean():.1%}"
            f" (worst specimen {covered.mean(axis=(1, 2, 3)).min():.1%}),"
            f" bar {np.sqrt(np.mean(bars**2)):.4f}, error {np.sqrt(np.mean(errors**2)):.4f},"
            f" flagged {np.mean([each[name] for _, each in found]):.0%}\n"
            f"  {'':16} bias: rms {np.sqrt(max(np.mean(bias**2) - noise, 0)):.4f},"
            f" largest of any specimen, state and entry {np.abs(bias).max():.4f}"
            f" (+- {np.sqrt(noise):.4f}),"
            f" largest entry over all runs {np.abs(bias.mean(axis=(0, 1))).max():.4f}",
            flush=True,
        )


def coverage():
    small = {"size": (3, 2), "states": 3, "repeats": 40}
    report("A detector on each output", small | {"shots": 2000, "analyses": DEFAULT | OTHERS})
    merged = small | {"shots": 20_000, "merged": True, "repeats": 20}
    merged["analyses"] = DEFAULT | {"counts-mle": OTHERS["counts-mle"]}
    report("Merged buckets", merged)
    report("Merged buckets, state from outside", merged | {"outside": True})


def schedules():
    case = {"size": (3, 2), "states": 3, "repeats": 10, "shots": 2000, "analyses": DEFAULT}
    for schedule in ("compact", "optimal", "full"):
        report(f"A detector on each output, {schedule}", case | {"schedule": schedule})
    with ProcessPoolExecutor() as pool:
        errors, bars = np.concatenate(list(pool.map(expectations_on, SPECIMENS))).T
    summarise("A detector on each output, expectation", errors, bars)


def expectations_on(specimen):
    """Rows of an error and its bar, for the real and the imaginary part of <U>."""
    rows = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        bench = calibrated_lab(6, specimen, False, False, folder)
        for seed in range(100 * specimen, 100 * specimen + 10):
            operator = unitary_group.rvs(3, random_state=seed + 50)
            more = {"schedule": "expectation", "unitary": operator.tolist()}
            wanted, unitary = experiment(3, 2, 2000, seed, **more)
            for data in repeated_runs(bench, wanted, folder, 2, seed):
                found = reconstruct(data, None, None, Options(samples=400)).expectations["U"]
                error = found.value - true_value(unitary, 2, operator)
                rows += [(error.real, found.std.real), (error.imag, found.std.imag)]
    return rows


def diagonals_on(merged, specimen):
    """Rows of an error and its bar, for a state from outside whose input phases wander."""
    rows = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        bench = calibrated_lab(6, specimen, merged, False, folder)
        for seed in range(100 * specimen, 100 * specimen + 5):
            wanted, unitary = experiment(3, 2, 2000, seed, outside=True)
            found = labctl.run(
                wanted, bench, seed=seed, db=Path(folder, "labctl.db"), progress=False
            )
            errors = found.rho_hw_diagonal - np.diag(true_rho_hw(unitary, 2)).real
            rows += zip(errors, found.rho_hw_diagonal_std, strict=True)
    return rows


def phases():
    logging.disable(logging.WARNING)
    for merged, wiring in ((False, "a detector on each output"), (True, "merged buckets")):
        with ProcessPoolExecutor() as pool:
            errors, bars = np.concatenate(
                list(pool.map(partial(diagonals_on, merged), SPECIMENS))
            ).T
        summarise(f"The diagonal under wandering phases, {wiring}", errors, bars)


def summarise(title, errors, bars):
    print(
        f"\n{title}: coverage {np.mean(np.abs(errors) < 1.96 * bars):.1%} of {len(errors)},"
        f" bar {np.sqrt(np.mean(bars**2)):.4f}, error {np.sqrt(np.mean(errors**2)):.4f}",
        flush=True,
    )


def larger():
    common = {"shots": 2000, "states": 1, "analyses": DEFAULT}
    for merged, wiring in ((False, "A detector on each output"), (True, "Merged buckets")):
        case = common | {"merged": merged, "shots": 20_000 if merged else 2000}
        report(wiring, case | {"size": (5, 2), "repeats": 10}, SPECIMENS[:4])
        report(wiring, case | {"size": (5, 3), "repeats": 2}, SPECIMENS[:4])


def visibility_on(merged, specimen):
    wanted = labctl.Experiment(
        modes=2, photons=2, shots=20_000, schedule="indistinguishability", state={"fock": [1, 1]}
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        bench = calibrated_lab(6, specimen, merged, False, folder)
        runs = repeated_runs(bench, wanted, folder, 20, specimen)
    results = [reconstruct(data, None, None, Options(samples=400)) for data in runs]
    return [(r.indistinguishability, r.indistinguishability_std) for r in results]


def visibility():
    for merged, wiring in ((False, "a detector on each output"), (True, "merged buckets")):
        with ProcessPoolExecutor() as pool:
            values, bars = np.array(list(pool.map(partial(visibility_on, merged), SPECIMENS))).T
        means = values.mean(axis=0)
        print(
            f"\nVisibility {VISIBILITY}, {wiring}: {values.mean():.4f} (specimens {means.min():.4f}"
            f" to {means.max():.4f}), bar {bars.mean():.4f},"
            f" coverage {np.mean(np.abs(values - VISIBILITY) < 1.96 * bars):.1%}"
        )


_ANALYSE = """
import json, sys, time
import labctl, scipy.linalg, scipy.optimize
labctl.analyze
started = time.perf_counter()
result = labctl.analyze(db=sys.argv[1])
seconds = time.perf_counter() - started
peak = [line for line in open("/proc/self/status") if "VmHWM" in line][0].split()[1]
print(json.dumps([result.estimator, result.notes, seconds, int(peak) * 1024 / 1e9]))
"""


def speed():
    """A stored run with a detector on each output, analysed in a process of its own. Linux only."""
    for modes, photons, chip_modes in ((3, 2, 6), (5, 2, 12), (5, 3, 12), (7, 2, 14)):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            db, wanted = Path(folder, "labctl.db"), experiment(modes, photons, 2000, 0)[0]
            bench = calibrated_lab(chip_modes, FIRST_SPECIMEN, False, False, folder)
            labctl.run(wanted, bench, seed=0, estimator="linear", db=db, progress=False)
            started = time.perf_counter()
            out = subprocess.check_output([sys.executable, "-c", _ANALYSE, db])
        name, notes, seconds, gigabytes = json.loads(out)
        assert name == "visible-mle" and not any("too many" in note for note in notes)
        print(
            f"({modes},{photons}) on {chip_modes} outputs: {seconds:.2f} s, {gigabytes:.2f} GB;"
            f" {time.perf_counter() - started:.2f} s with the imports",
            flush=True,
        )


if __name__ == "__main__":
    sections = {
        each.__name__: each for each in (coverage, schedules, phases, visibility, larger, speed)
    }
    for section in sys.argv[1:] or sections:
        sections[section]()
