"""Calibration of simulated specimens, judged against their hidden truth.

uv run python benchmarks/chips.py SECTION

The sections are those of `SECTIONS`, and docs/measured/calibration.md says what each measures.
FIRST_SPECIMEN chooses the specimens.
"""

import labs  # isort: skip

import csv
import subprocess
import sys
import time
from pathlib import Path

import chip_costs
import numpy as np
import vendor

import labctl
from sim_backend.presets import CHIP, lab, realistic
from sim_backend.scoring import true_fidelities

STATES, RUNS, SHOTS = 4, 3, 20_000
NO_LASER = dict.fromkeys(("laser_switch", "meters", "probe"))


def specimens(count):
    return range(labs.FIRST_SPECIMEN, labs.FIRST_SPECIMEN + count)


def show(title, rows):
    print(f"\n{title}, {len(rows)} specimens: mean, least, most", flush=True)
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row[name] for row in rows if name in row]
        print(
            f"  {name:36}" + "".join(f"{f(values):12.5g}" for f in (np.mean, min, max)), flush=True
        )


def calibrated(specimen, tables):
    """The lab, its calibration, and what that took."""
    started = time.process_time()
    found = labs.Lab(specimen, False, tables=tables)
    made = labctl.load_calibration(db=found.db)
    row = {
        "adopted": labctl.calibrations(db=found.db)[0].active,
        "settings": made.settings,
        "readings": made.readings,
        "computing, with the simulator (s)": time.process_time() - started,
        "expected error": made.expected_error,
        "problems": len(made.problems),
    }
    return found, made, row


def prepared_states(found, specimen, modes=3, unitaries=(None,) * STATES):
    """Errors and bars of prepared states of two photons, and their bias at 2000 shots."""
    errors, bars, biases, sigmas, warnings = [], [], [], [], []
    for state, given in enumerate(unitaries):
        wanted, unitary = labs.experiment(modes, 2, SHOTS, STATES * specimen + state, unitary=given)
        program, truth = found.program(wanted), labs.true_rho_hw(unitary)
        laws, rng = labs.laws_of(program), np.random.default_rng([specimen, state])
        for _ in range(RUNS):
            result = labs.analysed(labs.drawn_run(program, laws, SHOTS, rng))
            errors.append(labs.entries(result.rho_hw - truth))
            bars.append(labs.entries(result.rho_hw_std))
            warnings.append(bool(result.warnings))
        exact = labs.analysed(labs.drawn_run(program, laws, 2000))
        biases.append(labs.entries(exact.rho_hw - truth))
        sigmas.append(np.max(np.abs(biases[-1]) / labs.entries(exact.rho_hw_std)))
    return {
        "rms error": labs.rms(errors),
        "rms bar": labs.rms(bars),
        "covered (%)": 100 * np.mean(np.abs(errors) < 1.96 * np.array(bars)),
        "runs with a warning (%)": 100 * np.mean(warnings),
        "rms bias at 2000 shots": labs.rms(biases),
        "worst entry's bias (bars)": max(sigmas),
    }


def from_photons(modes, merged, state_modes, specimen):
    tables = labs.changed(lab("lab", modes, specimen, merged), NO_LASER)
    found, made, row = calibrated(specimen, tables)
    row["visibility"] = made.visibility
    if row["adopted"] and state_modes:
        row |= prepared_states(found, specimen, state_modes)
    return row


def photons(modes, merged, count, state_modes=3):
    rows = labs.on_specimens(from_photons, modes, merged, state_modes, specimens=specimens(count))
    show(
        f"Photons, {modes} modes, {'two buckets' if merged else 'a detector on each output'}", rows
    )


def with_laser(modes, coupling, specimen):
    found, made, row = calibrated(specimen, realistic("chip", modes, specimen, coupling=coupling))
    amplitude, phases = true_fidelities(found.bench(), made.model, 100, specimen)
    ratio = np.divide(*made.detector.efficiency) / (0.85 / 0.65)
    return row | {
        "amplitude fidelity": amplitude.mean(),
        "fidelity with phases": phases.mean(),
        "efficiency ratio over the true one": ratio,
    }


def lab_with_laser(modes, specimen):
    found, _, row = calibrated(specimen, lab("lab", modes, specimen))
    return row | prepared_states(found, specimen)


