import json
import os
from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration import Mesh
from labctl.physics.hw import fourier
from tests.support.builders import experiment, experiment_file, matrix, spawn, write


def test_demo_then_analyze(cli):
    demo = cli("demo")
    assert demo.status == 0
    assert "simulated" in demo.out
    assert "rho_HW" in demo.out
    result = cli("analyze", "last", "--json").json
    assert (result["run"], result["kind"], result["converged"]) == (1, "simulated", True)
    assert np.isclose(np.trace(matrix(result["rho_hw"])), 1)
    assert result["fidelity"] > 0.97


def test_init_writes_files_that_run_and_never_overwrites(cli):
    assert cli("init", "lab").status == 0
    assert cli("run", "lab/experiment.toml", "--bench", "lab/bench.toml", "--json").json["run"] == 1
    write("lab/experiment.toml", "mine")
    assert cli("init", "lab").status == 2
    assert Path("lab/experiment.toml").read_text() == "mine"


def test_plan_lists_every_configuration_and_stores_nothing(cli):
    configurations = cli("plan", experiment_file(), "--json").json["configurations"]
    assert len({(c["k"], c["l"], c["r"], c["m"]) for c in configurations}) == 48
    assert {len(c["cells"]) for c in configurations} == {15}
    assert not Path("labctl.db").exists()


def test_decompose_snaps_only_when_told_and_records_it(cli):
    np.save("u.npy", fourier(6).round(4))
    assert cli("decompose", "u.npy").status == 2
    found = cli("decompose", "u.npy", "--nearest", "--json").json
    angles = (np.array([cell[name] for cell in found["cells"]]) for name in ("theta", "phi"))
    assert np.allclose(
        Mesh(*angles, np.array(found["output_phases"])).unitary(), fourier(6), 0, 1e-3
    )
    assert found["snapped"]
    assert found["deviation"] == pytest.approx(2.5e-4, rel=0.1)


def test_the_seed_fixes_the_counts_whatever_the_order(cli):
    for name, top, seed in (("a", "", 5), ("b", "shuffle = true", 5), ("c", "", 6)):
        path = experiment_file(top=f"shots = 100\n{top}")
        assert cli("run", path, "--seed", seed, "--bench", "sim:noisy").status == 0
        assert cli("export", "last", f"{name}.csv").status == 0
    a, b, c = (Path(f"{name}.csv").read_text() for name in "abc")
    assert a == b != c
    assert a.startswith("k,l,r,m,n_a,n_b,count\n0,1,0,0,0,2,")


def test_a_run_keeps_its_provenance(cli):
    label = "[bold]x[/] '; DROP TABLE runs; --"
    cli("--db", "chip#3 50%.db", "run", experiment_file(), "--label", label, "--seed", 3)
    (listed,) = cli("runs", "--json", "--db", "chip#3 50%.db").json
    assert (listed["label"], listed["status"], listed["completed"]) == (label, "completed", 48)
    assert label in cli("show", 1, "--db", "chip#3 50%.db").out
    labctl.export(1, "run.json", db="chip#3 50%.db")
    exported = json.loads(Path("run.json").read_text())
    assert (exported["seed"], exported["kind"]) == (3, "simulated")
    assert exported["bench"]["name"] == "sim:ideal"
    assert sum(row["count"] for row in exported["counts"]) == 48 * 2000
    assert "numpy" in exported["versions"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["analyse", "last"],
        ["analyze", "last"],
        ["run"],
        ["run", "absent.toml"],
        ["run", "e.toml", "--bench", "sim:nothing"],
        ["run", "e.toml", "--bench", "e.toml"],
        ["run", "e.toml", "--seed", "x"],
        ["run", "e.toml", "--estimator", "guess"],
        ["run", "e.toml", "--db", "e.toml"],
        ["run", "e.toml", "--db", "no/such/folder.db"],
    ],
)
def test_bad_input_is_status_2_without_a_traceback(cli, arguments):
    experiment_file()
    done = cli(*arguments, "--json")
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("error: ")
    assert not Path("labctl.db").exists()


@pytest.mark.slow
def test_thirteen_modes_and_four_photons_work():
    result = labctl.run(experiment(13, 4, shots=10**8), seed=0, estimator="linear")
    assert result.fidelity > 0.999


def test_listing_runs_loads_no_heavy_library():
    labctl.run(experiment(shots=100))
    out, imports = spawn("runs", env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}).communicate()
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "simulated" in out
    assert loaded & {"sqlalchemy", "numpy", "pydantic", "matplotlib"} == {"sqlalchemy"}
