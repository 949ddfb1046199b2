"""Calibration of simulated specimens, judged against their hidden truth.

uv run python benchmarks/chips.py
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import labctl
from calibration.model import ChipModel
from drivers import Exposure
from labctl.acquire.calibration_use import use_calibration
from labctl.acquire.program import prepare_program, wire
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.records import Record
from sim_backend.scoring import specimen_bench, true_fidelities

STATES, SHOTS = 20, 20_000


def offsets_only(model):
    """Each heater's own period and offset, with the mean crosstalk in the offset."""
    spill = model.rad_per_mw - np.diag(np.diag(model.rad_per_mw))
    offsets = model.offset_rad + spill @ model.power_2pi_mw / 2
    plain = ChipModel.from_heaters(
        model.modes, model.channels, model.resistance_ohm, model.power_2pi_mw, offsets
    )
    return plain.changed(rise_per_mw=model.rise_per_mw)


def state_fidelities(bench, calibration, specimen, estimators):
    """Runs of random (3,2) states. The schedule is compiled once, and nothing is stored."""
    use_calibration(bench, calibration)
    experiments = [
        labctl.Experiment(modes=3, photons=2, shots=SHOTS, state={"random": STATES * specimen + i})
        for i in range(STATES)
    ]
    program, found = prepare_program(experiments[0], bench, calibration), []
    bench.admit_source()
    for seed, wanted in enumerate(experiments):
        wire(bench, wanted)
        records = []
        for i, setting in enumerate(program.settings):
            bench.chip.apply(setting)
            bench.chip.settle()
            counts = bench.detector.count(Exposure(2, 1e9, SHOTS, seed=(specimen, seed, i)))
            records.append(Record(0, i, counts.histogram, None, setting.transfer, setting.power_mw))
        known = program.wiring.buckets, program.systematics()
        data = Data.gather(program.schedule, records, program.buckets, *known)
        results = [reconstruct(data, name, wanted.target(), Options()) for name in estimators]
        found.append([*(result.fidelity for result in results), not results[0].fit.good])
    return np.mean(found, axis=0)


def one(modes, coupling, specimen):
    bench = specimen_bench(modes, specimen, coupling=coupling)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        labctl.calibrate(bench, seed=specimen, db=Path(folder, "c.db"), progress=False)
        made = labctl.load_calibration(db=Path(folder, "c.db"))
    amplitude, phases = true_fidelities(bench, made.model, 100, specimen)
    ratio = np.divide(*made.detector.efficiency) / (0.85 / 0.65)
    row = {
        "amplitude fidelity": amplitude.mean(),
        "  its worst unitary": amplitude.min(),
        "fidelity with phases": phases.mean(),
        "efficiency ratio over the true one": ratio,
        "fit (s)": made.fit_s,
        "chip settings": made.settings,
        "readings": made.readings,
    }
    if modes == 6:
        names = ("visible-mle", "counts-mle", "parity-mle", "fock-mle")
        *fidelities, flagged = state_fidelities(bench, made, specimen, names)
        row |= {f"rho_HW, {name}": value for name, value in zip(names, fidelities, strict=True)}
        row["runs flagged as bad fits"] = flagged
        plain = made.model_copy(update={"model": offsets_only(made.model)})
        row["offsets alone: rho_HW"] = state_fidelities(bench, plain, specimen, names[1:2])[0]
        row["offsets alone: amplitude fidelity"] = true_fidelities(bench, plain.model, 100, 0)[
            0
        ].mean()
    return row


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for modes, coupling, specimens in ((6, 0.5, 10), (6, 0.568, 10), (12, 0.5, 3)):
            rows = list(pool.map(partial(one, modes, coupling), range(specimens)))
            title = f"{modes} modes, couplers at {coupling:.1%}, {specimens} specimens"
            print(f"\n{title}: mean, least, most")
            for name in rows[0]:
                values = [row[name] for row in rows]
                print(f"  {name:36}" + "".join(f"{f(values):12.5g}" for f in (np.mean, min, max)))
