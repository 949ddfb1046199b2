"""Chips that are unlike the simplest model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from drivers import ConfigError
from drivers.heating.limits import Loads
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from sim_backend.chip.specimen import PLAIN
from sim_backend.presets import realistic
from sim_backend.scoring import specimen_bench, true_fidelities
from tests.support.builders import experiment, haar, write
from tests.support.lab import photon_pair, true_rho_hw

pytestmark = pytest.mark.slow

UNITARY = haar(3, 2)
PREPARED = labctl.Experiment(modes=3, photons=2, shots=50_000, preparation=photon_pair(UNITARY))


def bench_of(tables):
    return build_bench(Document("chip", tables), "chip")


@given(st.integers(0, 1000), st.floats(0, 5))
def test_a_common_ground_is_that_of_kirchhoffs_laws(seed, ground_ohm):
    rng = np.random.default_rng(seed)
    ohm, volts = rng.uniform(800, 1200, 30), rng.uniform(3, 10, 30)
    amperes = np.linalg.solve(np.diag(ohm) + ground_ohm, volts)
    loads = Loads(ohm, np.zeros(30), ground_ohm)
    power_mw = loads.power_mw(volts, "voltage")
    assert power_mw == pytest.approx(1e3 * amperes**2 * ohm)
    assert loads.drive_for(power_mw, "voltage") == pytest.approx(volts)
    assert loads.response(1e3 * amperes, "current") == pytest.approx(volts)


@pytest.mark.parametrize("onto", ["heaters", "layout"])
def test_crosstalk_of_a_fifth_is_calibrated_and_no_heater_is_called_dead(onto):
    bench = specimen_bench(crosstalk=0.2, crosstalk_onto=onto, ground_ohm=2)
    assert labctl.calibrate(bench, seed=1, detectors=False).active
    model = labctl.load_calibration().model
    assert (model.held, model.ground_ohm) == ([], pytest.approx(2, rel=0.02))
    assert true_fidelities(bench, model, 30, seed=0)[0].mean() > 0.999


def test_too_short_a_wait_is_measured_spoils_no_calibration_and_is_named_in_every_run():
    tables = realistic("chip", 4, 0, thermal_time_s=0.01)
    assert "settle_s = 0.02 is too short" in labctl.calibrate(bench_of(tables), seed=1).problems[0]
    made, wanted = labctl.load_calibration(), experiment(2, 1, shots=2000)
    assert made.residual < 0.005 and 0.05 < made.settling.steady_s < 0.2
    assert "settle_s" in " ".join(labctl.run(wanted, bench_of(tables), seed=1).warnings)
    tables["chip"]["settle_s"] = made.settling.steady_s
    assert not labctl.run(wanted, bench_of(tables), seed=1).warnings


def test_photons_of_another_wavelength_are_named_although_their_state_is_unknown():
    bench = specimen_bench(photon_offset_nm=15)
    found = labctl.calibrate(bench, seed=1)
    assert "wavelength" in found.problems[0]
    # Without the shift it is about 0.0006.
    assert found.expected_error > 0.002
    assert labctl.load_calibration().coupler_shift_rad == pytest.approx(0.03, abs=0.012)
    assert "wavelength" in " ".join(labctl.run(experiment(shots=2000), bench, seed=1).warnings)


def test_a_chip_without_input_side_heaters_is_calibrated_and_measures():
    tables = realistic("chip", 6, 0) | {"source": {"inputs": [0, 1]}}
    tables["chip"]["channels"] = ["none" if h < 10 and h % 2 == 0 else h for h in range(30)]
    found = labctl.calibrate(bench_of(tables), seed=1)
    assert found.active and not found.problems
    result = labctl.run(PREPARED, bench_of(tables), seed=1)
    assert result.rho_hw == pytest.approx(true_rho_hw(UNITARY, 1), abs=0.015)
    tables["chip"]["channels"][10] = "none"
    with pytest.raises((ConfigError, labctl.InputError), match="not phi of cell 5"):
        bench_of(tables)


def test_a_table_may_leave_out_the_input_side_heaters():
    bench = specimen_bench(**PLAIN)
    chip, inputs = bench.devices["heaters.1"].specimen, [0, 2, 4, 6, 8]
    chip.offset_rad[inputs] = 0
    rows = [
        f"{h},{chip.resistance_ohm[h]},{chip.power_2pi_mw[h]},{chip.offset_rad[h]}\n"
        for h in range(30)
        if h not in inputs
    ]
    table = write("t.csv", "channel,resistance_ohm,power_2pi_mw,offset_rad\n" + "".join(rows))
    labctl.import_calibration(table, bench)
    assert labctl.load_calibration().model.held == inputs
    assert labctl.run(PREPARED, bench, seed=1).input_phases == "prepared"
    assert labctl.run(experiment(shots=2000), bench, seed=1).input_phases == "unknown"
