from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl import Experiment, InputError
from labctl.experiment import build_schedule
from labctl.physics import hw
from labctl.physics.detection import Bucket
from labctl.reconstruct import Options, reconstruct
from labctl.reconstruct.analysis.state import require_determined
from labctl.schedules.optimal import optimal
from labctl.store.runs import RunStore
from tests.support.builders import (
    experiment,
    experiment_file,
    haar,
    lift_by_permanents,
    pairs,
    simulate,
    source_bench,
    write,
)

SYSTEMS = [(3, 2), (7, 2), (4, 3), (3, 4), (6, 5), (9, 2)]


def analysed(wanted, estimator=None, shots=None, rng=None):
    return reconstruct(simulate(wanted, shots, rng), estimator, wanted.target(), Options())


def by_permanents(wanted, unitary):
    return np.trace(wanted.target().density_matrix() @ lift_by_permanents(unitary, wanted.photons))


@pytest.mark.parametrize(("modes", "photons"), SYSTEMS)
@pytest.mark.parametrize("schedule", ["compact", "optimal", "direct"])
def test_exact_probabilities_give_rho_hw(modes, photons, schedule):
    wanted = experiment(modes, photons, schedule=schedule)
    data = simulate(wanted)
    for estimator in ["counts-mle", "linear", *["parity-mle"] * (schedule == "compact")]:
        found = reconstruct(data, estimator, None, Options())
        assert np.abs(found.rho_hw - wanted.target().rho_hw()).max() < 1e-9


@pytest.mark.parametrize("estimator", ["counts-mle", "linear"])
def test_with_a_common_factor_there_are_operators_but_no_rho_hw(estimator):
    wanted = experiment(4, 2, schedule="compact")
    found = analysed(wanted, estimator)
    truth = [[by_permanents(wanted, each) for each in row] for row in hw.operators(4)]
    assert np.abs(found.operators - truth).max() < 1e-9
    assert found.rho_hw is None
    assert "share a factor" in found.notes[0]


def test_compact_has_as_few_configurations_as_promised():
    assert [len(build_schedule(experiment(m, 2, schedule="compact"))) for m in (3, 7)] == [12, 72]


@pytest.mark.parametrize("modes", [3, 7])
def test_at_equal_events_compact_is_as_precise_as_standard(modes):
    variances = []
    for name in ("standard", "compact"):
        data = simulate(experiment(modes, 2, white=0.2, schedule=name))
        found = reconstruct(data, None, None, Options(samples=4000))
        variances.append(found.events * np.sum(np.abs(found.rho_hw_std) ** 2))
    assert variances[1] == pytest.approx(variances[0], rel=0.04)


def test_optimal_beats_the_published_method_with_fewer_configurations():
    rng, losses = np.random.default_rng(0), []
    for seed in range(60):
        published = analysed(experiment(seed=seed, white=0.2), "parity-mle", 2000, rng)
        best = analysed(experiment(seed=seed, white=0.2, schedule="optimal"), None, 8000, rng)
        assert best.events == pytest.approx(published.events, abs=12)
        losses.append([1 - published.fidelity, 1 - best.fidelity])
    assert np.divide(*np.mean(losses, axis=0)) > 6


def test_slow_settling_makes_the_optimal_schedule_shorter():
    assert len(optimal(7, 2, settling_ratio=0.05)) < len(optimal(7, 2)) / 2


@pytest.mark.parametrize(("modes", "photons"), [(3, 2), (2, 2), (4, 2)])
def test_full_converges_to_the_whole_mixed_state(modes, photons):
    wanted, rng = experiment(modes, photons, white=0.3, schedule="full"), np.random.default_rng(0)
    runs = [[analysed(wanted, None, shots, rng) for _ in range(5)] for shots in (1000, 10**6)]
    few, many = (np.mean([1 - run.fock_fidelity for run in each]) for each in runs)
    assert many < min(1e-3, few / 50)
    assert np.abs(runs[1][0].rho_fock - wanted.target().density_matrix()).max() < 0.005


@given(st.integers(2, 4), st.integers(1, 4), st.integers(0, 10**6))
def test_any_unitarys_expectation_takes_n_plus_one_configurations(modes, photons, seed):
    unitary = haar(modes, seed)
    wanted = experiment(modes, photons, seed, schedule="expectation", unitary=pairs(unitary))
    assert len(build_schedule(wanted)) == photons + 1
    found = analysed(wanted).expectations["U"].value
    assert found == pytest.approx(by_permanents(wanted, unitary), abs=1e-8)


def test_for_two_photons_indistinguishability_is_the_hong_ou_mandel_visibility():
    bench, many = source_bench(visibility=0.83), {"modes": 2, "photons": 2, "shots": 10**8}
    pair = {"fock": [1, 1]}
    found = labctl.run(
        Experiment(**many, schedule="indistinguishability", state=pair), bench, seed=0
    )
    split = pair | {"unitary": pairs(np.array([[1, 1], [1, -1]]) / np.sqrt(2))}
    labctl.run(Experiment(**many, schedule="direct", state=split), bench, seed=0)
    labctl.export("last", "dip.csv")
    coincidences = next(r for r in Path("dip.csv").read_text().split() if r.startswith("0,1,1,1,"))
    visibility = 1 - 2 * int(coincidences.split(",")[-1]) / 10**8
    assert found.indistinguishability == pytest.approx(visibility, abs=4e-4)
    assert abs(found.indistinguishability - 0.83) < 4 * found.indistinguishability_std < 4e-4


