"""The usual lab from calibration to result: click detectors, fibres, and no phase reference."""

from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import ConfigError
from drivers.detection import channels_of
from labctl import Experiment
from labctl.bench.bench import build_bench
from labctl.display.text.words import toml_lines
from labctl.files.settings import Document
from sim_backend.chip.laser import probe_table
from sim_backend.presets import preset
from tests.support.builders import ROOT, haar, write
from tests.support.emulated import assert_within_limits_and_safe, emulated
from tests.support.lab import photon_pair, pulls, true_rho_hw
from tests.support.shared import done_once, with_calibration

pytestmark = pytest.mark.slow

UNITARY = haar(3, 2)
TRUTH = true_rho_hw(UNITARY, 0.9)
LABS = ["lab", "lab-buckets"]


def wanted(**tables):
    return Experiment(**{"modes": 3, "photons": 2, "shots": 2000, **tables})


def changed_lab(**tables):
    return build_bench(Document("lab", preset("lab") | tables), "lab")


@pytest.fixture
@done_once
def calibrated():
    with_calibration("sim:lab")
    labctl.calibrate("sim:lab-buckets", seed=1)


@pytest.mark.parametrize("name", LABS)
def test_calibration_measures_each_channel(name, calibrated):
    truth = preset(name)["detector"]["truth"]
    channels = channels_of(labctl.load_calibration(1 + LABS.index(name)).detector.buckets)
    assert [c.number for c in channels] == list(range(1, len(truth["efficiency"]) + 1))
    darks = np.array([c.dark_counts for c in channels])
    assert darks == pytest.approx(2e-9 * np.array(truth["dark_rate_hz"]), abs=1e-5)
    for bucket in np.split(np.array([c.efficiency for c in channels]) / truth["efficiency"], 2):
        assert bucket == pytest.approx(bucket.mean(), rel=0.02)


@pytest.mark.parametrize("name", LABS)
def test_a_prepared_state_is_measured_by_the_default_command(name, calibrated):
    result = labctl.run(wanted(preparation=photon_pair(UNITARY)), f"sim:{name}", seed=1)
    assert (result.estimator, result.input_phases) == ("visible-mle", "prepared")
    assert np.abs(pulls(result, TRUTH)).max() < 4
    assert np.abs(result.rho_hw_std).max() < 0.02
    assert result.target_rho_hw == pytest.approx(true_rho_hw(UNITARY, 1))
    assert not result.warnings
    assert "shared one mesh" in " ".join(result.notes)
    if name == "lab":
        assert result.state_fidelity == pytest.approx(0.95, abs=3 * result.state_fidelity_std)


@pytest.mark.parametrize("name", LABS)
def test_the_noon_example_is_certified_with_and_without_its_correction(name, calibrated):
    result = labctl.run(ROOT / "examples/noon.toml", f"sim:{name}", seed=1)
    assert result.state_fidelity == pytest.approx(0.95, abs=3 * result.state_fidelity_std)
    assert result.state_fidelity_std < 0.02 and not result.warnings
    assert {"surplus_photons", "calibration"} <= set(result.state_fidelity_budget)
    assert result.raw.state_fidelity_std < result.state_fidelity_std
    assert result.schmidt_number == result.raw.schmidt_number == 2


def test_unknown_input_phases_give_no_certificate(calibrated, cli):
    state = {"amplitudes": {"2,0": 1, "0,2": 1}}
    asked = wanted(modes=2, schedule="certify", parties=[[0], [1]], state=state)
    result = labctl.run(asked, "sim:lab", seed=1)
    assert result.undetermined == ["state_fidelity"]
    assert result.state_fidelity is result.entanglement is result.raw.entanglement is None
    assert "entanglement are undetermined" in cli("show", "last").out


@pytest.mark.parametrize("name", LABS)
def test_the_visibility_reads_as_it_is(name, calibrated):
    pair = wanted(schedule="indistinguishability", shots=200_000, state={"fock": [1, 0, 1]})
    result = labctl.run(pair, f"sim:{name}", seed=1)
    assert result.indistinguishability_std < 0.005
    assert abs(result.indistinguishability - 0.9) < 3 * result.indistinguishability_std
    assert not result.undetermined and not result.warnings


def test_the_source_may_sit_on_any_inputs_and_the_target_may_differ(calibrated):
    bench = changed_lab(source={"inputs": [4, 2]})
    asked = wanted(preparation=photon_pair(UNITARY), target={"fock": [1, 1, 0]})
    assert "do not show the inputs [4, 2]" in " ".join(labctl.run(asked, bench, seed=1).warnings)
    labctl.calibrate(bench, refine=True, photons=2, seed=1)
    result = labctl.run(asked, bench, seed=1)
    assert np.abs(pulls(result, TRUTH)).max() < 4
    assert "do not show" not in " ".join(result.warnings)
    assert result.target_rho_hw == pytest.approx(true_rho_hw(np.eye(3), 1))
    with pytest.raises(ConfigError, match="cannot give fock"):
        labctl.run(wanted(preparation={"fock": [2, 0, 0]}), bench)


