import numpy as np
import pytest

import labctl
from labctl.display.text.result import headline
from labctl.physics.density import from_real
from labctl.reconstruct import Options, reconstruct
from labctl.reconstruct.errors.intervals import fidelity_interval, purity_interval
from tests.support.builders import experiment, haar, simulate


def noise(rng, size, samples):
    errors = from_real(rng.normal(0, size, (samples, 9)))
    return errors - np.trace(errors, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3


def test_far_from_any_edge_it_is_the_gaussian_interval():
    """With a pure target the fidelity is one entry, which has two thirds of the variance."""
    target, rho = np.diag([1.0, 0, 0]), np.diag([0.5, 0.3, 0.2])
    errors = noise(np.random.default_rng(0), 0.01, 400)
    found = fidelity_interval(rho, errors, target)
    assert found == pytest.approx(0.5 + np.array([-1.96, 1.96]) * 0.01 * (2 / 3) ** 0.5, abs=0.002)


@pytest.mark.parametrize("spectrum", [(0.7, 0.3, 0), (0.69, 0.3, 0.01), (0.6, 0.3, 0.1)])
def test_it_covers_when_the_state_is_its_own_target(spectrum):
    rng, basis = np.random.default_rng(1), haar(3, 0)
    rho, errors = basis * spectrum @ basis.conj().T, noise(rng, 0.012, 200)
    estimates, purity = rho + noise(rng, 0.012, 150), np.sum(np.square(spectrum))
    uppers = [fidelity_interval(each, errors, rho)[1] for each in estimates[:30]]
    least, most = np.transpose([purity_interval(each, errors) for each in estimates])
    assert np.mean(np.isclose(uppers, 1)) >= 0.85
    assert np.mean((least <= purity) & (purity <= most)) >= 0.89


@pytest.mark.parametrize("white", [0.01, 0.03])
def test_a_state_that_looks_pure_may_be_a_little_mixed(white):
    rng, target = np.random.default_rng(2), np.diag([1.0, 0, 0])
    rho, errors = (1 - white) * target + white * np.eye(3) / 3, noise(rng, 0.012, 200)
    estimates = rho + noise(rng, 0.012, 40)
    assert np.mean([fidelity_interval(x, errors, target)[0] <= rho[0, 0] for x in estimates]) >= 0.9
    assert np.mean([purity_interval(x, errors)[0] <= np.sum(rho**2) for x in estimates]) >= 0.9


@pytest.mark.parametrize("spectrum", [(1, 0, 0), (0.7, 0.3, 0), (0.5, 0.3, 0.2)])
def test_a_lucky_estimate_does_not_collapse_the_interval(spectrum):
    """An estimate that hits the target claims no more than the target's own good runs do."""
    target, errors = np.diag(spectrum) * 1.0, noise(np.random.default_rng(3), 0.012, 400)
    usual = [fidelity_interval(target + each, errors, target)[0] for each in errors[:20]]
    overshoot = 0.03 * np.diag([2, -1, -1]) * (spectrum[0] == 1)
    lower, _ = fidelity_interval(target + overshoot, errors, target)
    assert 1 - lower > 0.15 * (1 - np.median(usual))


def test_a_figure_at_the_edge_is_printed_without_plus_or_minus():
    wanted = experiment(white=0.02)
    data = simulate(wanted, 2000, np.random.default_rng(0))
    shown = headline(reconstruct(data, None, wanted.target(), Options(samples=400)))
    assert "+-" not in shown["fidelity of rho_HW"] and "to 1.0000)" in shown["fidelity of rho_HW"]
    assert "+-" in shown["purity of rho_HW"]


def test_a_result_names_the_replicas_that_were_drawn(monkeypatch):
    monkeypatch.setattr("labctl.reconstruct.estimators.fock_mle._LARGE", 5)
    assert labctl.run(experiment(shots=500), seed=0).samples == 400
    assert labctl.analyze(estimator="fock-mle").samples == 100
