"""Calibrating a vendor's processor, and running on it, as a user would."""

import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import ConfigError
from labctl.store.calibrations import SweepStore
from tests.support.builders import haar, register, sql, write

EXPERIMENT = labctl.Experiment(
    modes=3,
    photons=2,
    shots=20_000,
    preparation={"fock": [1, 1, 0], "unitary": haar(3, 1).tolist()},
)
OUTSIDE = labctl.Experiment(modes=3, photons=2, shots=20_000, state={"random": 1})
LASER = """
laser_switch = { driver = "sim-switch" }
meters = [{ driver = "sim-meter" }]
source = { stabilised_path = true }
[probe]
inputs = [1, 2, 3, 4, 5, 6]
source_position = 8
reference = { position = 7, phases_rad = [0, 0.7, 2.8, 6.3, 11.2, 17.5] }
"""


@pytest.fixture(autouse=True)
def _drivers(monkeypatch):
    names = ("Untouchable", "Reversing", "Correcting")
    own = {name.lower(): f"tests.support.own_processor:{name}" for name in names}
    register(monkeypatch, "labctl.drivers", own | {"toy": "tests.architecture.toy_chip:ToyChip"})


def bench(chip, more="", detector=""):
    text = f"""
chip = {{ {chip} }}
detector = {{ driver = "sim-buckets"{detector} }}
calibration = {{ max_settings = 60 }}
"""
    write("bench.toml", text + more)
    return "bench.toml"


def pulls(result, experiment):
    """The errors of a result on a perfect source, in its own error bars."""
    exact = experiment.model_copy(update={"shots": 10**10})
    error = result.rho_hw - labctl.run(exact, "sim:ideal", seed=1, db="ideal.db").rho_hw
    bars = result.rho_hw_std
    return np.append(
        error.real / bars.real, (error.imag / (bars.imag + 1e-9))[np.triu_indices(3, 1)]
    )


def test_the_miss_enters_the_budget_and_travels_with_the_run(cli):
    file = bench('driver = "sim-processor", errors = "erratic", inner = "triangular"')
    before = labctl.run(EXPERIMENT, file, seed=1)
    assert "processor" not in before.error_budget
    assert np.abs(pulls(before, EXPERIMENT)).max() > 4

    summary = cli("calibrate", "--bench", file, "--seed", 1, "--json").json
    assert summary["active"] and summary["chip"] == "sim-processor"
    after = labctl.run(EXPERIMENT, file, seed=1)
    assert not after.warnings
    assert np.abs(pulls(after, EXPERIMENT)).max() < 3
    largest = max(after.error_budget, key=lambda cause: np.abs(after.error_budget[cause]).sum())
    assert largest == "processor"
    assert labctl.plan(EXPERIMENT, file).precision_floor > 0.005

    assert cli("export", "last", "run.labctl").status == 0
    labctl.import_archive("run.labctl", db="laptop.db")
    again = labctl.analyze(db="laptop.db")
    assert again.rho_hw == pytest.approx(after.rho_hw, abs=1e-3)
    assert again.rho_hw_std == pytest.approx(after.rho_hw_std, rel=0.25, abs=1e-9)

    (warning,) = labctl.run(OUTSIDE, file, seed=1).warnings
    assert "has not seen the losses of the inputs" in warning


@pytest.mark.slow
def test_it_is_shown_and_passed_on_without_any_heater(cli):
    file = bench('driver = "toy", modes = 6')
    assert labctl.calibrate(file, seed=1).chip == "sim:toy-6"
    assert labctl.refit_calibration(1).passed is None
    assert cli("calibration", "compare", 1, 2, "--json").json["miss_percent"]["rms"] < 1e-9
    labctl.export_calibration(1, "out.json")
    stored = json.loads(Path("out.json").read_text(encoding="utf-8"))
    page = labctl.calibration_report(1).read_text(encoding="utf-8")
    for text in (cli("calibration", "show", 1).out, json.dumps(stored), page):
        assert not any(word in text for word in ("resistance", "rad_per_mw", " mW"))
    assert labctl.import_calibration("out.json", file, db="other.db").active

    stored["model"]["modes"] = 6.0
    write("edited.json", json.dumps(stored))
    assert labctl.import_calibration("edited.json", db="other.db").modes == 6
    stored["model"]["input_phase_rad"] = [0]
    write("short.json", json.dumps(stored))
    with pytest.raises(labctl.InputError, match="input_phase_rad must have 6 values"):
        labctl.import_calibration("short.json", db="other.db")
    with pytest.raises(labctl.InputError, match="no model to refine"):
        labctl.calibrate(file, refine=True)


