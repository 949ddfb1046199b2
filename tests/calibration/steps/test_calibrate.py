from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import InstrumentFault
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.presets import realistic
from sim_backend.scoring import specimen_bench, true_fidelities
from tests.support.builders import experiment, experiment_file
from tests.support.emulated import assert_within_limits_and_safe, emulated
from tests.support.shared import with_calibration


def bench_of(change, modes=4, **imperfections):
    tables = realistic("chip", modes, 1, **imperfections)
    change(tables)
    return build_bench(Document("chip", tables), "chip")


def assert_learnt(bench, amplitude=0.999, phases=0.995):
    found = true_fidelities(bench, labctl.load_calibration().model, 30, seed=0)
    assert found[0].mean() > amplitude
    assert found[1].mean() > phases


def test_an_unknown_chip_is_refused_then_calibrated_then_measured(cli):
    run = ("run", experiment_file(top="shots = 20000"), "--bench", "sim:realistic:3", "--seed", 1)
    refused = cli(*run)
    assert refused.status == 2
    assert "labctl calibrate --bench sim:realistic:3" in refused.err
    assert "Adopted" in cli("calibrate", "--bench", "sim:realistic:3", "--seed", 1).out
    assert_learnt(specimen_bench(6, 3))
    found = labctl.load_calibration()
    assert np.divide(*found.detector.efficiency) == pytest.approx(0.85 / 0.65, rel=0.02)
    assert found.detector.dark_counts == pytest.approx([1e-4, 2e-4], rel=0.35)
    assert cli(*run, "--json").json["fidelity"] > 0.99
    assert labctl.load_run()["bench"]["calibration"] == found.uuid


def test_a_refit_needs_no_bench_and_calibrations_are_kept_compared_and_moved(cli):
    with_calibration(specimen_bench(4))
    assert "NOT adopted" in cli("calibration", "refit", 1).out
    assert cli("calibration", "compare", 1, 2, "--json").json["offset_rad"]["largest"] < 1e-6
    assert [c["active"] for c in cli("calibration", "list", "--json").json] == [True, False]
    assert "--force" in cli("calibration", "adopt", 2).err
    assert cli("calibration", "export", 1, "chip.json").status == 0
    assert cli("calibration", "import", "chip.json", "--db", "other.db", "--json").json["active"]
    moved, kept = labctl.load_calibration(db="other.db"), labctl.load_calibration(1)
    assert moved.model_dump_json() == kept.model_dump_json()


def test_an_interrupted_calibration_resumes_without_measuring_twice(monkeypatch):
    bench, calls = specimen_bench(4), []
    meter = bench.devices["meters.1"]
    read = meter.read_w

    def reading():
        calls.append(1)
        if len(calls) == 400:
            raise KeyboardInterrupt
        if len(calls) == 300:
            raise InstrumentFault("no reply")
        return read()

    monkeypatch.setattr(meter, "read_w", reading)
    with pytest.raises(KeyboardInterrupt) as stopped:
        labctl.calibrate(bench, seed=1)
    assert "--resume" in stopped.value.__notes__[0]
    assert not bench.chip.bank.powered()
    assert labctl.calibrate(bench, resume=True).active
    assert len(calls) < labctl.load_calibration().readings + 10
    with pytest.raises(labctl.InputError, match="no unfinished"):
        labctl.calibrate(bench, resume=True)


@pytest.mark.slow
def test_a_drift_check_mends_the_offsets_with_a_quarter_of_the_measurements():
    labctl.calibrate(specimen_bench(drift_rad_per_hour=0.01), seed=1)
    first, aged = labctl.load_calibration(), specimen_bench(drift_rad_per_hour=0.01, age_hours=30)
    assert true_fidelities(aged, first.model, 30, seed=0)[0].mean() < 0.98
    assert labctl.calibrate(aged, drift=True, seed=2).active
    assert_learnt(aged)
    second = labctl.load_calibration()
    assert second.settings < min(first.settings / 4, 40)
    assert second.readings < min(first.readings / 4, 240)


@pytest.mark.parametrize(("heater", "how"), [(9, "open"), (9, "cold"), (12, "cold")])
@pytest.mark.slow
def test_a_dead_heater_is_named_and_routed_around_but_not_adopted_unasked(heater, how):
    with_calibration(specimen_bench(), detectors=False)
    bench = specimen_bench(dead_heaters=[heater], dead_as=how)
    found = labctl.calibrate(bench, seed=1)
    assert [c.active for c in labctl.calibrations()] == [True, False]
    assert [f"Channel {heater}," in text for text in found.problems if "dead" in text] == [True]
    assert labctl.load_calibration().residual < 0.01
    labctl.adopt_calibration(2, force=True)
    assert labctl.run(experiment(shots=20000), bench, seed=1).fidelity > 0.98


def test_without_a_reference_every_result_says_so():
    bench = bench_of(lambda tables: tables["probe"].pop("reference"), modes=6)
    assert labctl.calibrate(bench, seed=1).fidelity > 0.999
    wanted = experiment(shots=20000)
    for result in (labctl.run(wanted, bench, seed=1), labctl.analyze(estimator="linear")):
        assert "unknown phase on each input" in " ".join(result.warnings)
        assert np.abs(np.diag(result.rho_hw - wanted.target().rho_hw())).max() < 0.04


def test_one_meter_behind_a_switch_current_drive_and_an_odd_mesh():
    def change(tables):
        tables["meter_switch"] = {"driver": "sim-switch"}
        tables["heaters"][0]["drive"] = "current"
        tables["chip"]["limits"]["max_slew_ma_per_s"] = 1000.0
        tables["probe"]["random_settings"] = 100

    bench = bench_of(change, modes=5)
    assert labctl.calibrate(bench, seed=1).active
    assert_learnt(bench)


def test_a_model_that_fails_its_validation_is_not_adopted():
    bench = bench_of(lambda t: t.update(calibration={"max_settings": 120}), drift_rad_per_hour=300)
    found = labctl.calibrate(bench, seed=1, detectors=False)
    assert (found.passed, found.active) == (False, False)
    assert labctl.load_calibration().model.dead == []
    assert "No model explains" in found.problems[-1]


@pytest.mark.slow
def test_a_chip_is_calibrated_and_measured_through_the_real_drivers(cli):
    wanted = experiment(2, 1, shots=10000)
    with emulated(wanted, chip="realistic") as bench:
        bench.tables["probe"]["random_settings"] = 40
        bench.write(Path("bench.toml"))
        assert cli("calibrate", "--bench", "bench.toml", "--photons", 1, "--json").json["active"]
        assert labctl.load_calibration().validation.passed
        assert labctl.run(wanted, "bench.toml").fidelity > 0.98
        assert_within_limits_and_safe(bench)


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.slow
def test_a_stuck_cell_that_dims_other_fringes_does_not_make_their_heaters_dead(seed):
    bench = specimen_bench(4, dead_heaters=[5], dead_as="cold")
    labctl.calibrate(bench, seed=seed, detectors=False)
    found = labctl.load_calibration("last")
    assert found.model.dead == [5]
    assert found.residual < 0.01
