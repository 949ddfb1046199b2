"""A processor's model, and the sizes that are found for misses of known kinds."""

import numpy as np
import pytest

from calibration.chip.processor_model import ProcessorModel, angles_of
from calibration.chip.targets import targets_for
from calibration.measuring.plan import CalibrationConfig
from calibration.measuring.probe import ProbeConfig
from calibration.measuring.readings import OpticalReading
from calibration.processor.plan import ProcessorPlan
from calibration.processor.procedure import miss_by_laser
from calibration.processor.station import compile_twins
from sim_backend.chip.laser import laser_light, metered, probe_table
from sim_backend.processor import ProcessorConfig, SimulatedProcessor
from tests.support.builders import haar

MODES = 4
# A cell's two arms each err by 0.03 rad, and only their difference splits the light.
EQUIVALENT_RAD = 0.03 * np.sqrt(2)


@pytest.mark.parametrize("modes", [2, 3, 4, 7])
def test_the_stand_in_makes_the_unitary_that_was_asked_for(modes):
    unitaries = np.array([haar(modes, 1), haar(modes, 2), np.eye(modes), np.eye(modes)[::-1]])
    angles = np.array([angles_of(each.theta, each.phi) for each in targets_for(unitaries)])
    model = ProcessorModel.perfect(modes)
    found = model.circuit.propagate(model.phases(angles), np.eye(modes))
    assert np.abs(np.abs(found @ unitaries.conj().swapaxes(1, 2)) - np.eye(modes)).max() < 1e-12


def measured(**keys):
    chip = SimulatedProcessor(ProcessorConfig(modes=MODES, **keys))
    plan = ProcessorPlan(
        chip="test",
        kind="simulated",
        modes=MODES,
        light="laser",
        settings=80,
        seed=1,
        photons=None,
        probe=ProbeConfig(**probe_table(MODES)),
        calibration=CalibrationConfig(),
        min_fidelity=0.95,
        pass_error=None,
    )
    rng, readings = np.random.default_rng(0), []
    for angles, setting in compile_twins(plan, chip):
        chip.apply(setting)
        fields = [chip.laser_transfer(laser_light(p + 1, MODES))[:, 0] for p in range(MODES + 1)]
        watts = [metered(each, rng).tolist() for each in fields]
        readings.append(OpticalReading(drive=angles.tolist(), lights=[], watts=watts))
    return chip, miss_by_laser(plan, readings)


@pytest.mark.parametrize("errors", ["erratic", "fresh"])
def test_errors_that_settings_do_not_share_are_scatter(errors):
    sizes = measured(errors=errors)[1].uncertainty.unexplained
    assert sizes.scatter_rad == pytest.approx(EQUIVALENT_RAD, rel=0.2)
    assert sizes.offset_rad < 0.4 * sizes.scatter_rad


def test_fixed_errors_are_shared_whatever_the_mesh():
    rectangle = measured()[1].uncertainty.unexplained
    assert rectangle.offset_rad > 2 * rectangle.scatter_rad
    triangle = measured(inner="triangular")[1].uncertainty.unexplained
    for sizes in (rectangle, triangle):
        assert 0.5 * EQUIVALENT_RAD < sizes.offset_rad < 1.5 * EQUIVALENT_RAD


def test_the_ports_are_found_and_a_perfect_mesh_has_no_miss():
    phases = [0.0, 2.9, -1.7, 0.8]
    perfect = {"phase_error_rad": 0, "coupler_error_rad": 0, "cell_loss_db": 0}
    chip, miss = measured(input_phases_rad=phases, **perfect)
    chip.apply(targets_for(np.fft.fft(np.eye(MODES))[None] / np.sqrt(MODES))[0])
    loss_db = -20 * np.log10(np.abs(chip.laser_transfer(np.eye(MODES))))
    model = miss.model
    assert model.input_loss_db == pytest.approx(loss_db[0] - loss_db[0].min(), abs=0.01)
    assert model.output_loss_db == pytest.approx(loss_db[:, 0] - loss_db[:, 0].min(), abs=0.01)
    assert model.input_phase_rad == pytest.approx(phases, abs=0.005)
    assert max(miss.uncertainty.unexplained.model_dump().values()) < 0.005