def test_a_resumed_calibration_takes_no_reading_twice(monkeypatch):
    file, add = bench('driver = "sim-processor"'), SweepStore.add

    def interrupted(store, sweep, name, reading):
        if len(sweep.readings) == 25:
            raise KeyboardInterrupt
        add(store, sweep, name, reading)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SweepStore, "add", interrupted)
        labctl.calibrate(file, seed=3)
    assert labctl.calibrate(file, resume=True).active
    assert sql("labctl.db", "SELECT count(*) FROM readings")[0][0] == 60
    labctl.calibrate(file, seed=3, db="whole.db")
    whole = labctl.load_calibration(db="whole.db")
    assert labctl.load_calibration().uncertainty == whole.uncertainty


@pytest.mark.slow
def test_a_laser_gives_the_ports_for_a_state_from_outside():
    # One processor's fixed errors are a single draw, so their coverage is left to the benchmark.
    chip = 'driver = "sim-processor", errors = "erratic", port_loss_db = 3'
    chip += ", input_phases_rad = [0, 2, -1, 3, 1, -2]"
    hidden = ", declared = false, buckets = [{ efficiency = 0.9 }, { efficiency = 0.6 }]"
    file = bench(chip, LASER, hidden)
    assert labctl.calibrate(file, seed=1).active
    assert labctl.calibrate(file, seed=1, detectors=False).active
    efficiency = labctl.load_calibration().detector.efficiency
    assert efficiency[1] / efficiency[0] == pytest.approx(0.6 / 0.9, rel=0.03)
    result = labctl.run(OUTSIDE, file, seed=1)
    assert all("unequal outputs within a bucket" in each for each in result.warnings)
    assert np.abs(pulls(result, OUTSIDE)).max() < 3
    assert np.abs(result.rho_hw_std).max() < 0.03


def test_a_wrong_driver_fails_and_later_runs_say_so(cli, caplog):
    file = bench('driver = "reversing", modes = 6')
    assert cli("calibrate", "--bench", file, "--seed", 1).status == 1
    assert "Check the order of the inputs" in labctl.calibrations()[0].problems[0]
    labctl.plan(EXPERIMENT, file)
    assert "taken as perfect" in caplog.text


@pytest.mark.slow
def test_a_driver_may_correct_the_angles():
    noise = 'theta_noise_rad = 0.02, phi_noise_rad = 0.03, noise_drawn = "once"'
    file = bench(f'driver = "correcting", modes = 6, {noise}')
    assert labctl.calibrate(file, seed=1).active
    assert np.abs(pulls(labctl.run(EXPERIMENT, file, seed=1), EXPERIMENT)).max() < 3


def test_a_rehearsal_keeps_the_real_drivers_limits_and_never_opens_it():
    chip = 'driver = "sim-processor", rehearses = {{ driver = "untouchable", {} }}'
    file = bench(chip.format("max_phi = 6.1"))
    assert labctl.calibrate(file, seed=1).kind == "simulated"
    assert labctl.run(EXPERIMENT, bench(chip.format("settle_s = 1")), seed=1).kind == "simulated"
    with pytest.raises(ConfigError, match=r"refuses over 75%.*vendor's range"):
        labctl.calibrate(bench(chip.format("max_phi = 1")))
    with pytest.raises(labctl.InputError, match=r"rehearses\.max_fi"):
        labctl.calibrate(bench(chip.format("max_fi = 1")))
    with pytest.raises(ConfigError, match=r"chip\.rehearses"):
        labctl.calibrate(bench('driver = "untouchable"'))


@pytest.mark.slow
def test_a_mesh_without_a_size_keeps_that_of_its_calibration():
    assert labctl.calibrate("sim:noisy", seed=1).active
    small = labctl.Experiment(modes=2, photons=1, shots=1000, preparation={"fock": [1, 0]})
    assert "processor" in labctl.run(small, "sim:noisy", seed=1).error_budget
    assert "processor" not in labctl.run(small, "sim:ideal", seed=1).error_budget
