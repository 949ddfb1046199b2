"""The estimators and schedules on the simulated labs, judged against the true state.

uv run python benchmarks/wiring.py [coverage] [schedules] [phases] [visibility] [larger]
"""

import sys
from collections import defaultdict

import numpy as np
from labs import (
    SPECIMENS,
    VISIBILITY,
    WIRINGS,
    Lab,
    analysed,
    drawn_run,
    entries,
    experiment,
    laws_of,
    on_specimens,
    rms,
    true_rho_hw,
    true_value,
)
from scipy.stats import unitary_group

import labctl
from sim_backend.chip.laser import probe_table

DEFAULT = {"visible-mle": (None, False)}
SUMS, COUNTS = {"its bucket sums": (None, True)}, {"counts-mle": ("counts-mle", False)}
# For a state from outside: a reference at the photons' wavelength, and stable phases.
STABLE = {
    "probe": probe_table(6),
    "heaters": {"chip": {"photon_offset_nm": 0}},
    "source": {"stabilised_path": True, "inputs": None},
    "detector": {"source": {"separate_fibres": False}},
}


def repeated_runs(lab, wanted, repeats, seed):
    program, rng = lab.program(wanted), np.random.default_rng(seed)
    laws = laws_of(program)
    return [drawn_run(program, laws, wanted.shots, rng) for _ in range(repeats)]


def errors_on(case, specimen):
    """By size, schedule and analysis: a row (errors, bars, bad fit) for each run."""
    outside, found = case.get("outside", False), defaultdict(list)
    lab = Lab(specimen, case["merged"], STABLE if outside else {}, case.get("chip", 6))
    for (modes, photons), schedule, repeats in case["runs"]:
        for seed in range(100 * specimen, 100 * specimen + case["states"]):
            wanted, unitary = experiment(
                modes, photons, case["shots"], seed, outside, schedule=schedule
            )
            truth = true_rho_hw(unitary, photons)
            for data in repeated_runs(lab, wanted, repeats, seed):
                for name, (estimator, sums) in case["analyses"].items():
                    result = analysed(data, estimator, buckets_only=sums)
                    bad = not (result.fit.good and result.converged)
                    row = entries(result.rho_hw - truth), entries(result.rho_hw_std), bad
                    found[f"({modes},{photons}) {schedule}, {name}"].append(row)
    return dict(found)


def report(title, case, specimens=SPECIMENS):
    by_specimen = on_specimens(errors_on, case, specimens=specimens)
    print(f"\n{title}, {case['shots']} shots; {len(specimens)} specimens")
    for name in by_specimen[0]:
        errors, bars, bad = (
            np.array([[row[i] for row in each[name]] for each in by_specimen]) for i in range(3)
        )
        covered = np.abs(errors) < 1.96 * bars
        print(
            f"  {name}: {bad.size} runs, coverage {covered.mean():.1%}"
            f" (worst specimen {covered.mean(axis=(1, 2)).min():.1%}),"
            f" bar {rms(bars):.4f}, error {rms(errors):.4f}, flagged {bad.mean():.0%}",
            flush=True,
        )


def coverage():
    small = {"states": 2, "runs": [((3, 2), "standard", 5)]}
    each = {"merged": False, "shots": 2000, "analyses": SUMS | COUNTS}
    report("A detector on each output", small | each)
    merged = {"merged": True, "shots": 20_000, "outside": True, "analyses": DEFAULT | COUNTS}
    report("Merged buckets, state from outside", small | merged)


def schedules():
    runs = [((3, 2), schedule, 5) for schedule in ("compact", "optimal", "full")]
    case = {"merged": False, "states": 2, "runs": runs, "shots": 2000, "analyses": DEFAULT}
    report("A detector on each output", case)
    summarise("A detector on each output, expectation", on_specimens(expectations_on))


def expectations_on(specimen):
    """Rows of an error and its bar, for the real and the imaginary part of <U>."""
    lab, rows = Lab(specimen, merged=False), []
    for seed in range(100 * specimen, 100 * specimen + 10):
        operator = unitary_group.rvs(3, random_state=seed + 50)
        more = {"schedule": "expectation", "unitary": operator.tolist()}
        wanted, unitary = experiment(3, 2, 2000, seed, **more)
        for data in repeated_runs(lab, wanted, 2, seed):
            found = analysed(data).expectations["U"]
            error = found.value - true_value(unitary, 2, operator)
            rows += [(error.real, found.std.real), (error.imag, found.std.imag)]
    return rows


def diagonals_on(merged, specimen):
    """Rows of an error and its bar, for a state from outside whose input phases wander."""
    lab, rows = Lab(specimen, merged), []
    for seed in range(100 * specimen, 100 * specimen + 5):
        wanted, unitary = experiment(3, 2, 2000, seed, outside=True)
        found = labctl.run(wanted, lab.bench(), seed=seed, db=lab.db, progress=False)
        errors = found.rho_hw_diagonal - np.diag(true_rho_hw(unitary)).real
        rows += zip(errors, found.rho_hw_diagonal_std, strict=True)
    return rows


def phases():
    for wiring, merged in WIRINGS.items():
        summarise(
            f"The diagonal under wandering phases, {wiring}", on_specimens(diagonals_on, merged)
        )


def summarise(title, by_specimen):
    errors, bars = np.concatenate(by_specimen).T
    print(
        f"\n{title}: coverage {np.mean(np.abs(errors) < 1.96 * bars):.1%} of {len(errors)},"
        f" bar {rms(bars):.4f}, error {rms(errors):.4f}, mean error {errors.mean():.4f}",
        flush=True,
    )


def larger():
    runs = [((5, 2), "standard", 10), ((5, 3), "compact", 2)]
    for wiring, merged in WIRINGS.items():
        case = {"merged": merged, "chip": 12, "states": 1, "runs": runs, "analyses": DEFAULT}
        report(wiring, case | {"shots": 20_000 if merged else 2000}, SPECIMENS[:2])


def visibility_on(merged, specimen):
    wanted = labctl.Experiment(
        modes=2, photons=2, shots=20_000, schedule="indistinguishability", state={"fock": [1, 1]}
    )
    results = map(analysed, repeated_runs(Lab(specimen, merged), wanted, 20, specimen))
    return [
        (
            r.indistinguishability - VISIBILITY,
            r.indistinguishability_std,
            r.raw.indistinguishability,
        )
        for r in results
    ]


def visibility():
    for wiring, merged in WIRINGS.items():
        found = np.array(on_specimens(visibility_on, merged))
        summarise(f"Visibility, uncorrected {found[..., 2].mean():.4f}, {wiring}", found[..., :2])


if __name__ == "__main__":
    sections = {each.__name__: each for each in (coverage, schedules, phases, visibility, larger)}
    for section in sys.argv[1:] or sections:
        sections[section]()
