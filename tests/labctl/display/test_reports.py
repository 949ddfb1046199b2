import json
import os
import re
import tomllib
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import labctl
from labctl import Experiment
from labctl.store.runs import RunStore
from sim_backend.scoring import specimen_bench
from tests.support.builders import AWKWARD, experiment, experiment_file, spawn, write
from tests.support.shared import with_calibration


def load_dataset(name):
    import xarray

    return xarray.load_dataset(name)


def read(name):
    return Path(name).read_text(encoding="utf-8")


def test_the_demo_writes_a_report_that_stands_alone_and_starts_with_the_verdict(cli):
    page = read(cli("demo", "--json").json["report"])
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.*?)"', page))
    assert "<script" not in page and "http://" not in page and "https://" not in page
    parts = ["simulated", "The model explains", 'id="state"', 'id="operators"', 'id="outcomes"']
    places = [page.index(part, page.index("<main>")) for part in [*parts, 'id="rates"', "Proven"]]
    assert places == sorted(places)
    repeated = unescape(re.search("<pre>(.*?)</pre>", page, re.S)[1])
    assert Experiment(**tomllib.loads(repeated)) == Experiment(**labctl.load_run()["experiment"])


@pytest.mark.slow
def test_figures_have_labelled_axes_show_the_result_and_are_saved_in_each_format(cli):
    result = labctl.run(experiment(shots=500), seed=0)
    figures = labctl.figures()
    assert set(figures) == {"state", "entries", "operators", "outcomes", "rates", "mesh"}
    for figure in figures.values():
        assert isinstance(figure, Figure)
        assert any(a.get_xlabel() and a.get_ylabel() for a in figure.axes)
        assert figure.get_supxlabel() == "run 1, simulated"
    assert np.array_equal(figures["state"].axes[2].images[0].get_array(), result.rho_hw.imag)
    assert cli("report", "last", "--out", "r.html", "--figures", "figs").status == 0
    for kind, start in (("pdf", b"%PDF"), ("png", b"\x89PNG"), ("svg", b"<?xml")):
        assert Path(f"figs/run-1-state.{kind}").read_bytes().startswith(start)


@pytest.mark.parametrize(
    "more",
    [
        {"modes": 2, "schedule": "full"},
        {"schedule": "direct"},
        {"modes": 2, "schedule": "indistinguishability", "state": {"fock": [1, 1]}},
    ],
)
def test_other_schedules_have_reports_too(more):
    labctl.run(experiment(shots=300, **more), seed=0)
    assert 'id="operators"' in read(labctl.report())


