"""Coverage for photons that differ in overlap and loss. For docs/measured/detectors.md.

    uv run python benchmarks/demultiplexed.py MODES PHOTONS RUNS [merged] [even]

The variables SPECIMENS and SHOTS set those numbers. Each specimen of sim:lab is calibrated with
those photons, and then measures a prepared Haar-random state RUNS times. `even` gives all the
photons the preset's one visibility and transmission.
"""

import itertools
import math
import os
import sys
from collections import Counter

import labs
import numpy as np

from labctl.physics import hw

VISIBILITY = [[1, 0.94, 0.81], [0.94, 1, 0.88], [0.81, 0.88, 1]]
TRANSMISSION = [0.2, 0.15, 0.1]
SHOTS = int(os.environ.get("SHOTS", 2000))


def true_rho_hw(unitary, photons, visibility):
    """Each <L> is a permanent, weighted by the overlaps. The losses do not change it."""
    inside = unitary.conj().T @ hw.operators(len(unitary)).reshape(-1, *unitary.shape) @ unitary
    values = sum(
        math.prod(inside[:, i, j] * visibility[i][j] ** 0.5 for i, j in enumerate(order))
        for order in itertools.permutations(range(photons))
    )
    return hw.reduced_state(values, photons)


def on_specimen(modes, photons, runs, merged, even, specimen):
    """For each run: whether each 95 % interval covers, the rms error bar, and the warnings."""
    visibility, source = VISIBILITY, {"visibility": VISIBILITY, "transmission": TRANSMISSION}
    if even:
        visibility, source = np.where(np.eye(photons), 1, labs.VISIBILITY), {}
    changes = {"detector": {"source": source}, "acquisition": {"max_exposure_s": 1e9}}
    name = f"demultiplexed-{modes}-{photons}-{merged}-{even}-{specimen}"
    lab = labs.Lab(specimen, merged, changes, 2 * modes, name=name, photons=photons)
    wanted, unitary = labs.experiment(modes, photons, SHOTS, specimen, schedule="compact")
    program = lab.program(wanted)
    laws, truth = labs.laws_of(program), true_rho_hw(unitary, photons, visibility)
    rng, rows = np.random.default_rng(specimen), []
    for _ in range(runs):
        result = labs.analysed(labs.drawn_run(program, laws, SHOTS, rng))
        error, bar = labs.entries(result.rho_hw - truth), labs.entries(result.rho_hw_std)
        rows.append((np.abs(error) < 1.96 * bar, labs.rms(bar), result.warnings))
    return rows


def main(modes, photons, runs, *flags):
    sizes = (int(modes), int(photons), int(runs))
    found = labs.on_specimens(on_specimen, *sizes, "merged" in flags, "even" in flags)
    rows = [row for specimen in found for row in specimen]
    print("covered:", labs.percent([[row[0] for row in specimen] for specimen in found]))
    print(f"rms error bar: {labs.rms([row[1] for row in rows]):.4f}")
    for specimen, each in zip(labs.SPECIMENS, found, strict=True):
        for warning, count in Counter(text[:70] for row in each for text in row[2]).items():
            print(f"specimen {specimen}, {count} of {len(each)} runs: {warning}")


if __name__ == "__main__":
    main(*sys.argv[1:])
