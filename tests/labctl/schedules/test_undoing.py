"""Settings that undo the inputs' losses. The counts come from permanents."""

import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl import Experiment, InputError
from labctl.experiment import build_schedule
from labctl.physics.detection import Bucket
from labctl.reconstruct import Data, Options, reconstruct
from labctl.schedules import Schedule
from labctl.schedules.undoing import with_undone
from tests.support.builders import haar, pairs
from tests.support.hidden import Light

PASSED = np.array([1.0, 0.7, 0.85, 0.6, 0.9])
CYCLIC = {"amplitudes": {"1,1,0": 1, "0,1,1": 1, "1,0,1": 1}}


def undoing(name, modes=3, photons=2, **more):
    wanted = Experiment(modes=modes, photons=photons, schedule=name, **more)
    return build_schedule(wanted, passed=PASSED[:modes])


def exact_run(schedule, light):
    """On a perfect chip behind inputs that pass `PASSED`."""
    weakened = np.sqrt(PASSED[: schedule.modes])[:, None] * light.photons
    chances = Light(light.amplitudes, weakened).chances(schedule)
    return Data(schedule, 1e12 * chances[None], (Bucket(), Bucket()))


def values_of(result):
    if result.expectations:
        return np.array([each.value for each in result.expectations.values()])
    return result.operators.ravel()


@pytest.mark.parametrize("estimator", ["linear", "counts-mle", "visible-mle"])
@pytest.mark.parametrize(
    ("name", "modes", "photons", "more"),
    [
        ("standard", 2, 1, {}),
        ("standard", 3, 2, {}),
        ("compact", 2, 3, {}),
        ("compact", 4, 2, {}),
        ("compact", 4, 3, {}),
        ("optimal", 3, 2, {}),
        ("fidelity", 3, 2, {"target": CYCLIC}),
        ("expectation", 3, 2, {"unitary": pairs(haar(3, 1))}),
    ],
)
def test_the_values_are_those_in_front_of_the_losses(name, modes, photons, more, estimator):
    schedule = undoing(name, modes, photons, **more)
    light = Light.random(np.random.default_rng(modes), modes, photons)
    result = reconstruct(exact_run(schedule, light), estimator, None, Options(0))
    assert schedule.undoes_losses and result.fit.good
    assert values_of(result) == pytest.approx(light.expectation(schedule.observables), abs=2e-4)


@pytest.mark.parametrize(
    ("name", "estimator"),
    [("standard", "parity-mle"), ("standard", "fock-mle"), ("full", "fock-mle")],
)
def test_so_they_are_for_identical_photons(name, estimator):
    schedule, state = undoing(name), Experiment(modes=3, photons=2, state={"random": 3}).target()
    result = reconstruct(exact_run(schedule, Light.identical(state)), estimator, None, Options(0))
    assert result.rho_hw == pytest.approx(state.rho_hw(), abs=2e-3)


def test_the_fidelity_schedule_gives_the_fidelity():
    target = Experiment(modes=3, photons=2, state=CYCLIC).target()
    run = exact_run(undoing("fidelity", target=CYCLIC), Light.identical(target))
    assert reconstruct(run, "linear", target, Options(0)).fidelity == pytest.approx(1)


def test_an_operator_of_two_eigenvalues_needs_an_estimator_that_sees_the_losses():
    schedule = undoing("expectation", unitary=pairs(np.diag([1, 1, 1j])))
    light = Light.random(np.random.default_rng(0), 3, 2)
    with pytest.raises(InputError, match="only two eigenvalues"):
        reconstruct(exact_run(schedule, light), "counts-mle", None, Options(0))
    result = reconstruct(exact_run(schedule, light), None, None, Options(0))
    assert values_of(result) == pytest.approx(light.expectation(schedule.observables), abs=2e-4)


def test_a_run_without_its_norm_is_not_determined():
    schedule = undoing("compact")
    run = exact_run(schedule, Light.random(np.random.default_rng(0), 3, 2))
    run.by_pass[0, -1] = 0
    with pytest.raises(InputError, match=r"not determined.*k=0 l=0 j=0"):
        reconstruct(run, None, None, Options(0))


@given(st.sampled_from([2, 3, 5]), st.lists(st.integers(0, 30_000), min_size=5, max_size=5))
def test_the_standard_schedule_keeps_its_labels_and_stays_unitary(modes, losses):
    plain = build_schedule(Experiment(modes=modes, photons=modes - 1))
    loss_mdb = np.array(losses[:modes])
    schedule = with_undone(plain, loss_mdb - loss_mdb.min())
    assert len(schedule) == 2 * modes**3 - 2 * modes
    assert np.array_equal(schedule.labels, plain.labels)
    unitaries = schedule.unitaries()
    assert np.allclose(unitaries @ unitaries.conj().swapaxes(1, 2), np.eye(2 * modes))
    assert np.array_equal(Schedule.from_bytes(schedule.to_bytes()).unitaries(), unitaries)


def test_equal_inputs_keep_the_published_settings():
    wanted = Experiment(modes=3, photons=2)
    assert build_schedule(wanted, passed=np.array([1, 1.001, 1])) == build_schedule(wanted)


def test_the_settings_that_a_table_names_by_its_losses_never_change():
    asked = [
        undoing(name).compensated_observables(slice(None))
        for name in ("standard", "compact", "full")
    ]
    digits = np.rint(1e4 * np.concatenate(asked).view(float) + 0.123).astype("<i8")
    assert hashlib.sha256(digits.tobytes()).hexdigest()[:16] == "8839d925a8449a64"
