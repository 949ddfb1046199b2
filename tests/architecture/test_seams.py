"""A schedule and a chip are each added as one module and one line, and nothing else changes."""

import ast
import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.schedules.table import KINDS
from tests.architecture.toy_schedule import TOY
from tests.support.builders import ROOT, counts_of, haar, register, write
from tests.support.emulated import after_storing
from tests.support.shared import with_calibration

TOY_BENCH = """
chip = { driver = "toy-chip", modes = 6 }
detector = { driver = "sim-buckets" }
"""
EXPERIMENT = """
modes = 3
photons = 2
shots = 20000
schedule = "{}"
state.amplitudes = {{ "1,1,0" = 1, "0,1,1" = [0, 1], "2,0,0" = -1 }}
"""


@pytest.fixture(autouse=True)
def _toys(monkeypatch):
    """The line in the table of schedules, and the chip's entry point."""
    monkeypatch.setitem(KINDS, TOY.name, TOY)
    register(monkeypatch, "labctl.drivers", {"toy-chip": "tests.architecture.toy_chip:ToyChip"})
    write("toy.toml", TOY_BENCH)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("schedule", "bench", "configurations"),
    [
        ("toy", "toy.toml", 16),
        pytest.param("standard", "toy.toml", 48, marks=pytest.mark.slow),
        pytest.param("toy", "sim:outside", 17, marks=pytest.mark.slow),
    ],
)
def test_they_plan_run_resume_export_and_report(schedule, bench, configurations, cli, monkeypatch):
    if bench == "sim:outside":
        with_calibration(bench)
    write("e.toml", EXPERIMENT.format(schedule))
    assert len(labctl.plan("e.toml", bench).labels) == configurations

    whole = labctl.run("e.toml", bench, seed=1)
    assert whole.schedule == schedule
    assert 1 - whole.fidelity < 3 * whole.fidelity_std < 0.02

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_storing(patch, 5, interrupt)
        labctl.run("e.toml", bench, seed=1)
    assert labctl.load_run(2)["completed"] == 5
    resumed = cli("resume", 2, "--json").json
    assert resumed["fidelity"] == pytest.approx(whole.fidelity, abs=whole.fidelity_std)
    if bench != "sim:outside":  # whose heaters cool while the run is stopped
        assert counts_of(2) == counts_of(1)

    for name in ("run.csv", "run.json", "run.npz", "run.labctl"):
        assert cli("export", 1, name).status == 0
    assert json.loads(Path("run.json").read_text(encoding="utf-8"))["schedule"] == schedule
    labctl.import_archive("run.labctl", db="laptop.db")
    assert labctl.analyze(db="laptop.db").fidelity == pytest.approx(whole.fidelity, abs=1e-9)

    page = labctl.report(1).read_text(encoding="utf-8")
    assert schedule in page
    assert ("toy processor" in page) == (bench == "toy.toml")


@pytest.mark.parametrize("estimator", ["linear", "counts-mle", "fock-mle", "visible-mle"])
def test_the_estimators_take_the_toy_schedule_and_its_table_of_counts(estimator):
    write("e.toml", EXPERIMENT.format("toy"))
    measured = labctl.run("e.toml", "toy.toml", seed=1, estimator=estimator)
    assert measured.fidelity > 0.99
    labctl.export(1, "run.csv")
    labctl.import_counts("run.csv", experiment="e.toml")
    assert counts_of(2) == counts_of(1)


def test_the_toy_chip_is_given_the_users_own_unitary():
    unitary = haar(6, seed=1)
    with labctl.connect("toy.toml", photons=2) as bench:
        assert np.allclose(bench.apply(unitary).unitary, unitary)


def test_no_code_tests_the_name_of_a_schedule():
    """It asks `Schedule.kind`. "fidelity" is left out, because it also names a figure."""
    names = set(KINDS) - {"fidelity", "toy"}
    found = []
    for path in (ROOT / "labctl").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare | ast.MatchValue):
                texts = {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
                if texts & names:
                    found.append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert found == []
