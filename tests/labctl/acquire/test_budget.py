"""The error budget of a calibrated lab, from the commands to the report, and its faults by name."""

import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl import Experiment
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.presets import preset
from tests.support.builders import haar, matrix, sql, write
from tests.support.lab import photon_pair, pulls, true_rho_hw
from tests.support.shared import done_once, with_calibration

pytestmark = pytest.mark.slow

UNITARY = haar(3, 2)
TRUTH = true_rho_hw(UNITARY, 0.9)
TRUE_DETECTORS = preset("lab")["detector"]["truth"]


def wanted(shots=20_000, **more):
    tables = {"preparation": photon_pair(UNITARY)} | more
    return Experiment(modes=3, photons=2, shots=shots, **tables)


def lab(truth=None, emitting=None, kind="dot", **keys):
    tables = preset("lab") | {"source": {"kind": kind}}
    tables["detector"] |= keys | {"truth": TRUE_DETECTORS | (truth or {})}
    tables["detector"]["source"] = emitting or tables["detector"]["source"]
    return build_bench(Document("lab", tables), "lab")


@pytest.fixture(autouse=True)
@done_once
def _a_calibration_and_a_long_run():
    labctl.run(wanted(2_000_000), with_calibration("sim:lab"), seed=1)


def test_a_long_run_is_covered_and_every_cause_is_shown(cli):
    found = cli("analyze", "last", "--json").json
    budget = {cause: matrix(errors) for cause, errors in found["error_budget"].items()}
    assert {"shot_noise", "surplus_photons", "efficiencies", "calibration", "chip_model"} <= set(
        budget
    )
    total = np.linalg.norm(np.abs(list(budget.values())), axis=0)
    assert total == pytest.approx(np.abs(matrix(found["rho_hw_std"])))
    assert np.abs(pulls(labctl.load_result(), TRUTH)).max() < 3.5 and not found["warnings"]
    assert np.abs(matrix(found["raw"]["rho_hw"]) - TRUTH).max() > 8 * total.max()
    assert found["source"]["g2"] == pytest.approx(0.02, abs=0.0015)
    assert cli("report", "last", "--out", "run.html").status == 0
    for shown in (cli("show", "last").out, Path("run.html").read_text(encoding="utf-8")):
        assert all(words in shown for words in ("Error budget", "shot noise", "uncorrected", "g2"))


def test_without_a_kind_the_result_is_the_raw_one_and_warns(cli):
    corrected, raw = labctl.load_result(), labctl.analyze(source_kind="none")
    assert raw.rho_hw == pytest.approx(corrected.raw.rho_hw, abs=5e-4)
    assert raw.fit.good and raw.warnings[0].startswith("Surplus photons")
    assert "dot, pair, heralded" in cli("analyze", "last", "--source-kind", "laser").err


def test_an_archive_carries_all_that_the_budget_needs():
    here = labctl.analyze()
    labctl.export("last", "run.labctl")
    there = labctl.analyze(labctl.import_archive("run.labctl", db="laptop.db"), db="laptop.db")
    assert there.to_json()["error_budget"] == here.to_json()["error_budget"]


def test_the_visibility_is_given_raw_and_corrected():
    pair = wanted(schedule="indistinguishability", preparation={"fock": [1, 1, 0]})
    result = labctl.run(pair, "sim:lab", seed=1)
    assert abs(result.indistinguishability - 0.9) < 3 * result.indistinguishability_std
    # A stray photon comes with 1 % of the others, and does not interfere.
    assert result.indistinguishability - result.raw.indistinguishability == pytest.approx(
        0.036, abs=0.012
    )


def test_the_plan_has_a_floor_and_promises_nothing_below_it(cli):
    asked = wanted(schedule="compact")
    floor = labctl.plan(asked, "sim:lab").precision_floor
    bars = labctl.run(wanted(10**9, schedule="compact"), "sim:lab", seed=1).rho_hw_std
    assert floor == pytest.approx(np.sqrt(np.mean(np.abs(bars) ** 2)), rel=0.3)
    write("e.toml", "modes = 3\nphotons = 2\nshots = 100\n[preparation]\nfock = [1, 1, 0]")
    found = cli("plan", "e.toml", "--bench", "sim:lab", "--precision", 2e-5, "--json").json
    options = {each["schedule"]: each for each in found["options"]}
    assert len(options) == 5
    assert all(
        each["total_shots"] is None and "floor" in each["remark"] for each in options.values()
    )
    assert labctl.plan(asked.model_copy(update={"schedule": "standard"})).precision_floor is None


