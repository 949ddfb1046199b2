"""Buckets that read one too few in 8 % of pulses and one too many in 2 %, at 30 % transmission.

uv run python benchmarks/miscounting.py [stated] [estimators] [uncertain] [warnings] [lab]

The first four draw their counts here, from the wave functions of states.py, on a perfect chip.
`lab` calibrates the simulated heater chip with such buckets.
"""

import itertools
import sys

import numpy as np
from labs import Lab, analysed, counted_runs, entries, experiment, on_specimens, percent, rms
from labs import true_rho_hw as prepared_rho_hw
from states import KINDS, expectation, rho_hw, state_of

from labctl import Experiment
from labctl.experiment import build_schedule
from labctl.physics.detection import Bucket
from labctl.reconstruct import Data
from labctl.reconstruct.counts.levels import Record
from sim_backend.presets import lab

TRANSMISSION, SHOTS = 0.3, 20_000
SIZES = {(3, 2): 60, (5, 3): 20}
IDENTICAL = [kind for kind in KINDS if kind != "partly distinguishable"]
ESTIMATORS = ("counts-mle", "visible-mle", "fock-mle", "parity-mle", "linear")


def readout(too_few=0.08, too_many=0.02, rows=6):
    matrix = too_few * np.eye(rows, k=1) + too_many * np.eye(rows, k=-1)
    return matrix + np.diag(1 - matrix.sum(axis=0))


def absorbed(wave, schedule):
    """P(n_a, n_b) (settings, N + 1, N + 1), from <(1 - t + x t E_A + y t E_B) on each photon>."""
    modes, size = schedule.modes, schedule.photons + 1
    rows = schedule.unitaries()[..., :modes].reshape(-1, 2, modes, modes)
    to_a, to_b = (TRANSMISSION * rows.conj().swapaxes(2, 3) @ rows).swapaxes(0, 1)
    roots = np.exp(2j * np.pi * np.arange(size) / size)
    generated = [
        expectation(wave, (1 - TRANSMISSION) * np.eye(modes) + x * to_a + y * to_b)
        for x, y in itertools.product(roots, roots)
    ]
    return (
        np.maximum(np.fft.fft2(np.transpose(generated).reshape(-1, size, size)).real, 0) / size**2
    )


def drawn(schedule, law, true, stated, rng, shots=SHOTS):
    """A run of about `shots` accepted events a setting, on buckets with the readouts `true`."""
    size = law.shape[1]
    read = true[0][:, :size] @ law @ true[1][:, :size].T
    outcomes = list(np.ndindex(read.shape[1:]))
    chances = read.reshape(len(read), -1) / read.sum(axis=(1, 2))[:, None]
    pulses = shots / chances[:, np.sum(outcomes, axis=1) == schedule.photons].sum(axis=1)
    counts = rng.multinomial(pulses.astype(int), chances).tolist()
    records = [Record(0, i, dict(zip(outcomes, n, strict=True))) for i, n in enumerate(counts)]
    return Data.gather(schedule, records, stated)


def scored(result, truth):
    """Each entry's error in error bars, the rms bar, and whether there is any warning."""
    bars = entries(result.rho_hw_std)
    pulls = entries(result.rho_hw - truth) / np.maximum(bars, 1e-12)
    return pulls, rms(np.abs(result.rho_hw_std)), bool(result.warnings)


def show(title, runs):
    pulls, bars, warned = zip(*runs, strict=True)
    print(
        f"{title}: covers {percent(np.abs(pulls) < 1.96)}, worst {np.abs(pulls).max():.1f} bars,"
        f" bars {min(bars):.4f} to {max(bars):.4f}; {sum(warned)} warned of {len(runs)}",
        flush=True,
    )


def cases(size, kind, runs):
    """The schedule, and for each run a random generator, the absorbed photons and the truth."""
    schedule = build_schedule(Experiment(modes=size[0], photons=size[1]))
    for run in range(runs):
        rng = np.random.default_rng([*size, KINDS.index(kind), run])
        wave = state_of(kind, *size, rng)
        yield schedule, absorbed(wave, schedule), rho_hw(wave, *size), rng


