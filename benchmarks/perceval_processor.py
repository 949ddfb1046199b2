"""Folders of `plan --write`, run in Perceval and imported, against the true rho_HW.

uv run --extra benchmark python benchmarks/perceval_processor.py M N RUNS [SCHEDULE [STATE]]

The states, the counts and the truth owe nothing to labctl: Perceval evolves and samples the states,
and rho_HW is summed from their amplitudes.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import csv
import itertools
import json
import logging
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import perceval as pcvl
from scipy.stats import unitary_group

import labctl

SHOTS = 2000
TRANSMITTANCE = 0.1
# The table, and whether it is imported with the folder's description of threshold detectors.
WAYS = {
    "number-resolving": ("resolved.csv", False),
    "threshold": ("clicks.csv", True),
    "threshold, summed": ("summed.csv", False),
}


def fock_patterns(modes, photons):
    placed = itertools.combinations_with_replacement(range(modes), photons)
    return [tuple(each.count(mode) for mode in range(modes)) for each in placed]


def shifted(pattern, by):
    return tuple(np.roll(pattern, by).tolist())


def true_rho_hw(amplitudes, modes, photons):
    """sum_n <X^a n|rho|X^b n>, over the patterns n with sum_m m n_m = 0 mod M."""
    roots = [n for n in fock_patterns(modes, photons) if np.dot(range(modes), n) % modes == 0]
    orbits = np.array([[amplitudes.get(shifted(n, a), 0) for a in range(modes)] for n in roots])
    return orbits.T @ orbits.conj()


def states(modes, photons):
    """By name: the normalised amplitudes, and any [preparation] that makes them."""
    rng = np.random.default_rng([modes, photons])
    patterns = fock_patterns(modes, photons)
    fock = [1] * photons + [0] * (modes - photons)
    unitary = unitary_group.rvs(modes, random_state=rng)
    backend = pcvl.BackendFactory.get_backend("SLOS")
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(unitary)))
    backend.set_input_state(pcvl.BasicState(fock))
    prepared = {n: backend.prob_amplitude(pcvl.BasicState(list(n))) for n in patterns}
    random = rng.normal(size=(len(patterns), 2)) @ [1, 1j]
    random /= np.linalg.norm(random)
    return {
        "Fock through a unitary": (prepared, {"fock": fock, "unitary": unitary}),
        "random": (dict(zip(patterns, random, strict=True)), None),
        "NOON": ({shifted(patterns[0], by): 0.5**0.5 for by in (0, 1)}, None),
        "cyclic sum": ({shifted(fock, by): modes**-0.5 for by in range(modes)}, None),
    }


def distribution(unitary, amplitudes, fock, is_threshold):
    """Perceval's distribution of the patterns in which all photons are detected.

    Its source has loss only for a Fock input. Equal loss does not change these patterns' shares.
    """
    size, photons = len(unitary), sum(next(iter(amplitudes)))
    noise = pcvl.NoiseModel(transmittance=TRANSMITTANCE) if is_threshold and fock else None
    processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(unitary)), noise)
    for mode in range(size):
        processor.add(mode, pcvl.Detector.threshold() if is_threshold else pcvl.Detector.pnr())
    processor.min_detected_photons_filter(photons)
    if fock:
        processor.with_input(pcvl.BasicState(fock))
    else:
        state = pcvl.StateVector()
        for pattern, amplitude in amplitudes.items():
            padded = pcvl.BasicState([*pattern, *[0] * (size - len(pattern))])
            state += complex(amplitude) * pcvl.StateVector(padded)
        processor.with_input(state)
    return processor.probs(precision=0)["results"]


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.reader(file))


def write_rows(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def sample_tables(folder, laws, buckets):
    """Fill in the three tables of `WAYS` with fresh samples of Perceval's."""
    _, *configurations = read_rows(folder / "configurations.csv")
    resolved, clicks = ([read_rows(folder / "patterns.csv")[0]] for _ in range(2))
    summed = [read_rows(folder / "bucket-sums.csv")[0]]
    for (*names, shots), (of_numbers, of_clicks) in zip(configurations, laws, strict=True):
        for table, law in ((resolved, of_numbers), (clicks, of_clicks)):
            events = Counter(law.sample(int(shots), non_null=False))
            table += [[*names, *pattern, count] for pattern, count in events.items()]
        sums = Counter()
        for pattern, count in events.items():
            sums[tuple(sum(pattern[port] for port in ports) for ports in buckets)] += count
        summed += [[*names, *outcome, count] for outcome, count in sums.items()]
    for (name, _), rows in zip(WAYS.values(), (resolved, clicks, summed), strict=True):
        write_rows(folder / name, rows)


def analysed(folder, table, is_threshold):
    described = {"tags": folder / "threshold.toml", "transfer": folder / "transfers.npz"}
    db = folder / "runs.db"
    run = labctl.import_counts(
        folder / table,
        experiment=folder / "experiment.toml",
        db=db,
        **(described if is_threshold else {}),
    )
    return labctl.analyze(run, db=db, progress=False)


def entries(matrix):
    """The M^2 real numbers of a Hermitian matrix, or their error bars."""
    size = len(matrix)
    return np.concatenate(
        [matrix.real[np.triu_indices(size)], matrix.imag[np.triu_indices(size, 1)]]
    )


def study(folder, experiment, amplitudes, runs):
    """By way: the errors, the bars and whether the fit was good, for each run."""
    labctl.plan(experiment, write=folder, progress=False)
    layout = json.loads((folder / "layout.json").read_text())
    laws = [
        [distribution(unitary, amplitudes, layout["input"], kind) for kind in (False, True)]
        for unitary in np.load(folder / "unitaries.npy")
    ]
    truth = true_rho_hw(amplitudes, experiment.modes, experiment.photons)
    found = defaultdict(list)
    for _ in range(runs):
        sample_tables(folder, laws, layout["buckets"])
        for way, how in WAYS.items():
            result = analysed(folder, *how)
            errors, bars = entries(result.rho_hw - truth), entries(result.rho_hw_std)
            found[way].append((np.abs(errors), bars, result.fit.good))
    return found


def main(modes, photons, runs, schedule="standard", only=""):
    modes, photons = int(modes), int(photons)
    logging.disable(logging.WARNING)
    pcvl.random_seed(1)
    print("state | detectors | within 1.96 bars | worst, in bars | worst | rms bar | bad fits")
    for name, (amplitudes, preparation) in states(modes, photons).items():
        if not name.startswith(only):
            continue
        experiment = labctl.Experiment(
            modes=modes, photons=photons, shots=SHOTS, schedule=schedule, preparation=preparation
        )
        with tempfile.TemporaryDirectory() as folder:
            found = study(Path(folder), experiment, amplitudes, int(runs))
        for way, rows in found.items():
            errors, bars, good = map(np.array, zip(*rows, strict=True))
            print(
                f"{name} | {way} | {np.mean(errors <= 1.96 * bars):.1%} | "
                f"{(errors / bars).max():.1f} | {errors.max():.4f} | "
                f"{np.sqrt(np.mean(bars**2)):.4f} | {np.sum(~good)} of {len(good)}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
