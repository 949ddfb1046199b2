"""What a plan promises, what it blames, and what it says that it cannot tell."""

from dataclasses import replace

import numpy as np
import pytest

import labctl
from labctl import Experiment, InputError
from labctl.bench.bench import build_bench
from labctl.files.settings import Document
from labctl.physics.emission import ExpectedSource
from labctl.program.compiling import prepare_program
from labctl.program.forecast import expected_source, forecast_of
from labctl.reconstruct.errors.budget import CAUSES, REMEDIES
from labctl.reconstruct.forecast.clicks import ExpectedClicks
from labctl.reconstruct.forecast.expected import Budget
from sim_backend.presets import declared_buckets, preset
from tests.support.builders import haar, write
from tests.support.shared import with_calibration

MESH = '[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-buckets"\n'


def rms(bars):
    return np.sqrt(np.mean(np.abs(bars) ** 2))


def click_bench(modes, merged=False, **source):
    buckets = declared_buckets(2 * modes, merged)
    detector = {"driver": "sim-clicks", "buckets": buckets, "source": source}
    return build_bench(Document("b", {"chip": {"driver": "sim-mesh"}, "detector": detector}), "b")


@pytest.mark.parametrize("fock", [[1, 1, 0], [2, 0, 1], [1, 1, 1]])
def test_the_expected_clicks_are_the_simulators_at_every_level(fock):
    photons, unitary = sum(fock), haar(3, 1)
    state = {"fock": fock, "unitary": unitary.tolist()}
    wanted = Experiment(modes=3, photons=photons, shots=1, schedule="compact", state=state)
    bench = click_bench(3, kind="dot", g2=0.002, visibility=0.7, transmission=0.2)
    program = prepare_program(wanted, bench, None)
    source = ExpectedSource(wanted.state.build(3, photons), tuple(fock), unitary, 0.7, 0.2, 0.001)
    record = ExpectedClicks(program.data(), source).data(np.ones(len(program.schedule))).records[5]
    bench.chip.apply(program.settings[5])
    law = bench.detector.probabilities((0,))
    law /= law[np.bitwise_count(np.arange(len(law))) == photons].sum()
    assert record.patterns == pytest.approx({p: law[p] for p in record.patterns}, rel=0.01)


def test_the_expected_error_has_the_states_own_bias_for_that_of_the_worst_state():
    preparation = {"fock": [1, 1, 0], "unitary": haar(3, 1).tolist()}
    wanted = Experiment(modes=3, photons=2, shots=10**4, schedule="full", preparation=preparation)
    program = prepare_program(wanted, click_bench(3), None)
    source = replace(expected_source(program)[0], visibility=0.8, transmission=0.1)
    found = forecast_of(program, source).budget(np.full(len(program.schedule), 1e4))
    assert found.bias < 0.1 * found.precision
    wide = Budget(0.5, {"shot_noise": 0.03, "schedule": 0.5}, bias=0.04)
    assert wide.expected_error == pytest.approx(0.05)


def test_a_whole_state_that_only_fock_mle_can_take_gets_no_precision(cli, monkeypatch):
    with_calibration("sim:realistic:2")
    monkeypatch.setattr("labctl.reconstruct.fitting.visible_size.MAX_PARAMETERS", 44)
    wanted = Experiment(modes=3, photons=2, shots=500, schedule="full", state={"random": 1})
    found = labctl.plan(wanted, "sim:realistic:2").to_json()
    assert (found["precision"], found["precision_floor"], found["error_budget"]) == (None, None, {})
    assert found["perfect_chip_precision"] > 0
    assert "cannot be forecast" in found["remarks"][0]
    result = labctl.run(wanted, "sim:realistic:2", seed=0)
    assert result.estimator == "fock-mle" and "is not available" in " ".join(result.notes)


def test_a_plan_without_a_calibration_says_that_it_is_for_a_perfect_chip(cli):
    file = write("e.toml", "modes = 3\nphotons = 2\nshots = 100")
    said = cli("plan", file).out
    assert "the chip is taken as perfect" in said
    assert "maximally mixed" in said


@pytest.mark.parametrize("schedule", ["standard", "compact"])
def test_three_photons_on_two_and_two_detectors_are_refused_before_measuring(cli, schedule):
    head = f'modes = 5\nphotons = 3\nshots = 100\nschedule = "{schedule}"\n'
    file = write("e.toml", head + "[state]\nrandom = 1")
    bench = write("b.toml", MESH + "buckets = [{detectors = 2}, {detectors = 2}]")
    for command in ("plan", "run"):
        done = cli(command, file, "--bench", bench)
        assert (done.status, "fewer than 3 click detectors" in done.err) == (2, True)
    assert labctl.runs() == []


def test_one_bucket_with_too_few_detectors_is_warned_of_and_suffices():
    wanted = Experiment(modes=5, photons=3, shots=20_000, state={"fock": [1, 1, 1, 0, 0]})
    bench = write("b.toml", MESH + "buckets = [{detectors = 2}, {detectors = 3}]")
    (warning,) = labctl.plan(wanted, bench).warnings
    assert "2 click detectors for 3 photons" in warning
    result = labctl.run(wanted, bench, seed=1)
    assert (result.converged, result.warnings) == (True, [warning])
    assert rms(result.rho_hw - result.target_rho_hw) < 2 * rms(result.rho_hw_std)


@pytest.mark.slow
def test_a_state_from_outside_has_its_floor_its_cause_and_the_cost_of_undoing():
    def bench(**probe):
        tables = preset("outside")
        return build_bench(Document("lab", tables | {"probe": tables["probe"] | probe}), "lab")

    with_calibration("sim:outside")
    wanted = Experiment(modes=3, photons=2, shots=2000, schedule="optimal", state={"random": 1})
    plan = labctl.plan(wanted, bench(), precision=0.005)
    assert "states no error" in plan.remarks[0]
    assert 1.1 < plan.undoing.event_factor < 2
    # Each compared schedule has its configuration for the norm.
    assert next(o for o in plan.options if o.schedule == "compact").configurations == 13
    plain = wanted.model_copy(update={"undo_input_losses": False})
    assert labctl.plan(plain, bench()).undoing is None

    plan = labctl.plan(wanted, bench(loss_std_db=0.5))
    assert (plan.floor_cause, plan.floor_remedy) == ("input_losses", REMEDIES["input_losses"])
    endless = labctl.run(wanted.model_copy(update={"shots": 10**8}), bench(loss_std_db=0.5), seed=1)
    assert plan.precision_floor == pytest.approx(rms(endless.rho_hw_std), rel=0.15)
    precise = wanted.model_copy(update={"shots": None, "precision": 0.002})
    with pytest.raises(InputError, match=CAUSES["input_losses"]):
        labctl.run(precise, bench(loss_std_db=0.5))
