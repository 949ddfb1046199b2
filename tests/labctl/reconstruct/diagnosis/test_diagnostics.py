from dataclasses import replace

import numpy as np
import pytest

import labctl
from labctl import Experiment
from labctl.experiment import build_schedule
from labctl.physics.detection import Bucket
from labctl.reconstruct import Options, reconstruct
from labctl.reconstruct.fitting.likelihood import THRESHOLD
from tests.support.builders import (
    experiment,
    haar,
    matrix,
    outside,
    pairs,
    reference,
    simulate,
    source_bench,
    write,
)
from tests.support.hidden import analysed, with_noise


def imported(cli, name, *flags):
    table = outside(f"reference/{name}.csv")
    assert cli("import", table, "--modes", 3, "--photons", 2, *flags).status == 0


def worst_entry(found, name):
    return np.abs(matrix(found["rho_hw"]) - matrix(reference(name)["rho_hw"])).max()


def test_the_lossy_reference_needs_its_efficiencies(cli):
    imported(cli, "m3n2_lossy")
    assert "Warning: Bad fit" in cli("analyze", "last").out
    told = cli("analyze", "last", "--efficiency", 0.8, 0.55, "--json").json
    imported(cli, "m3n2_lossy", "--efficiency", 0.8, 0.55)
    found = cli("analyze", "last", "--json").json
    assert found["rho_hw"] == told["rho_hw"]
    assert found["fit"]["good"] and not found["warnings"]
    assert worst_entry(found, "m3n2_lossy") < 0.004


def test_the_distinguishable_reference_misleads_only_fock_mle_and_that_is_flagged(cli):
    imported(cli, name := "m3n2_partly_distinguishable")
    found = cli("analyze", "last", "--json").json
    assert found["fit"]["good"]
    assert worst_entry(found, name) < 0.004
    assert "distinguishable" in cli("analyze", "last", "--estimator", "fock-mle").out
    assert not labctl.load_result().fit.good


@pytest.mark.parametrize("shots", [8, 2000])
def test_clean_runs_are_rarely_flagged(shots):
    rng = np.random.default_rng(0)
    runs = (simulate(experiment(seed=seed), shots, rng) for seed in range(150))
    assert sum(bool(reconstruct(data, None, None, Options()).warnings) for data in runs) <= 2


@pytest.mark.parametrize("seed", range(4))
def test_counts_that_are_only_unphysical_are_not_put_down_to_an_efficiency(seed):
    """They have 2 % more contrast than a pure state can give, which no efficiency explains."""
    cyclic = {"amplitudes": {"1,1,0": 1, "0,1,1": 1, "1,0,1": 1}}
    wanted = Experiment(modes=3, photons=2, state=cyclic)
    schedule = build_schedule(wanted)
    # White noise has a fidelity of 1/6, so this mixes in a share of -2 % of it.
    chances = np.maximum(with_noise(wanted, schedule, fidelity=1 + 0.02 * 5 / 6), 0)
    rng = np.random.default_rng(seed)
    fit = analysed(schedule, chances, None, 20_000 * len(schedule), rng, samples=0).fit
    assert fit.physical_p_value < THRESHOLD < fit.p_value
    assert not fit.good and fit.cause == "unknown"


@pytest.mark.parametrize(("efficiency", "cause"), [(0.987, None), (0.8, "efficiency")])
def test_a_ratio_that_is_a_little_off_is_no_fault_and_a_large_one_is_named(efficiency, cause):
    true = (Bucket(), Bucket(efficiency=efficiency))
    data = simulate(experiment(), 20_000, np.random.default_rng(0), true)
    found = reconstruct(replace(data, buckets=(Bucket(), Bucket())), None, None, Options(200))
    assert (found.fit.good, found.fit.cause) == (cause is None, cause)
    assert ("off by 1." in " ".join(found.notes)) == (cause is None)
    assert ("bucket B is about 0.80" in " ".join(found.warnings)) == (cause is not None)


