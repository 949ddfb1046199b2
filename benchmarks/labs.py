"""Calibrated specimens of the simulated lab, and many runs on them. For the other benchmarks."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import copy
import itertools
import logging
import math
import pickle
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import unitary_group

import labctl
from drivers import Exposure
from drivers.interfaces.detector import counts_of
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from labctl.physics import hw
from labctl.program.calibration_use import use_active_calibration
from labctl.program.compiling import prepare_program
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.counts.levels import Record
from sim_backend.detectors.detector import sample
from sim_backend.presets import lab

VISIBILITY = 0.9
FIRST_SPECIMEN = int(os.environ.get("FIRST_SPECIMEN", 100))
SPECIMENS = range(FIRST_SPECIMEN, FIRST_SPECIMEN + int(os.environ.get("SPECIMENS", 10)))
WIRINGS = {"on each output": False, "merged buckets": True}
WORKERS = int(os.environ.get("WORKERS", 0)) or None

if "CACHE" not in os.environ:
    _temporary = tempfile.TemporaryDirectory()
    os.environ["CACHE"] = _temporary.name
CACHE = Path(os.environ["CACHE"]).absolute()

logging.disable(logging.WARNING)


def kept(name, make):
    """What `make` returns. It is called only if the folder CACHE has nothing of that `name`."""
    path = CACHE / f"{name}.pickle"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(pickle.dumps(make()))
        unfinished.replace(path)
    return pickle.loads(path.read_bytes())


def true_value(unitary, photons, operator, visibility=VISIBILITY):
    """For one photon in each of the first inputs: a permanent weighted by the overlaps."""
    inside = unitary.conj().T @ operator @ unitary
    return sum(
        math.prod(inside[i, j] * (1 if i == j else visibility**0.5) for i, j in enumerate(order))
        for order in itertools.permutations(range(photons))
    )


def true_rho_hw(unitary, photons=2, visibility=VISIBILITY):
    operators = hw.operators(len(unitary)).reshape(-1, *unitary.shape)
    values = [true_value(unitary, photons, operator, visibility) for operator in operators]
    return hw.reduced_state(np.array(values), photons)


def experiment(modes, photons, shots, seed, outside=False, unitary=None, **more):
    if unitary is None:
        unitary = unitary_group.rvs(modes, random_state=seed)
    state = {"fock": [1] * photons + [0] * (modes - photons), "unitary": unitary.tolist()}
    table = {"state" if outside else "preparation": state}
    return labctl.Experiment(modes=modes, photons=photons, shots=shots, **table, **more), unitary


def structured_unitaries(modes):
    """Two photons left as they are, on a beam splitter, and spread evenly over all modes."""
    splitter = np.eye(modes, dtype=complex)
    splitter[:2, :2] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    return [np.eye(modes), splitter, np.fft.fft(np.eye(modes)) / np.sqrt(modes)]


def entries(matrix):
    """The independent real numbers of a Hermitian matrix."""
    size = len(matrix)
    return np.append(matrix.real[np.triu_indices(size)], matrix.imag[np.triu_indices(size, 1)])


def on_specimens(function, *arguments, specimens=SPECIMENS):
    with ProcessPoolExecutor(WORKERS) as pool:
        return list(pool.map(partial(function, *arguments), specimens))


def percent(by_specimen):
    """The mean of a share, with its standard error from the scatter between specimens."""
    shares = np.array([np.mean(each) for each in by_specimen])
    return f"{100 * shares.mean():.1f} +- {100 * shares.std(ddof=1) / len(shares) ** 0.5:.1f} %"


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def changed(tables, changes):
    """`tables` with some of their keys replaced, at any depth. None removes a key."""
    tables = copy.deepcopy(tables)
    for key, value in changes.items():
        if value is None:
            tables.pop(key, None)
        elif isinstance(value, dict) and isinstance(tables.get(key), dict):
            tables[key] = changed(tables[key], value)
        elif isinstance(value, dict) and isinstance(tables.get(key), list):
            tables[key] = [changed(each, value) for each in tables[key]]
        else:
            tables[key] = value
    return tables


class Lab:
    """A specimen of sim:lab or sim:lab-buckets with those `changes`, calibrated by the command.

    `tables` are those of any other bench. With a `name`, the calibration is kept in CACHE.
    It lights as many inputs as it has `photons`. `how` has further arguments of `calibrate`.
    """

    def __init__(
        self, specimen, merged, changes=None, chip_modes=6, tables=None, name=None, photons=2, **how
    ):
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        os.environ["LABCTL_STATE_DIR"] = self._folder.name
        self.db = Path(self._folder.name, "labctl.db")
        self.tables = changed(tables or lab("lab", chip_modes, specimen, merged), changes or {})
        if name is None:
            self.adopted = self._calibrate(specimen, photons, how)
        else:
            self.adopted, database = kept(
                name, lambda: (self._calibrate(specimen, photons, how), self.db.read_bytes())
            )
            self.db.write_bytes(database)

    def _calibrate(self, seed, photons, how):
        how = how | {"seed": seed, "photons": photons, "db": self.db, "progress": False}
        return labctl.calibrate(self.bench(), **how).active

    def bench(self, changes=None):
        """The bench, with changes that came after its calibration."""
        return build_bench(Document("lab", changed(self.tables, changes or {})), "lab")

    def program(self, wanted, changes=None):
        bench = self.bench(changes)
        return prepare_program(wanted, bench, use_active_calibration(bench, self.db))


def each_setting(program):
    """Set the chip to each configuration in turn."""
    program.bench.admit_source()
    for i, setting in enumerate(program.settings):
        program.bench.chip.apply(setting)
        program.bench.chip.settle()
        yield i


def laws_of(program):
    """The exact chance of each click pattern in each configuration, on the driver sim-clicks."""
    return np.array([program.bench.detector.probabilities((i,)) for i in each_setting(program)])


def run_of(program, counts):
    """The run that has those `Counts` in each configuration, as the store would give it."""
    records = [
        Record(0, i, c.histogram, c.patterns, setting.transfer, setting.power_mw, c.accidentals)
        for i, (setting, c) in enumerate(zip(program.settings, counts, strict=True))
    ]
    ports = program.wiring.buckets
    return Data.gather(program.schedule, records, program.buckets, ports, program.systematics())


def drawn_run(program, laws, shots, rng=None):
    """A run from those `laws`; without `rng`, one that has no noise."""
    accepted = np.bitwise_count(np.arange(laws.shape[1])) == program.experiment.photons
    patterns = []
    for law, share in zip(laws, program.schedule.share, strict=True):
        events = round(shots * share)
        counts = law * events / law[accepted].sum()
        if rng is not None:
            counts = sample(law, accepted, events, 10**17, rng)
        patterns.append({mask: n for mask, n in enumerate(counts.tolist()) if n})
    return run_of(program, [counts_of(each, program.buckets, 1.0) for each in patterns])


def counted_runs(program, repeats, seed):
    """Runs through the detector's own driver. Each setting is counted for every run."""
    wanted, counts = program.experiment, []
    for i in each_setting(program):
        exposures = (
            Exposure(wanted.photons, 1e5, program.shots(i), seed=(seed, r, i))
            for r in range(repeats)
        )
        counts.append([program.bench.detector.count(exposure) for exposure in exposures])
    return [run_of(program, run) for run in zip(*counts, strict=True)]


def analysed(data, estimator=None, target=None, **options):
    return reconstruct(data, estimator, target, Options(samples=400, **options))