def test_an_undetermined_run_has_a_report_that_says_so(cli, monkeypatch):
    add = RunStore.add

    def add_and_stop(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(RunStore, "add", add_and_stop)
    assert cli("run", experiment_file()).status == 130
    page = read(labctl.report())
    assert "The run was interrupted" in page and "not determined" in page
    assert 'id="outcomes"' in page and 'id="state"' not in page


def test_a_calibrations_report_names_and_plots_a_dead_heater(cli):
    labctl.calibrate(specimen_bench(4, dead_heaters=[5], dead_as="cold"), seed=0, detectors=False)
    assert cli("calibration", "report", "last", "--out", "c.html").status == 0
    assert "Channel 5, theta of cell 2" in read("c.html")
    texts = labctl.calibration_figures()["fringes"].axes[0].texts
    assert [t.get_text() for t in texts if "dead" in t.get_text()] == ["5: dead"]


def test_labels_and_notes_stay_text_everywhere(cli):
    assert cli("run", experiment_file(), "--label", AWKWARD).status == 0
    assert cli("note", "last", AWKWARD).status == 0
    assert cli("runs").out.count(AWKWARD) == 1
    assert cli("show", "last").out.count(AWKWARD) == 3
    page = read(labctl.report())
    assert "<script" not in page and unescape(page).count(AWKWARD) == 3
    for kind in ("csv", "json", "npz", "nc"):
        assert cli("export", "last", f"out.{kind}").status == 0
    assert "=" not in read("out.csv")
    assert json.loads(read("out.json"))["notes"] == [AWKWARD]
    assert np.load("out.npz")["label"] == load_dataset("out.nc").label == AWKWARD
    old_console = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    for command in (["runs"], ["show", "last"]):
        process = spawn(*command, env=old_console, encoding="cp1252")
        assert (
            AWKWARD.encode("cp1252", "backslashreplace").decode("cp1252")
            in process.communicate()[0]
        )
        assert process.returncode == 0


def test_array_exports_hold_the_counts_and_the_state():
    result = labctl.run(experiment(shots=500), seed=0)
    for kind in ("csv", "npz", "nc"):
        labctl.export("last", f"out.{kind}")
    table, arrays = np.loadtxt("out.csv", delimiter=",", skiprows=1), np.load("out.npz")
    dataset = load_dataset("out.nc")
    for exported in (arrays, dataset):
        assert np.array_equal(exported["count"], table[:, -1])
        assert np.array_equal(exported["n_b"], table[:, -2])
    assert np.array_equal(arrays["rho_hw"], result.rho_hw)
    assert np.array_equal(dataset.rho_hw.sel(part="im"), result.rho_hw.imag)
    assert arrays["kind"] == dataset.kind == "simulated"


@pytest.mark.slow
def test_an_archive_moves_a_run_whole_and_gives_the_same_analysis(cli):
    bench = with_calibration(specimen_bench(4), seed=0)
    labctl.calibrate(bench, seed=1, drift=True)
    labctl.run(experiment(2, 1, shots=2000), bench, label=AWKWARD)
    first = labctl.analyze(estimator="fock-mle")
    labctl.add_note("last", "kept")
    labctl.export("last", "run.labctl")
    packed = Path("run.labctl").read_bytes()
    labctl.run(experiment(shots=10), db="new.db")
    assert cli("import", "run.labctl", "--db", "new.db", "--json").json == {
        "run": 2,
        "kind": "simulated",
    }
    here, there = (json.dumps(labctl.load_run(db=db)) for db in (None, "new.db"))
    assert there.replace('"run": 2', '"run": 1').replace('"runs": [2]', '"runs": [1]') == here
    again = labctl.analyze(estimator="fock-mle", db="new.db")
    assert np.array_equal([again.rho_hw, again.rho_hw_std], [first.rho_hw, first.rho_hw_std])
    assert labctl.load_calibration(db="new.db").uuid == labctl.load_calibration().uuid
    assert not any(each.active for each in labctl.calibrations(db="new.db"))
    assert labctl.refit_calibration(db="new.db").method == "refit"
    assert "already, as run 2" in cli("import", "run.labctl", "--db", "new.db").err
    assert Path("run.labctl").read_bytes() == packed
    Path("cut.labctl").write_bytes(packed[: len(packed) // 2])
    for broken in ("cut.labctl", write("text.labctl", "k,l"), write("empty.labctl", "")):
        done = cli("import", broken, "--db", "third.db")
        assert (done.status, f"{broken} is not a sound" in done.err) == (2, True)
    assert not Path("third.db").exists()


def test_runs_are_filtered_and_compared(cli):
    for seed, label in ((0, "Größe 100%"), (0, "again"), (1, "other state")):
        labctl.run(experiment(seed=seed, white=0.2, shots=5000), label=label, seed=len(label))

    def listed(*flags):
        return [run["run"] for run in cli("runs", *flags, "--json").json]

    today = labctl.runs()[0].created[:10]
    assert listed("--label", "GRÖSSE") == listed("--label", "%") == [1]
    assert listed("--since", today, "--kind", "simulated", "--status", "completed") == [1, 2, 3]
    assert listed("--until", "2001-01-01") == listed("--kind", "measured") == []
    assert cli("runs", "--since", "Monday").status == 2
    alike, unlike = (cli("compare", 1, other, "--json").json for other in (2, 3))
    assert alike["largest_sigma"] < 4 < 10 < unlike["largest_sigma"]
    assert unlike["fidelity"] < 0.95 < alike["fidelity"]
    labctl.analyze(1, estimator="linear")
    assert re.search("counts-mle +linear", cli("compare", "1:1", "1:2").out)
