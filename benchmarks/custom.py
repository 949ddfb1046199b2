"""The custom schedule, on simulated and on measured counts. Usage: custom.py SECTION..."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

from labctl.experiment import build_schedule
from labctl.physics import fock
from tests.support import own_settings as own
from tests.support.builders import experiment

RUNS = 200


def pairs():
    """The coverage of the sector's fidelity, and how often a pair is called entangled."""
    rng = np.random.default_rng(0)
    print("settings, events for each basis, state: mean bar, coverage, entangled, bad fits")
    for tomography in ("9 bases", "36 projectors"):
        matrices, outcomes = own.TOMOGRAPHIES[tomography]
        for events in (20, 2000):
            for name in ("noisy Bell", "Werner", "HV", "tilted product"):
                truth = (own.BELL @ own.PAIRS[name] @ own.BELL).real
                expected = events * own.pair_chances(own.PAIRS[name], matrices, outcomes)
                rows = []
                for counts in rng.poisson(expected, (RUNS, *expected.shape)):
                    found = own.analysed(matrices, outcomes, counts, own.BELL, own.PARTIES)
                    test = found.entanglement.sector
                    is_covered = abs(test.fidelity - truth) <= 1.96 * test.fidelity_std
                    rows.append([test.fidelity_std, is_covered, test.entangled, not found.fit.good])
                print(f"{tomography}, {events}, {name}:", np.mean(rows, axis=0).round(4))


def reduced():
    """The coverage of rho_HW's entries at (3,2), with 2000 events in each setting."""
    rng, wanted = np.random.default_rng(0), experiment(3, 2, white=0.2)
    truth, upper = wanted.target().rho_hw(), np.triu_indices(3, 1)
    cases = {
        "standard": build_schedule(wanted).transfers(),
        "30 random lossy matrices of 2 rows": rng.normal(size=(30, 2, 3, 2)) @ [0.2, 0.2j],
    }
    for name, matrices in cases.items():
        by_row = own.chances(matrices, wanted.target().density_matrix(), 2)
        chances = own.in_two_buckets(by_row, matrices.shape[1], 2)
        errors, bars = [], []
        for _ in range(RUNS):
            counts = rng.multinomial(2000, chances / chances.sum(axis=1, keepdims=True))
            found = own.analysed(matrices, fock.patterns(2, 2), counts)
            for kept, matrix in ((errors, found.rho_hw - truth), (bars, found.rho_hw_std)):
                kept.append([*np.diag(matrix).real, *matrix[upper].real, *matrix[upper].imag])
        coverage = np.mean(np.abs(errors) <= 1.96 * np.array(bars))
        print(f"{name}: mean bar {np.mean(bars):.4f}, coverage {coverage:.3f}")


def measured():
    """The public photon pairs, which must be at hand."""
    matrices, counts = own.kwiat()
    for seconds in (None, np.full(9, 10.0)):
        found = own.analysed(matrices, own.PAIR_OUTCOMES, counts, own.BELL, own.PARTIES, seconds)
        test, fit = found.entanglement.sector, found.fit
        print(
            f"Kwiat, common rate {found.common_rate}: {test.fidelity:.4f} +- "
            f"{test.fidelity_std:.4f}, chi2 {fit.chi2:.0f} for {fit.dof:.0f}"
        )
    rows = {"36 projectors": [], "9 bases": []}
    for counts, target in zip(*own.starek(), strict=True):
        wanted = (target @ own.poisson_fit(counts) @ target).real
        for name, table in zip(rows, (counts[:, None], own.in_nine_bases(counts)), strict=True):
            tomography = own.TOMOGRAPHIES[name]
            found = own.analysed(*tomography, table, own.pair_vector(target), own.PARTIES)
            rows[name].append([found.entanglement.sector.fidelity, wanted, not found.fit.good])
    for name, each in rows.items():
        ours, wanted, is_bad = np.transpose(each)
        print(
            f"Starek, {name}: {ours.min():.4f} to {ours.max():.4f}, mean {ours.mean():.4f}; at "
            f"most {np.abs(ours - wanted).max():.4f} from the Poisson fit's {wanted.min():.4f} to "
            f"{wanted.max():.4f}, mean {wanted.mean():.4f}; {is_bad.sum():.0f} bad fits"
        )


if __name__ == "__main__":
    sections = {each.__name__: each for each in (pairs, reduced, measured)}
    for section in sys.argv[1:] or sections:
        sections[section]()