@pytest.mark.parametrize("schedule", ["standard", "certify"])
def test_the_plan_has_the_source_that_the_calibration_found(schedule):
    asked = wanted(2000, schedule=schedule)
    plan, result = labctl.plan(asked, "sim:lab"), labctl.run(asked, "sim:lab", seed=1)
    assert plan.source == pytest.approx(
        {"visibility": 0.9, "transmission": result.source.transmission, "g2": 0.02}, rel=0.2
    )
    for cause in ("shot_noise", "surplus_photons"):
        found = np.sqrt(np.mean(np.abs(result.error_budget[cause]) ** 2))
        assert plan.error_budget[cause] == pytest.approx(found, rel=0.2)
    if schedule == "certify":
        assert plan.assumed_fidelity == pytest.approx(0.95, abs=0.01)
        precise = asked.model_copy(
            update={"shots": None, "total_shots": plan.to_certify[0].total_shots}
        )
        assert labctl.plan(precise, "sim:lab").precision == pytest.approx(0.01, rel=0.1)


def test_the_plan_promises_nothing_with_unknown_input_phases(cli):
    write("e.toml", "modes = 3\nphotons = 2\nshots = 100\n[state]\nrandom = 1")
    said = cli("plan", "e.toml", "--bench", "sim:lab").out
    assert "cannot be forecast; it is at best" in said
    assert "the input phases are unknown" in said


def with_efficiency(factors):
    return {"efficiency": (np.array(TRUE_DETECTORS["efficiency"]) * factors).tolist()}


@pytest.mark.parametrize(
    ("truth", "cause", "words"),
    [
        (with_efficiency([1, 1, 0.7, 1, 1, 1]), "efficiency", "channel 3 is about 0.7"),
        (with_efficiency([1, 1e-9, 1, 1, 1, 1]), "silent channel", "channel 2 is silent"),
        ({"outputs": [0, 1, 3, 2, 4, 5]}, "swapped channels", "channels 3 and 4 are swapped"),
    ],
)
def test_a_fault_of_the_detectors_is_named(truth, cause, words):
    result = labctl.run(wanted(schedule="compact"), lab(truth), seed=1)
    assert (result.fit.good, result.fit.cause) == (False, cause)
    assert result.warnings[0].startswith("Bad fit") and words in result.warnings[0]


@pytest.mark.parametrize(
    ("offsets", "cause", "words"),
    [
        (0.1 * np.eye(30)[13], "heater", "channel 13, theta of cell 6"),
        (np.random.default_rng(0).normal(0, 0.02, 30), "drift", "--drift"),
    ],
)
def test_a_fault_of_the_chip_is_named(offsets, cause, words):
    bench = lab()
    bench.devices["heaters.1"].specimen.offset_rad += offsets
    result = labctl.run(wanted(), bench, seed=1)
    assert result.fit.cause == cause and words in result.warnings[0]


def test_a_drift_that_mostly_looks_like_another_state_is_named_on_a_good_chi_squared():
    bench = lab()
    bench.devices["heaters.1"].specimen.offset_rad += np.random.default_rng(8).normal(0, 0.008, 30)
    result = labctl.run(wanted(), bench, seed=1)
    assert np.abs(pulls(result, TRUTH)).max() > 3 and result.fit.p_value > 0.001
    assert result.fit.cause == "drift"


def test_efficiencies_that_are_a_little_off_are_fitted_and_no_fault():
    """Here the calibration claims to know them far better than it does."""
    claimed = "json_set(content, '$.detector.efficiency_std', json(?))"
    sql("labctl.db", f"UPDATE calibrations SET content = {claimed}", json.dumps([[5e-4] * 3] * 2))
    result = labctl.run(wanted(), lab(with_efficiency([1, 1, 0.98, 1, 1, 1])), seed=1)
    assert not result.warnings and "which is no fault" in " ".join(result.notes)
    assert np.abs(pulls(result, TRUTH)).max() < 3.5


def test_crosstalk_is_measured_by_the_calibration_and_taken_out():
    leaks = {"crosstalk": [[1, 2, 0.005], [5, 4, 0.005]]}
    labctl.calibrate(lab(leaks), drift=True, seed=1)
    found = {(x.source, x.victim): x.chance for x in labctl.load_calibration().detector.crosstalk}
    assert found == pytest.approx({(1, 2): 0.005, (2, 1): 0, (4, 5): 0, (5, 4): 0.005}, abs=6e-4)
    result = labctl.run(wanted(), lab(leaks), seed=1)
    assert not result.warnings and "crosstalk" in result.error_budget
    assert np.abs(pulls(result, TRUTH)).max() < 3.5


