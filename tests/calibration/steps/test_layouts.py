"""Whole calibrations and runs on chips that are not Clements' rectangle."""

from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration.chip.compiler import compile_buckets
from calibration.chip.model import ChipModel
from calibration.measuring.settings_choice import haar_unitaries, two_bucket_wiring
from calibration.mesh.layout import Layout
from calibration.mesh.named import named_layout, rectangular
from drivers import ConfigError, LimitError
from labctl.bench.bench import build_bench
from labctl.display.text.words import toml_lines
from labctl.files.settings import Document
from labctl.program.calibration_use import use_active_calibration
from labctl.program.compiling import prepare_program
from sim_backend.chip.laser import probe_table
from sim_backend.presets import lab, outside, realistic
from sim_backend.scoring import specimen_bench, true_fidelities
from tests.support.builders import haar
from tests.support.lab import photon_pair, true_rho_hw
from tests.support.layouts import irregular, rows_of

UNITARY = haar(3, 2)
PREPARED = labctl.Experiment(modes=3, photons=2, shots=20_000, preparation=photon_pair(UNITARY))
LONE = tuple((step, guide) for step in range(14) for guide in range(step % 2, 5, 2))
LAYOUTS = {
    "triangular": "triangular",
    "symmetric": "symmetric",
    "irregular": rows_of(irregular()),
    "lone couplers": rows_of(Layout(6, LONE, LONE)),
}


def bench_of(tables):
    return build_bench(Document("chip", tables), "chip")


def assert_right(result, truth):
    for part in (np.real, np.imag):
        assert np.all(np.abs(part(result.rho_hw - truth)) <= 4 * part(result.rho_hw_std) + 1e-9)
    assert result.rho_hw_std.real.max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_calibrated_with_the_laser_and_measures_a_prepared_state(name):
    tables = lab("chip", 6, 0, layout=LAYOUTS[name])
    assert labctl.calibrate(bench_of(tables), seed=1).active
    assert labctl.load_calibration().model.layout == bench_of(tables).chip.layout
    assert_right(labctl.run(PREPARED, bench_of(tables), seed=1), true_rho_hw(UNITARY, 0.9))


@pytest.mark.slow
def test_symmetric_cells_are_calibrated_from_photons_alone():
    tables = lab("chip", 6, 1, layout="symmetric")
    for name in ("laser_switch", "meters", "probe"):
        del tables[name]
    assert labctl.calibrate(bench_of(tables), seed=1).active
    assert_right(labctl.run(PREPARED, bench_of(tables), seed=1), true_rho_hw(UNITARY, 0.9))


@pytest.mark.slow
def test_symmetric_cells_measure_a_state_from_outside_although_no_heater_sets_its_phases():
    tables = outside("chip", 6, 0, layout="symmetric")
    assert labctl.calibrate(bench_of(tables), seed=1).active
    assert labctl.load_calibration().model.input_phases_known
    wanted = labctl.Experiment(modes=3, photons=2, shots=20_000, state=photon_pair(UNITARY))
    assert_right(labctl.run(wanted, bench_of(tables), seed=1), true_rho_hw(UNITARY, 1.0))


@pytest.mark.slow
def test_a_drift_of_symmetric_cells_is_followed():
    assert labctl.calibrate(specimen_bench(4, layout="symmetric"), seed=1, detectors=False).active
    drifted = {"layout": "symmetric", "drift_rad_per_hour": 0.1, "age_hours": 1}
    bench, old = specimen_bench(4, **drifted), labctl.load_calibration().model
    assert labctl.calibrate(bench, drift=True, seed=2, detectors=False).active
    before, after = (
        true_fidelities(specimen_bench(4, **drifted), model, 20, seed=0)[1].mean()
        for model in (old, labctl.load_calibration().model)
    )
    assert before < 0.99 and after > 0.999


