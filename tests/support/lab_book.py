"""A database with every kind of result, which the tests of the lab book share."""

import json
import sqlite3
from contextlib import closing

import numpy as np

import labctl
from labctl.reconstruct.errors.input_phases import with_phase_caveats
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from tests.support.builders import AWKWARD, ROOT, experiment, write
from tests.support.scans import SPLITTER, dip
from tests.support.shared import done_once

PAIR = {"fock": [1, 1, 0]}
DOT_BENCH = """
[chip]
driver = "sim-mesh"

[detector]
driver = "sim-buckets"
source = { kind = "dot", transmission = 0.3, g2 = 0.04 }

[source]
kind = "dot"
"""


@done_once
def lab_book():
    """Writes labctl.db, and returns the number of each run by a name."""
    runs = {}

    def run(name, wanted, bench="sim:ideal", **options):
        runs[name] = labctl.run(wanted, bench, seed=len(runs), progress=False, **options).run

    mixed = experiment(white=0.4, shots=300, passes=3, metadata={"sample": "QD 7", "run": 99})
    run("rho_hw", mixed, label=AWKWARD)
    run("again", mixed)
    run("full", experiment(2, 2, schedule="full", shots=3000))
    run("certify", ROOT / "examples/noon.toml")
    run("expectation", ROOT / "examples/expectation.toml")
    pair = {"modes": 2, "photons": 2, "preparation": {"fock": [1, 1]}, "shots": 2000}
    run("unitaries", labctl.Experiment(**pair, schedule="unitaries", unitaries=[SPLITTER]))
    run("dip", dip())
    run("dot", experiment(state=PAIR, schedule="compact", shots=5000), write("dot.toml", DOT_BENCH))
    run("bad", experiment(schedule="compact", shots=5000))
    labctl.analyze(runs["bad"], efficiency=[1, 0.3], progress=False)
    run("no_phases", experiment(schedule="compact", shots=500))
    _forget_the_phases(runs["no_phases"])
    runs["custom"] = _import_one_basis()
    labctl.export(runs["expectation"], "counts.csv")
    runs["unanalysed"] = labctl.import_counts(
        "counts.csv", experiment=ROOT / "examples/expectation.toml"
    )
    return runs


def _forget_the_phases(run):
    """Add the analysis that the run would have on a calibrated chip without a reference."""
    with Database() as database:
        store = RunStore(database)
        result, schedule = store.analyses(run)[-1], store.setup(run).schedule
        store.add_analysis(run, with_phase_caveats(result, "unknown", schedule))


def _import_one_basis():
    """One photon in two modes, counted in two bases. That leaves its fidelity open."""
    np.save("T.npy", [np.eye(2), SPLITTER])
    rows = ["setting,n_0,n_1,count", "0,1,0,520", "0,0,1,480", "1,1,0,490", "1,0,1,510"]
    target = {"amplitudes": {"1,0": 1, "0,1": [0, 1]}}
    wanted = labctl.Experiment(modes=2, photons=1, schedule="custom", target=target)
    table = write("my_counts #1.csv", "\n".join(rows))
    run = labctl.import_counts(table, experiment=wanted, transfer="T.npy")
    labctl.analyze(run, progress=False)
    return run


def execute(statement, *values):
    with closing(sqlite3.connect("labctl.db")) as connection, connection:
        return connection.execute(statement, values).fetchall()


def change_analyses(run, change):
    """Apply `change` to the stored JSON of each analysis of `run`."""
    for row, text in execute("SELECT id, result FROM analyses WHERE run_id = ?", run):
        change(stored := json.loads(text))
        execute("UPDATE analyses SET result = ? WHERE id = ?", json.dumps(stored), row)