def test_an_unvalidated_refit_warns():
    labctl.adopt_calibration(labctl.refit_calibration().calibration, force=True)
    result = labctl.run(wanted(500, schedule="compact"), "sim:lab", seed=1)
    assert "without a validation" in " ".join(result.warnings)
    assert "chip_model" in result.error_budget


def test_a_calibration_without_an_uncertainty_says_what_the_bars_lack():
    sql("labctl.db", "UPDATE calibrations SET content = json_remove(content, '$.uncertainty')")
    result = labctl.analyze()
    assert "chip_model" not in result.error_budget
    assert "leaves out errors of the chip" in " ".join(result.notes)


def test_what_an_earlier_release_stored_without_a_sync_gets_its_whole_dark_counts():
    def darks(result):
        return [bucket.dark_counts for bucket in result.buckets]

    once, tagger = np.array(darks(labctl.load_result())), lab(emitting=BRIGHT, **TAGS)
    older = "json_remove(content, '$.detector.efficiency_std')"
    sql("labctl.db", f"UPDATE calibrations SET content = {older}")
    assert darks(labctl.run(wanted(200, schedule="compact"), tagger)) == pytest.approx(2 * once)
    older = "json_remove(bench, '$.settings.detector.herald_channels')"
    unstated = "json_remove(versions, '$.schema')"
    sql("labctl.db", f"UPDATE setups SET bench = {older}, versions = {unstated}")
    assert darks(labctl.analyze(2, samples=0)) == pytest.approx(4 * once)
    assert darks(labctl.analyze(1, samples=0)) == pytest.approx(once)


TAGS = {"driver": "sim-tags", "gate_s": 0.005}
BRIGHT = {"visibility": 0.9, "transmission": 1.0}


def test_accidentals_of_a_continuous_pump_are_stored_and_taken_out():
    pump = BRIGHT | {"continuous": True, "pulse_rate_hz": 6e6}
    bench = lab(emitting=pump, kind=None, window_ps=4000, accidental_delay_ps=10**5, **TAGS)
    result = labctl.run(wanted(5000, schedule="compact"), bench, seed=1)
    assert 0.03 < result.source.accidental_share < 0.12
    assert abs(result.source.false_share) < 0.015
    assert np.abs(pulls(result, TRUTH)).max() < 3.5
    labctl.export("last", "run.json")
    assert json.loads(Path("run.json").read_text())["accidentals"]


def test_a_delayed_window_on_another_pulse_is_not_subtracted():
    bench = lab(emitting=BRIGHT, sync_channel=9, accidental_delay_ps=10**6 - 4000, **TAGS)
    result = labctl.run(wanted(2000, schedule="compact"), bench, seed=1)
    assert any(warning.startswith("Accidentals") for warning in result.warnings)
    assert np.abs(pulls(result, TRUTH)).max() < 3.5


def test_a_channel_with_a_longer_cable_is_called_mis_delayed():
    bench = lab({"cables_ps": [0, 0, 0, 9000, 0, 0]}, BRIGHT, **TAGS)
    result = labctl.run(wanted(1000, schedule="compact"), bench, seed=1)
    assert result.fit.cause == "mis-delayed channel" and "channel 4" in result.warnings[0]


@pytest.mark.parametrize("veto_ps", [0, 55_000])
def test_dead_time_is_named_unless_it_is_vetoed(veto_ps):
    fast = BRIGHT | {"transmission": 0.6, "pulse_rate_hz": 8e7}
    keys = TAGS | {"gate_s": 0.001, "dead_time_ps": veto_ps}
    result = labctl.run(wanted(3000), lab({"dead_time_ps": 50_000}, fast, **keys), seed=1)
    assert result.fit.cause == (None if veto_ps else "dead time")


@pytest.mark.parametrize("heralds", [[7], [7, 8]])
def test_two_sources_need_both_their_heralds(heralds):
    pumped = BRIGHT | {"kind": "heralded", "pair_probability": 0.04, "herald_efficiency": 0.9}
    keys = TAGS | {"herald_channels": heralds, "gate_s": 0.02}
    bench = lab(emitting=pumped | {"pulse_rate_hz": 8e7}, kind="heralded", **keys)
    result = labctl.run(wanted(400, schedule="compact"), bench, seed=1)
    assert ("herald_channels" in " ".join(result.warnings)) == (len(heralds) == 1)
    assert len(heralds) == 1 or np.abs(pulls(result, TRUTH)).max() < 3.5
