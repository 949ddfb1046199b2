"""The simulated vendor's processor, against the matrices that it is asked for."""

import numpy as np
import pytest

from calibration.chip.targets import targets_for
from drivers import ConfigError, Wiring
from sim_backend.processor import ProcessorConfig, SimulatedProcessor
from tests.support.builders import haar

NO_OTHER_ERRORS = {"coupler_error_rad": 0, "cell_loss_db": 0, "port_loss_db": 0}


def made(unitary, seed=0, **keys):
    chip = SimulatedProcessor(ProcessorConfig(modes=len(unitary), **NO_OTHER_ERRORS | keys))
    chip.apply(targets_for(unitary[None])[0])
    return chip.transfer(np.eye(len(unitary)), (seed,))


@pytest.mark.parametrize("inner", ["rectangular", "triangular"])
@pytest.mark.parametrize("modes", [2, 3, 6, 7])
def test_without_errors_it_makes_the_unitary_up_to_output_phases(inner, modes):
    for unitary in (haar(modes, modes), np.eye(modes), np.eye(modes)[::-1]):
        found = made(unitary, inner=inner, phase_error_rad=0)
        assert np.abs(found @ unitary.conj().T) == pytest.approx(np.eye(modes), abs=1e-12)


def test_one_cell_leaks_as_two_independent_arms_predict():
    """The leak is sin^2((e1 - e2) / 2), whose mean is sigma^2 / 2."""
    leaks = [abs(made(np.eye(2), seed, errors="fresh")[1, 0]) ** 2 for seed in range(600)]
    assert np.mean(leaks) == pytest.approx(0.03**2 / 2, rel=0.15)


@pytest.mark.parametrize(
    ("errors", "repeats", "is_smooth"),
    [("fixed", True, True), ("erratic", True, False), ("fresh", False, False)],
)
def test_the_kinds_of_error_differ_in_what_they_share(errors, repeats, is_smooth):
    unitary = haar(4, 1)
    close = unitary * np.exp(1e-5j * np.arange(4))
    first = np.abs(made(unitary, 1, errors=errors))
    assert np.allclose(first, np.abs(made(unitary, 2, errors=errors)), atol=1e-4) == repeats
    assert np.allclose(first, np.abs(made(close, 2, errors=errors)), atol=1e-4) == is_smooth


def test_it_keeps_its_own_limit():
    chip, wiring = SimulatedProcessor(ProcessorConfig(max_total_phase_rad=5)), Wiring((0,), ((0,),))
    with pytest.raises(ConfigError, match="max_total_phase_rad"):
        chip.compile_unitaries(targets_for(haar(6, 0)[None]), wiring)