def test_the_configuration_that_disagrees_is_named():
    data = simulate(experiment(), 5000, np.random.default_rng(0))
    data.by_pass[0, 17] = data.by_pass[0, 17, ::-1] + [400, 0, 0]
    found = reconstruct(data, "linear", None, Options())
    assert found.fit.worst[0].configuration == data.schedule.describe(17)
    assert data.schedule.describe(17) in found.warnings[0]


@pytest.mark.parametrize(("second", "drifts"), [(0.0, False), (0.3, True)])
def test_drift_between_passes_is_noticed(second, drifts):
    rng = np.random.default_rng(0)
    passes = [simulate(experiment(white=white), 5000, rng) for white in (0.0, second)]
    data = replace(passes[0], by_pass=np.concatenate([each.by_pass for each in passes]))
    found = reconstruct(data, None, None, Options())
    assert found.fit.good
    assert any("Drift" in warning for warning in found.warnings) == drifts


def test_surplus_photons_are_noticed():
    bench = source_bench(extra_photon=0.05, transmission=0.6)
    found = labctl.run(experiment(shots=2000), bench, seed=0)
    accepted = 0.95 * 0.6**2 + 0.05 * 3 * 0.6**2 * 0.4
    assert found.fit.surplus == pytest.approx(0.05 * 0.6**3 / accepted, rel=0.1)
    assert "Surplus photons" in found.warnings[-1]


def test_dark_counts_that_stand_in_for_lost_photons_are_allowed_for():
    buckets = "{efficiency = 0.9, dark_counts = 0.004}, {efficiency = 0.6, dark_counts = 0.001}"
    text = f'[chip]\ndriver = "sim-mesh"\n[detector]\ndriver = "sim-buckets"\nbuckets = [{buckets}]'
    bench = write("b.toml", text + "\nsource = {transmission = 0.2}")
    wanted = experiment(white=0.1, shots=10**6)
    told = labctl.run(wanted, bench, seed=0)
    untold = labctl.analyze(dark_counts=[0, 0])
    errors = [np.abs(each.rho_hw - each.target_rho_hw).max() for each in (told, untold)]
    assert errors[0] < 0.002 < 0.008 < errors[1]
    assert told.buckets[0] == Bucket(efficiency=0.9, dark_counts=0.004)


def test_the_simulated_source_reproduces_the_distinguishable_reference():
    known = reference("m3n2_partly_distinguishable")
    state = {"fock": [1, 1, 0], "unitary": known["then_pass"]}
    wanted = Experiment(modes=3, photons=2, shots=10**11, state=state)
    labctl.run(wanted, source_bench(visibility=known["indistinguishability"]), seed=0)
    labctl.export("last", "out.csv")
    rows = {
        tuple(r[:4] + r[5:6]): r[6]
        for r in np.loadtxt("out.csv", int, delimiter=",", skiprows=1).tolist()
    }
    for *label, chances in known["p_n_b"]:
        assert [rows[*label, n] / 1e11 for n in range(3)] == pytest.approx(chances, abs=2e-5)


def test_partly_distinguishable_photons_fit_counts_mle_but_not_fock_mle():
    state = {"fock": [1, 1, 0], "unitary": pairs(haar(3, 1))}
    wanted = Experiment(modes=3, photons=2, shots=10**5, state=state)
    assert labctl.run(wanted, source_bench(visibility=0.7), seed=0).fit.good
    assert not labctl.analyze(estimator="fock-mle").fit.good


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--efficiency", 0.8], "needs 2 values"),
        (["--efficiency", 80, 55], "less than or equal to 1"),
        (["--rank", 1], "only fock-mle"),
        (["--estimator", "fock-mle", "--rank", 7], "from 1 to"),
        (["--samples", 3], "samples must be"),
        (["--detectors", 1, 1, "--estimator", "linear"], "cannot record"),
        (["--target", "other.toml"], "has M = 5"),
    ],
)
def test_bad_options_are_explained(cli, flags, said):
    write("other.toml", "modes = 5\nphotons = 2\nstate = {random = 1}")
    labctl.run(experiment(shots=100), seed=0)
    done = cli("analyze", "last", *flags)
    assert done.status == 2
    assert said in done.err
