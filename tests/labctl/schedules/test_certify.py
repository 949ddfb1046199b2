from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl import Experiment, InputError
from labctl.experiment import build_schedule, pure_target_of
from labctl.physics import visible
from labctl.physics.detection import effects_of
from labctl.physics.pure_target import PureTarget
from labctl.reconstruct.estimators.linear import LinearOverlaps
from labctl.schedules.certify import certify
from tests.support.builders import ROOT, counts_of, haar, simulate, write
from tests.support.hidden import BELL, PARTIES, Light, analysed, overlapping, wanted, with_noise
from tests.support.least_variance import least_variance


def variance(experiment):
    schedule = build_schedule(experiment)
    result = analysed(schedule, with_noise(experiment, schedule, 0.9), experiment.target(), 1e8)
    return result.state_fidelity_std**2 * result.events, len(schedule)


@pytest.mark.parametrize(("modes", "photons"), [(3, 1), (3, 2), (4, 2), (5, 2), (4, 3)])
def test_exact_probabilities_give_the_fidelity_of_any_photons(modes, photons):
    rng, experiment = np.random.default_rng(modes), wanted(modes, photons, {"random": 6})
    schedule, target = build_schedule(experiment), experiment.target()
    lights = [
        Light.identical(target),
        Light.identical(wanted(modes, photons, {"random": 1}).target()),
        Light.fed(haar(modes, 2)[:, :photons], overlapping(photons, 0.7)),
        Light.random(rng, modes, photons),
    ]
    chances = np.array([light.chances(schedule) for light in lights])
    truths = np.array([light.fidelity(target) for light in lights])
    for weights in [*np.eye(4), rng.dirichlet(np.ones(4))]:
        result = analysed(schedule, np.tensordot(weights, chances, 1), target, samples=0)
        assert result.state_fidelity == pytest.approx(weights @ truths, abs=1e-8)


def test_three_partly_distinguishable_photons_have_the_fidelity_of_the_closed_form():
    unitary = haar(4, 1)
    experiment = wanted(4, 3, {"fock": [1, 1, 1, 0], "unitary": unitary.tolist()})
    schedule, light = build_schedule(experiment), Light.fed(unitary[:, :3], overlapping(3, 0.81))
    result = analysed(schedule, light.chances(schedule), experiment.target())
    assert result.state_fidelity == pytest.approx((1 + 3 * 0.81 + 2 * 0.9**3) / 6, abs=1e-8)


@pytest.mark.parametrize(
    ("experiment", "most_variance", "most_configurations"),
    [(wanted(3, 2, {"fock": [1, 1, 0]}), 0.4, 40), (wanted(4, 2, BELL, PARTIES), 0.8, 60)],
)
def test_few_configurations_give_a_small_variance(experiment, most_variance, most_configurations):
    found, configurations = variance(experiment)
    assert found < most_variance and configurations <= most_configurations


def test_the_settings_undo_unequal_input_losses():
    target, passed = pure_target_of(wanted(4, 2, BELL, PARTIES)), np.array([1.3, 1, 0.9, 0.8])
    figures = np.vstack([target.rows, visible.expectation_rows(np.eye(4), 2).real])

    def left_open(schedule):
        transfers = schedule.unitaries()[..., :4] * np.sqrt(passed)
        rows = visible.arrival_rows(effects_of(transfers, schedule.ports), 2).reshape(-1, 136)
        weights = np.linalg.lstsq(rows.T, figures.T, rcond=1e-9)[0]
        return np.linalg.norm(weights.T @ rows - figures, axis=1).max()

    assert left_open(certify(target, passed)) < 1e-4
    assert left_open(certify(target)) > 0.05


def test_some_targets_allow_no_variance_under_0_4_and_the_design_is_near_their_floor():
    experiment = wanted(3, 2, {"random": 6})
    floor, (found, configurations) = least_variance(experiment.target(), 0.9), variance(experiment)
    assert 0.45 < floor < found < 1.1 * floor and configurations <= 40


@pytest.mark.parametrize(("modes", "is_determined"), [(3, True), (4, False)])
def test_the_full_schedule_needs_identical_photons_beyond_three_modes(modes, is_determined):
    experiment = wanted(modes, 2, {"random": 0}, schedule="full")
    found = LinearOverlaps.of(simulate(experiment), PureTarget.of(experiment.target()))
    assert (found is not None) == is_determined


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"target": None}, "needs a .target."),
        ({"target": BELL | {"white": 0.1}}, "needs a pure target"),
        ({"parties": [[0, 1, 2, 3]]}, "two lists of modes"),
        ({"parties": [[0, 1, 2, 3], []]}, "two lists of modes"),
        ({"parties": [[0, 1], [1, 2]]}, "modes 0 to 3 exactly once"),
        ({"modes": 7, "photons": 3, "target": {"random": 0}, "parties": None}, "10,000 param"),
        ({"modes": 3, "photons": 6, "target": {"random": 0}}, "up to 5 photons"),
    ],
)
def test_an_experiment_that_cannot_be_certified_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        Experiment(**{"modes": 4, "photons": 2, "schedule": "certify", "target": BELL} | changes)


class TestCountTables:
    @pytest.fixture(autouse=True)
    def _a_run(self):
        self.file = ROOT / "examples/noon.toml"
        self.result = labctl.run(self.file, ROOT / "examples/imperfect-source.toml", seed=1)
        self.lines = counts_of().splitlines()

    def test_an_exported_table_gives_the_same_certificate(self):
        again = labctl.analyze(labctl.import_counts("counts.csv", experiment=self.file))
        assert again.entanglement == self.result.entanglement
        assert again.state_fidelity == pytest.approx(0.96, abs=4 * again.state_fidelity_std)

    def test_the_table_needs_its_experiment(self):
        with pytest.raises(InputError, match="add --experiment"):
            labctl.import_counts("counts.csv", 2, 2)

    @pytest.mark.parametrize(
        ("rows", "cause"),
        [(1, "line 3.*another matrix in line 2"), (99, "setting 0 is impossible")],
    )
    def test_a_changed_setting_is_named(self, rows, cause):
        table = [line.split(",") for line in self.lines]
        for row in table[1 : 1 + rows]:
            row[1] = "25000000000"
        write("counts.csv", "\n".join(map(",".join, table)))
        with pytest.raises(InputError, match=cause):
            labctl.import_counts("counts.csv", experiment=self.file)

    def test_missing_settings_and_other_targets_are_refused(self):
        write("one.csv", "\n".join(line for line in self.lines if line[0] in "s0"))
        with pytest.raises(InputError, match="not determined"):
            labctl.analyze(labctl.import_counts(Path("one.csv"), experiment=self.file))
        with pytest.raises(InputError, match="only with linear or visible-mle"):
            labctl.analyze(1, estimator="fock-mle")


def test_a_standard_table_may_number_its_rows_in_a_column_named_setting():
    labctl.run(Experiment(modes=2, photons=1, shots=100, state={"random": 0}), seed=0)
    header, *rows = counts_of().splitlines()
    write("own.csv", "\n".join([f"setting,{header}", *(f"7,{row}" for row in rows)]))
    assert labctl.analyze(labctl.import_counts("own.csv", 2, 1)).schedule == "standard"
