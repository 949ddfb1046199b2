"""An exported run comes back as the same result, or its export has said why it will not."""

import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl import Experiment, InputError
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.presets import preset
from tests.support.builders import damaged, experiment, haar, sql, write
from tests.support.emulated import after_storing
from tests.support.lab import photon_pair
from tests.support.shared import done_once, with_calibration

LOSSY = """
chip = { driver = "sim-mesh" }
[detector]
driver = "sim-buckets"
buckets = [{ efficiency = 0.8 }, { efficiency = 0.5, dark_counts = 0.01, detectors = 4 }]
"""
TAGGED = """
chip = { driver = "sim-mesh" }
[detector]
driver = "sim-tags"
gate_s = 0.005
window_ps = 4000
accidental_delay_ps = 100000
buckets = [{ channels = [1, 2] }, { channels = [3, 4] }]
source = { continuous = true, pulse_rate_hz = 6e6 }
"""
OUTSIDE = experiment(shots=20_000, schedule="compact")
PREPARED = Experiment(
    modes=3, photons=2, shots=20_000, schedule="compact", preparation=photon_pair(haar(3, 1))
)
OF_A_LAB = {"detectors", "patterns", "transfers", "source_kind", "preparation", "calibration"}


def distance(found, original):
    """The largest difference of an entry of rho_HW, in the original's error bars."""
    difference, std = (found.rho_hw - original.rho_hw).view(float), original.rho_hw_std.view(float)
    return np.max(np.abs(difference) / np.maximum(std, 1e-6))


def imported(*arguments, **options):
    return labctl.analyze(labctl.import_counts(*arguments, **options))


def interrupt():
    raise KeyboardInterrupt


@pytest.fixture
@done_once
def lossy():
    wanted = experiment(shots=20_000, schedule="compact", metadata={"sample": "QD 7", "k": 4})
    return labctl.run(wanted, write("lossy.toml", LOSSY), seed=1)


def test_a_run_on_a_perfect_bench_loses_nothing_that_matters(cli):
    original = labctl.run(OUTSIDE, seed=1)
    for name in ("run.csv", "run.json", "run.npz", "run.nc", "run.labctl"):
        done = cli("export", 1, name, "--json")
        assert (done.err, done.json["lost"]) == ("", {})
    assert Path("run.csv").read_text().startswith("k,l,j,n_a,n_b,count\n")
    assert distance(imported("run.csv", 3, 2), original) < 1e-3
    assert "leaves out the mark that it is simulated; the target" in cli("export", 1, "t.csv").out


def test_a_loss_that_all_the_detectors_share_is_not_worth_a_warning():
    equal = LOSSY.replace("0.5, dark_counts = 0.01, detectors = 4", "0.8")
    original = labctl.run(OUTSIDE, write("equal.toml", equal), seed=1)
    assert labctl.export(1, "run.csv").lost == {}
    assert distance(imported("run.csv", 3, 2), original) < 0.01


def test_a_table_without_its_detectors_is_far_off_and_its_export_says_so(lossy, cli):
    done = cli("export", 1, "run.csv", "--json")
    assert list(done.json["lost"]) == ["detectors"]
    assert "efficiencies, dark counts, saturation" in done.err and "--transfer" in done.err
    assert distance(imported("run.csv", 3, 2), lossy) > 10


@pytest.mark.parametrize("name", ["run.npz", "run.nc", "run.json"])
def test_the_other_formats_come_back_alone_or_beside_the_table(lossy, cli, name):
    labctl.export(1, "run.csv")
    assert labctl.export(1, name).lost == {}
    for arguments in ([name], ["run.csv", "--transfer", name]):
        done = cli("import", *arguments)
        assert (done.status, done.err) == (0, "")
        found = labctl.analyze()
        assert distance(found, lossy) < 1e-3 and found.buckets == lossy.buckets
        assert found.fidelity == pytest.approx(lossy.fidelity)
        assert "was simulated" in found.warnings[0]
        assert labctl.load_run()["metadata"] == {"sample": "QD 7", "k": 4}


