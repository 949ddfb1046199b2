import numpy as np
import pytest
from scipy.optimize import approx_fprime

import labctl
from labctl.physics import physical_state
from labctl.physics.density import from_real, to_real
from labctl.physics.detection import Bucket
from labctl.reconstruct import Options, reconstruct
from labctl.reconstruct.estimators import parity_mle
from tests.support.builders import experiment, simulate

SYSTEMS = [(2, 1), (3, 1), (3, 2), (5, 2), (5, 3), (5, 4), (7, 2)]
ESTIMATORS = ["linear", "parity-mle"]


@pytest.mark.parametrize(("modes", "photons"), SYSTEMS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_exact_probabilities_give_the_exact_state(estimator, modes, photons):
    fock = {"fock": [photons] + [0] * (modes - 1)}
    for wanted in (experiment(modes, photons), experiment(modes, photons, state=fock)):
        result = reconstruct(simulate(wanted), estimator, None, Options())
        assert result.converged
        assert np.abs(result.rho_hw - wanted.target().rho_hw()).max() < 1e-9


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_unequal_multiplexed_dark_buckets_are_corrected(estimator):
    buckets = Bucket(efficiency=0.8, detectors=4, dark_counts=0.01), Bucket(efficiency=0.5)
    result = reconstruct(simulate(experiment(), buckets=buckets), estimator, None, Options())
    assert np.abs(result.rho_hw - experiment().target().rho_hw()).max() < 1e-9


@pytest.mark.parametrize("estimator", ESTIMATORS[1:])
@pytest.mark.parametrize("pattern", [[1, 1, 0], [2, 0, 0], [0, 1, 0], [1, 0]])
def test_eigenstates_are_fitted_soundly(estimator, pattern):
    wanted = experiment(len(pattern), sum(pattern), state={"fock": pattern})
    for seed in range(10):
        data = simulate(wanted, 2000, np.random.default_rng(seed))
        result = reconstruct(data, estimator, wanted.target(), Options())
        assert result.converged
        assert result.fidelity > 0.95
        assert np.linalg.eigvalsh(result.rho_hw)[0] > -1e-12


def test_the_gradient_matches_finite_differences():
    rows = parity_mle.design(3, 2)
    lambdas = np.random.default_rng(0).uniform(-0.5, 0.5, len(rows))
    rho = experiment().target().rho_hw()
    numeric = approx_fprime(
        to_real(rho), lambda x: parity_mle.objective(from_real(x), rows, lambdas)[0]
    )
    assert np.allclose(to_real(parity_mle.objective(rho, rows, lambdas)[1]), numeric, atol=1e-5)


def test_a_fit_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(physical_state, "MAX_ITERATIONS", 1)
    data = simulate(experiment(), 50, np.random.default_rng(0))
    result = reconstruct(data, "parity-mle", None, Options())
    assert not result.converged
    assert "did not converge" in result.warnings[0]


@pytest.mark.slow
def test_the_whole_pipeline_reaches_the_papers_fidelity():
    results = [
        labctl.run(experiment(seed=seed, shots=1888), seed=seed, estimator="parity-mle")
        for seed in range(100)
    ]
    assert all(result.converged for result in results)
    assert np.mean([result.fidelity for result in results]) == pytest.approx(0.99, abs=0.003)
