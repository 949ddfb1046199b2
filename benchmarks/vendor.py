"""The error bars on a simulated vendor's processor, with its calibration and without.

uv run python benchmarks/vendor.py [WORDS ...]

WORDS choose the rows whose names have them all. Every phase of the processor errs by 0.03 rad.
"""

import sys
from functools import partial

import labs
import numpy as np

import labctl
from labctl.program.compiling import prepare_program
from labctl.reconstruct import Data
from sim_backend.presets import detector_table, vendor

SHOTS = 20_000
# name: the keys of `sim-processor`. Only the first has the mesh that stands in for it in a budget.
ERRORS = {
    "fixed, rectangle": {"errors": "fixed"},
    "fixed, triangle": {"errors": "fixed", "inner": "triangular"},
    "erratic": {"errors": "erratic", "inner": "triangular"},
    "fresh": {"errors": "fresh"},
}


def judged(program, unitary, seed):
    """The errors and bars of the entries of one run, and whether it was called a bad fit."""
    (counted,) = labs.counted_runs(program, 1, seed)
    pairs = zip(counted.records, program.data().records, strict=True)
    records = [record._replace(power_mw=planned.power_mw) for record, planned in pairs]
    known = program.schedule, records, program.buckets, program.wiring.buckets
    result = labs.analysed(Data.gather(*known, program.systematics()))
    error = labs.entries(result.rho_hw - labs.true_rho_hw(unitary))
    is_bad = any(warning.startswith("Bad fit") for warning in result.warnings)
    return error, labs.entries(result.rho_hw_std), is_bad


def specimen_runs(chip, merged, modes, outside, specimen):
    """The runs on one specimen, by the kind of state. It is calibrated first."""
    tables = vendor("vendor", 2 * modes, specimen, merged, outside, **chip)
    if outside:
        # The state comes on one stable path, and the processor does not know the phases of that.
        tables["source"] = {"kind": "dot", "stabilised_path": True}
        tables["detector"] = detector_table(2 * modes, specimen, merged)
        tables["detector"]["source"]["separate_fibres"] = False
        phases = np.random.default_rng(specimen).uniform(-np.pi, np.pi, 2 * modes)
        tables["chip"]["input_phases_rad"] = phases.tolist()
    found = labs.Lab(specimen, merged, tables=tables)
    assert found.adopted, labctl.calibrations(db=found.db)
    structured = labs.structured_unitaries(modes)
    states = {"random": [None] * 2, "structured": structured}
    if modes > 3:
        states = {"random": [None], "structured": [structured[specimen % len(structured)]]}
    runs = {"uncalibrated": []}
    for kind, unitaries in states.items():
        for i, given in enumerate(unitaries):
            seed = 10 * specimen + i + 5 * (given is None)
            wanted, unitary = labs.experiment(modes, 2, SHOTS, seed, outside, given)
            runs.setdefault(kind, []).append(judged(found.program(wanted), unitary, seed))
            if kind == "random" and i == 0:
                program = prepare_program(wanted, found.bench(), None)
                runs["uncalibrated"].append(judged(program, unitary, seed))
    return runs


def covered(runs):
    """The percentage of the entries whose error is within 1.96 bars."""
    return 100 * np.mean([np.abs(error) < 1.96 * bar for error, bar, _ in runs])


def row(name, specimens, *arguments):
    found = list(map(partial(specimen_runs, *arguments), specimens))
    of_kind = {kind: [run for each in found for run in each[kind]] for kind in found[0]}
    by_specimen = [each["random"] + each["structured"] for each in found]
    shares = [covered(runs) for runs in by_specimen]
    standard_error = np.std(shares, ddof=1) / len(shares) ** 0.5
    errors, bars, bad = zip(*(run for runs in by_specimen for run in runs), strict=True)
    print(
        f"{name:52}{len(found):4}{np.mean(shares):7.1f} +-{standard_error:4.1f}"
        f"{min(shares):7.1f}{covered(of_kind['random']):8.1f}{covered(of_kind['structured']):8.1f}"
        f"{labs.rms(errors):9.4f}{labs.rms(bars):8.4f}{100 * np.mean(bad):7.0f}"
        f"{covered(of_kind['uncalibrated']):9.1f}",
        flush=True,
    )


def rows():
    """The name, the number of specimens, and the arguments of `specimen_runs`, for each row."""
    for wiring, merged in labs.WIRINGS.items():
        for name, chip in ERRORS.items():
            yield f"(3,2) prepared, {wiring}, {name}", 8, (chip, merged, 3, False)
    for name in ("fixed, rectangle", "fixed, triangle", "erratic"):
        yield f"(3,2) outside, merged buckets, {name}", 4, (ERRORS[name], True, 3, True)
    for name in ("fixed, triangle", "erratic"):
        yield f"(5,2) prepared, merged buckets, {name}", 4, (ERRORS[name], True, 5, False)


def main(*words):
    print(f"A vendor's processor at {SHOTS} shots. Entries within 1.96 bars, in %; target 91-98")
    print(
        f"{'':47}specimens   mean        worst  random  struct.  rms err     bar  bad %  uncalib."
    )
    for name, count, arguments in rows():
        if all(word in name for word in words):
            row(name, labs.SPECIMENS[:count], *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