@pytest.mark.parametrize(
    ("bench", "wanted", "lost"),
    [
        ("sim:tes", OUTSIDE, {"detectors"}),
        ("sim:lab", PREPARED, OF_A_LAB),
        pytest.param("sim:lab-buckets", PREPARED, OF_A_LAB, marks=pytest.mark.slow),
        pytest.param(
            "sim:outside",
            OUTSIDE,
            {"detectors", "transfers", "calibration"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_with_the_arrays_only_the_calibrations_errors_are_lost(bench, wanted, lost):
    if "calibration" in lost:
        with_calibration(bench)
    original = labctl.run(wanted, bench, seed=1)
    assert set(labctl.export(1, "run.csv").lost) == lost
    assert distance(imported("run.csv", 3, 2), original) > 1
    assert set(labctl.export(1, "run.npz").lost) == lost & {"calibration"}
    found = imported("run.csv", 3, 2, transfer="run.npz")
    assert found.estimator == original.estimator and found.fit.good
    assert distance(found, original) < (1 if "calibration" in lost else 1e-3)
    assert ("errors of the calibration" in " ".join(found.warnings)) == ("calibration" in lost)


@pytest.mark.slow
def test_the_buckets_come_back_on_the_ports_that_they_had():
    with_calibration("sim:outside")
    tables = preset("outside") | {"ports": {"bucket_a": [0, 2, 4], "bucket_b": [1, 3, 5]}}
    original = labctl.run(OUTSIDE, build_bench(Document("crossed", tables), "crossed"), seed=1)
    labctl.export(1, "run.npz")
    assert distance(imported("run.npz"), original) < 1


def test_a_table_that_does_not_show_what_was_measured_asks_for_its_experiment():
    wanted = Experiment(
        modes=3, photons=2, shots=100, schedule="indistinguishability", state={"fock": [1, 1, 0]}
    )
    original = labctl.run(wanted, seed=1)
    assert list(labctl.export(1, "run.csv").lost) == ["experiment"]
    assert labctl.export(1, "run.json").lost == {}
    assert imported("run.json").expectations == original.expectations


def test_unknown_input_phases_and_the_runs_warnings_come_back():
    wanted = experiment(shots=2000, schedule="compact", undo_input_losses=False)
    original = labctl.run(wanted, with_calibration("sim:lab"), seed=1)
    assert original.undetermined
    sql("labctl.db", "UPDATE setups SET caveats = ?", json.dumps(["The laser was left on."]))
    assert {"input_phases", "caveats", "input_losses"} <= set(labctl.export(1, "run.csv").lost)
    labctl.export(1, "run.nc")
    found = imported("run.nc")
    assert found.undetermined == original.undetermined
    assert "The laser was left on." in found.warnings


@pytest.mark.parametrize("name", ["run.npz", "run.json"])
def test_the_delayed_window_comes_back(name):
    wanted = Experiment(
        modes=3, photons=2, shots=500, schedule="compact", state={"fock": [1, 1, 0]}
    )
    original = labctl.run(wanted, write("tagged.toml", TAGGED), seed=1)
    assert original.source.accidental_share
    assert {"patterns", "accidentals"} <= set(labctl.export(1, "run.csv").lost)
    assert "patterns" not in labctl.export(1, "patterns.csv", patterns=True).lost
    assert labctl.export(1, name).lost == {}
    for table in ("run.csv", "patterns.csv"):
        found = imported(table, transfer=name)
        assert found.source.accidental_share == pytest.approx(original.source.accidental_share)
        assert distance(found, original) < 1e-3


@pytest.mark.slow
def test_the_direct_schedule_and_the_rates_of_unitaries_come_back():
    pair = {"modes": 3, "photons": 2, "shots": 5000, "preparation": {"fock": [1, 1, 0]}}
    clicks = 'chip.driver = "sim-mesh"\ndetector.driver = "sim-buckets"\ndetector.buckets = '
    bench = write("three.toml", clicks + "[" + "{ efficiency = 0.7, detectors = 3 }," * 3 + "]")
    direct = labctl.run(Experiment(**pair, schedule="direct"), bench, seed=1)
    labctl.export(1, "direct.npz")
    assert distance(imported("direct.npz"), direct) < 1e-3
    own = labctl.run(Experiment(**pair, schedule="unitaries", unitaries=[haar(3, 1)]), bench)
    assert "exposures" in labctl.export("last", "own.csv").lost
    labctl.export("last", "own.npz")
    assert np.load("own.npz")["rate_hz"].tolist() == [rate.hz for rate in own.rates]
    assert imported("own.npz").rates == own.rates


def test_what_the_user_states_takes_the_place_of_what_the_file_says(lossy):
    labctl.export(1, "run.npz")
    other = experiment(seed=5, schedule="compact", metadata={"k": 77})
    found = imported("run.npz", experiment=other, efficiency=[0.9, 0.9])
    assert [(b.efficiency, b.detectors) for b in found.buckets] == [(0.9, None), (0.9, 4)]
    assert found.target_rho_hw == pytest.approx(other.target().rho_hw())
    assert labctl.load_run()["metadata"] == {"sample": "QD 7", "k": 77}
    with pytest.raises(InputError, match="has M = 3"):
        labctl.import_counts("run.npz", 4, 2)


def test_an_experiments_metadata_reach_the_run_of_a_plain_table(lossy):
    labctl.export(1, "run.csv")
    labctl.import_counts("run.csv", experiment=experiment(schedule="compact", metadata={"a": 1}))
    assert labctl.load_run()["metadata"] == {"a": 1}


def test_a_table_that_was_summed_by_hand_gets_the_detectors_and_a_warning(lossy):
    labctl.export(1, "run.npz")
    labctl.export(1, "run.csv")
    header, *rows = Path("run.csv").read_text().splitlines()
    doubled = [f"{start},{2 * int(count)}" for start, count in (r.rsplit(",", 1) for r in rows)]
    found = imported(write("sum.csv", "\n".join([header, *doubled])), transfer="run.npz")
    assert distance(found, lossy) < 0.1
    assert any("not those of the run in run.npz" in warning for warning in found.warnings)


def test_tags_that_replace_the_runs_own_detectors_are_pointed_out(cli):
    write("tagged.toml", TAGGED)
    labctl.run(experiment(shots=100, schedule="compact"), "tagged.toml", seed=1)
    labctl.export("last", "run.csv", patterns=True)
    labctl.export("last", "run.npz")
    buckets = "[{ channels = [1, 2], efficiency = 0.5 }, { channels = [3, 4] }]"
    write("t.toml", f"window_ps = 4000\nbuckets = {buckets}")
    done = cli("import", "run.csv", "--transfer", "run.npz", "--tags", "t.toml")
    assert done.status == 0 and "those of --tags" in done.err


def test_passes_an_unfinished_run_and_damage_are_named(monkeypatch):
    after_storing(monkeypatch, 20, interrupt)
    with pytest.raises(KeyboardInterrupt):
        labctl.run(experiment(shots=500, schedule="compact", passes=3), seed=1)
    assert set(labctl.export(1, "run.csv").lost) == {"unfinished", "passes"}
    assert set(labctl.export(1, "run.npz").lost) == {"passes"}
    assert "unfinished: 20 of" in " ".join(imported("run.npz").warnings)
    assert labctl.export(1, "run.labctl").lost == {}
    sql("labctl.db", "UPDATE measurements SET counts = '[]' WHERE rowid = 3")
    for name in ("run.csv", "run.npz", "run.labctl"):
        assert labctl.export(1, name).lost["damaged"] == "the counts of 1 damaged row"


def test_an_analysis_that_an_import_would_not_repeat_is_named(lossy):
    labctl.analyze(1, estimator="linear")
    assert labctl.export(1, "run.npz").lost == {}
    labctl.analyze(1, efficiency=[0.7, 0.5])
    assert "efficiency" in labctl.export(1, "run.npz").lost["options"]
    labctl.run(experiment(shots=500, schedule="compact", passes=2), "lossy.toml", seed=2)
    labctl.analyze(2, passes="1")
    assert list(labctl.export(2, "run.npz").lost) == ["passes", "selection"]


@pytest.mark.parametrize("name", ["run.npz", "run.nc", "run.json"])
def test_a_damaged_export_is_imported_or_refused_cleanly(lossy, name):
    labctl.export(1, name)
    whole, refused = Path(name).read_bytes(), 0
    for seed in range(12):
        Path(name).write_bytes(whole)
        try:
            labctl.import_counts(damaged(Path(name), seed))
        except InputError as error:
            refused += name in str(error)
    assert refused


@pytest.mark.parametrize(
    "text", ["[1, 2]", "{,}", '{"counts": 3}', '{"analyses": [], "counts": []}']
)
def test_another_json_file_is_refused(text):
    with pytest.raises(InputError, match=r"other\.json"):
        labctl.import_counts(write("other.json", text), 3, 2)
