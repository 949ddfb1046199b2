"""Run the folder of `labctl plan --write` on a Perceval processor, and fill in its patterns.csv.

    python run_on_perceval.py FOLDER [--modes 12] [--number-resolving]

Only blank rows are run. So after an interruption, the same command goes on where it stopped.
"""

import argparse
import csv
import json
from collections import Counter
from pathlib import Path

import numpy as np
import perceval as pcvl

# The share of the photons that the processor detects.
TRANSMISSION = 0.1
# The most shots of a remote processor that one configuration may use up.
MAX_SHOTS = 10**8


def measure(unitary, fock, shots, modes, resolves_number):
    """The events of each pattern at the outputs of `unitary`, which takes the first `modes`."""
    noise = pcvl.NoiseModel(transmittance=TRANSMISSION)
    # This back end draws true samples. SLOS would only add Gaussian noise to its probabilities.
    # For a remote processor, replace this line by pcvl.RemoteProcessor(NAME, TOKEN, m=modes).
    processor = pcvl.Processor("CliffordClifford2017", modes, noise)
    processor.add(0, pcvl.Unitary(pcvl.Matrix(unitary)))
    if not (processor.is_remote or resolves_number):
        for mode in range(modes):
            processor.add(mode, pcvl.Detector.threshold())
    # Events that lack one photon let labctl measure the source's surplus photons, so keep them.
    photons = sum(fock)
    short_per_shot = photons * (1 - TRANSMISSION) / TRANSMISSION if photons > 1 else 0
    processor.min_detected_photons_filter(max(photons - 1, 1))
    processor.with_input(pcvl.BasicState(fock + [0] * (modes - len(fock))))
    sampler = pcvl.algorithm.Sampler(processor, max_shots_per_call=MAX_SHOTS)
    events = Counter()
    results = sampler.sample_count(round(shots * (1 + short_per_shot)))["results"]
    for state, count in results.items():
        # A photon in one of the other modes is a lost photon.
        events[tuple(state)[: len(unitary)]] += count
    return events


def read_rows(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return [row for row in csv.reader(file) if row]


def write_rows(path, rows):
    scratch = path.with_suffix(".part")
    with scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    scratch.replace(path)


def fill(folder, modes=12, resolves_number=False):
    layout = json.loads((folder / "layout.json").read_text(encoding="utf-8"))
    if layout["input"] is None:
        raise SystemExit("A processor takes a Fock input, so the experiment needs a [preparation].")
    if layout["size"] > modes:
        raise SystemExit(f"The matrices need {layout['size']} modes; give --modes.")
    if not (resolves_number or (folder / "threshold.toml").exists()):
        raise SystemExit("This experiment cannot use threshold detectors; see its README.txt.")
    unitaries = np.load(folder / "unitaries.npy")
    _, *configurations = read_rows(folder / "configurations.csv")
    header, *rows = read_rows(folder / "patterns.csv")
    filled = [row for row in rows if row[-1]]
    blank = {int(row[0]): row for row in rows if not row[-1]}
    try:
        for number in list(blank):
            *names, shots = configurations[number]
            events = measure(unitaries[number], layout["input"], int(shots), modes, resolves_number)
            if events:
                filled += [[*names, *pattern, count] for pattern, count in sorted(events.items())]
                del blank[number]
    finally:
        write_rows(folder / "patterns.csv", [header, *filled, *blank.values()])
        print(f"{len(configurations) - len(blank)} of {len(configurations)} are filled in.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--modes", type=int, default=12, help="the processor's size")
    parser.add_argument("--number-resolving", action="store_true", help="not threshold detectors")
    given = parser.parse_args()
    fill(given.folder, given.modes, given.number_resolving)