def test_the_full_schedule_gives_the_part_in_which_the_photons_are_identical(calibrated):
    result = labctl.run(
        wanted(schedule="full", preparation=photon_pair(UNITARY)), "sim:lab", seed=1
    )
    assert result.fock_fidelity == pytest.approx((1 + 0.9) / 2, abs=0.015)
    assert result.fock_fidelity < result.fidelity


def test_the_plan_foresees_the_error_bars_of_click_patterns(calibrated):
    asked = wanted(preparation=photon_pair(UNITARY))
    bars = labctl.run(asked, "sim:lab", seed=1).rho_hw_std
    rms = np.sqrt(np.mean(np.abs(bars) ** 2))
    assert labctl.plan(asked, "sim:lab").precision == pytest.approx(rms, rel=0.25)


def test_a_state_from_outside_has_only_its_diagonal(calibrated, cli):
    result = labctl.run(wanted(state=photon_pair(UNITARY)), "sim:lab", seed=1)
    assert {"rho_hw", "purity", "fidelity"} <= set(result.undetermined)
    assert result.purity is not None and result.fidelity is not None
    errors = np.abs(result.rho_hw_diagonal - np.diag(TRUTH).real)
    assert (errors < 4 * np.array(result.rho_hw_diagonal_std)).all()
    assert "state.unitary is not applied" in " ".join(result.warnings)
    assert "wavelength" in " ".join(result.warnings)
    assert cli("report", "last", "--out", "run.html").status == 0
    for shown in (cli("analyze", "last").out, Path("run.html").read_text(encoding="utf-8")):
        assert "undetermined" in shown
        assert f"{result.purity:.4f}" not in shown


def test_a_reference_gives_numbers_and_a_stabilised_path_lifts_the_caveat():
    tables = {"probe": probe_table(6), "heaters": preset("lab")["heaters"]}
    tables["heaters"][0]["chip"]["photon_offset_nm"] = 0
    tables["detector"] = preset("lab")["detector"] | {"source": {"visibility": 0.9}}
    labctl.calibrate(changed_lab(source={}, **tables), seed=1)
    for stabilised, phases in ((False, "assumed"), (True, "stable")):
        bench = changed_lab(source={"stabilised_path": stabilised}, **tables)
        result = labctl.run(wanted(state=photon_pair(UNITARY)), bench, seed=1)
        assert (result.input_phases, result.undetermined) == (phases, [])
        assert ("stabilised_path = true" in " ".join(result.warnings)) != stabilised
        assert result.rho_hw == pytest.approx(TRUTH, abs=0.02)


def test_swapped_outputs_are_not_calibrated_as_efficiencies(calibrated, cli, monkeypatch):
    tables = preset("lab")
    bench = build_bench(Document("lab", tables), "lab")
    true_buckets = bench.detector.config.true_buckets()
    monkeypatch.setattr(type(bench.detector.config), "true_buckets", lambda _: true_buckets)
    tables["detector"]["buckets"][0]["outputs"] = [0, 1, 3]
    tables["detector"]["buckets"][1]["outputs"] = [2, 4, 5]
    write("swapped.toml", "\n".join(toml_lines(tables)))
    done = cli("calibrate", "--bench", "swapped.toml", "--drift")
    assert "`outputs`" in done.out + done.err


def test_three_buckets_are_calibrated_and_serve_the_direct_schedule():
    buckets = [{"channels": [2 * b + 1, 2 * b + 2]} for b in range(3)]
    detector = preset("lab")["detector"] | {"buckets": buckets}
    bench = changed_lab(detector=detector)
    labctl.calibrate(bench, seed=1)
    assert len(labctl.load_calibration().detector.efficiency) == 3
    result = labctl.run(wanted(schedule="direct", preparation=photon_pair(UNITARY)), bench, seed=1)
    assert np.abs(pulls(result, TRUTH)).max() < 4


def test_a_prepared_state_through_the_wire_emulators():
    """It has the preset's chip. The manual's first page calibrates it from nothing."""
    asked = wanted(preparation=photon_pair(UNITARY))
    with_calibration("sim:lab", db="presets.db")
    known = labctl.load_calibration(1, db="presets.db")
    renamed = {"chip": "emulated-lab-6-0", "detector": None, "instruments": {}}
    labctl.import_calibration(
        write("chip.json", known.model_copy(update=renamed).model_dump_json())
    )
    with emulated(asked, chip="lab") as bench:
        labctl.calibrate("bench.toml", drift=True, seed=1)
        result = labctl.run(asked, "bench.toml")
        assert_within_limits_and_safe(bench)
    delays = list(labctl.load_calibration().detector.delays_ps.values())
    assert np.ptp(bench.servers["detector"].emulator.cables_ps + delays) < 200
    assert result.rho_hw == pytest.approx(TRUTH, abs=0.025)