@pytest.mark.slow
def test_a_chip_too_large_for_the_dense_solver_is_calibrated():
    bench = specimen_bench(9, layout="symmetric", crosstalk_onto="layout")
    assert labctl.calibrate(bench, seed=1, detectors=False).active
    amplitude, with_phases = true_fidelities(bench, labctl.load_calibration().model, 20, seed=0)
    assert amplitude.mean() > 0.9995 and with_phases.mean() > 0.998


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        (10, r"no path from input 0 to the outputs \[3, 4, 5\]"),
        (20, "6 modes need 15 cells or lone couplers, and it has 10"),
    ],
)
def test_a_shallow_layout_is_refused_with_what_it_cannot_reach(parts, cause):
    whole = rectangular(6)
    shallow = Layout(6, whole.heaters[:parts], whole.couplers[:parts])
    wanted = PREPARED.model_copy(update={"schedule": "compact"})
    with pytest.raises(LimitError, match=f"out of this chip's reach.*{cause}.*Out of reach: "):
        labctl.plan(wanted, bench_of(realistic("chip", 6, 0, rows_of(shallow))))


@pytest.mark.slow
def test_symmetric_cells_make_any_circuit_for_a_fock_state():
    """The calibration knows the inputs' phases, but a Fock state does not need them set."""
    tables = lab("chip", 4, 0, layout="symmetric") | {"probe": probe_table(4)}
    assert labctl.calibrate(bench_of(tables), seed=1).active
    unitaries = [haar(4, seed).tolist() for seed in range(12)]
    wanted = labctl.Experiment(
        modes=4,
        photons=2,
        shots=100,
        schedule="unitaries",
        unitaries=unitaries,
        state={"fock": [1, 1, 0, 0]},
    )
    bench = bench_of(tables)
    program = prepare_program(wanted, bench, use_active_calibration(bench, Path("labctl.db")))
    assert max(setting.error for setting in program.settings) < 0.05


def test_a_calibration_is_not_used_for_another_layout():
    ones = np.ones(12)
    model = ChipModel.from_heaters(rectangular(4), list(range(12)), 1000 * ones, 50 * ones, ones)
    with pytest.raises(ConfigError, match="another layout"):
        specimen_bench(4, layout="triangular").chip.use(model)


def test_spare_heaters_stand_in_for_a_dead_one():
    layout, rng = named_layout("symmetric", 6), np.random.default_rng(0)
    ones = np.ones(len(layout.shifters))
    whole = ChipModel.from_heaters(layout, list(range(len(ones))), ones, 50 * ones, 2 * ones)
    wiring, targets = two_bucket_wiring(6), haar_unitaries(4, 6, rng)
    for dead in (0, 8, 14, 21):
        model = whole.changed(dead=[dead], held=[dead, *whole.held])
        found = compile_buckets(model, targets, wiring, 100 * ones, 0.01, quickly=True)
        assert found.error.max() < 0.01 and not found.power_mw[:, dead].any()


@pytest.mark.parametrize(
    "limit", [dict.fromkeys(range(14), 9.0) | {3: 2.0}, [9, 9, 9, 2] + [9] * 10]
)
def test_limits_go_by_heater_on_a_layout_with_static_phases(limit):
    tables = realistic("chip", 4, 0, "symmetric")
    tables["chip"]["limits"]["max_voltage_v"] = limit
    assert bench_of(tables).chip.bank.envelope.voltage_v[:14].tolist() == [9, 9, 9, 2] + [9] * 10


@pytest.mark.slow
def test_an_open_heater_without_an_effect_does_not_stop_a_calibration():
    whole = rectangular(3)
    rows = rows_of(Layout(3, (*whole.heaters, (9, 0)), whole.couplers))
    outcome = labctl.calibrate(
        specimen_bench(3, layout=rows, dead_heaters=[6]), detectors=False, seed=1
    )
    assert outcome.active and "on the output side" in outcome.problems[0]


@pytest.mark.slow
def test_the_queue_refreshes_a_large_drift_of_symmetric_cells():
    tables = lab("chip", 4, 0, layout="symmetric")
    assert labctl.calibrate(bench_of(tables), seed=1).active
    tables["heaters"][0]["chip"] |= {"drift_rad_per_hour": 0.2, "age_hours": 1}
    Path("bench.toml").write_text("\n".join(toml_lines(tables)))
    wanted = labctl.Experiment(modes=2, photons=1, shots=500, preparation={"fock": [1, 0]})
    labctl.queue([wanted] * 2, "bench.toml", seed=1)
    assert labctl.load_calibration().method == "drift"
