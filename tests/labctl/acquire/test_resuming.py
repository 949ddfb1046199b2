import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.acquire import recording
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from labctl.store import runs
from sim_backend.presets import preset
from tests.support.builders import counts_of, experiment, sql
from tests.support.emulated import after_storing, emulated
from tests.support.shared import with_calibration


def on_ports(**ports):
    return build_bench(Document("chip", preset("realistic") | {"ports": ports}), "chip")


def stopped_after(count, monkeypatch, *arguments, **options):
    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_storing(patch, count, interrupt)
        labctl.run(*arguments, **options)


@pytest.mark.parametrize("change", ["a new delay", "a setting that the old run could not have"])
@pytest.mark.slow
def test_a_key_that_the_run_did_not_have_is_a_change(change, monkeypatch):
    wanted = experiment(2, 1, shots=100)
    with emulated(wanted) as bench:
        delay = bench.tables["detector"]["delays_ps"].pop("2")
        stopped_after(1, monkeypatch, wanted, bench.write(Path("bench.toml")))
        if change == "a new delay":
            bench.tables["detector"]["delays_ps"]["2"] = delay
        else:
            sql(
                "labctl.db",
                "UPDATE setups SET bench = json_remove(bench, '$.settings.chip.max_error')",
            )
            bench.tables["chip"]["max_error"] = 0.5
        with pytest.raises(labctl.InputError, match=r"delays_ps.2 was None|max_error was 0.15"):
            labctl.resume(bench=bench.write(Path("bench.toml")))


def test_a_changed_readout_file_is_named_by_its_bucket(monkeypatch):
    tables = '[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-buckets"\n'
    Path("bench.toml").write_text(tables + 'buckets = [{}, { readout = "b.csv" }]')
    Path("b.csv").write_text("1,0.1,0\n0,0.9,0.1\n0,0,0.9")
    stopped_after(1, monkeypatch, experiment(shots=100), "bench.toml")
    Path("b.csv").write_text("1,0.2,0\n0,0.8,0.1\n0,0,0.9")
    with pytest.raises(labctl.InputError, match=r"detector.buckets.1.readout was \[\[1.0, 0.1"):
        labctl.resume(bench="bench.toml")


@pytest.mark.slow
def test_counts_from_other_ports_are_analysed_with_the_right_outputs(monkeypatch):
    with_calibration("sim:realistic")
    wanted = experiment(shots=20000)
    stopped_after(24, monkeypatch, wanted, on_ports(), seed=1)
    labctl.resume(bench=on_ports(bucket_a=[5, 1, 3], bucket_b=[0, 2, 4]), allow_changes=True)
    for estimator in ("fock-mle", "visible-mle"):
        assert labctl.analyze(estimator=estimator, samples=0).fidelity > 0.985


@pytest.mark.slow
def test_buckets_of_another_size_cannot_join_a_run(monkeypatch):
    with_calibration("sim:realistic")
    stopped_after(2, monkeypatch, experiment(2, 1, shots=100), on_ports())
    with pytest.raises(labctl.InputError, match="cannot be analysed together"):
        labctl.resume(bench=on_ports(bucket_a=[0, 1, 2], bucket_b=[3, 4, 5]), allow_changes=True)


def test_the_software_of_each_resume_is_recorded(monkeypatch, cli):
    stopped_after(5, monkeypatch, experiment(2, 1, shots=100))
    newer = runs.versions() | {"labctl": "9.9"}
    for module in (runs, recording):
        monkeypatch.setattr(module, "versions", lambda: newer)
    assert "goes on under other software: labctl 9.9" in cli("resume", "last").err
    shown = labctl.load_run()
    assert shown["versions"]["labctl"] != "9.9"
    assert [(each["stored"], each["versions"]) for each in shown["resumes"]] == [(5, newer)]
    assert "labctl 9.9" in cli("show", "last").out
    assert "labctl 9.9" in labctl.report().read_text(encoding="utf-8")


def test_a_numpy_seed_is_the_same_seed_and_one_stored_as_bytes_still_opens():
    wanted = experiment(2, 1, shots=100)
    labctl.run(wanted, seed=1)
    labctl.run(wanted, seed=np.int64(1))
    labctl.analyze(seed=np.uint8(1))
    assert counts_of(1) == counts_of(2)
    sql("labctl.db", "UPDATE setups SET seed = ? WHERE run_id = 1", np.int64(1).tobytes())
    for run in (1, 2):
        labctl.export(run, "run.npz")
        labctl.export(run, "run.json")
        assert json.loads(Path("run.json").read_text())["seed"] == 1
    for seed in (1.5, "1", -1, float("nan")):
        with pytest.raises(labctl.InputError, match="seed"):
            labctl.run(wanted, seed=seed)