def with_true_matrix(size, kind, runs, estimator=None, shots=SHOTS):
    buckets = (Bucket(readout=readout()),) * 2
    return [
        scored(analysed(drawn(schedule, law, [readout()] * 2, buckets, rng, shots), estimator), rho)
        for schedule, law, rho, rng in cases(size, kind, runs)
    ]


def stated():
    for (size, runs), kind in itertools.product(SIZES.items(), KINDS):
        show(f"{size}, {kind}", with_true_matrix(size, kind, runs))


def estimators():
    for estimator, shots in itertools.product(ESTIMATORS, (SHOTS, 100 * SHOTS)):
        runs = [
            x for kind in IDENTICAL for x in with_true_matrix((3, 2), kind, 12, estimator, shots)
        ]
        show(f"(3, 2), {estimator}, {shots} shots", runs)


def uncertain(std=0.004):
    """Each wrong reading of each bucket is off by `std` rms, and the bench file says so."""
    buckets = (Bucket(readout=readout(), readout_std=std),) * 2
    for (size, runs), estimator in itertools.product(SIZES.items(), ESTIMATORS[:2]):
        found = []
        for kind in KINDS:
            for schedule, law, rho, rng in cases(size, kind, runs // 4):
                wrong = (readout() > 0) & ~np.eye(6, dtype=bool)
                errors = std * rng.normal(size=(2, 6, 6)) * wrong
                true = readout() + errors - np.eye(6) * errors.sum(axis=1, keepdims=True)
                found.append(
                    scored(analysed(drawn(schedule, law, true, buckets, rng), estimator), rho)
                )
        show(f"{size}, {estimator}, matrix off by {std}", found)


def with_stray_photon(law, chance):
    """`law` with a further photon in some pulses, which goes where the light goes."""
    numbers = np.arange(law.shape[1])
    to_a, to_b = (chance * law.sum(axis=axis) @ numbers for axis in (2, 1))
    wider = np.pad(law, ((0, 0), (0, 1), (0, 1)))
    more = [np.roll(wider, 1, axis) for axis in (1, 2)]
    weights = np.array([1 - to_a - to_b, to_a, to_b])[..., None, None]
    return np.sum(weights * [wider, *more], axis=0)


def warnings():
    """What the warning says where no readout is stated."""
    verdicts = ("Miscounting:", "Surplus photons:", "Surplus photons, or miscounting:")
    faults = {"miscounting": (readout(), 0.0), "surplus photons": (np.eye(6), 0.05)}
    for (size, runs), (fault, (true, stray)) in itertools.product(SIZES.items(), faults.items()):
        for kind in KINDS:
            said = []
            for schedule, law, _, rng in cases(size, kind, runs // 4):
                law = with_stray_photon(law, stray)
                data = drawn(schedule, law, [true] * 2, (Bucket(),) * 2, rng)
                said.append(" ".join(analysed(data).warnings))
            told = {verdict: sum(verdict in each for each in said) for verdict in verdicts}
            print(f"{size}, {fault}, {kind}: {told} of {len(said)}", flush=True)


def lab_runs(light, specimen):
    """A quantum dot, the heater chip, and buckets of unknown efficiency with a stated readout."""
    tables = lab("lab", 6, specimen, merged=True)
    tables["detector"] = {
        "driver": "sim-buckets",
        "buckets": [{"readout": readout().tolist()}] * 2,
        "truth": {"efficiency": [0.9, 0.75]},
        "source": tables["detector"]["source"] | {"transmission": 0.6},
    }
    bench = Lab(specimen, True, tables=tables, light=light)
    if not bench.adopted:
        return []
    found = []
    for seed in range(100 * specimen, 100 * specimen + 3):
        asked, unitary = experiment(3, 2, SHOTS, seed)
        runs = counted_runs(bench.program(asked), 2, seed)
        found += [scored(analysed(data), prepared_rho_hw(unitary)) for data in runs]
    return found


def on_a_lab():
    for light in ("laser", "photons"):
        by_specimen = on_specimens(lab_runs, light)
        adopted = f"{sum(map(bool, by_specimen))} of {len(by_specimen)} adopted"
        show(f"calibrated with {light}, {adopted}", [run for runs in by_specimen for run in runs])


SECTIONS = {
    "stated": stated,
    "estimators": estimators,
    "uncertain": uncertain,
    "warnings": warnings,
    "lab": on_a_lab,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