def test_three_photons_give_the_cycle_and_every_pair():
    wanted = Experiment(
        modes=4,
        photons=3,
        shots=10**8,
        schedule="indistinguishability",
        state={"fock": [1, 0, 1, 1]},
    )
    found = labctl.run(wanted, source_bench(visibility=0.81), seed=0)
    values = [each.value for each in found.expectations.values()]
    assert values == pytest.approx([0.9**3, 0.81, 0.81, 0.81], abs=2e-3)


@pytest.mark.parametrize(
    ("target", "configurations", "exact"),
    [
        ({"fock": [1, 1, 0, 0, 0]}, 6, True),
        ({"fock": [1, 1, 0, 0, 0], "white": 0.1}, 6, False),
        ({"random": 3}, 36, True),
    ],
)
def test_the_fidelity_schedule_measures_only_what_matters(target, configurations, exact):
    wanted = Experiment(modes=5, photons=2, schedule="fidelity", state=target)
    mixture = [target | {"weight": 4}, {"random": 1}]
    emitted = Experiment(modes=5, photons=2, state={"mixture": mixture})
    schedule = build_schedule(wanted)
    found = reconstruct(simulate(emitted, schedule=schedule), None, wanted.target(), Options(200))
    truth = reconstruct(simulate(emitted), None, wanted.target(), Options()).fidelity
    assert len(schedule) == configurations
    assert 0 < found.fidelity_std < 0.01
    if exact:
        assert found.fidelity == pytest.approx(truth, abs=1e-6)
    else:
        assert truth <= found.fidelity < truth + 0.05
        assert "upper bound" in found.notes[-1]


def test_a_schedule_that_cannot_determine_the_state_is_refused_before_measuring(cli):
    schedule = build_schedule(experiment(schedule="compact"))
    with pytest.raises(InputError, match="not determined"):
        require_determined(replace(schedule, phases=0 * schedule.phases), (Bucket(),) * 2)
    devices = '[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-buckets"\n'
    bench = write("b.toml", devices + "buckets = [{detectors = 1}, {detectors = 1}]")
    for command in ("plan", "run"):
        done = cli(command, experiment_file(), "--bench", bench)
        assert (done.status, "not determined" in done.err) == (2, True)
    assert labctl.runs() == []


@pytest.mark.parametrize("schedule", ["compact", "optimal", "full", "direct", "fidelity"])
def test_every_schedule_is_run_resumed_exported_and_imported(cli, schedule, monkeypatch):
    file = experiment_file(top=f'total_shots = 200000\nschedule = "{schedule}"')
    whole = cli("run", file, "--seed", 3, "--json").json
    assert whole["fidelity"] > 0.98
    assert np.max(whole["rho_hw_std"]) < 0.02
    assert ("rho_fock" in whole and "fock_basis" in whole) == (schedule == "full")
    with monkeypatch.context() as patch:
        add = RunStore.add

        def add_and_stop(*arguments):
            add(*arguments)
            raise KeyboardInterrupt

        patch.setattr("labctl.store.runs.RunStore.add", add_and_stop)
        assert cli("run", file, "--seed", 3).status == 130
    assert cli("resume", "last", "--json").json["rho_hw"] == whole["rho_hw"]
    assert cli("export", "last", "counts.csv").status == 0
    assert cli("import", "counts.csv", "--modes", 3, "--photons", 2).status == 0
    again = cli("analyze", "last", "--json").json
    assert np.array(again["rho_hw"]) == pytest.approx(np.array(whole["rho_hw"]), abs=1e-6)


def test_an_expectation_table_is_imported_with_its_experiment(cli):
    file = experiment_file(
        top='shots = 500\nschedule = "indistinguishability"', state="fock = [1, 1, 0]"
    )
    found = cli("run", file, "--json").json
    cli("export", "last", "counts.csv")
    assert "--experiment" in cli("import", "counts.csv", "--modes", 3, "--photons", 2).err
    assert cli("import", "counts.csv", "--experiment", file).status == 0
    assert cli("analyze", "last", "--json").json["expectations"] == found["expectations"]


@pytest.mark.parametrize("schedule", ["standard", "compact", "optimal", "full"])
def test_a_plans_duration_and_precision_come_true(cli, schedule):
    cli("init")
    wanted = experiment(white=0.3, shots=1000)
    options = labctl.plan(wanted, "bench.toml", precision=0.005).options
    option = next(each for each in options if each.schedule == schedule)
    wanted = experiment(white=0.3, schedule=schedule, total_shots=option.total_shots)
    planned, result = labctl.plan(wanted, "bench.toml"), labctl.run(wanted, "bench.toml", seed=0)
    reached = np.sqrt(np.mean(np.abs(result.rho_hw_std) ** 2))
    assert [planned.precision, 0.005] == pytest.approx([reached] * 2, rel=0.2)
    took = labctl.load_run()["duration_s"]
    assert [planned.duration_s, option.duration_s] == pytest.approx([took] * 2, rel=0.2)
