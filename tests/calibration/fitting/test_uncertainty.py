import numpy as np
import pytest

from calibration.chip.error_terms import ErrorSizes, ErrorTerms
from calibration.chip.model import ChipModel
from calibration.fitting.fit import ChipFit
from calibration.fitting.uncertainty import assess
from calibration.light.laser import LaserMisfit
from calibration.mesh.named import rectangular
from calibration.mesh.propagation import Circuit

MODES, HEATERS = 6, 30


def model_of(rng):
    ones, offsets = np.ones(HEATERS), rng.uniform(0, 6, HEATERS)
    model = ChipModel.from_heaters(
        rectangular(MODES), list(range(HEATERS)), 1000 * ones, 50 * ones, offsets
    )
    return model.changed(coupler_rad=rng.normal(0, 0.02, HEATERS), cell_loss_db=0.2)


def test_the_slopes_are_those_of_finite_changes():
    rng = np.random.default_rng(0)
    circuit, phases = model_of(rng).circuit, rng.uniform(0, 6, (2, HEATERS))
    light = rng.normal(size=(2, MODES, 3, 2)) @ [1, 1j]
    slopes = circuit.slopes(phases, light)
    change = 1e-7 * rng.normal(size=slopes.shape[1])
    turn, couplers, *losses_db = np.split(change, np.cumsum([HEATERS, HEATERS, 15, MODES]))
    was = (circuit.cells, circuit.inputs, circuit.outputs)
    passed = (each * 10 ** (-db / 20) for each, db in zip(was, losses_db, strict=True))
    moved = Circuit(circuit.layout, circuit.couplers + couplers, *passed).propagate(
        phases + turn, light
    )
    expected = np.tensordot(slopes, change, (1, 0))
    assert moved - circuit.propagate(phases, light) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("kind", ["offset_rad", "curvature_rad", "scatter_rad", None])
def test_an_error_of_the_chip_is_told_from_the_others_and_from_noisy_meters(kind):
    rng = np.random.default_rng(1)
    model, power_mw = model_of(rng), rng.uniform(0, 55, (60, HEATERS))
    terms = ErrorTerms(model)
    errors = rng.normal(0, 0.004, power_mw.shape) * (kind == "scatter_rad")
    if kind in terms.kinds:
        errors += terms.factors(power_mw)[:, terms.kinds == kind] * rng.normal(0, 0.004, HEATERS)
    watts = np.abs(model.circuit.propagate(model.phases(power_mw) + errors, np.eye(MODES))) ** 2
    watts *= 1 + rng.normal(0, 0.01, watts.shape) + rng.normal(0, 0.01, (60, 1, MODES))
    misfit = LaserMisfit(power_mw, watts, None)
    found = assess(ChipFit.at(model, misfit, np.zeros(HEATERS)), misfit, ErrorSizes()).unexplained
    for name in ("offset_rad", "gain_rad", "curvature_rad", "coupler_rad", "scatter_rad"):
        assert getattr(found, name) == pytest.approx(0.004 * (name == kind), abs=0.0013)