def laser():
    for modes, coupling, count in ((6, 0.5, 10), (6, 0.568, 10), (12, 0.5, 4)):
        rows = labs.on_specimens(with_laser, modes, coupling, specimens=specimens(count))
        show(f"Laser, sim:realistic, {modes} modes, couplers at {coupling:.1%}", rows)
    for modes, count in ((6, 10), (12, 2)):
        rows = labs.on_specimens(lab_with_laser, modes, specimens=specimens(count))
        show(f"Laser and then photons, sim:lab, {modes} modes", rows)


# name: (the chip's changes from sim:realistic, and the bench's from sim:lab)
HARSH = {
    "heat on the lower arms too": ({"crosstalk_onto": "arms"}, {}),
    "crosstalk of 10 %": ({"crosstalk": 0.1}, {}),
    "5 %, falling as 1/d": ({"crosstalk": 0.05, "crosstalk_falloff": 1}, {}),
    "a common ground of 2 ohm": ({"ground_ohm": 2}, {}),
    "settle_s of two time constants": ({"thermal_time_s": 0.25}, {}),
    "photons 15 nm from the laser": ({"photon_offset_nm": 15}, {}),
    "the same, without [source] inputs": ({"photon_offset_nm": 15}, {"source": {"inputs": None}}),
    "crosstalk of 20 %": ({"crosstalk": 0.2}, {}),
    "20 % on the layout": (CHIP | {"crosstalk": 0.2}, {}),
    "20 % on the layout, from photons": (CHIP | {"crosstalk": 0.2}, NO_LASER),
}


def harsh_chip(name, specimen):
    chip, changes = HARSH[name]
    tables = labs.changed(lab("lab", 6, specimen), changes)
    tables["heaters"][0]["chip"] = {"modes": 6, "specimen": specimen, **chip}
    found, made, row = calibrated(specimen, tables)
    row["heaters called dead"] = len(made.model.dead)
    for cause in ("settle_s", "wavelength"):
        row[f"{cause} named"] = any(cause in problem for problem in made.problems)
    labctl.adopt_calibration(1, force=True, db=found.db)
    return row | prepared_states(found, specimen)


def harsh():
    for name in sys.argv[2:] or HARSH:
        show(name, labs.on_specimens(harsh_chip, name, specimens=specimens(4)))


def irregular_table():
    with Path(__file__).with_name("irregular.csv").open(newline="") as file:
        return [{key: value for key, value in row.items() if value} for row in csv.DictReader(file)]


def layouts_of(modes):
    named = {name: name for name in ("rectangular", "triangular", "symmetric")}
    return named | ({"irregular": irregular_table()} if modes == 6 else {})


def of_layout(modes, layout, changes, specimen):
    tables = labs.changed(lab("lab", modes, specimen, layout=layout), changes)
    found, _, row = calibrated(specimen, tables)
    if not row["adopted"]:
        return row
    structured = prepared_states(found, specimen, 3, labs.structured_unitaries(3))
    row |= prepared_states(found, specimen)
    return row | {f"structured: {name}": value for name, value in structured.items()}


def layouts():
    cases = {"6": (6, {}), "8": (8, {}), "photons": (6, NO_LASER)}
    for modes, changes in map(cases.get, sys.argv[2:] or cases):
        for name, layout in layouts_of(modes).items():
            rows = labs.on_specimens(of_layout, modes, layout, changes)
            show(f"{'Photons' if changes else 'Laser and then photons'}, {modes} {name}", rows)


def bench_time():
    script = Path(__file__).with_name("bench_time.py")
    for case in ("laser", "outputs", "buckets"):
        subprocess.run([sys.executable, script, case], check=True)


SECTIONS = {
    "buckets": lambda: photons(6, True, 20),
    "outputs": lambda: photons(6, False, 20),
    "large": lambda: photons(12, False, 3),
    # These buckets serve only states of 6 modes, and two photons in 6 modes have no rho_HW.
    "large-buckets": lambda: photons(12, True, 3, state_modes=None),
    "paper": lambda: photons(10, True, 5, state_modes=5),
    "layouts": layouts,
    "speed": chip_costs.against_release,
    "symmetric-24": chip_costs.symmetric,
    "drives": chip_costs.same_drives,
    "vendor": lambda: vendor.main(*sys.argv[2:]),
    "laser": laser,
    "harsh": harsh,
    "time": bench_time,
}

if __name__ == "__main__":
    SECTIONS[sys.argv[1]]()
